"""Checks of an ensemble Kalman analysis against what a linear, Gaussian problem would give.

Each gives the diagnostic "nonlinearity", in standard deviations, and runs only where it can tell
something. With a linear operator, that takes a large ensemble and few observations.
"""

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context
from torchpf.numerics.weights import weigh
from torchpf.statespace.likelihoods import GaussianObservation
from torchpf.statespace.observations import Reading

FEWEST_MEMBERS, MOST_VALUES = 100, 8  # beyond either, importance weights are too uneven to use
SIGMAS = 3.0  # of sampling error, which is taken off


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
            misfit = observation.misfit(forecast, reading.values, step)
            errors.append(_against_importance_weights(forecast, misfit, members))
        if not observation.operator.linear:
            # Under a linear operator, the residuals' mean square ends below 1 + innovation.
            observed = (~reading.values.isnan()).sum((-2, -1)).clamp_min(1)
            squares = 2 * observation.misfit(members, reading.values, step).mean(-1) / observed
            errors.append((squares / (1 + innovation)).nan_to_num(1e6).log() / 2)
        return torch.stack(errors).amax(0).clamp_min(0)


def _against_importance_weights(forecast: Tensor, misfit: Tensor, members: Tensor) -> Tensor:
    """How far the mean and the log of the deviation are from Bayes' rule on the same forecast."""
    weighted = weigh(forecast, -misfit)
    weights, anomalies = (
        weighted.log_weights.exp()[..., None],
        forecast - weighted.mean[..., None, :],
    )
    variance, mean = torch.var_mean(members, -2)
    kurtosis = (weights * (anomalies.square() / weighted.variance[..., None, :]).square()).sum(-2)
    error = SIGMAS * (weighted.ess[..., None] - 1).clamp_min(0).rsqrt()
    shift = (mean - weighted.mean).abs() * variance.rsqrt() - error
    stretch = (variance / weighted.variance).log().abs() - error * (
        kurtosis.clamp_min(3) - 1
    ).sqrt()
    resolved = variance > (64 * torch.finfo(mean.dtype).eps * mean).square()
    return torch.where(resolved, shift.maximum(stretch / 2), 0).nan_to_num(0, 0, 0).amax(-1)
