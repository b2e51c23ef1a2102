"""Steepest descent with a line search: Algorithms 1 and 2 of Morzfeld & Chorin (2012).

1. Step along the negative gradient, with the line search of descent.py.
2. Repeat until a step lowers the cost by less than the share `tolerance` of it.
3. Compute the curvature once, at the last point, for the sampling step.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.numerics.linalg.curvature import IdentityCurvature
from torchpf.optimize.descent import descend
from torchpf.optimize.minimizer import Cost, Minimizer, Minimum


@dataclasses.dataclass(frozen=True)
class GradientDescent(Minimizer):
    """A crude and cheap minimiser that needs gradients alone.

    Pick it, with `RandomMap(scaled=False)`, where no curvature fits in memory. Sampling stays exact
    wherever it stops.

    Args:
        tolerance: stop once a step changes the cost by less than this share of it.
        max_iterations: stop after so many steps in any case.

    Example:
        >>> rays = pf.RandomMap(scaled=False)
        >>> method = pf.ImplicitFilter(100, map=rays, minimizer=pf.GradientDescent())
    """

    tolerance: float = 0.1
    max_iterations: int = 200

    uses_curvature = False

    def minimize(self, cost: Cost, guess: Tensor) -> Minimum:
        def should_stop(before: Tensor, after: Tensor) -> Tensor:
            return before - after <= self.tolerance * before.abs()

        start = Minimum.at(cost, guess, IdentityCurvature(torch.zeros_like(guess[:, 0, 0])))
        minimum = descend(
            cost, start, self.max_iterations, 0.0, refresh=False, should_stop=should_stop
        )
        minimum.curvature = cost.curvature(minimum.point)
        return minimum
