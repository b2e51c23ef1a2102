"""Profile likelihoods, and the intervals that they give.

One number is held at each of several values while the others are maximised. A local cubic is
fitted through the results. The interval is where that is within a cutoff of its peak, and the
cutoff grows with the Monte Carlo error of the peak's place.
"""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.infer.search.climbing import Climbed, Climber, Stage
from torchpf.support.errors import warn_caller

LADDER = 0.04, 0.15, 0.5, 1.5, 4.0  # the first tries on each side, over the scale of the search
POINTS = 14  # then evenly, across the interval that those suggest
MARGIN = 1.25
NEIGHBOURS = 11  # in each local fit
GRID = 401


class Profile(NamedTuple):
    table: Tensor  # (N, 3): the values, in order, with their log-likelihoods and standard errors
    interval: tuple[float, float]


def column_of(climber: Climber, name: str) -> int:
    """The place of a number among the coordinates, which must be its place among the values."""
    space = climber.space
    if name not in space.names:
        raise ValueError(f"profile names {name!r}, which is none of {', '.join(space.names)}")
    values = coordinates = 0
    for chart, size in zip(space.charts.values(), space.sizes, strict=True):
        place = space.names.index(name) - values
        if place < math.prod(chart.shape):
            if chart.inward.domain.event_dim and size != math.prod(chart.shape):
                raise ValueError(f"{name} cannot be held alone, as its prior ties it to others")
            break
        values, coordinates = values + math.prod(chart.shape), coordinates + size
    return coordinates + place


def profile_of(
    climber: Climber, stage: Stage, passes: int, best: Climbed, name: str, level: float
) -> Profile:
    """`best` holds the one best start, with the `scale` at which `stage` may begin."""
    column, space = column_of(climber, name), climber.space
    squared = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2

    def climbed(offsets: Tensor, task: str) -> Climbed:
        points, scale = (each.repeat(len(offsets), 1) for each in best[:2])
        points[:, column] += offsets
        scale[:, column] = 0
        return climber.climb(stage, passes, points, scale, f"profile of {name}, {task}: ")

    ladder = best.points.new_tensor(LADDER) * best.scale[0, column] * 2
    rough = climbed(torch.cat([-ladder, ladder]), "rough")
    drops = (best.log_likelihood - rough.log_likelihood).view(2, -1)
    low, high = (_reach(ladder, side, squared / 2) for side in drops)
    fine = climbed(_evenly(-MARGIN * low, MARGIN * high, POINTS, ladder), "fine")
    points, _, value, error = (torch.cat(pair) for pair in zip(rough[:4], fine[:4], strict=True))
    order = points[:, column].argsort()
    x, y = points[order, column], value[order]
    near = y > y.max() - 3 * squared
    ends = _interval(x[near], y[near], squared) if near.sum() >= 6 else (math.nan, math.nan)

    def as_values(numbers: Tensor) -> Tensor:
        moved = best.points.repeat(len(numbers), 1)
        moved[:, column] = numbers.clamp(-1e300, 1e300)
        return space.values(moved)[:, space.names.index(name)]

    limits = as_values(x.new_tensor(ends))
    limits = limits.where(~(limits.abs() > 1e290), limits.sign() * math.inf).sort().values
    if not all(map(math.isfinite, ends)):
        warn_caller(
            f"the profile of {name} falls too little between {float(as_values(x).min()):.4g} and "
            f"{float(as_values(x).max()):.4g}, so its interval reaches the end of its range"
            if not math.isnan(ends[0])
            else f"the profile of {name} is too rough for an interval. Try more particles or passes"
        )
    if y.max() > best.log_likelihood + 1 + 3 * best.standard_error.hypot(error[order][y.argmax()]):
        warn_caller(f"the profile of {name} rises above the maximum. Try more passes or starts")
    table = torch.stack([as_values(x), y, error[order]], -1)
    return Profile(table[table[:, 0].argsort()], (float(limits[0]), float(limits[1])))


def _evenly(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, dtype=like.dtype, device=like.device)


def _reach(ladder: Tensor, drops: Tensor, cutoff: float) -> float:
    """How far out the likelihood has dropped by `cutoff`, if its root is linear in between."""
    offsets = [0.0, *ladder.tolist()]
    roots = [0.0, *drops.clamp(0, 1e4).sqrt().tolist()]
    for index in range(1, len(roots)):
        if roots[index] >= cutoff**0.5:
            share = (cutoff**0.5 - roots[index - 1]) / (roots[index] - roots[index - 1])
            return offsets[index - 1] + max(share, 0.1) * (offsets[index] - offsets[index - 1])
    return offsets[-1]


def _interval(x: Tensor, y: Tensor, squared: float) -> tuple[float, float]:
    """An end is infinite if the profile is still above the cutoff at its last point."""
    grid = _evenly(float(x[0]), float(x[-1]), GRID, x)
    offsets = x - grid[:, None]
    radius = 1.1 * offsets.abs().kthvalue(min(NEIGHBOURS, len(x)), -1, keepdim=True).values
    weights = (1 - (offsets / radius).abs() ** 3).clamp_min(0) ** 3
    design = (offsets / radius)[..., None] ** x.new_tensor([0, 1, 2, 3])
    solver = torch.linalg.pinv(weights.sqrt()[..., None] * design) * weights.sqrt()[:, None]
    fits = solver @ y  # (GRID, 4): the height, slope, curvature and skew around each place
    peak = int(fits[:, 0].argmax())
    residuals = y - design[peak] @ fits[peak]
    variance = (weights[peak] * residuals.square()).sum() / (weights[peak].sum() - 4).clamp_min(1)
    slope_variance, curvature = variance * solver[peak, 1].square().sum(), -fits[peak, 2]
    shift = (slope_variance / (4 * curvature)).clamp(0, 0.5) if curvature > 0 else 0.5
    inside = (fits[:, 0] > fits[peak, 0] - squared * (0.5 + shift)).nonzero()[:, 0]
    first, last = int(inside[0]), int(inside[-1])
    return float(grid[first]) if first else -math.inf, float(
        grid[last]
    ) if last < GRID - 1 else math.inf
