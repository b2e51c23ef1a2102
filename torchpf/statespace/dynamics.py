"""Dynamics: the next state as a function of the present one and of standard normal noise.

Full noise, partial noise, no noise, state-dependent noise and neural networks all have this form,
and autograd gives its adjoint.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.integrators import SCHEMES
from torchpf.numerics.linalg.covariance import Covariance, as_covariance
from torchpf.statespace.functions import Diffusion, UserFunction, call_checked, private_copy
from torchpf.statespace.space.locations import Locations, as_locations
from torchpf.support.checks import check_choice, check_integer, check_positive, check_type
from torchpf.support.modules import Part, common_format


class Dynamics(Part, abc.ABC):
    """The base class: call `super().__init__(state_dim, noise_dim)` and write `forward`.

    Args:
        state_dim: the size d of the state.
        noise_dim: the number p of standard normals in each step; 0 for a perfect model.
        dt: the time that one step covers.
        locations: where the d components lie, for localised methods.
        random: whether the step draws from the global generator of torch, NumPy or Python, which
            is then seeded for each step and put back afterwards. By default, building a
            `StateSpaceModel` tries the step, and sets the attribute to True if it draws.
    """

    locations: Locations | None
    random: bool | None = None
    repeatable = True  # False once the step is found to draw numbers that no seed controls
    particles_adjacent = False  # whether a compiled step should vectorise over the particles

    def __init__(
        self,
        state_dim: int,
        noise_dim: int,
        dt: float = 1.0,
        *,
        locations: Any = None,
        random: bool | None = None,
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

    def longest_compiled_block(self) -> int:
        """How many steps of a small state may share one kernel. More would compile slowly."""
        return 10

    @abc.abstractmethod
    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        """x_(n+1) from x_n `(..., d)` and noise `(..., p)`. `step` is n, an integer tensor."""

    def advance(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        """`forward` as methods call it: the inputs are copied and the output is checked."""
        name = f"{type(self).__name__}.forward"
        return call_checked(name, self, state, self.state_dim, private_copy(noise), step)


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
        *,
        locations: Any = None,
        random: bool | None = None,
    ) -> None:
        check_integer("dim", dim)
        covariance = as_covariance("noise_cov", noise_cov, dim)
        super().__init__(dim, covariance.rank, dt, locations=locations, random=random)
        self.noise_cov: Covariance = covariance
        self.noise_scale = noise_scale

    @abc.abstractmethod
    def mean(self, state: Tensor, step: Tensor) -> Tensor:
        """The next state without noise. `step` is 0-dim, or `(r,)` for states `(..., r, d)`."""

    @property
    def additive(self) -> bool:
        return type(self).forward is AdditiveDynamics.forward

    def increment(self, noise: Tensor) -> Tensor:
        """What the noise `(..., p)` of one step adds to the state."""
        return self.noise_cov.color(noise) * self.noise_scale

    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        mean = self.mean(state, step)
        if self.noise_dim == 0:
            return mean
        return torch.add(mean, self.noise_cov.color(noise), alpha=self.noise_scale)

    def advance(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        return self(state, noise, step) if self.additive else super().advance(state, noise, step)


def additive_part(dynamics: Dynamics) -> AdditiveDynamics | None:
    """The dynamics itself if its noise is additive and independent of the state."""
    return dynamics if isinstance(dynamics, AdditiveDynamics) and dynamics.additive else None


class Stepper(AdditiveDynamics):
    """x' = fn(x) + noise, for any function or module `fn` from `(..., dim)` to `(..., dim)`.

    With `with_time=True` it is called as `fn(x, t)`, where t = step * dt. `fn` may draw its own
    random numbers: see `random` of `Dynamics`.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        dim: int,
        noise_cov: Any = 0.0,
        *,
        dt: float = 1.0,
        with_time: bool = False,
        locations: Any = None,
        random: bool | None = None,
    ) -> None:
        wrapped = UserFunction("fn", fn, dim)
        super().__init__(dim, noise_cov, dt, locations=locations, random=random)
        self.fn, self.with_time = wrapped, with_time
        self.unify_dtype_and_device()

    def mean(self, state: Tensor, step: Tensor) -> Tensor:
        return self.fn(state, step.to(state.dtype) * self.dt if self.with_time else None)


class SDE(AdditiveDynamics):
    """dx = drift(x) dt + noise: an Euler or RK4 step of the drift, then the noise (Ito).

    Args:
        noise_cov: the covariance of the noise per unit time.
        diffusion: instead, a function of the state: a factor `(..., dim, p)` of that covariance,
            or the standard deviations `(..., dim)` of independent components.
        with_time: call `drift(x, t)` and `diffusion(x, t)`, where t = step * dt.
        random: whether either function draws its own random numbers, as for `Dynamics`.
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        dim: int,
        dt: float,
        noise_cov: Any = 0.0,
        scheme: str = "rk4",
        *,
        diffusion: Callable[..., Any] | None = None,
        with_time: bool = False,
        locations: Any = None,
        random: bool | None = None,
    ) -> None:
        check_positive("dt", dt)
        check_choice("scheme", scheme, SCHEMES)
        wrapped = UserFunction("drift", drift, dim)
        factor = None if diffusion is None else Diffusion(diffusion, dim)
        super().__init__(dim, noise_cov, dt, math.sqrt(dt), locations=locations, random=random)
        self.drift = wrapped
        self.scheme, self.with_time = scheme, with_time
        if diffusion is not None and self.noise_dim:
            raise ValueError("give either noise_cov or diffusion, not both")
        self.diffusion = factor
        self.unify_dtype_and_device()
        if self.diffusion is not None:
            self.noise_dim = self.diffusion.probe(*common_format(self), with_time)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dt" and "noise_scale" in vars(self):  # the noise is per unit time
            check_positive("dt", value)
            self.noise_scale = math.sqrt(value)
        super().__setattr__(name, value)

    @property
    def additive(self) -> bool:
        return self.diffusion is None and type(self).forward is SDE.forward

    def longest_compiled_block(self) -> int:
        return 5 if self.scheme == "rk4" else super().longest_compiled_block()

    def _time(self, state: Tensor, step: Tensor) -> Tensor | None:
        return step.to(state.dtype) * self.dt if self.with_time else None

    def mean(self, state: Tensor, step: Tensor, stride: int = 1) -> Tensor:
        """The state `stride` steps later without noise, reached in a single step."""
        return SCHEMES[self.scheme](self.drift, state, self._time(state, step), stride * self.dt)

    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        if self.diffusion is None:
            return super().forward(state, noise, step)
        increment = self.diffusion(state, noise, self._time(state, step))
        return torch.add(self.mean(state, step), increment, alpha=self.noise_scale)
