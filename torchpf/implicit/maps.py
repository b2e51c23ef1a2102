"""Maps that turn standard normals into samples around a minimum of F, with a known density."""

import abc
import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.optimize.minimizer import Cost, Minimum, rounding
from torchpf.support.checks import check_positive, check_type

MOST_STEPS = 60
UNEVEN = 0.05  # F may fall or jump by this much along a ray before the ray counts as folded


class Placement(NamedTuple):
    point: Tensor  # (N, S, n)
    log_density: Tensor  # (N, S), without the constant -n/2 log(2 pi); inf if rejected
    folded: Tensor | None = None  # (N, S): F was seen to fall along the sample's ray


class Map(abc.ABC):
    @property
    def uses_curvature(self) -> bool:
        return True

    @abc.abstractmethod
    def place(self, cost: Cost, minimum: Minimum, noise: Tensor) -> Placement:
        """One sample for each standard normal vector of `noise` `(N, S, n)`, of any dtype."""


@dataclasses.dataclass(frozen=True)
class QuadraticMap(Map):
    """The default map of implicit sampling: it draws from the Gaussian around the minimum.

    It costs one evaluation of F a sample, and is exact wherever the minimiser stopped.

    Example:
        >>> method = pf.ImplicitFilter(20, map=pf.QuadraticMap())
    """

    def place(self, cost: Cost, minimum: Minimum, noise: Tensor) -> Placement:
        point, squares = minimum.curvature.sample(minimum.point, noise)
        return Placement(point, minimum.curvature.half_log_det[:, None] - squares / 2)


@dataclasses.dataclass(frozen=True)
class RandomMap(Map):
    """Follows a random ray from the minimum until F has risen as much as a Gaussian's would.

    It adapts to skewed and heavy-tailed posteriors, for a few gradients a sample. It is exact only
    where F rises along every ray; the diagnostic "folded" is the share of rays on which it fell.
    Where F jumps past its target, as at the edge of a bounded likelihood, the sample gets no
    weight. The other samples still cover every point once.

    Args:
        scaled: shape the rays by the curvature. Without, no curvature is needed, but the weights
            collapse on an ill-conditioned problem.
        tolerance: how closely F must meet its target.

    Example:
        >>> method = pf.ImplicitFilter(20, map=pf.RandomMap())
    """

    scaled: bool = True
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        check_type("scaled", self.scaled, bool, "True or False")
        check_positive("tolerance", self.tolerance)

    @property
    def uses_curvature(self) -> bool:
        return self.scaled

    def place(self, cost: Cost, minimum: Minimum, noise: Tensor) -> Placement:
        noise = noise.to(minimum.point.dtype)
        ray = minimum.curvature.color(noise) if self.scaled else noise
        target, tilt = noise.square().sum(-1) / 2, (minimum.gradient * ray).sum(-1)

        def profile(radius: Tensor) -> tuple[Tensor, Tensor]:
            # Taking off the slope at the start keeps the map onto if the minimiser stopped early.
            value, gradient = cost.value_and_gradient(minimum.point + radius[..., None] * ray)
            return value - minimum.value - radius * tilt, (gradient * ray).sum(-1) - tilt

        slack = self.tolerance * target.clamp_max(1) + rounding(minimum.value + target)
        radius, low = torch.ones_like(target), torch.zeros_like(target)
        high, folded = torch.full_like(target, math.inf), torch.zeros_like(target).bool()
        below, above = torch.zeros_like(target), torch.full_like(target, math.inf)
        for _ in range(MOST_STEPS):
            rise, slope = profile(radius)
            met = ((rise - target).abs() <= slack) & (slope > 0)
            done = met | (high - low <= 1e-6 * low.clamp_min(1e-6))
            folded |= (slope < 0) & rise.isfinite()
            folded |= (rise < below - UNEVEN) | (rise.isfinite() & (rise > above + UNEVEN))
            if done.all():
                break
            short = rise < target
            low, high = torch.where(short, radius, low), torch.where(short, high, radius)
            below, above = torch.where(short, rise, below), torch.where(short, above, rise)
            # Newton's method on the square root, which is a straight line if F is a parabola.
            guess = radius + 2 * ((rise * target).sqrt() - rise) / slope
            inside = (guess > low) & (guess < high.clamp_max(8 * radius))
            halved = torch.where(high.isinf(), 2 * radius, (low + high) / 2)
            radius = torch.where(done, radius, torch.where(inside, guess, halved))
        for share in (0.5, 1.5):
            other, tilted = profile(share * radius)
            fell = other > target + UNEVEN if share < 1 else other < target - UNEVEN
            folded |= fell | ((tilted < 0) & other.isfinite())
        # In float32, rounding the states makes small jumps, which stand for a smooth rise.
        jump = (above - below).nan_to_num(math.inf).masked_fill(met, 0)
        rejected = jump > (2 * slack if target.dtype == torch.float64 else 1.0)
        folded |= (jump > UNEVEN) & ~rejected
        # Rounding also hides F's shape just beside the minimum, where it is taken as a parabola.
        ratio = slope * radius / (2 * target)  # 1 for a parabola
        noise_level = 2**10 * torch.finfo(target.dtype).eps * (1 + minimum.value.abs())
        rounded = (target < noise_level) & ~(met & (ratio > 0.5) & (ratio < 2)) & ~rejected
        radius = radius.masked_fill(rounded, 1)
        slope = torch.where((slope > 0) & ~rounded, slope, 2 * target / radius)
        log_stretch = (noise.shape[-1] - 1) * radius.log() + (2 * target / slope).log()
        half_log_det = minimum.curvature.half_log_det[:, None] if self.scaled else 0.0
        point = minimum.point + radius[..., None] * ray
        point = torch.where(rejected[..., None], minimum.point, point)
        log_density = (half_log_det - target - log_stretch).masked_fill(rejected, math.inf)
        return Placement(point, log_density, folded)
