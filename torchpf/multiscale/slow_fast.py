"""A stochastic differential equation whose variables move on two time scales."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.linalg.covariance import Covariance, as_covariance
from torchpf.statespace.functions import (
    as_rows,
    call_checked,
    for_each_state,
    owner_of,
    private_copy,
)
from torchpf.statespace.steppers import SDE
from torchpf.support.checks import check_integer, check_positive


class SlowFast(SDE):
    """dx = slow_drift(x, z) dt + noise, and dz = fast_drift(x, z) dt / epsilon + noise.

    The state is x, then z. Every method runs on it as on an `SDE` with the micro step `dt`. `HHPF`
    and `homogenize` take macro steps of x alone, with its drift averaged over a short burst of z.

    Args:
        slow_drift, fast_drift: functions or modules of x `(..., slow_dim)` and z `(..., fast_dim)`.
        slow_dim, fast_dim: the sizes of x and z.
        dt: the length of a micro step.
        epsilon: the ratio of the fast time scale to the slow one.
        slow_noise_cov, fast_noise_cov: per unit time; the fast one is divided by `epsilon`.
        macro_steps: the micro steps that one macro step covers.
        skip, window: a burst discards `skip` micro steps, then averages over `window` more. z
            carries over from one burst to the next.
        replicas: independent copies of z that are averaged together.
        assumed_noise_cov: the slow noise per unit time in macro steps; `slow_noise_cov` by default.
            More than that allows for the errors of averaging and of a small ensemble.
        scheme: "rk4" or "euler", for both kinds of step.
        with_time: call the drifts as `drift(x, z, t)`. Time stands still during a burst.
        locations: of x and then z, for localised methods.
        random: as for `Dynamics`. `HHPF` and averaging refuse drifts that draw random numbers.
        with_inputs: give both drifts the inputs as a last argument. A macro step takes their mean.
        bounds: as for `Dynamics`, for x and then z.

    Example:
        >>> dynamics = pf.SlowFast(
        ...     lambda x, z: z - x**3, lambda x, z: x - z, 1, 1, dt=0.001, epsilon=0.002,
        ...     slow_noise_cov=0.5, macro_steps=50, window=8,
        ... )
    """

    particles_adjacent = True  # compiled, it vectorises over particles, as the bursts do

    def __init__(
        self,
        slow_drift: Callable[..., Any],
        fast_drift: Callable[..., Any],
        slow_dim: int,
        fast_dim: int,
        dt: float,
        epsilon: float,
        slow_noise_cov: Any = 0.0,
        fast_noise_cov: Any = 0.0,
        *,
        macro_steps: int,
        window: int,
        skip: int = 0,
        replicas: int = 1,
        assumed_noise_cov: Any = None,
        scheme: str = "rk4",
        with_time: bool = False,
        locations: Any = None,
        random: bool | None = None,
        with_inputs: bool | int = False,
        bounds: Any = None,
    ) -> None:
        check_integer("slow_dim", slow_dim)
        check_integer("fast_dim", fast_dim)
        check_positive("epsilon", epsilon)
        check_integer("macro_steps", macro_steps)
        check_integer("window", window)
        check_integer("skip", skip, minimum=0)
        check_integer("replicas", replicas)
        slow_cov = as_covariance("slow_noise_cov", slow_noise_cov, slow_dim)
        fast_cov = as_covariance("fast_noise_cov", fast_noise_cov, fast_dim)
        drift = JointDrift(
            PartialDrift("slow_drift", slow_drift, slow_dim, of_fast=False),
            PartialDrift("fast_drift", fast_drift, fast_dim, of_fast=True),
            float(epsilon),
        )
        noise_cov = JointCovariance(slow_cov, fast_cov, float(epsilon))
        super().__init__(
            drift,
            slow_dim + fast_dim,
            dt,
            noise_cov,
            scheme,
            with_time=with_time,
            locations=locations,
            random=random,
            with_inputs=with_inputs,
            bounds=bounds,
        )
        self.slow_dim, self.fast_dim = int(slow_dim), int(fast_dim)
        self.epsilon, self.macro_steps = float(epsilon), int(macro_steps)
        self.skip, self.window, self.replicas = int(skip), int(window), int(replicas)
        self.assumed_noise_cov = (
            slow_cov
            if assumed_noise_cov is None
            else as_covariance("assumed_noise_cov", assumed_noise_cov, slow_dim)
        )
        self.unify_dtype_and_device()

    @property
    def drifts(self) -> "JointDrift":
        assert isinstance(self.drift.function, JointDrift)
        return self.drift.function

    @property
    def fast_noise_cov(self) -> Covariance:
        assert isinstance(self.noise_cov, JointCovariance)
        return self.noise_cov.fast


class PartialDrift(nn.Module):
    """A user's drift of the slow or of the fast variables. It is called on 2-D copies."""

    def __init__(self, name: str, function: Callable[..., Any], width: int, of_fast: bool) -> None:
        super().__init__()
        self.name, self.function, self.width, self.of_fast = name, function, int(width), of_fast
        self.owner = owner_of(name, function)

    def forward(self, slow: Tensor, fast: Tensor, *extras: Tensor | None) -> Tensor:
        """`slow` and `fast` have the same leading shape. The time and the inputs may follow."""
        own, other = (fast, slow) if self.of_fast else (slow, fast)
        rows, others = own.reshape(-1, self.width), other.reshape(-1, other.shape[-1])
        given = [as_rows(for_each_state(x, own)) if x.ndim else x for x in extras if x is not None]
        return call_checked(self.name, self._call, rows, self.width, others, *given).view(own.shape)

    def _call(self, own: Tensor, other: Tensor, *extras: Tensor) -> Any:
        if self.of_fast:
            return self.function(private_copy(other), own, *extras)
        return self.function(own, private_copy(other), *extras)


