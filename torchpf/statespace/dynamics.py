"""Dynamics: the next state as a function of the present one and of standard normal noise.

Full noise, partial noise, no noise, state-dependent noise and neural networks all have this form,
and autograd gives its adjoint.
"""

import abc
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.integrators import add_scaled
from torchpf.numerics.linalg.covariance import Covariance, as_covariance
from torchpf.statespace.bounds import Bounds, as_bounds
from torchpf.statespace.data.moments import (
    Moment,
    When,
    inputs_of,
    step_of,
    with_data,
)
from torchpf.statespace.data.trial_inputs import check_with_inputs
from torchpf.statespace.functions import (
    call_checked,
    for_each_state,
    private_copy,
)
from torchpf.statespace.space.locations import Locations, as_locations
from torchpf.support.checks import check_integer, check_positive, check_type
from torchpf.support.modules import Part, shallow_copy


class Dynamics(Part, abc.ABC):
    """One step of a model, as a function of the state and of standard normal noise.

    `Stepper` and `SDE` cover noise that is added to the state. For anything else, write a subclass:
    call `super().__init__(state_dim, noise_dim)`, and write `forward`.

    Args:
        state_dim: the size d of the state.
        noise_dim: the number p of standard normals in each step; 0 for a perfect model.
        dt: the time that one step covers.
        locations: where the d components lie, for localised methods.
        random: whether the step draws from the global generator of torch, NumPy or Python, which is
            then seeded for each step and put back afterwards. By default, building a
            `StateSpaceModel` tries the step, and sets the attribute to True if it draws.
        with_inputs: call `forward(state, noise, step, inputs)`, with the record's inputs `(..., u)`
            for each state. In the place of True, the number u has the record checked against it.
        bounds: `(low, high)`, each a number, a vector or None. A state that crosses one, in the
            prior, a step or an analysis, is put back on it.
        reset: the components that count since the last observation, and so start from zero in the
            step after each.

    Example:
        >>> class Growth(pf.Dynamics):
        ...     def __init__(self):
        ...         super().__init__(state_dim=1, noise_dim=1)
        ...
        ...     def forward(self, state, noise, step):
        ...         return state * torch.exp(0.05 + 0.1 * noise)
        >>> model = pf.StateSpaceModel(pf.Gaussian(9.0, 1.0), Growth(), pf.GaussianObservation(1.0))
    """

    locations: Locations | None
    declared_bounds: Bounds | None
    counter_mask: Tensor | None  # (d,)
    with_inputs: bool | int = False
    bounds_its_result = True
    random: bool | None = None
    repeatable = True  # False once the step is found to draw numbers that no seed controls
    all_at_once = False  # whether a step must get all the particles in one call, not in chunks
    particles_adjacent = False  # whether a compiled step should vectorise over the particles

    def __init__(
        self,
        state_dim: int,
        noise_dim: int,
        dt: float = 1.0,
        *,
        locations: Any = None,
        random: bool | None = None,
        with_inputs: bool | int = False,
        bounds: Any = None,
        reset: Any = None,
    ) -> None:
        super().__init__()
        check_integer("state_dim", state_dim)
        check_integer("noise_dim", noise_dim, minimum=0)
        check_positive("dt", dt)
        self.state_dim, self.noise_dim, self.dt = int(state_dim), int(noise_dim), float(dt)
        self.locations = as_locations(locations, state_dim)
        if random is not None:
            check_type("random", random, bool, "True, False or None")
            self.random = random
        check_with_inputs(with_inputs)
        self.with_inputs, self.declared_bounds = with_inputs, as_bounds(bounds, state_dim)
        if reset is None:
            self.counter_mask = None
        else:
            self.register_buffer("counter_mask", _as_mask(reset, state_dim))

    @property
    def takes_any_step_length(self) -> bool:
        """Whether it can step to observations that fit no grid."""
        return False

    def longest_compiled_block(self) -> int:
        """How many steps of a small state may share one kernel. More would compile slowly."""
        return 10

    @abc.abstractmethod
    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        """Return the state one step later.

        Args:
            state: x_n, `(..., d)`.
            noise: standard normals `(..., p)`.
            step: n, as an integer tensor.
        """

    def advance(self, state: Tensor, noise: Tensor, when: When) -> Tensor:
        """One step as methods take it: `forward` on copies, checked, and within the bounds."""
        moved = self.advance_unbounded(state, noise, when)
        if self.declared_bounds is None or not self.bounds_its_result:
            return moved
        return self.declared_bounds(moved)

    def advance_unbounded(self, state: Tensor, noise: Tensor, when: When) -> Tensor:
        """The same, before the new state is put back within the bounds."""
        state, when = self.begin_step(state, when)
        name, others = f"{type(self).__name__}.forward", self.forward_arguments(state, when)
        return call_checked(name, self, state, self.state_dim, private_copy(noise), *others)

    def forward_arguments(self, state: Tensor, when: When) -> tuple[Any, ...]:
        """What `forward` takes after the noise."""
        if self.with_inputs:
            return step_of(when), for_each_state(inputs_of(when), state)
        return (step_of(when),)

    def begin_step(self, state: Tensor, when: When) -> tuple[Tensor, When]:
        """The state within its bounds and with its counters reset, and what is left of `when`."""
        if isinstance(when, Moment):
            if when.restarts is not None and self.counter_mask is not None:
                state = state.masked_fill(when.restarts[..., None] & self.counter_mask, 0)
            if when.restarts is not None or not self.with_inputs:
                inputs = when.inputs if self.with_inputs else None
                when = with_data(when, inputs=inputs, restarts=None)
        return self.put_within_bounds(state), when

    def put_within_bounds(self, state: Tensor) -> Tensor:
        return state if self.declared_bounds is None else self.declared_bounds(state)


