"""How good is an estimate's uncertainty? Summaries and scores of each component's own law.

Every function takes a `Result`. If the run had `keep=("particles",)`, it reads the weighted
ensembles; otherwise it takes each component as Gaussian, with the result's mean and variance.
`Particles(particles, log_weights)` serves in the place of a result, for any other ensemble.

A `truth` has the shape of the mean. NaN in it marks an unknown value.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.results.marginals import Normals, Particles, quantiles_of, rank_interval
from torchpf.results.result import Result
from torchpf.support.checks import as_floats, check_integer, check_number

__all__ = [
    "Particles",
    "coverage",
    "crps",
    "entropy",
    "histogram",
    "quantiles",
    "rank_histogram",
    "spread_and_error",
]


class SpreadAndError(NamedTuple):
    spread: Tensor
    error: Tensor


def quantiles(result: Result | Particles, levels: Any) -> Tensor:
    """Compute quantiles of each component.

    Of an ensemble, a quantile is the least particle at which the summed weight reaches the level.

    Args:
        result: as for `coverage`.
        levels: a list of Q probabilities, or one.

    Returns:
        `(Q, *batch, T, d)`, or `(*batch, T, d)` for one level.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.SIR(500), keep=("particles",))
        >>> low, median, high = pf.scores.quantiles(result, [0.05, 0.5, 0.95])
    """
    return quantiles_of(_law(result), levels)


def histogram(result: Result | Particles, edges: Any) -> Tensor:
    """Compute the probability of each component between each two edges.

    Args:
        result: as for `coverage`.
        edges: increasing, and the outer ones may be infinite. A bin includes its left edge, and the
            last one its right edge too.

    Returns:
        `(*batch, T, d, bins)`.

    Example:
        >>> ensemble = pf.scores.Particles(torch.tensor([[0.2], [0.4], [0.6], [1.5]]))
        >>> pf.scores.histogram(ensemble, [0.0, 1.0, 2.0])
        tensor([[0.7500, 0.2500]])
    """
    law = _law(result)
    edges = _edges(edges, law.mean)
    return torch.cat([law.below(edges[:-1]), law.below(edges[-1:], True)], -1).diff(dim=-1)


def entropy(result: Result | Particles, edges: Any = None) -> Tensor:
    """Compute the differential entropy of each component.

    Args:
        result: as for `coverage`.
        edges: of a histogram to take it from. To compare two laws that are far from Gaussian, give
            both the same. By default an ensemble gets bins that suit its spread and ESS.

    Returns:
        `(*batch, T, d)`, in nats. It is NaN where the edges miss over 0.1% of the probability.

    Example:
        >>> ensemble = pf.scores.Particles(torch.tensor([[0.5], [1.5]]))
        >>> pf.scores.entropy(ensemble, [0.0, 1.0, 2.0])
        tensor([0.6931])
    """
    if edges is None:
        return _law(result).entropy()
    mass = histogram(result, edges)
    nats = -torch.xlogy(mass, mass / _edges(edges, mass).diff()).sum(-1)
    return nats.masked_fill(mass.sum(-1) < 0.999, math.nan)


def crps(result: Result | Particles, truth: Any) -> Tensor:
    """Compute the continuous ranked probability score, which rewards sharp and honest estimates.

    Args:
        result, truth: as for `coverage`.

    Returns:
        `(*batch, T, d)`, in the units of the state. Lower is better. For a result with a mean
        alone, it is the absolute error.

    Example:
        >>> ensemble = pf.scores.Particles(torch.tensor([[0.0], [2.0]]))
        >>> pf.scores.crps(ensemble, torch.tensor([1.0]))
        tensor([0.5000])
    """
    if isinstance(result, Result) and result.variance is None:
        return (result.mean - _truth(truth, result)).abs()
    return _law(result).crps(_truth(truth, result))


def rank_histogram(result: Result | Particles, truth: Any, bins: int = 10) -> Tensor:
    """Count how many true values fall in each equally probable part of the estimated law.

    It is flat if the law is calibrated, U-shaped if it is too narrow, domed if it is too wide, and
    sloped if it is biased. With M equal weights and `bins=M + 1` it is the classical rank
    histogram. Ties are shared out evenly.

    Args:
        result, truth: as for `coverage`.
        bins: the number of parts.

    Returns:
        The shares `(bins,)`, over all times, components and experiments.

    Example:
        >>> ensemble = pf.scores.Particles(torch.tensor([[0.0], [2.0]]))
        >>> pf.scores.rank_histogram(ensemble, torch.tensor([1.0]), bins=3).argmax().item()
        1
    """
    check_integer("bins", bins)
    law = _law(result)
    points = _truth(truth, result)
    low, high = rank_interval(law, points)
    known = ~(points.isnan() | low.isnan())
    low, width = low[known].clamp_max(1 - 1e-12), (high - low)[known].clamp_min(1e-13)
    shares = [((edge / bins - low) / width).clamp(0, 1).mean() for edge in range(bins + 1)]
    return torch.stack(shares).diff().to(points.dtype)


def coverage(result: Result | Particles, truth: Any, level: float = 0.9) -> Tensor:
    """Measure how often the truth lies inside the estimate's central interval.

    Args:
        result: a `Result`, or `Particles`. A result is scored as a Gaussian with its mean and
            variance, unless it was run with `keep=("particles",)`.
        truth: the true states, in the shape of the mean. NaN marks an unknown value.
        level: the probability within the interval.

    Returns:
        The share `(*batch, T)` of the components inside. It should average `level`.

    Example:
        >>> twin = pf.simulate(pf.problems.nile(), range(1, 11), batch=1000, seed=0)
        >>> result = pf.assimilate(pf.problems.nile(), twin.observations, pf.KalmanFilter())
        >>> round(pf.scores.coverage(result, twin.truth).mean().item(), 1)
        0.9
    """
    check_number("level", level, 0, 1)
    low, high = quantiles(result, [(1 - level) / 2, (1 + level) / 2])
    points = _truth(truth, result)
    inside = ((low <= points) & (points <= high)).to(points.dtype)
    return inside.masked_fill(points.isnan() | low.isnan(), math.nan).nanmean(-1)


def spread_and_error(result: Result | Particles, truth: Any) -> SpreadAndError:
    """Compute the error that an estimate expects, and the one that it makes.

    For a calibrated estimate their mean squares agree.

    Args:
        result, truth: as for `coverage`.

    Returns:
        The RMS over components of the standard deviation and of the error, each `(*batch, T)`.

    Example:
        >>> twin = pf.simulate(pf.problems.nile(), range(1, 11), batch=100, seed=0)
        >>> result = pf.assimilate(pf.problems.nile(), twin.observations, pf.KalmanFilter())
        >>> spread, error = pf.scores.spread_and_error(result, twin.truth)
    """
    variance = _variance(result)
    points = _truth(truth, result)
    spread = variance.masked_fill(points.isnan(), math.nan).nanmean(-1).sqrt()
    return SpreadAndError(spread, (result.mean - points).square().nanmean(-1).sqrt())


def _variance(result: Result | Particles) -> Tensor:
    if not isinstance(result, Result | Particles):
        raise TypeError(f"result must be a Result or scores.Particles, got {type(result).__name__}")
    if result.variance is None:
        raise ValueError("result has a mean but no variance, so of the scores only crps applies")
    return result.variance


def _law(result: Result | Particles) -> Particles | Normals:
    variance = _variance(result)
    if isinstance(result, Particles):
        return result
    if result.particle_history is None:
        return Normals(result.mean, variance)
    return Particles(result.particle_history, result.log_weight_history)


def _truth(truth: Any, result: Result | Particles) -> Tensor:
    mean = result.mean
    points = as_floats("truth", truth).to(mean)
    if points.shape != mean.shape:
        raise ValueError(
            f"truth must have the shape of the mean, {tuple(mean.shape)}, got {tuple(points.shape)}"
        )
    return points


def _edges(edges: Any, like: Tensor) -> Tensor:
    points = as_floats("edges", edges).to(like)
    if points.ndim != 1 or len(points) < 2 or not (points.diff() > 0).all():
        raise ValueError(f"edges must be two or more increasing numbers, got {edges!r}")
    return points
