"""The dynamics and observation models in which each state has its own parameters.

These are constants at the end of the state, or those of the state's experiment.
"""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchpf.numerics.linalg.covariance import Covariance, DiagonalCovariance, LearnedCovariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When, as_moment, step_of, with_data
from torchpf.statespace.dynamics import AdditiveDynamics, Dynamics
from torchpf.statespace.functions import owner_of
from torchpf.statespace.observation.additive import AdditiveObservation, ErrorStretch
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import StudentTObservation
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.parameters.substitution import Substitution
from torchpf.statespace.priors import first_draws
from torchpf.statespace.space.locations import Locations
from torchpf.support.modules import shallow_copy

SPREADS = (
    (DiagonalCovariance, "variance"),
    (LearnedCovariance, "matrix"),
    (StudentTObservation, "scale"),
)


def advance(dynamics: Dynamics, state: Tensor, step: When, noise: Tensor) -> Tensor:
    return dynamics.advance_unbounded(state, noise, step)


def read(operator: Operator, state: Tensor, step: When) -> Tensor:
    return operator.at(state, step)


def log_prob(observation: ObservationModel, state: Tensor, step: When, values: Tensor) -> Tensor:
    return observation.log_prob(state, values, step)[..., None]


def draw(observation: Any, state: Tensor, step: When, *unused: Tensor) -> Tensor:
    return observation.sample(state, step, _GlobalStream(state), 0)


def draw_start(prior: Any, state: Tensor, step: When) -> Tensor:
    return first_draws(prior, _GlobalStream(state), len(state))


def deviations(observation: AdditiveObservation, predicted: Tensor, step: When) -> Tensor:
    fixed, stretch = (
        observation.fixed_deviations(predicted),
        observation.error_factors(predicted, step),
    )
    return fixed.expand_as(predicted) if stretch is None else fixed * stretch


def _expected(observation: ObservationModel, state: Tensor, step: When) -> Tensor:
    if (values := observation.expected_values(state, step)) is None:
        raise NotImplementedError  # as a law without a mean does; vmap cannot return None
    return values


def _mean(dynamics: AdditiveDynamics, state: Tensor, step: When) -> Tensor:
    return dynamics.mean(state.clone(), step)


def spreads_in(module: nn.Module, substitution: Substitution) -> tuple[int, ...]:
    """The indices of the estimated tensors that are variances, covariances or scales of a part."""
    found = set()
    for alias, index in substitution.aliases.items():
        path, _, name = alias.rpartition(".")
        holder = module.get_submodule(path)
        if any(isinstance(holder, kind) and name == attribute for kind, attribute in SPREADS):
            found.add(index)
    return tuple(sorted(found))


def _admissible(
    substitution: Substitution, spreads: tuple[int, ...], state: Tensor, allow_zero: bool
) -> tuple[Tensor, Tensor]:
    """The extended states with invalid spreads replaced, and a mask `(..., 1)` of the valid ones.

    An invalid variance, scale or covariance becomes one or the identity, to keep gradients finite.
    """
    valid = torch.ones_like(state[..., :1], dtype=torch.bool)
    if not spreads:
        return state, valid
    values, leading = substitution.values(state), state.shape[:-1]
    columns = [each.reshape(*leading, -1) for each in values]
    for index in spreads:
        value, shape = values[index].detach(), substitution.estimated[index].shape
        if len(shape) == 2:
            fine = torch.linalg.cholesky_ex((value + value.mT) / 2).info[..., None] == 0
            unit = torch.eye(shape[0], dtype=state.dtype, device=state.device).flatten()
        else:
            fine = (columns[index] >= 0 if allow_zero else columns[index] > 0).all(-1, keepdim=True)
            unit = state.new_ones(())
        columns[index], valid = columns[index].where(fine, unit), valid & fine
    return torch.cat([substitution.leading(state), *columns], -1), valid


