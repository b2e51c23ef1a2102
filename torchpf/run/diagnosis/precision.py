"""Where rounding shows in a result: in a method's own arithmetic, the state or the observations."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.linalg.covariance import Covariance
from torchpf.numerics.random import RandomStream
from torchpf.results.result import Result
from torchpf.run.predictions import Seen
from torchpf.statespace.data.moments import at_row
from torchpf.statespace.dynamics import additive_part
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.support.modules import evaluating

ROUNDING = 0.05  # the error that counts, in standard deviations
SENSOR_CHECKS = 8  # the operator is tried at so many times, each for the stretch that it ends
MAGNIFICATION = 2**10  # a change of this many rounding errors can be measured


@torch.no_grad()
def imprecise(result: Result, model: StateSpaceModel, seen: Seen | None = None) -> Tensor:
    """A mask `(*batch, T)`."""
    found = _unresolved_states(result, model) | (_sensor_rounding(result, model, seen) > ROUNDING)
    rounding = result.diagnostics.get("rounding")
    return found if rounding is None else found | (rounding > ROUNDING)


def _typical_error(like: Tensor) -> float:
    """Of rounding a number, relative to its size."""
    return torch.finfo(like.dtype).eps / 4


def _unresolved_states(result: Result, model: StateSpaceModel) -> Tensor:
    """Where the digits of some component are too few for its standard deviation."""
    if result.variance is None:
        return torch.zeros_like(result.mean[..., 0], dtype=torch.bool)
    least = (_typical_error(result.mean) / ROUNDING * result.mean).square()
    if result.particles is None:
        # A value that has nearly cancelled keeps the error of its earlier size. One that has only
        # decayed does not, so that counts only where the deviation is below half of its digits.
        earlier = torch.cat([least[..., :1, :], least[..., :-1, :]], -2)
        half_digits = torch.finfo(least.dtype).eps * result.mean.square()
        least = least.maximum(earlier.minimum(half_digits))
        return ((result.variance > 0) & (result.variance < least)).any(-1)
    # Particles that are all equal may be right, unless their digits could not hold the noise.
    unresolved = (result.variance > 1e-3 * least) & (result.variance < least)
    if result.ess is not None:  # one particle with all the weight leaves any small variance
        unresolved &= result.ess[..., None] > 1.5
    for variance, draws in _sources_of_spread(result, model):
        lost = (variance > 0) & (variance < least)
        missed = (result.variance < least) | (draws * variance > ROUNDING * result.variance)
        unresolved |= lost & missed
    return unresolved.any(-1)


def _sources_of_spread(result: Result, model: StateSpaceModel) -> Iterator[tuple[Tensor, Any]]:
    """Roughly, the variances `(d,)` of the prior and of the noise, and how often each was added."""
    stream = RandomStream("spread", result.mean.dtype, result.mean.device)

    def variances(cov: Covariance) -> Tensor:
        draws = cov.color(stream.normal(0, (4, cov.rank)))
        return draws.square().mean(0)[: result.mean.shape[-1]]

    if isinstance(model.prior, Gaussian):
        yield variances(model.prior.cov), 1
    if (dynamics := additive_part(model.dynamics)) is not None:
        steps = result.steps.to(result.mean)[:, None]
        yield variances(dynamics.noise_cov) * dynamics.noise_scale**2, steps


def _sensor_rounding(result: Result, model: StateSpaceModel, seen: Seen | None) -> Tensor:
    """The rounding error of the predicted values, in standard deviations of the sensors' errors."""
    observation, mean = model.observation, result.mean
    comparable = mean.shape[-1] == model.dynamics.state_dim
    if not (isinstance(observation, GaussianObservation) and comparable):
        return torch.zeros_like(mean[..., 0])
    moments = result.steps.to(mean.device) if seen is None else seen.moments(model, result.steps)
    # Mixed signs, so that a sensor which reads a small difference of large numbers shows too.
    signs = torch.arange(mean.shape[-1], dtype=mean.dtype, device=mean.device).mul(2).cos()
    factors = torch.stack(
        [torch.ones_like(signs), 1 + MAGNIFICATION * _typical_error(mean) * signs]
    )
    rounding, count = torch.zeros_like(mean[..., 0]), len(result.steps)
    stride = math.ceil(count / SENSOR_CHECKS)
    for first in range(0, count, stride):
        last = min(first + stride, count) - 1
        when, states = at_row(moments, last), mean[..., last, None, :] * factors
        with evaluating(observation):
            read = observation.expected_values(model.dynamics.put_within_bounds(states), when)
            stretch = observation.error_factors(read[..., :1, :], when)
        predicted, moved = read.nan_to_num(0, 0, 0).unbind(-2)
        errors = torch.stack(
            [(moved - predicted) / MAGNIFICATION, predicted * _typical_error(mean)], -1
        )
        errors = errors.mT if stretch is None else (errors.mT / stretch).nan_to_num(0, 0, 0)
        whitened = observation.whiten(errors, read.new_zeros(read.shape[-1]))
        rounding[..., first : last + 1] = whitened.abs().amax((-2, -1))[..., None]
    return rounding
