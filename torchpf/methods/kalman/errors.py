"""Errors that follow the predicted values, as a Kalman update needs them: fixed beforehand."""

from torch import Tensor

from torchpf.methods.context import Context
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.additive import AdditiveObservation, root_or_zero


def with_fixed_errors(context: Context, reading: Reading, forecast: Tensor) -> Reading:
    """The reading, with the mean of the error variances over the `forecast` `(*batch, M, d)`.

    Added to the variance of the predictions, that mean gives the variance of the observation.
    """
    observation = context.model.observation
    if not (isinstance(observation, AdditiveObservation) and observation.errors_follow_prediction):
        return reading
    when = context.moment(reading)
    stretch = observation.stretch(observation.expected(forecast, when), when)
    assert stretch is not None
    variances = stretch.square().nan_to_num(float("nan"), float("nan")).nanmean(-2, keepdim=True)
    sd = root_or_zero(variances.nan_to_num(0)) * observation.fixed_deviations(forecast)
    return reading._replace(sd=sd)