def _join(slow: Tensor, fast: Tensor, like: Tensor) -> Tensor:
    """Concatenate, and keep the particles adjacent in memory if they are so in `like`."""
    if torch.compiler.is_compiling() and like.ndim == 2 and like.stride(-1) != 1:
        return torch.cat([slow.mT, fast.mT]).mT
    return torch.cat([slow, fast], -1)


class JointDrift(nn.Module):
    """The drift of the whole state: the slow one, then the fast one divided by `epsilon`."""

    def __init__(self, slow: PartialDrift, fast: PartialDrift, epsilon: float) -> None:
        super().__init__()
        self.slow, self.fast, self.epsilon = slow, fast, epsilon

    def forward(self, state: Tensor, *extras: Tensor) -> Tensor:
        slow, fast = state[..., : self.slow.width], state[..., self.slow.width :]
        rates = self.slow(slow, fast, *extras), self.fast(slow, fast, *extras) * (1 / self.epsilon)
        return _join(*rates, like=state)


class JointCovariance(Covariance):
    """Block diagonal, with the fast block divided by `epsilon`."""

    def __init__(self, slow: Covariance, fast: Covariance, epsilon: float) -> None:
        condition = max(slow.condition, fast.condition)
        super().__init__(slow.dim + fast.dim, slow.rank + fast.rank, condition)
        self.slow, self.fast, self.epsilon = slow, fast, epsilon

    def color(self, noise: Tensor) -> Tensor:
        slow, fast = noise[..., : self.slow.rank], noise[..., self.slow.rank :]
        return _join(self.slow.color(slow), self.fast.color(fast) * self.epsilon**-0.5, like=noise)

    def whiten(self, vectors: Tensor) -> Tensor:
        slow, fast = (part.contiguous() for part in vectors.tensor_split([self.slow.dim], -1))
        return torch.cat([self.slow.whiten(slow), self.fast.whiten(fast) * self.epsilon**0.5], -1)

    def log_det(self, like: Tensor) -> Tensor:
        scaling = self.fast.dim * math.log(self.epsilon)
        return self.slow.log_det(like) + self.fast.log_det(like) - scaling
