"""Batched preconditioned descent with a line search, which all the minimisers use.

With the gradient g, the curvature H and a step length a for each problem, an iteration is:

1. Try the point x - a H^-1 g.
2. Accept it if the cost falls enough (the Armijo condition).
3. Choose the next a by quadratic interpolation along the step.

A rejected step is shortened in the next iteration and not in an inner loop, so the hardest problem
does not hold up the others. Problems that have converged or stalled leave the batch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.optimize.minimizer import Cost, Minimum, indices, is_flat, rounding

StoppingRule = Callable[[Tensor, Tensor], Tensor]  # of the costs before and after an accepted step


def descend(
    cost: Cost,
    minimum: Minimum,
    iterations: int,
    tolerance: float,
    refresh: bool,
    should_stop: StoppingRule | None = None,
) -> Minimum:
    """Improve `minimum` in place, for at most `iterations`, and return it.

    Args:
        tolerance: a problem has converged once a Newton step would gain less than this.
        refresh: recompute the curvature after each accepted step, and cap the step length at 1.
        should_stop: a further test of convergence.
    """
    current, problems = minimum, indices(~minimum.converged)
    if len(problems) < len(minimum.value):
        current, cost = minimum.select(problems), cost.select(problems)
    whitened = current.curvature.whiten_gradient(current.gradient)
    current.converged = is_flat(whitened, current.value, tolerance)[:, 0]
    length = torch.ones_like(current.value)
    if not refresh:
        length = (2 * current.value.abs().clamp_min(1) / whitened.square().sum(-1)).clamp_max(1)
    stale = torch.zeros_like(current.converged)
    for _ in range(iterations):
        decrease = length * whitened.square().sum(-1)  # predicted to first order
        improvable = (decrease > rounding(current.value) / 64) & decrease.isfinite()
        active = indices(~current.converged & improvable[:, 0])
        if len(active) == 0:
            break
        if len(active) < len(problems):
            if current is not minimum:
                leaving = indices(current.converged | ~improvable[:, 0])
                minimum.put(problems[leaving], current.select(leaving))
            current, cost, problems = current.select(active), cost.select(active), problems[active]
            whitened, length, stale = whitened[active], length[active], stale[active]
        if refresh and _refresh(cost, current, stale):
            whitened = current.curvature.whiten_gradient(current.gradient)
        before = current.value
        accepted, long_enough, length = _try_step(cost, current, whitened, length)
        whitened = current.curvature.whiten_gradient(current.gradient)
        done = is_flat(whitened, current.value, tolerance)
        if should_stop is not None:
            done |= accepted & long_enough & should_stop(before, current.value)
        current.converged, stale = done[:, 0], accepted[:, 0]
        length = length.clamp_max(1) if refresh else length
    if current is not minimum:
        minimum.put(problems, current)
    return minimum


def _refresh(cost: Cost, current: Minimum, stale: Tensor) -> bool:
    """Recompute the curvature of the `stale` problems, and return whether there were any."""
    moved = indices(stale)
    if len(moved) == len(stale):
        current.curvature = cost.curvature(current.point)
    elif len(moved):
        current.curvature.put(moved, cost.select(moved).curvature(current.point[moved]))
    return len(moved) > 0


def _try_step(
    cost: Cost, current: Minimum, whitened: Tensor, length: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the step was taken, whether it was long enough, and the length to try next."""
    step = current.curvature.color(whitened * -length[..., None])
    trial = cost.stepped(current.point, step, current.curvature)
    value, gradient = cost.value_and_gradient(trial)
    slope, later_slope = (
        -length * whitened.square().sum(-1),
        (gradient * (trial - current.point)).sum(-1),
    )
    change = value - current.value
    accepted = (change <= 1e-4 * slope) & later_slope.isfinite() & value.isfinite()
    # Quadratic interpolation: the minimum along the step, as a multiple of the step.
    if_accepted = torch.where(later_slope > slope, slope / (slope - later_slope), 4).clamp(0.25, 4)
    if_rejected = (slope / (2 * (slope - change))).nan_to_num(0).clamp(0.1, 0.5)
    current.accept(accepted, trial, value, gradient)
    current.iterations = current.iterations + 1
    return (
        accepted,
        later_slope > 0.75 * slope,
        length * torch.where(accepted, if_accepted, if_rejected),
    )
