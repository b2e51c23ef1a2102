"""Batched preconditioned descent with a line search, which all the minimisers use.

With the gradient g, the curvature H and a step length a for each problem, an iteration is:

1. Try the point x - a H^-1 g.
2. Accept it if the cost falls enough (the Armijo condition).
3. Choose the next a by quadratic interpolation along the step.

A rejected step is shortened in the next iteration and not in an inner loop, so the hardest problem
does not hold up the others. Problems that have converged or stalled leave the batch, and so do
starts that have no hope of catching up with another start for the same cost.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.optimize.minimizer import Cost, Expansion, Minimum, indices, is_flat, picked, rounding

REVIEW_EVERY = 4  # iterations
FAR_ABOVE = 100.0  # a minimum so much higher than another has no weight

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
    rivals, earlier = cost.rivals, minimum.value.clone()
    if len(problems) < len(minimum.value):
        current, cost = minimum.select(problems), cost.select(problems)
    whitened = current.curvature.whiten_gradient(current.gradient)
    current.converged = is_flat(whitened, current.value, tolerance)[:, 0]
    length = torch.ones_like(current.value)
    if not refresh:
        length = (2 * current.value.abs().clamp_min(1) / whitened.square().sum(-1)).clamp_max(1)
    stale = torch.zeros_like(current.converged)
    for done_so_far in range(iterations):
        decrease = length * whitened.square().sum(-1)  # predicted to first order
        improvable = (decrease > rounding(current.value) / 64) & decrease.isfinite()
        if rivals is not None and done_so_far and done_so_far % REVIEW_EVERY == 0:
            values = minimum.value.index_copy(0, problems, current.value)
            reviews_left = (iterations - done_so_far) / REVIEW_EVERY
            improvable &= ~hopeless(rivals, earlier, values, reviews_left)[problems]
            earlier = values
        active = indices(~current.converged & improvable[:, 0])
        if len(active) == 0:
            break
        if len(active) < len(problems):
            if current is not minimum:
                leaving = indices(current.converged | ~improvable[:, 0])
                minimum.put(problems[leaving], current.select(leaving))
            current, cost, problems = current.select(active), cost.select(active), problems[active]
            whitened, length, stale = (picked(x, active) for x in (whitened, length, stale))
        if refresh and _refresh(cost, current, stale):
            whitened = current.curvature.whiten_gradient(current.gradient)
        before = current.value
        step = current.curvature.color(whitened * -length[..., None])
        if refresh:
            trial = cost.after_step(current.point, step, current.curvature)
        else:
            point = current.point + step
            trial = Expansion(point, *cost.value_and_gradient(point))
        accepted, long_enough, length = _judge(current, trial, whitened, length)
        stale = _move(current, trial, accepted)
        whitened = current.curvature.whiten_gradient(current.gradient)
        done = is_flat(whitened, current.value, tolerance)
        if should_stop is not None:
            done |= accepted & long_enough & should_stop(before, current.value)
        current.converged = done[:, 0]
        length = length.clamp_max(1) if refresh else length
    if current is not minimum:
        minimum.put(problems, current)
    return minimum


def hopeless(rivals: Tensor, before: Tensor, after: Tensor, times: float) -> Tensor:
    """`(N, 1)`: the costs that stay far above a rival's, even after `times` more such falls."""
    values = after[:, 0].nan_to_num(torch.inf)
    _, groups = rivals.unique(return_inverse=True)
    best = torch.full_like(values, torch.inf).scatter_reduce(0, groups, values, "amin")[groups]
    return after - times * (before - after) > best[:, None] + FAR_ABOVE


def _refresh(cost: Cost, current: Minimum, stale: Tensor) -> bool:
    """Recompute the curvature of the `stale` problems, and return whether there were any."""
    moved = indices(stale)
    if len(moved) == len(stale):
        current.curvature = cost.curvature(current.point)
    elif len(moved):
        current.curvature.put(moved, cost.select(moved).curvature(current.point[moved]))
    return len(moved) > 0


def _judge(
    current: Minimum, trial: Expansion, whitened: Tensor, length: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether to take the step, whether it was long enough, and the length to try next."""
    slope = -length * whitened.square().sum(-1)
    later_slope = (trial.gradient * (trial.point - current.point)).sum(-1)
    change = trial.value - current.value
    accepted = (change <= 1e-4 * slope) & later_slope.isfinite() & trial.value.isfinite()
    # Quadratic interpolation: the minimum along the step, as a multiple of the step.
    if_accepted = torch.where(later_slope > slope, slope / (slope - later_slope), 4).clamp(0.25, 4)
    if_rejected = (slope / (2 * (slope - change))).nan_to_num(0).clamp(0.1, 0.5)
    factor = torch.where(accepted, if_accepted, if_rejected)
    return accepted, later_slope > 0.75 * slope, length * factor


def _move(current: Minimum, trial: Expansion, accepted: Tensor) -> Tensor:
    """Take the `accepted` steps, and return the mask of the problems whose curvature is stale."""
    current.accept(accepted, *trial[:3])
    current.iterations = current.iterations + 1
    if trial.curvature is None:
        return accepted[:, 0]
    if len(rejected := indices(~accepted)):
        trial.curvature.put(rejected, current.curvature.select(rejected))
    current.curvature = trial.curvature
    return torch.zeros_like(current.converged)