class DynamicsWithParameters(Dynamics):
    """`inner`, with each particle's own parameters, which stay as they are.

    Its `locations` are those of `inner`, so they end before the parameters.
    """

    def __init__(self, inner: Dynamics, substitution: Substitution) -> None:
        added, bounds = substitution.size * substitution.in_state, inner.declared_bounds
        Dynamics.__init__(
            self,
            inner.state_dim + added,
            inner.noise_dim,
            inner.dt,
            with_inputs=inner.with_inputs,
            bounds=bounds and bounds.rearranged([*range(inner.state_dim), *[None] * added]),
            reset=None if inner.counter_mask is None else inner.counter_mask.nonzero()[:, 0],
        )
        self.inner, self.substitution = inner, substitution
        self.random, self.repeatable = inner.random, inner.repeatable
        self.particles_adjacent = inner.particles_adjacent
        self._spreads = spreads_in(inner, substitution)
        del self.locations

    def __getattr__(self, name: str) -> Any:
        # These are looked up and not held, so that `state_dict` names each tensor once.
        if name in ("locations", "noise_scale") and name not in self._modules:
            return getattr(self.inner, name)
        if name == "noise_cov":
            return _PaddedCovariance(getattr(self.inner, name), self.state_dim)
        return super().__getattr__(name)

    @property
    def takes_any_step_length(self) -> bool:
        return self.inner.takes_any_step_length

    def longest_compiled_block(self) -> int:
        return self.inner.longest_compiled_block()

    def forward_arguments(self, state: Tensor, when: When) -> tuple[Any, ...]:
        return (when,)

    def forward(
        self, state: Tensor, noise: Tensor, step: When, inputs: Tensor | None = None
    ) -> Tensor:
        when = step if inputs is None else with_data(step, inputs=inputs)
        extended = self.substitution.extended(state, when)
        if self._spreads:
            usable, valid = _admissible(self.substitution, self._spreads, extended, allow_zero=True)
            moved = self.substitution(advance, self.inner, usable, when, noise)
            moved = moved.where(valid, math.nan)  # every method leaves out such a particle
        else:
            moved = self.substitution(advance, self.inner, extended, when, noise)
        return torch.cat([moved, state[..., self.inner.state_dim :]], -1)


class AdditiveDynamicsWithParameters(DynamicsWithParameters, AdditiveDynamics):
    """The same for additive noise that does not depend on the parameters."""

    inner: AdditiveDynamics

    @property
    def additive(self) -> bool:
        return True

    def mean(self, state: Tensor, step: When) -> Tensor:
        moved = self.substitution(_mean, self.inner, self.substitution.extended(state, step), step)
        return torch.cat([moved, state[..., self.inner.state_dim :]], -1)

    def increment(self, noise: Tensor) -> Tensor:
        return pad(self.inner.increment(noise), (0, self.state_dim - self.inner.state_dim))

    def advance_unbounded(self, state: Tensor, noise: Tensor, when: When) -> Tensor:
        return Dynamics.advance_unbounded(self, state, noise, when)


class _PaddedCovariance(Covariance):
    def __init__(self, inner: Covariance, dim: int) -> None:
        super().__init__(dim, inner.rank)
        self.inner = inner

    def color(self, noise: Tensor) -> Tensor:
        return pad(self.inner.color(noise), (0, self.dim - self.inner.dim))


class OperatorWithParameters(Operator):
    """`inner` of the first `dim` components, with each particle's own parameters."""

    takes_moment = True

    def __init__(self, inner: Operator, dim: int, substitution: Substitution) -> None:
        super().__init__()
        self.inner, self.dim, self.substitution = inner, dim, substitution
        self.linear = inner.linear and substitution.mapping is None
        self.with_time, self.with_inputs = inner.with_time, inner.with_inputs

    @property
    def dt(self) -> float:
        return self.inner.dt

    @dt.setter
    def dt(self, value: float) -> None:
        self.inner = shallow_copy(self.inner)
        self.inner.dt = value

    @property
    def is_located(self) -> bool:
        return self.locations is not None or self.inner.is_located

    @property
    def is_fixed(self) -> bool:
        return self.locations is not None or self.inner.is_fixed

    def forward(self, state: Tensor, step: When) -> Tensor:
        return self.substitution(read, self.inner, self.substitution.extended(state, step), step)

    def width(self, state: Tensor, when: When) -> int:
        return self.inner.width(state[..., : self.dim], when)

    def check_values(self, values: Tensor, step: int) -> None:
        self.inner.check_values(values, step)

    def points(self, grid: Locations, step: int) -> Tensor | None:
        if self.locations is not None:
            return self.locations.points
        if len(grid.points) > self.dim:  # the user has given the parameters places
            grid = shallow_copy(grid)
            grid.points = grid.points[: self.dim]
        return self.inner.points(grid, step)


