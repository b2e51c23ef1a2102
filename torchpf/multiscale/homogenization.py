"""A slow/fast model as an ordinary model on the macro time scale, for any method to run on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.multiscale.averaging import Homogenized
from torchpf.multiscale.slow_fast import PartialDrift, SlowFast
from torchpf.numerics.linalg.covariance import Covariance, DiagonalCovariance, FactorCovariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When, step_of, with_data
from torchpf.statespace.functions import UserFunction
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.operators import MatrixOperator, Operator, Selection
from torchpf.statespace.priors import Gaussian, Prior
from torchpf.statespace.randomness import check_not_random
from torchpf.statespace.space.sensors import SensorTables
from torchpf.statespace.steppers import SDE
from torchpf.support.checks import check_type
from torchpf.support.modules import common_format, evaluating, shallow_copy


def homogenize(
    model: StateSpaceModel, closure: Callable[..., Any] | None = None
) -> StateSpaceModel:
    """Average the fast variables out of a model with `SlowFast` dynamics.

    Without a closure, the drift and the sensors are averaged over bursts of the fast variables. The
    state begins with the slow variables; the fast replicas and the averages follow them.

    Args:
        model: the model of both time scales.
        closure: a function or module from `(..., slow_dim)` to the same, which replaces the fast
            variables. The result is an `SDE` with the drift slow_drift(x, 0) + closure(x).

    Returns:
        A model of the slow variables, for any method. One of its steps is one macro step.

    Example:
        >>> closed = pf.homogenize(pf.problems.two_scale_lorenz96(), closure=lambda x: -0.3 * x)
        >>> closed.dynamics.state_dim
        36
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    system = model.dynamics
    if not isinstance(system, SlowFast):
        raise TypeError(f"model must have SlowFast dynamics, but has {type(system).__name__}")
    return _averaged(model, system) if closure is None else _with_closure(model, system, closure)


def _averaged(model: StateSpaceModel, system: SlowFast) -> StateSpaceModel:
    check_not_random("averaging, as in HHPF and homogenize,", system)
    observation, sensor, sensors = model.observation, None, 0
    if not isinstance(observation, AdditiveObservation):
        observation = _AtLastFastState(observation, system)
    elif isinstance(operator := _slow_operator(observation.operator, system), Selection):
        observation = _with_operator(observation, operator)
    elif isinstance(observation.operator, SensorTables):
        raise ValueError(
            "MovingSensors cannot be averaged over a burst. SIR and LETKF work on the full model"
        )
    else:
        sensor, sensors = observation.operator, _probe(model, observation.operator, None).shape[-1]
        relaxed = not (system.with_inputs or sensor.with_inputs)
        averages = (Selection if relaxed else _AfterFirstBurst)(
            range(-sensors, 0), sensor.locations
        )
        observation = _with_operator(observation, averages)
    locations = None
    if (grid := system.locations) is not None:
        slow, fast = grid.points.tensor_split([system.slow_dim])
        sensed = slow[:0] if sensor is None else sensor.points(grid, 0)
        if sensed is not None and sensed.isfinite().all():
            points = torch.cat([slow, *[fast] * system.replicas, slow, sensed])
            locations = grid.with_points(points)
    dynamics = Homogenized(system, sensor, sensors, locations)
    names = None if model.names is None else _names(model.names, dynamics)
    return StateSpaceModel(_RelaxedPrior(model.prior, dynamics), dynamics, observation, names=names)


def _names(full: tuple[str, ...], dynamics: Homogenized) -> list[str]:
    system = dynamics.system
    slow, fast = full[: system.slow_dim], full[system.slow_dim :]
    replicas = [f"{name} (replica {each})" for each in range(system.replicas) for name in fast]
    offsets = [f"{name} (drift offset)" for name in slow]
    return [*slow, *replicas, *offsets, *(f"sensor {each}" for each in range(dynamics.sizes[-1]))]


def _with_closure(
    model: StateSpaceModel, system: SlowFast, closure: Callable[..., Any]
) -> StateSpaceModel:
    observation, dim, operator = model.observation, system.slow_dim, None
    if isinstance(observation, AdditiveObservation):
        operator = _slow_operator(observation.operator, system)
        if operator is None and _probe(model, observation.operator, dim).isfinite().all():
            operator = _WithoutFast(observation.operator, system)
    if operator is None or not isinstance(observation, AdditiveObservation):
        raise ValueError(
            "a closure removes the fast variables, so the observation must be an operator on the "
            "slow ones, plus errors. homogenize(model) without a closure works with any"
        )
    grid = system.locations
    dynamics = SDE(
        _ClosedDrift(system.drifts.slow, UserFunction("closure", closure, dim), system.fast_dim),
        dim,
        system.macro_steps * system.dt,
        system.assumed_noise_cov,
        system.scheme,
        with_time=system.with_time,
        locations=None if grid is None else grid.with_points(grid.points[:dim]),
        with_inputs=system.with_inputs,
        bounds=system.declared_bounds and system.declared_bounds.rearranged([*range(dim)]),
    )
    names = None if model.names is None else model.names[:dim]
    prior = _SlowPrior(model.prior, dim)
    return StateSpaceModel(prior, dynamics, _with_operator(observation, operator), names=names)


def _slow_operator(operator: Operator, system: SlowFast) -> Operator | None:
    """The operator on the slow variables alone, if its structure shows that it reads no others."""
    dim = system.slow_dim
    if isinstance(operator, Selection) and operator.indices is not None:
        indices = operator.indices % system.state_dim
        return Selection(indices, operator.locations) if (indices < dim).all() else None
    if isinstance(operator, MatrixOperator) and not operator.matrix.requires_grad:
        narrow = shallow_copy(operator)
        narrow.matrix = operator.matrix[:, :dim]
        return None if operator.matrix[:, dim:].any() else narrow
    return None


