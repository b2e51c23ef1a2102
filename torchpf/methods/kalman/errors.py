"""Errors that follow the predicted values, as a Kalman update needs them: fixed beforehand."""

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.additive import AdditiveObservation, root_or_zero


def sigma_points(context: Context, mean: Tensor, factor: Tensor) -> Tensor:
    """States `(*batch, 2 q, d)` with this mean and covariance factor, put within the bounds."""
    offsets = factor.mT * factor.shape[-1] ** 0.5
    offsets = torch.cat([offsets, -offsets], -2) if factor.shape[-1] else 0
    return context.model.dynamics.put_within_bounds(mean[..., None, :] + offsets)


def with_fixed_errors(context: Context, reading: Reading, forecast: Tensor) -> Reading:
    """The reading, with the mean of the error variances over the `forecast` `(*batch, M, d)`.

    Added to the variance of the predictions, that mean gives the variance of the observation.
    """
    observation = context.model.observation
    if not (isinstance(observation, AdditiveObservation) and observation.errors_follow_prediction):
        return reading
    when = context.moment(reading)
    stretch = observation.error_factors(observation.expected_values(forecast, when), when)
    assert stretch is not None
    variances = context.population.average(stretch.square().nan_to_num(torch.nan, torch.nan))
    sd = root_or_zero(variances.nan_to_num(0)) * observation.fixed_deviations(forecast)
    return reading._replace(sd=sd)
