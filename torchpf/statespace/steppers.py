"""Dynamics from a user's function: a map from one state to the next, or the drift of an SDE."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.integrators import SCHEMES, add_scaled
from torchpf.statespace.data.moments import (
    Moment,
    When,
    extra_arguments,
    with_data,
)
from torchpf.statespace.diffusion import Diffusion
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.functions import Shape, UserFunction
from torchpf.support.checks import check_choice, check_integer, check_positive, check_type
from torchpf.support.modules import common_format


class Stepper(AdditiveDynamics):
    """Dynamics from a function that takes one step: x' = fn(x) + noise.

    Args:
        fn: any function or module from states `(..., dim)` to the next ones `(..., dim)`.
        dim: the size d of the state.
        noise_cov: the covariance of the Gaussian noise that is added after each step: a variance, a
            vector of them, a matrix or a `Covariance`.
        dt: the time that one step covers.
        with_time: call `fn(x, t)`, where t = step * dt.
        locations, random, bounds, reset: as for `Dynamics`.
        with_inputs: call `fn(x, u)`, or `fn(x, t, u)`, with the inputs `(..., u)` of each state.
        all_at_once: give `fn` the whole ensemble in one call, as when it spreads the work itself.
            By default a large ensemble comes in chunks that fit the processor's cache.
        shape: `fn` takes and returns `(N, *shape)`, as a convolutional network does, and its inputs
            are `(N, u)`. Everywhere else the state stays a vector. `dim` may then be left out.

    Example:
        >>> decay = pf.Stepper(lambda x: 0.9 * x, dim=3, noise_cov=0.1)
        >>> store = pf.Stepper(lambda x, rain: 0.8 * x + rain, 1, with_inputs=1, bounds=(0, None))
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        dim: int | None = None,
        noise_cov: Any = 0.0,
        *,
        dt: float = 1.0,
        with_time: bool = False,
        locations: Any = None,
        random: bool | None = None,
        with_inputs: bool | int = False,
        bounds: Any = None,
        reset: Any = None,
        all_at_once: bool = False,
        shape: Sequence[int] | None = None,
    ) -> None:
        dim, shape = _dim_and_shape(dim, shape)
        check_type("all_at_once", all_at_once, bool, "True or False")
        wrapped = UserFunction("fn", fn, dim, shape)
        options = {"with_inputs": with_inputs, "bounds": bounds, "reset": reset}
        super().__init__(dim, noise_cov, dt, locations=locations, random=random, **options)
        self.fn, self.with_time, self.all_at_once = wrapped, with_time, all_at_once
        self.unify_dtype_and_device()

    def mean(self, state: Tensor, step: When) -> Tensor:
        extras = extra_arguments(step, state, self.dt, self.with_time, self.with_inputs)
        return self.fn(state, *extras)


class SDE(AdditiveDynamics):
    """Dynamics from a differential equation with noise: dx = drift(x) dt + noise.

    Each step integrates the drift, and then adds the noise, in the sense of Ito.

    Args:
        drift: a function or module that gives the rate of change `(..., dim)` of states
            `(..., dim)`.
        dim: the size d of the state.
        dt: the length of a step, in the drift's unit of time.
        noise_cov: the covariance of the noise per unit time.
        scheme: "rk4" for Runge-Kutta steps of the fourth order, or "euler".
        diffusion: instead, a function of the state: a factor `(..., dim, p)` of that covariance, or
            the standard deviations `(..., dim)` of independent components.
        with_time: call `drift(x, t)` and `diffusion(x, t)`, where t = step * dt.
        locations, random, bounds, reset: as for `Dynamics`. The stages keep to the bounds too.
        with_inputs: give both the inputs as a last argument, the same in every stage of a step.
        shape: as for `Stepper`, of both functions. A factor is then `(N, *shape, p)`.

    Example:
        >>> def pendulum(state):
        ...     angle, speed = state.unbind(-1)
        ...     return torch.stack([speed, -angle.sin()], -1)
        >>> dynamics = pf.SDE(pendulum, dim=2, dt=0.1, noise_cov=[0.0, 0.05])
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        dim: int | None = None,
        dt: float | None = None,
        noise_cov: Any = 0.0,
        scheme: str = "rk4",
        *,
        diffusion: Callable[..., Any] | None = None,
        with_time: bool = False,
        locations: Any = None,
        random: bool | None = None,
        with_inputs: bool | int = False,
        bounds: Any = None,
        reset: Any = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        dim, shape = _dim_and_shape(dim, shape)
        if dt is None:
            raise TypeError("SDE needs dt, the time that one step covers")
        check_positive("dt", dt)
        check_choice("scheme", scheme, SCHEMES)
        wrapped = UserFunction("drift", drift, dim, shape)
        factor = None if diffusion is None else Diffusion(diffusion, dim, shape)
        options = {"with_inputs": with_inputs, "bounds": bounds, "reset": reset}
        super().__init__(
            dim, noise_cov, dt, math.sqrt(dt), locations=locations, random=random, **options
        )
        self.drift = wrapped
        self.scheme, self.with_time = scheme, with_time
        if diffusion is not None and self.noise_dim:
            raise ValueError("give either noise_cov or diffusion, not both")
        self.diffusion = factor
        self.unify_dtype_and_device()
        if self.diffusion is not None:
            dtype, device = common_format(self)
            state = self.put_within_bounds(torch.ones(1, dim, dtype=dtype, device=device))
            self.noise_dim = self.diffusion.probe(state, with_time, with_inputs)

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

    @property
    def takes_any_step_length(self) -> bool:
        return type(self).forward is SDE.forward and type(self).mean is SDE.mean

    def forward_arguments(self, state: Tensor, when: When) -> tuple[Any, ...]:
        own = type(self).forward is SDE.forward
        return (when,) if own else super().forward_arguments(state, when)

    def mean(self, state: Tensor, step: When, stride: int = 1) -> Tensor:
        """The state `stride` steps later without noise, reached in a single step."""
        time, inputs = extra_arguments(step, state, self.dt, self.with_time, self.with_inputs)

        def drift(point: Tensor, now: Tensor | None) -> Tensor:
            return self.drift(self.put_within_bounds(point), now, inputs)

        length = step.dt if isinstance(step, Moment) else None
        dt = self.dt if length is None else length.to(state.dtype)
        return SCHEMES[self.scheme](drift, state, time, stride * dt)

    def forward(
        self, state: Tensor, noise: Tensor, step: When, inputs: Tensor | None = None
    ) -> Tensor:
        if self.diffusion is None:
            return super().forward(state, noise, step, inputs)
        when = step if inputs is None else with_data(step, inputs=inputs)
        extras = extra_arguments(when, state, self.dt, self.with_time, self.with_inputs)
        increment = self.diffusion(state, noise, *extras)
        return add_scaled(self.mean(state, when), increment, self.scale_of_noise(when, state))


def _dim_and_shape(dim: int | None, shape: Sequence[int] | None) -> tuple[int, Shape | None]:
    if shape is None:
        if dim is None:
            raise TypeError("give dim, the size of the state, or its shape")
        return dim, None
    if not isinstance(shape, Sequence) or not shape:
        raise TypeError(f"shape must list the sizes of axes, such as (2, 16, 16), got {shape!r}")
    for size in shape:
        check_integer("shape", size)
    sizes = tuple(int(size) for size in shape)
    if dim is not None and dim != math.prod(sizes):
        raise ValueError(f"shape {sizes} holds {math.prod(sizes)} components, but dim is {dim!r}")
    return math.prod(sizes), sizes