def _probe(model: StateSpaceModel, operator: Operator, known: int | None) -> Tensor:
    """What the operator reads from states that are NaN after their first `known` components."""
    dtype, device = common_format(model)
    states = torch.full((2, model.dynamics.state_dim), torch.nan, dtype=dtype, device=device)
    states[:, :known] = 1
    with torch.no_grad(), evaluating(operator):
        step = torch.zeros((), dtype=torch.long, device=device)
        return operator.at(states, model.trial_moment(step, model.made_up_inputs()))


def _with_operator(observation: AdditiveObservation, operator: Operator) -> ObservationModel:
    twin = shallow_copy(observation)
    twin.operator = operator
    return twin


class _RelaxedPrior(Prior):
    """A draw from the full prior, after a first burst, unless that would need inputs."""

    def __init__(self, full: Prior, dynamics: Homogenized) -> None:
        super().__init__()
        self.full, self.dynamics, self.dim = full, dynamics, dynamics.state_dim

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        system = self.dynamics.system
        streams = [stream.child(replica) for replica in range(system.replicas)]
        draws = system.put_within_bounds(
            torch.stack([self.full.sample(x, shape) for x in streams], -2)
        )
        slow, fast = draws[..., 0, : system.slow_dim], draws[..., system.slow_dim :]
        if self.dynamics.with_inputs:
            known = torch.cat([slow, fast.flatten(-2)], -1)
            return nn.functional.pad(known, (0, self.dim - known.shape[-1]))
        step = torch.zeros((), dtype=torch.long, device=slow.device)
        return self.dynamics.burst(slow, fast, step, stream.child("burst"))


class _AfterFirstBurst(Selection):
    """The averaged sensors of a model with inputs, whose prior does not hold them yet."""

    def check_values(self, values: Tensor, step: int) -> None:
        if step == 0 and not values.isnan().all():
            raise ValueError(
                "a homogenized model with inputs has no averaged sensors at step 0. Start the "
                "record at step 1, or use HHPF"
            )


def _in_micro_steps(when: When, macro_steps: int) -> When:
    return with_data(when, step=step_of(when) * macro_steps)


class _SlowPrior(Prior):
    """The marginal of the full prior over the first `dim` components."""

    def __init__(self, full: Prior, dim: int) -> None:
        super().__init__()
        self.full, self.dim = full, dim

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        return self.full.sample(stream, shape)[..., : self.dim].contiguous()

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        full = self.full.as_gaussian(stream)
        cov: Covariance
        if isinstance(full.cov, DiagonalCovariance):
            cov = DiagonalCovariance(full.cov.variance.expand(full.dim)[: self.dim], self.dim)
        else:
            cov = FactorCovariance(full.cov.factor(full.mean)[: self.dim])
        return Gaussian(full.mean[..., : self.dim] if full.mean.ndim else full.mean, cov)


class _ClosedDrift(nn.Module):
    """slow_drift(x, 0) + closure(x)."""

    def __init__(self, slow_drift: PartialDrift, closure: UserFunction, fast_dim: int) -> None:
        super().__init__()
        self.slow_drift, self.closure, self.fast_dim = slow_drift, closure, fast_dim

    def forward(self, slow: Tensor, *extras: Tensor) -> Tensor:
        fast = slow.new_zeros(()).expand(*slow.shape[:-1], self.fast_dim)
        return self.slow_drift(slow, fast, *extras) + self.closure(slow)


class _WithoutFast(Operator):
    """An operator of the full state, applied to the slow state with zeros for the fast one."""

    takes_moment = True

    def __init__(self, full: Operator, system: SlowFast) -> None:
        super().__init__(full.locations)
        self.with_inputs = full.with_inputs
        self.full, self.fast_dim, self.macro_steps = full, system.fast_dim, system.macro_steps

    def forward(self, state: Tensor, step: When) -> Tensor:
        return self.full.at(
            nn.functional.pad(state, (0, self.fast_dim)), _in_micro_steps(step, self.macro_steps)
        )


class _AtLastFastState(ObservationModel):
    """A law with no sensor function to average: it sees the first replica at the burst's end."""

    def __init__(self, full: ObservationModel, system: SlowFast) -> None:
        super().__init__()
        self.full, self.dim, self.macro_steps = full, system.state_dim, system.macro_steps
        self.with_inputs = full.with_inputs

    def value_periods(self, state: Tensor, step: When) -> Tensor | None:
        return self.full.value_periods(
            state[..., : self.dim], _in_micro_steps(step, self.macro_steps)
        )

    def expected_values(self, state: Tensor, step: When) -> Tensor | None:
        return self.full.expected_values(
            state[..., : self.dim], _in_micro_steps(step, self.macro_steps)
        )

    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        return self.full.misfit(
            state[..., : self.dim], values, _in_micro_steps(step, self.macro_steps)
        )

    def log_normalizer(self, values: Tensor) -> Tensor:
        return self.full.log_normalizer(values)

    def curvature_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        return self.full.curvature_terms(
            state[..., : self.dim], values, _in_micro_steps(step, self.macro_steps)
        )

    def sample(self, state: Tensor, step: When, stream: RandomStream, position: int) -> Tensor:
        return self.full.sample(
            state[..., : self.dim], _in_micro_steps(step, self.macro_steps), stream, position
        )

    def width(self, state: Tensor, step: When) -> int:
        return self.full.width(state[..., : self.dim], _in_micro_steps(step, self.macro_steps))
