"""Checks of an ensemble Kalman analysis against what a linear, Gaussian problem would give.

Each gives the diagnostic "nonlinearity", in standard deviations, and runs only where it can tell
something. With a linear operator, that takes a large ensemble and few observations.
"""

import math

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context
from torchpf.numerics.weights import departure, weigh
from torchpf.statespace.likelihoods import GaussianObservation
from torchpf.statespace.observations import Reading

FEWEST_MEMBERS, MOST_VALUES = 100, 8  # beyond either, importance weights are too uneven to use


def ensemble_nonlinearity(
    context: Context, reading: Reading, forecast: Tensor, analysis: Analysis, inflation: float
) -> Tensor | None:
    """`(*batch)`, for the `analysis` of a `forecast` `(*batch, M, d)`, less its `inflation`."""
    observation, errors = context.model.observation, []
    assert isinstance(observation, GaussianObservation) and analysis.particles is not None
    weighable = forecast.shape[-2] >= FEWEST_MEMBERS and reading.values.shape[-1] <= MOST_VALUES
    if observation.operator.linear and not weighable:
        return None
    step, innovation = context.step(reading.step), analysis.diagnostics["innovation"]
    with torch.no_grad():
        members = analysis.mean[..., None, :].lerp(analysis.particles, 1 / inflation)
        if weighable:
            log_weights = observation.log_prob(forecast, reading.values, step)
            weighted = weigh(forecast, log_weights - math.log(forecast.shape[-2]))
            variance, log_total = members.var(-2), analysis.log_likelihood
            assert log_total is not None
            errors.append(departure(weighted, analysis.mean, variance, log_total))
        if not observation.operator.linear:
            # Under a linear operator, the residuals' mean square ends below 1 + innovation.
            observed = (~reading.values.isnan()).sum((-2, -1)).clamp_min(1)
            squares = 2 * observation.misfit(members, reading.values, step).mean(-1) / observed
            errors.append((squares / (1 + innovation)).nan_to_num(1e6).log() / 2)
        return torch.stack(errors).amax(0).clamp_min(0)