def unbounded(dynamics: Dynamics) -> Dynamics:
    """A copy whose steps may end outside the bounds, to linearise or to add noise afterwards."""
    if dynamics.declared_bounds is None:
        return dynamics
    twin = shallow_copy(dynamics)
    twin.bounds_its_result = False
    return twin


def _as_mask(reset: Any, dim: int) -> Tensor:
    indices = np.atleast_1d(reset.cpu() if isinstance(reset, Tensor) else reset)
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not (np.abs(indices + 0.5) < dim).all()
    ):
        raise ValueError(f"reset must list components of a state of {dim}, got {reset!r}")
    mask = np.zeros(dim, bool)
    mask[indices] = True
    return torch.from_numpy(mask)


class AdditiveDynamics(Dynamics):
    """x' = mean(x) + noise_scale * noise_cov.color(noise). A subclass writes `mean`.

    Declaring this structure enables the optimal proposal and implicit sampling over paths.
    """

    def __init__(
        self,
        dim: int,
        noise_cov: Any,
        dt: float = 1.0,
        noise_scale: float = 1.0,
        **options: Any,
    ) -> None:
        check_integer("dim", dim)
        covariance = as_covariance("noise_cov", noise_cov, dim)
        super().__init__(dim, covariance.rank, dt, **options)
        self.noise_cov: Covariance = covariance
        self.noise_scale = noise_scale

    @abc.abstractmethod
    def mean(self, state: Tensor, step: When) -> Tensor:
        """The next state without noise. `step` is 0-dim, or `(r,)` for states `(..., r, d)`."""

    @property
    def additive(self) -> bool:
        return type(self).forward is AdditiveDynamics.forward

    def increment(self, noise: Tensor) -> Tensor:
        """What the noise `(..., p)` of one step of `dt` adds to the state."""
        return self.noise_cov.color(noise) * self.noise_scale

    def add_step_noise(self, mean: Tensor, noise: Tensor, when: When | None) -> Tensor:
        """The new state, from the step's `mean` and its noise. `when` only tells its length."""
        increment = self.increment(noise)
        if isinstance(when, Moment) and when.dt is not None:
            increment = increment * (self.scale_of_noise(when, mean) / self.noise_scale)
        return self.put_within_bounds(mean + increment)

    def scale_of_noise(self, when: When, like: Tensor) -> float | Tensor:
        if isinstance(when, Moment) and when.dt is not None:  # the variance grows with the time
            return (when.dt / self.dt).sqrt().to(like.dtype) * self.noise_scale
        return self.noise_scale

    def forward(
        self, state: Tensor, noise: Tensor, step: When, inputs: Tensor | None = None
    ) -> Tensor:
        when = step if inputs is None else with_data(step, inputs=inputs)
        mean = self.mean(state, when)
        if self.noise_dim == 0:
            return mean
        return add_scaled(mean, self.noise_cov.color(noise), self.scale_of_noise(when, state))

    def advance_unbounded(self, state: Tensor, noise: Tensor, when: When) -> Tensor:
        if not self.additive:
            return super().advance_unbounded(state, noise, when)
        state, when = self.begin_step(state, when)
        return self(state, noise, when)


def additive_part(dynamics: Dynamics) -> AdditiveDynamics | None:
    """The dynamics itself if its noise is additive and independent of the state."""
    return dynamics if isinstance(dynamics, AdditiveDynamics) and dynamics.additive else None
