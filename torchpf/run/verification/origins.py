"""The ensembles from which forecasts start, and the methods that cannot give one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import EnsembleMethod, Filter, Method
from torchpf.methods.context import Analysis
from torchpf.numerics.random import RandomStream
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.operators import Selection

SMOOTHER_REMEDY = "Use a filter, or a smoother with particles"


class Origin(NamedTuple):
    states: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M)


def sees_the_future(method: Method) -> bool:
    return not (isinstance(method, Filter) or method.window == 1)


def check_verifiable(method: Method, model: StateSpaceModel, leads: tuple[int, ...]) -> None:
    name = type(method).__name__
    if method.capabilities().needs_slow_fast:
        raise ValueError(
            f"{name} reports only the slow variables, from which the model cannot go on. To verify "
            "the averaged model, run SIR on homogenize(model), whose steps are macro steps"
        )
    if not sees_the_future(method):
        return
    if leads != (0,):
        raise ValueError(
            f"{name} has seen the later observations, so it makes no forecasts of them. Score it "
            "on withheld values with leads=[0], or use a filter"
        )
    if not isinstance(method, EnsembleMethod) and not _marginals_suffice(model):
        raise ValueError(
            f"{name} keeps each component's variance but no covariances, which this observation "
            f"model needs: it does not just pick components by indices=. {SMOOTHER_REMEDY}"
        )


def _marginals_suffice(model: StateSpaceModel) -> bool:
    observation = model.observation
    picks = isinstance(observation, AdditiveObservation) and isinstance(
        observation.operator, Selection
    )
    return picks or model.dynamics.state_dim == 1


def ensemble_size(method: Method, draws: int) -> int:
    return method.ensemble_size() if isinstance(method, EnsembleMethod) else draws


def equally_weighted(states: Tensor) -> Origin:
    return Origin(states, torch.full_like(states[..., 0], -math.log(states.shape[-2])))


def origin_of(
    analysis: Analysis, method: Method, draws: int, stream: RandomStream, position: int
) -> Origin:
    """The method's own particles, or else `draws` states from the Gaussian that it stands for."""
    if analysis.particles is not None and analysis.log_weights is not None:
        return Origin(analysis.particles, analysis.log_weights)
    mean, factor = analysis.mean[..., None, :], analysis.covariance_factor
    states = mean.expand(*mean.shape[:-2], draws, -1)
    if sees_the_future(method):  # its factor is not that of the smoothed state at this time
        if analysis.variance is None:
            raise ValueError(
                f"{type(method).__name__} gives no variances for a window this large. "
                f"{SMOOTHER_REMEDY}, or a shorter window"
            )
        deviation = analysis.variance[..., None, :].clamp_min(0).sqrt()
        states = states + deviation * _centred(stream.normal(position, states.shape))
    elif factor is not None and factor.shape[-1]:
        noise = stream.normal(position, (*states.shape[:-1], factor.shape[-1]))
        states = states + _centred(noise) @ factor.mT
    return equally_weighted(states.contiguous())


def _centred(noise: Tensor) -> Tensor:
    """Normals `(..., M, q)` with a sample mean of zero, or a wide law would blur its own mean."""
    count = noise.shape[-2]
    return (noise - noise.mean(-2, keepdim=True)) * math.sqrt(count / (count - 1))
