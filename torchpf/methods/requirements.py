"""Checking a method's declared capabilities against a model and a run.

A refusal names the methods that would do. That list is worked out from their own declarations.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

from torchpf.methods.base import Capabilities, Method
from torchpf.methods.screening import refuse_screening
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.statespace.dynamics import additive_part
from torchpf.statespace.external.external_dynamics import NO_DERIVATIVES
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.randomness import NEEDS_FIXED_STEP


def check_model(method: Method, model: StateSpaceModel) -> None:
    for unmet in _unmet_needs(method.capabilities(), model):
        raise ValueError(f"{type(method).__name__} {unmet}. {alternatives(method, model)}")
    method.check(model)


def check_options(method: Method, *, differentiable: bool, sharded: bool) -> None:
    name, capabilities = type(method).__name__, method.capabilities()
    if differentiable and not capabilities.differentiable:
        others = _methods_that(lambda each: each.differentiable, but=method)
        raise ValueError(
            f"{name} gives no differentiable log-likelihood. With differentiable=True use one of "
            f"{others}"
        )
    if differentiable:
        refuse_screening(method)
    if sharded and not capabilities.shardable:
        others = _methods_that(lambda each: each.shardable, but=method)
        raise ValueError(f"{name} cannot be sharded. These can: {others}")
    if sharded and differentiable:
        raise ValueError("gradients do not pass between ranks: drop shard or differentiable")


def alternatives(method: Method, model: StateSpaceModel) -> str:
    """A sentence that names the other methods whose needs the model meets."""
    others = _methods_that(lambda each: not any(_unmet_needs(each, model)), but=method)
    return f"These work with this model: {others}"


def _unmet_needs(needs: Capabilities, model: StateSpaceModel) -> Iterator[str]:
    """Each as the end of a sentence that starts with the method's name."""
    dynamics, observation = model.dynamics, model.observation
    if needs.needs_slow_fast and not isinstance(dynamics, SlowFast):
        yield f"needs SlowFast dynamics, but the model has {type(dynamics).__name__}"
    if needs.needs_gaussian_errors and not isinstance(observation, GaussianObservation):
        yield f"needs a GaussianObservation, but the model has a {type(observation).__name__}"
    if needs.needs_factored_likelihood and not observation.factors_over_values():
        yield (
            "needs a likelihood that factors over the values, whose law has no estimated "
            f"parameter and no code of a subclass, but the model has a {type(observation).__name__}"
        )
    if needs.needs_noise and not dynamics.noise_dim:
        yield "steers the standard normal noise of each step, but the dynamics takes none"
    if needs.needs_additive_noise and additive_part(dynamics) is None:
        yield "needs additive noise, as in a Stepper or an SDE with noise_cov"
    if needs.needs_locations and dynamics.locations is None:
        yield "localises, so give the dynamics locations=Locations(points, period), or a grid"
    if needs.needs_locations and not _sensors_are_located(observation):
        yield (
            "localises, so give the observation model locations=, one point for each value of its "
            "operator"
        )
    if needs.needs_derivatives and is_external(dynamics):
        yield NO_DERIVATIVES
    if (needs.needs_derivatives or needs.needs_slow_fast) and dynamics.random:
        yield NEEDS_FIXED_STEP


def _sensors_are_located(observation: ObservationModel) -> bool:
    return (sensors := observation.sensors()) is not None and sensors.is_located


def _methods_that(qualifies: Callable[[Capabilities], bool], but: Method) -> str:
    package = sys.modules["torchpf"]  # which exports the public ones, and imports this module
    names = {
        kind.__name__
        for kind in _subclasses(Method)
        if getattr(package, kind.__name__, None) is kind
        if kind is not type(but) and qualifies(kind.default_capabilities)
    }
    return ", ".join(sorted(names))


def _subclasses(base: Any) -> Iterator[type[Method]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)
