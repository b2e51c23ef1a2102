"""A check of the extended Kalman filter's one assumption: that the model is linear over its spread.

A few states are drawn from each analysis and taken to the next observation twice: by the model, and
by its linearisation with the same noise. The diagnostic "nonlinearity" is the RMS distance between
the two, in standard deviations, in the worst component of the state or of the observation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.additive import AdditiveObservation

FEWEST_PAIRS = 16  # of opposite draws
NUMBERS = 64  # a small state gets more pairs, until one half holds this many numbers


@dataclasses.dataclass(frozen=True)
class KalmanWorkspace:
    probe_stream: RandomStream  # the same in every run, as the filter does not depend on the seed

    @staticmethod
    def of(context: Context) -> "KalmanWorkspace":
        return KalmanWorkspace(RandomStream("probes", context.like.dtype, context.like.device))


class Probes(NamedTuple):
    states: Tensor  # (*batch, S, d), by the model
    coordinates: Tensor  # (*batch, S, q), by its linearisation: see `Belief`


def _normals(context: Context[KalmanWorkspace], purpose: str, position: int, width: int) -> Tensor:
    """Antithetic standard normals `(*batch, S, width)`."""
    pairs = max(FEWEST_PAIRS, NUMBERS // context.model.dynamics.state_dim)
    half = context.workspace.probe_stream.child(purpose).normal(position, (pairs, width))
    return torch.cat([half, -half]).expand(*context.batch, -1, -1)


@torch.no_grad()
def draw_probes(
    context: Context[KalmanWorkspace], mean: Tensor, factor: Tensor, position: int
) -> Probes:
    coordinates = _normals(context, "start", position, factor.shape[-1])
    return Probes(mean[..., None, :] + coordinates @ factor.mT, coordinates)


@torch.no_grad()
def advance_probes(
    context: Context[KalmanWorkspace], probes: Probes, basis: Tensor, step: int, when: When
) -> Probes:
    """`basis` `(*batch, q + p, q')` turns the coordinates and the noise into new coordinates."""
    dynamics = context.model.dynamics
    noise = _normals(context, "noise", step, dynamics.noise_dim)
    states = _or_nan(probes.states, dynamics.advance, probes.states, noise, when)
    return Probes(states, torch.cat([probes.coordinates, noise], -1) @ basis)


@torch.no_grad()
def forecast_nonlinearity(probes: Probes, mean: Tensor, factor: Tensor) -> Tensor:
    """`(*batch)`, for the forecast with this `mean` `(*batch, d)` and `factor` `(*batch, d, q)`."""
    errors = probes.states - (mean[..., None, :] + probes.coordinates @ factor.mT)
    rounding = (64 * torch.finfo(mean.dtype).eps * mean).square()
    return _worst(errors, factor.square().sum(-1) + rounding)


@torch.no_grad()
def sensor_nonlinearity(
    context: Context,
    reading: Reading,
    probes: Probes,
    residual: Tensor,
    slope: Tensor,
    variance: Tensor,
) -> Tensor:
    """`(*batch)`, for whitened residuals that are taken as `residual` + coordinates @ `slope`.

    The errors count against the `variance` `(*batch, k)`.
    """
    observation, step = context.model.observation, context.moment(reading)
    linear = residual + probes.coordinates @ slope
    states = context.model.dynamics.put_within_bounds(probes.states)
    exact = _or_nan(linear, observation.curvature_terms, states, reading.values, step)
    return _worst(exact - linear, variance)


@torch.no_grad()
def error_variation(context: Context, reading: Reading, probes: Probes) -> Tensor:
    """`(*batch)`: how far the log of an error's size varies, which the filter takes as fixed."""
    observation, when = context.model.observation, context.moment(reading)
    assert isinstance(observation, AdditiveObservation)
    states = context.model.dynamics.put_within_bounds(probes.states)
    stretch = observation.error_factors(observation.expected_values(states, when), when)
    assert stretch is not None
    variation = stretch.log().std(-2, keepdim=True).nan_to_num(1e6)
    return variation.masked_fill(reading.values.isnan(), 0).amax((-2, -1))


def _or_nan(like: Tensor, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """A model that raises within the spread is as far from linear as one that returns NaN."""
    try:
        return function(*arguments)
    except Exception:
        return torch.full_like(like, torch.nan)


def _worst(errors: Tensor, variance: Tensor) -> Tensor:
    squares = errors.square().mean(-2).nan_to_num(torch.inf)
    return torch.where(squares > 0, squares / variance, 0).amax(-1).sqrt().clamp_max(1e6)
