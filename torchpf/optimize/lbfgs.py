"""Preconditioned L-BFGS: `torch.optim.LBFGS` on the sum of the problems' costs.

1. Take a Gauss-Newton step, or several where they are cheap. Without one, the first line search
   can overflow the model.
2. Run a round of L-BFGS in variables whitened by the curvature. On raw ones it converges slowly.
3. Take a few steps with a line search for each problem (descent.py).
4. Recompute the curvature, and repeat from 2 for the problems that still improve.

Each problem keeps its own best point, since the sum may fall while one of its terms rises.
"""

import contextlib
import dataclasses

import torch
from torch import Tensor

from torchpf.optimize.descent import descend, hopeless
from torchpf.optimize.minimizer import Cost, Minimizer, Minimum, indices, is_flat, rounding

ROUND = 10  # iterations before the curvature is renewed


class _AllConverged(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class LBFGS(Minimizer):
    """A minimiser for any smooth cost, of any size: limited-memory BFGS with autograd gradients.

    Args:
        tolerance: stop once a further step would lower the cost by less than this.
        max_iterations: stop after so many steps in any case.

    Example:
        >>> method = pf.StrongVar4D(minimizer=pf.LBFGS(max_iterations=500))
    """

    tolerance: float = 1e-6
    max_iterations: int = 200

    def minimize(self, cost: Cost, guess: Tensor) -> Minimum:
        minimum = Minimum.at(cost, guess)
        opening = min(cost.opening_steps, self.max_iterations) if cost.curved else 1
        descend(cost, minimum, opening, self.tolerance, refresh=cost.curved)
        improving = minimum.value[:, 0].isfinite()
        length = ROUND if cost.curved else 5 * ROUND
        for used in range(opening, self.max_iterations, length):
            problems = indices(improving & ~minimum.converged)
            if len(problems) == 0:
                break
            part, current = cost.select(problems), minimum.select(problems)
            before = minimum.value.clone()
            current.curvature = part.curvature(current.point)
            self._round(part, current, min(length, self.max_iterations - used))
            if self.max_iterations - used >= length:
                # One problem can stall the shared line search, so each gets its own here.
                descend(part, current, 3, self.tolerance, refresh=False)
            minimum.put(problems, current)
            improving &= (minimum.value < before)[:, 0]
            if cost.rivals is not None:
                rounds_left = (self.max_iterations - used) / length
                improving &= ~hopeless(cost.rivals, before, minimum.value, rounds_left)[:, 0]
        return minimum

    def _round(self, cost: Cost, best: Minimum, iterations: int) -> None:
        origin, baseline, curvature = best.point, best.value, best.curvature
        shift = torch.zeros_like(origin, memory_format=torch.contiguous_format).requires_grad_()
        optimizer = torch.optim.LBFGS(
            [shift],
            max_iter=iterations,
            max_eval=2 * iterations + 2,
            history_size=ROUND,
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

        @torch.no_grad()
        def closure() -> Tensor:
            point = origin + curvature.color(shift)
            value, gradient = cost.value_and_gradient(point)
            whitened = curvature.whiten_gradient(gradient)
            size = whitened.square().sum(-1)
            usable = (value + size).isfinite()
            better = usable & (value <= best.value + rounding(value)) & ~best.converged[:, None]
            best.accept(better, point, value, gradient)
            best.iterations = best.iterations + ~best.converged
            best.converged |= (better & is_flat(whitened, value, self.tolerance))[:, 0]
            if best.converged.all():
                raise _AllConverged
            # Where the model overflows, a quadratic penalty around the origin replaces the cost.
            shift.grad = torch.where(usable[..., None], whitened, shift).contiguous()
            return torch.where(usable, value - baseline, shift.square().sum(-1) / 2).double().sum()

        with contextlib.suppress(_AllConverged):
            optimizer.step(closure)
