"""The law of one observation under a forecast ensemble, and its scores against the value."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.angles import circular_mean, short_way
from torchpf.numerics.random import RandomStream
from torchpf.results.marginals import Particles, rank_interval
from torchpf.statespace.data.moments import When
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.base import ObservationModel


class Drawn(NamedTuple):
    values: Tensor  # (*batch, M, copies, k)
    expected: Tensor  # (*batch, M, k): each member's mean, without the noise of those draws


class Scored(NamedTuple):
    """Each is `(*batch, k)`."""

    mean: Tensor
    low: Tensor
    high: Tensor
    crps_terms: Tensor
    rank: Tensor
    lost: Tensor  # the weight of the members that gave no finite value


def draw_values(
    observation: ObservationModel,
    states: Tensor,
    when: When,
    copies: int,
    stream: RandomStream,
    position: int,
) -> Drawn:
    """For each of the states `(*batch, M, d)`, so many values with errors of their own."""
    expected = observation.expected_values(states, when)
    if expected is not None and isinstance(observation, AdditiveObservation):
        # As `sample`, but without copies of a state that may be far larger than its readings.
        values = observation.with_errors(
            expected.repeat_interleave(copies, -2), when, stream, position
        )
    else:
        values = observation.sample(states.repeat_interleave(copies, -2), when, stream, position)
    values = values.unflatten(-2, (-1, copies))
    return Drawn(values, values.mean(-2) if expected is None else expected)


class _Law(Particles):
    """Of values `(*batch, N, k)` with log-weights of the same shape, so each sensor has its own."""

    def __init__(self, values: Tensor, log_weights: Tensor) -> None:
        super().__init__(values.mT[..., None], log_weights.mT)

    @functools.cached_property
    def _in_order(self) -> tuple[Tensor, Tensor]:
        return super()._sorted()

    def _sorted(self) -> tuple[Tensor, Tensor]:
        return self._in_order


def score(
    drawn: Drawn,
    log_weights: Tensor,
    observed: Tensor,
    period: Tensor | None,
    level: float,
    uniform: Tensor,
) -> Scored:
    """Against `observed` `(*batch, k)`. `uniform`, of that shape, places a rank within a tie."""
    values, expected = drawn
    valid = values.isfinite().all(-2)
    lost = (log_weights.exp()[..., None] * ~valid).sum(-2)
    log_weights = torch.where(valid, log_weights[..., None], -math.inf)
    weights = log_weights.softmax(-2)
    if period is not None:
        values, expected = _on_one_branch(drawn, weights, observed, period)
    copies, point = values.shape[-2], observed[..., None]
    law = _Law(values.flatten(-3, -2), log_weights.repeat_interleave(copies, -2))
    levels = observed.new_tensor([1 - level, 1, 1 + level], dtype=torch.float64) / 2
    low, median, high = law.quantile(levels)[..., 0, :].unbind(-1)
    mean = (weights * expected.masked_fill(weights == 0, 0)).sum(-2)
    # Only with one draw for each member is the value one more member of a calibrated ensemble.
    members = law if copies == 1 else _Law(values[..., 0, :], log_weights)
    first, last = (each[..., 0] for each in rank_interval(members, point))
    rank = first.lerp(last, uniform).to(observed.dtype).masked_fill(observed.isnan(), math.nan)
    centre = torch.where(mean.isfinite(), mean, median)  # a Cauchy law has no mean
    return Scored(centre, low, high, law.crps(point)[..., 0], rank, lost)


def _on_one_branch(drawn: Drawn, weights: Tensor, observed: Tensor, period: Tensor) -> Drawn:
    """Angles within half a turn of their circular mean, on its branch nearest the value."""
    centre = circular_mean(drawn.expected, period, weights)
    nearest = torch.where(observed.isnan(), centre, observed + short_way(centre - observed, period))
    centre = torch.where(period.isinf(), 0, nearest)[..., None, :]
    return Drawn(
        centre[..., None, :] + short_way(drawn.values - centre[..., None, :], period),
        centre + short_way(drawn.expected - centre, period),
    )
