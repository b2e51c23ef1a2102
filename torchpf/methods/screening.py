"""Screening: a value too far from the forecast is taken for a gross error, and left out.

Its departure is (value - mean prediction) / sqrt(variance of the predictions + that of its error).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.numerics.angles import circular_mean, short_way
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.support.checks import check_positive


class Screening(NamedTuple):
    reading: Reading  # with NaN in the place of the rejected values
    departures: Tensor | None = None  # (*batch, k)
    rejected: Tensor | None = None  # (*batch, k)

    def report(self, analysis: Analysis) -> Analysis:
        if self.rejected is not None:
            analysis.departures, analysis.rejected = self.departures, self.rejected
            analysis.diagnostics["rejections"] = self.rejected.sum(-1)
        return analysis


def check_screen(screen: float | None, model: StateSpaceModel | None = None) -> None:
    if screen is None:
        return
    check_positive("screen", screen)
    if model is not None and not isinstance(model.observation, AdditiveObservation):
        raise ValueError("screen needs additive errors, such as those of GaussianObservation")


def refuse_screening(method: Any) -> None:
    """For whatever compares the likelihoods of different parameters."""
    if getattr(method, "screen", None) is not None:
        raise ValueError(
            "with screen, the likelihood is of the accepted values alone, so it would favour "
            "parameters that reject more. Screen once, make the rejected values NaN, and drop it"
        )


def screened(
    context: Context, reading: Reading, forecast: Tensor, screen: float | None, correction: int = 1
) -> Screening:
    """Against a `forecast` `(*batch, M, d)`, whose variance has the divisor M - `correction`."""
    if screen is None:
        return Screening(reading)
    observation, when, ranks = (
        context.model.observation,
        context.moment(reading),
        context.population,
    )
    assert isinstance(observation, AdditiveObservation)
    with torch.no_grad():
        predicted, period = observation.expected_values(forecast, when), observation.error_period
        predicted = predicted.nan_to_num(math.nan, math.nan, math.nan)  # of lost members
        if period is not None:  # bring each angle's predictions onto one branch
            centre = circular_mean(predicted, period, ranks=ranks)[..., None, :]
            predicted = centre + short_way(predicted - centre, period)
        mean, alive = ranks.average(predicted), ranks.total((~predicted.isnan()).sum(-2, True))
        squares = ranks.total((predicted - mean).square().nansum(-2, True))
        spread = squares / (alive - correction).clamp_min(1)
        errors = observation.fixed_deviations(forecast).square()
        if (stretch := observation.error_factors(predicted, when)) is not None:
            errors = errors * ranks.average(stretch.square().expand_as(predicted))
        departures = short_way(reading.values - mean, period) / (spread + errors).sqrt()
    rejected = departures.abs() > screen
    kept = reading._replace(values=reading.values.masked_fill(rejected, math.nan))
    return Screening(kept, departures[..., 0, :], rejected[..., 0, :])
