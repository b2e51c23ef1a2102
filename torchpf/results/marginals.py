"""The law of each component on its own, from weighted particles or from a mean and a variance.

`Particles` and `Normals` have the same methods, so that each score is written once. They work on
tensors, and do not depend on `Result`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.summation import running_totals, sums_by_label
from torchpf.numerics.weights import effective_size, moments, normalize
from torchpf.support.checks import as_floats


class Particles:
    """A weighted ensemble, which the scores take in the place of a `Result`.

    Args:
        particles: `(..., M, d)`.
        log_weights: `(..., M)`, not necessarily normalised. By default all are equal.

    Example:
        >>> ensemble = pf.scores.Particles(torch.tensor([[1.0], [2.0], [6.0]]))
        >>> pf.scores.quantiles(ensemble, 0.5)
        tensor([2.])
    """

    def __init__(self, particles: Any, log_weights: Any = None) -> None:
        particles = as_floats("particles", particles)
        if particles.ndim < 2 or particles.numel() == 0:
            raise ValueError(f"particles must be (..., M, d), got {tuple(particles.shape)}")
        if log_weights is None:
            log_weights = torch.zeros_like(particles[..., 0])
        log_weights = as_floats("log_weights", log_weights).to(particles)
        if log_weights.shape != particles.shape[:-1]:
            raise ValueError(
                f"log_weights must have the shape {tuple(particles.shape[:-1])}, "
                f"got {tuple(log_weights.shape)}"
            )
        log_weights = normalize(log_weights)[0]
        particles = particles.masked_fill((log_weights == -math.inf)[..., None], 0)
        self.mean, self.variance = moments(particles, log_weights.exp())
        self.size = effective_size(log_weights)[..., None]
        self._values = particles.mT  # (..., d, M)
        self._weights = log_weights.exp()[..., None, :].expand_as(self._values)

    def _sorted(self) -> tuple[Tensor, Tensor]:
        """Increasing values `(..., d, M)`, and the float64 weight up to and including each."""
        values, order = self._values.contiguous().sort(-1)
        sums = running_totals(self._weights.gather(-1, order).double())
        return values, sums / sums[..., -1:]

    def quantile(self, levels: Tensor) -> Tensor:
        """The least values `(..., d, Q)` at which the weight so far reaches `levels` `(Q,)`."""
        values, sums = self._sorted()
        # Rounding must not move a level that equals a sum; level 0 must skip weightless particles.
        targets = (levels.to(sums) * (1 - 1e-12)).clamp_min(1e-300)
        places = torch.searchsorted(sums, targets.expand(*sums.shape[:-1], -1).contiguous())
        picked = values.gather(-1, places.clamp_max(values.shape[-1] - 1))
        return picked.masked_fill(self.mean.isnan()[..., None], math.nan)

    def below(self, points: Tensor, inclusive: bool = False) -> Tensor:
        """The probability of lying under each of `points` `(..., d, Q)`."""
        values, sums = self._sorted()
        points = points.expand(*values.shape[:-1], -1).contiguous()
        counts = torch.searchsorted(values, points, right=inclusive)
        mass = torch.nn.functional.pad(sums, (1, 0)).gather(-1, counts).to(values.dtype)
        return mass.masked_fill(self.mean.isnan()[..., None], math.nan)

    def crps(self, truth: Tensor) -> Tensor:
        """E|X - truth| - E|X - X'| / 2, by sorting rather than over all pairs."""
        values, sums = self._sorted()
        pairs = (sums * (1 - sums))[..., :-1].to(values.dtype)
        distance = (self._weights * (self._values - truth[..., None]).abs()).sum(-1)
        return distance - (pairs * values.diff(dim=-1)).sum(-1)

    def entropy(self) -> Tensor:
        """From a histogram whose bin width follows Scott's rule for the effective size."""
        width = 3.5 * self.variance.sqrt() * self.size ** (-1 / 3)
        values, sums = self._sorted()
        bins = ((values - self.mean[..., None]) / width[..., None]).nan_to_num().floor()
        # Only occupied bins are numbered, so that an outlier costs no memory.
        numbers = (bins.diff(dim=-1, prepend=bins[..., :1]) != 0).cumsum(-1)
        weights = sums.diff(dim=-1, prepend=torch.zeros_like(sums[..., :1]))
        mass = sums_by_label(numbers, weights)
        return width.log() - torch.xlogy(mass, mass).sum(-1).to(width.dtype)


class Normals:
    """Gaussians with a `mean` and a `variance` `(..., d)`, which may be zero."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean, self.variance = mean, variance
        self.size = torch.full_like(mean[..., :1], math.inf)

    def quantile(self, levels: Tensor) -> Tensor:
        deviation = self.variance.sqrt()[..., None]
        offsets = deviation * torch.special.ndtri(levels).to(deviation)
        return self.mean[..., None] + offsets.masked_fill(deviation == 0, 0)

    def below(self, points: Tensor, inclusive: bool = False) -> Tensor:
        offsets, deviation = points - self.mean[..., None], self.variance.sqrt()[..., None]
        mass = torch.special.ndtr(offsets / deviation)
        return mass.masked_fill((offsets == 0) & (deviation == 0), float(inclusive))

    def crps(self, truth: Tensor) -> Tensor:
        error, certain = truth - self.mean, self.variance == 0
        deviation = self.variance.masked_fill(certain, 1).sqrt()
        scaled = error / (deviation * math.sqrt(2))
        bell = (math.sqrt(2) * (-scaled.square()).exp() - 1) / math.sqrt(math.pi)
        return torch.where(certain, error.abs(), error * scaled.erf() + deviation * bell)

    def entropy(self) -> Tensor:
        return (2 * math.pi * math.e * self.variance).log() / 2


def rank_interval(law: Particles | Normals, points: Tensor) -> tuple[Tensor, Tensor]:
    """The ends, in float64, of the stretch of ranks from 0 to 1 that `points` `(..., d)` share."""
    # n members leave n + 1 equally likely gaps. The truth is spread uniformly over its gap.
    gap = 1 / (law.size.double() + 1)
    low = law.below(points[..., None])[..., 0] * (1 - gap)
    return low, law.below(points[..., None], True)[..., 0] * (1 - gap) + gap


def as_levels(levels: Any) -> Tensor:
    shares = as_floats("levels", levels).double()
    if shares.ndim > 1 or shares.numel() == 0 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"levels must be one or more numbers between 0 and 1, got {levels!r}")
    return shares


def quantiles_of(law: Particles | Normals, levels: Any) -> Tensor:
    """`(Q, ..., d)` for a list of Q levels, and `(..., d)` for one number."""
    shares = as_levels(levels)
    values = law.quantile(shares.reshape(-1)).movedim(-1, 0)
    return values if shares.ndim else values[0]


def weighted_quantile(particles: Tensor, log_weights: Tensor | None, levels: Any) -> Tensor:
    """Quantiles `(Q, ..., d)` of particles `(..., M, d)` with log-weights `(..., M)`."""
    return quantiles_of(Particles(particles, log_weights), levels)
