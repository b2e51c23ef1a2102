"""Checks of a Gaussian analysis against importance sampling, and against what linearity implies.

Each gives the diagnostic "nonlinearity", in standard deviations, and runs only where it can tell
something. For an ensemble and a linear operator, that takes many members and few observations.
"""

import contextlib
import math

import torch
from torch import Tensor

from torchpf.implicit.cost.start import needs_transform
from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.errors import with_fixed_errors
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import departure, weigh
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.propagation import Propagator

FEWEST_MEMBERS, MOST_VALUES = 100, 8  # beyond either, importance weights are too uneven to use
PRIOR_DRAWS = 2048


@torch.no_grad()
def prior_nonlinearity(
    context: Context, reading: Reading, mean: Tensor, variance: Tensor, log_likelihood: Tensor
) -> Tensor:
    """`(*batch)`, for the first analysis of a method that has fitted a Gaussian to the prior.

    It is the worse of two: how far the prior's quantiles are from the fit's, in RMS, and how far
    the analysis is from the weighted draws of the prior itself.
    """
    model = context.model
    if not needs_transform(model.prior, context.stream):
        return torch.zeros_like(log_likelihood)
    stream = RandomStream("prior check", context.like.dtype, context.like.device)
    draws = model.initial_states(stream, (*context.batch, PRIOR_DRAWS))
    levels = torch.arange(0.5, PRIOR_DRAWS, dtype=mean.dtype, device=mean.device) / PRIOR_DRAWS
    deviation, centre = torch.std_mean(draws, -2, keepdim=True)
    gaps = (draws.sort(-2).values - centre) / deviation - torch.special.ndtri(levels)[:, None]
    error = gaps.square().mean(-2).sqrt().nan_to_num(0, 0).amax(-1)
    with contextlib.suppress(Exception):  # the filter's own probes report a model that raises
        propagator = Propagator(model.dynamics, stream.child("steps"))
        states = propagator.advance(draws, 0, reading.step, forcing=context.forcing(reading))
        log_weights = model.observation.log_prob(states, reading.values, context.moment(reading))
        weighted = weigh(states, log_weights - math.log(PRIOR_DRAWS))
        error = error.maximum(departure(weighted, mean, variance, log_likelihood))
    return error


def is_weighable(size: int, reading: Reading) -> bool:
    return size >= FEWEST_MEMBERS and reading.values.shape[-1] <= MOST_VALUES


def departure_from_weights(
    context: Context,
    reading: Reading,
    forecast: Tensor,
    size: int,
    analysis: Analysis,
    variance: Tensor,
) -> Tensor:
    """`(*batch)`: of the `analysis`, with its `variance` before inflation, from weighing.

    The `forecast` holds this rank's share of the `size` members.
    """
    observation, step, ranks = (
        context.model.observation,
        context.moment(reading),
        context.population,
    )
    log_weights = observation.log_prob(forecast, reading.values, step)
    weighted = ranks.weigh(forecast, log_weights - math.log(size))
    assert analysis.log_likelihood is not None
    return departure(weighted, analysis.mean, variance, analysis.log_likelihood, ranks.total)


def ensemble_nonlinearity(
    context: Context,
    reading: Reading,
    forecast: Tensor,
    size: int,
    analysis: Analysis,
    inflation: Tensor | float,
) -> Tensor | None:
    """`(*batch)`, for the `analysis` of a `forecast` of `size` members, less its `inflation`.

    That is what the anomalies were multiplied by after the update: a number, or `(*batch, 1, d)`.
    """
    observation, errors = context.model.observation, []
    assert isinstance(observation, GaussianObservation) and analysis.particles is not None
    weighable, ranks = is_weighable(size, reading), context.population
    if observation.has_linear_residuals and not weighable:
        return None
    innovation = analysis.diagnostics["innovation"]
    with torch.no_grad():
        members = analysis.mean[..., None, :].lerp(analysis.particles, 1 / inflation)
        members = context.model.dynamics.put_within_bounds(members)
        if weighable:
            variance, _ = ranks.variance_and_mean(members)
            errors.append(
                departure_from_weights(context, reading, forecast, size, analysis, variance)
            )
        if not observation.has_linear_residuals:
            # Under a linear operator, the residuals' mean square ends below 1 + innovation.
            observed = reading.observed_count()
            fixed = context.moment(with_fixed_errors(context, reading, forecast))
            residuals = observation.curvature_terms(members, reading.values, fixed)
            squares = ranks.total(residuals.square().sum((-2, -1))) / (size * observed)
            errors.append((squares / (1 + innovation)).nan_to_num(1e6).log() / 2)
        return torch.stack(errors).amax(0).clamp_min(0)
