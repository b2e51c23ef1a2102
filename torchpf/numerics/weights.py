"""Importance weights, held as logarithms, and the moments of a weighted ensemble."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.masks import can_look_at

SAMPLING_SIGMAS = 3.0


class Weighted(NamedTuple):
    """An ensemble with normalised weights, and its summary statistics."""

    particles: Tensor  # (*batch, M, d); a lost particle is moved to the mean
    log_weights: Tensor  # (*batch, M)
    log_total: Tensor  # (*batch): the log of the sum of the weights before normalising
    ess: Tensor  # (*batch)
    mean: Tensor  # (*batch, d)
    variance: Tensor  # (*batch, d)
    lost: Tensor  # (*batch): particles whose state or weight overflowed


def normalize(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised log-weights `(..., M)`, and the log of their former sum. NaN weighs zero."""
    return _normalized(log_weights.nan_to_num(-math.inf, -math.inf, -math.inf))[1:]


def _normalized(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    peak = log_weights.detach().amax(-1, keepdim=True)
    shifted = log_weights - peak
    weights = shifted.exp()
    total = weights.sum(-1, keepdim=True)
    log_sum = total.log()
    return weights * total.reciprocal(), shifted - log_sum, (peak + log_sum)[..., 0]


def effective_size(log_weights: Tensor) -> Tensor:
    """The ESS, in samples, of normalised log-weights `(..., M)`."""
    return 1 / (2 * log_weights).exp().sum(-1)


def weighted_sum(weights: Tensor, vectors: Tensor) -> Tensor:
    """`(..., M)` and `(..., M, d)` to `(..., d)`."""
    if torch.compiler.is_compiling():
        return sum_along_rows(weights, vectors)
    return (weights[..., None, :] @ vectors)[..., 0, :]


def sum_along_rows(weights: Tensor, vectors: Tensor) -> Tensor:
    """`weighted_sum` without a matrix product, whose rounding would depend on the leading axes."""
    return (weights[..., None, :] * vectors.mT).sum(-1)


def moments(
    particles: Tensor, weights: Tensor, total: Callable[[Tensor, Tensor], Tensor] = weighted_sum
) -> tuple[Tensor, Tensor]:
    """The mean and variance `(..., d)` of finite particles `(..., M, d)`."""
    # The corrected two-pass algorithm keeps a small spread about a large mean accurate in float32.
    centre = total(weights, particles).detach()
    anomalies = particles - centre[..., None, :]
    shift = total(weights, anomalies)
    variance = total(weights, anomalies.square()) - shift.square()
    return centre + shift, variance.clamp_min(0)


def departure(
    weighted: Weighted,
    mean: Tensor,
    variance: Tensor,
    log_total: Tensor,
    total: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """How far a Gaussian approximation is from an importance sample, beyond that sample's error.

    It is the worst, `(*batch)`, of the shift of the `mean` `(*batch, d)` in standard deviations,
    the log of the deviations' ratio, and half the difference in `log_total` `(*batch)`. If the
    sample is sharded, `total` sums over the ranks.
    """
    weights = weighted.log_weights.exp()
    squares = (weighted.particles - weighted.mean[..., None, :]).square()
    kurtosis = weighted_sum(weights, (squares / weighted.variance[..., None, :]).square())
    kurtosis = kurtosis if total is None else total(kurtosis)
    error = SAMPLING_SIGMAS * (weighted.ess[..., None] - 1).clamp_min(0).rsqrt()
    deviation = weighted.variance.sqrt()
    shift = (mean - weighted.mean).abs() / deviation - error
    variance_error = error * (kurtosis - 1).clamp_min(2).sqrt()
    stretch = (variance / weighted.variance).log().abs() - variance_error
    evidence = (log_total - weighted.log_total).abs()[..., None] - error
    worst = torch.maximum(shift, torch.maximum(stretch, evidence) / 2).nan_to_num(0, 1e6, 0)
    resolved = deviation > 64 * torch.finfo(mean.dtype).eps * mean.abs()
    return torch.where(resolved & (weighted.ess[..., None] >= 10), worst, 0).amax(-1).clamp_min(0)


def _limit(particles: Tensor) -> float:
    return torch.finfo(particles.dtype).max ** 0.5 / 4


def _in_range(particles: Tensor) -> Tensor:
    return particles.detach().abs().amax(-1) < _limit(particles)


def overflowed(particles: Tensor) -> Tensor:
    """Which particles `(..., M, d)` are not finite, or too large to be squared."""
    return ~_in_range(particles)


def _marked(particles: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The log-weights with -inf for each lost particle, and the mask of the others."""
    # Plain comparisons compile to vector code, which `isnan` and logic on masks do not.
    marked = torch.where(_in_range(particles), log_weights, math.inf)
    valid = marked < math.inf
    return torch.where(valid, marked, -math.inf), valid


def reweigh(particles: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The weights, and only the `log_weights`, `log_total` and `ess` of `weigh`.

    Lost particles stay as they are, so the ESS counts as zero then, and they are resampled away.
    """
    if can_look_at(particles) and particles.numel():  # then none need be marked, as a rule
        weights, normalized, log_total = _normalized(log_weights)
        low, high = (each.item() for each in particles.detach().aminmax())
        if max(-low, high) < _limit(particles) and math.isfinite(log_total.sum().item()):
            return weights, normalized, log_total, weights.detach().square().sum(-1).reciprocal()
    log_weights, valid = _marked(particles, log_weights)
    weights, log_weights, log_total = _normalized(log_weights)
    squares = torch.where(valid, weights.detach().square(), math.inf)
    return weights, log_weights, log_total, squares.sum(-1).reciprocal()


def hastily_reweigh(
    particles: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `reweigh`, in half the kernels. If the ESS is not positive, the rest is of no use."""
    weights, normalized, log_total = _normalized(log_weights)
    in_range = torch.linalg.vector_norm(particles, math.inf, (-2, -1)) < _limit(particles)
    return weights, normalized, log_total, in_range / weights.square().sum(-1)


def weigh(particles: Tensor, log_weights: Tensor) -> Weighted:
    """Normalise and summarise. If every weight vanishes, `log_total` is not finite."""
    marked, valid = _marked(particles, log_weights)
    weights, log_weights, log_total = _normalized(marked)
    mean, variance = moments(torch.where(valid[..., None], particles, 0), weights)
    particles = torch.where(valid[..., None], particles, mean.detach()[..., None, :])
    lost = torch.where(valid, 0, marked.new_ones(())).sum(-1).long()
    ess = 1 / weights.square().sum(-1)
    return Weighted(particles, log_weights, log_total, ess, mean, variance, lost)