class ErrorsByExperiment(ErrorStretch):
    """The independent errors of `inner` in each experiment, as a stretch of errors of size one."""

    def __init__(self, inner: AdditiveObservation, substitution: Substitution) -> None:
        super().__init__()
        self.inner, self.substitution = inner, substitution
        self.follows_prediction = inner.errors_follow_prediction

    def forward(self, predicted: Tensor, when: When) -> Tensor:
        if (values := as_moment(when).parameters) is not None:  # they may differ by particle
            predicted = torch.broadcast_tensors(predicted, values[..., :1])[0]
        extended = self.substitution.extended(predicted, when)
        return self.substitution(deviations, self.inner, extended, step_of(when))


class OfLeading(nn.Module):
    """A function of the first `dim` components that reads no parameter."""

    def __init__(self, function: Any, dim: int, substitution: Substitution) -> None:
        super().__init__()
        self.function, self.dim, self.owner = function, dim, owner_of("fn", function)
        self.substitution = substitution

    def forward(self, state: Tensor, *extras: Tensor) -> Any:
        return self.substitution.unaffected(self.function, state[..., : self.dim], *extras)


class _GlobalStream:
    """Stands in for a `RandomStream`, whose draws would be the same for each particle in vmap."""

    def __init__(self, like: Tensor) -> None:
        self.dtype, self.device = like.dtype, like.device

    def child(self, name: Any) -> "_GlobalStream":
        return self

    def place(self, count: int) -> tuple["_GlobalStream", int, int]:
        return self, 0, count

    def normal(self, position: int, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(shape, dtype=self.dtype, device=self.device)

    def uniform(self, position: int, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, dtype=self.dtype, device=self.device)

    def as_global_generator(self, position: int) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()


class ParameterDependentObservation(ObservationModel):
    """An observation model whose law depends on the parameters, its normaliser included.

    Args:
        operator: if given, `inner` holds only the errors, and observes this operator's readings.
    """

    def __init__(
        self, inner: ObservationModel, substitution: Substitution, operator: Operator | None = None
    ) -> None:
        super().__init__()
        self.inner, self.substitution, self.operator = inner, substitution, operator
        self._spreads = spreads_in(inner, substitution)
        self.with_inputs = (inner if operator is None else operator).with_inputs
        self.takes_sd = inner.takes_sd

    def _observed(self, state: Tensor, step: When) -> tuple[Tensor, Tensor]:
        """What `inner` observes followed by the parameters, and which rows are valid."""
        extended = self.substitution.extended(state, step)
        if self.operator is not None:
            parameters = extended[..., -self.substitution.size :]
            extended = torch.cat([self.operator.at(state, step), parameters], -1)
        return _admissible(self.substitution, self._spreads, extended, allow_zero=False)

    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        state, valid = self._observed(state, step)
        log_density = self.substitution(log_prob, self.inner, state, step, values)
        return -log_density.where(valid, -math.inf)[..., 0]

    def log_normalizer(self, values: Tensor) -> Tensor:
        return values.new_zeros(values.shape[:-1])

    def expected_values(self, state: Tensor, step: When) -> Tensor | None:
        if self.operator is not None:
            return self.operator.at(state, step)
        try:
            return self.substitution(_expected, self.inner, self._observed(state, step)[0], step)
        except NotImplementedError:
            return None

    def value_periods(self, state: Tensor, step: When) -> Tensor | None:
        return self.inner.value_periods(
            self.substitution.leading(self._observed(state, step)[0]), step
        )

    # It takes the Hessian of `misfit`, and so serves any law.
    curvature_terms = DistributionObservation.curvature_terms

    def sample(self, state: Tensor, step: When, stream: RandomStream, position: int) -> Tensor:
        with stream.as_global_generator(position):
            state, valid = self._observed(state, step)
            return self.substitution(draw, self.inner, state, step).where(valid, math.nan)

    def width(self, state: Tensor, step: When) -> int:
        if self.operator is not None:
            self.operator.width(state, step)
        return self.inner.width(self.substitution.leading(self._observed(state, step)[0]), step)

    def check_values(self, values: Tensor, step: int) -> None:
        (self.inner if self.operator is None else self.operator).check_values(values, step)

    def assumed_dt(self) -> float | None:
        return self.operator.dt if self.operator is not None and self.operator.with_time else None
