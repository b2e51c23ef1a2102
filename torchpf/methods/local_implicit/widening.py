"""The adaptive inflation of the local implicit filter. It fades as the ensemble's worth grows.

1. The prior's weight z falls where the minimum lies far out, as in the finite-size ensemble Kalman
   filter (Bocquet 2011).
2. The analysis is widened by a share that grows with what the values determined, for the sampling
   errors that it took in with them.
3. It is widened more where the minimum of F is implausibly high. That finds a lost truth again.

The worth is a number of members (`StandIns.worth`). No variable is widened beyond its ceiling, so
inflation cannot feed on itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.local_implicit.local_maps import LocalMaps, Maps
from torchpf.methods.local_implicit.local_problems import at_points
from torchpf.statespace.space.neighbourhoods import Patches

FEW_MEMBERS = 20  # with more, the spread is trusted more than the figures below say
SAMPLING = 0.5  # times the root of the signal's degrees of freedom, over the worth
PLAUSIBLE = 1.75  # standard deviations of the local misfit
RECOVERY = 2.0  # the share of variance that is added for each unit of excess misfit
LARGEST_RECOVERY = 2.0
NARROWING = 6  # the misfit is averaged under this power of the taper, which is 0.4 times as wide
MISFIT_OF_SPREAD = 2.0
WORST_MISFIT = 1e6  # stands for that of a member under which a value is impossible
SHARE_OF_CLIMATE = 0.8


class Climate(NamedTuple):
    """How each variable has varied so far, `(*batch, d)` in float64."""

    mean: Tensor  # of the analyses' means
    squares: Tensor  # the sum of their squared departures from it
    prior_variance: Tensor

    def after(self, mean: Tensor, count: int) -> "Climate":
        """With the `mean` of analysis number `count`, from 1, by Welford's update."""
        new = self.mean + (mean - self.mean) / count
        squares = self.squares + (mean - self.mean) * (mean - new)
        return Climate(new, squares, self.prior_variance)

    def ceiling(self, count: int, forecast: Tensor) -> Tensor:
        """`(*batch, d, 1, 1)`: the climate's standard deviation, or the forecast's if larger."""
        variance = SHARE_OF_CLIMATE**2 * (self.squares / max(count, 1)).maximum(self.prior_variance)
        return variance[..., None, None].maximum(forecast.var(-1, keepdim=True)).sqrt()


def _confidence(worth: int) -> float:
    return max(1.0, worth / FEW_MEMBERS)


def prior_weight(centre: Tensor, worth: int) -> Tensor:
    """z `(..., 1, 1)`, at the w `(..., 1, M)` that the iterations have reached."""
    members, distance = centre.shape[-1], centre.square().sum(-1, keepdim=True)
    return (members / (members - 1 + distance / _confidence(worth))).clamp_max(1).nan_to_num(1)


class Misfits(NamedTuple):
    """Of the members' `standard_misfits`, `(*batch, k)`."""

    mean: Tensor
    mixture: Tensor  # of the members as a mixture, which its best ones decide

    @staticmethod
    def of(misfits: Tensor) -> "Misfits":
        misfits = misfits.double().nan_to_num(WORST_MISFIT).clamp_max(WORST_MISFIT)
        mixture = 2 * (math.log(misfits.shape[-2]) - (-misfits / 2).logsumexp(-2))
        return Misfits(misfits.mean(-2), mixture)

    def bounded(self) -> Tensor:
        """Too wide an ensemble has a high mean too, and would be widened again and again."""
        return self.mean.minimum(self.mixture + MISFIT_OF_SPREAD)


def widening_factors(
    maps: LocalMaps, misfits: Misfits, present: Tensor, spread: Tensor, ceiling: Tensor, worth: int
) -> Tensor:
    """`(*batch, d, 1, 1)`, for an analysis with the standard deviations `spread`.

    `present` `(*batch, k)` marks the values that are not missing.
    """
    bounded, present = map(maps.problems.subdomain.around, (misfits.bounded(), present.double()))
    wanted = [
        _wanted(part, patches, bounded, present, worth)
        for part, patches in zip(maps.parts, maps.problems.near.patches, strict=True)
    ]
    factors = maps.by_variable(wanted, torch.ones_like(spread))
    return factors.minimum((ceiling / spread).nan_to_num(1).clamp_min(1))


def _wanted(maps: Maps, patches: Patches, misfits: Tensor, present: Tensor, worth: int) -> Tensor:
    signal = maps.signal()[..., 0]
    taper = patches.root_taper.square() * at_points(present, patches)
    narrow = taper**NARROWING
    count, narrow_count = (each.sum(-1, keepdim=True).clamp_min(1) for each in (taper, narrow))
    # Each of the two terms has the mean zero if the spread is right.
    excess = (narrow * (at_points(misfits, patches) - 1)).sum(-1, keepdim=True) / narrow_count
    excess = excess + (maps.centre.square().sum(-1) - signal) / count
    scatter = (2 * narrow.square().sum(-1, keepdim=True).clamp_min(1)).sqrt() / narrow_count
    recovery = 1 + RECOVERY * (excess / _confidence(worth) ** 0.5 - PLAUSIBLE * scatter).clamp_min(
        0
    )
    sampling = 1 + SAMPLING * signal.sqrt() / worth
    return (sampling * recovery.sqrt().clamp_max(LARGEST_RECOVERY))[..., None]
