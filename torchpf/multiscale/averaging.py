"""The heterogeneous multiscale method, as in Lingala et al. (2012, section IV).

One step of the homogenized dynamics is:

1. A macro step of the slow variables, with their averaged drift and their noise.
2. A burst: with the slow state frozen, run each fast replica for `skip + window` micro steps.
3. Average the slow drift and the sensors over the last `window` steps and over the replicas.

The averaged drift is stored as its offset from the drift at the burst's last fast state. A macro
step evaluates the latter anew at each stage and adds the offset. So the scheme may be of any order,
and the average is exact at every stage if the coupling is additive.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler, run_eagerly
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.numerics.integrators import SCHEMES
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.propagation import CHUNK
from torchpf.statespace.space.locations import Locations
from torchpf.support.memory import device_kind

NOISE_BLOCK = 2**18  # normals made at once


class HomogenizedState(NamedTuple):
    """The state of the homogenized dynamics, in order."""

    slow: Tensor  # (..., slow_dim)
    fast: Tensor  # (..., replicas, fast_dim)
    offset: Tensor  # (..., slow_dim): the averaged drift minus the drift at `fast`
    sensed: Tensor  # (..., k): the averaged sensors; k = 0 if they see only slow variables


class Homogenized(Dynamics):
    """One step is a macro step, then a burst at the new slow state."""

    def __init__(
        self, system: SlowFast, sensor: Operator | None, sensors: int, locations: Locations | None
    ) -> None:
        sizes = [system.slow_dim, system.replicas * system.fast_dim, system.slow_dim, sensors]
        burst = (system.skip + system.window) * system.replicas * system.fast_noise_cov.rank
        noise_dim, dt = system.assumed_noise_cov.rank + burst, system.macro_steps * system.dt
        super().__init__(sum(sizes), noise_dim, dt, locations=locations)
        self.system, self.sensor, self.sizes = system, sensor, sizes

    def split(self, state: Tensor) -> HomogenizedState:
        slow, fast, offset, sensed = state.split(self.sizes, -1)
        return HomogenizedState(
            slow, fast.unflatten(-1, (self.system.replicas, -1)), offset, sensed
        )

    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        run_eagerly("a whole burst in one graph would take minutes to compile")
        system, parts = self.system, self.split(state)
        stride, rank = system.macro_steps, system.assumed_noise_cov.rank
        slow = self.extrapolate(parts.slow, parts, step * stride, stride)
        slow = slow + self.increment(noise[..., :rank], stride)
        shape = (system.skip + system.window, system.replicas, system.fast_noise_cov.rank)
        draws = noise[..., rank:].unflatten(-1, shape).movedim(-3, 0).flatten(1, -2)
        return self.burst(slow, parts.fast, (step + 1) * stride, draws)

    def extrapolate(
        self, slow: Tensor, parts: HomogenizedState, step: Tensor, stride: int
    ) -> Tensor:
        """`slow` after `stride` micro steps from `step`, without noise or a new burst.

        The drift is that of the averages in `parts`.
        """

        def drift(point: Tensor, time: Tensor | None) -> Tensor:
            return self._slow_drift(point, parts.fast, time) + parts.offset

        dt = stride * self.system.dt
        return SCHEMES[self.system.scheme](drift, slow, self.time_at(slow, step), dt)

    def increment(self, noise: Tensor, stride: int) -> Tensor:
        """What standard normals add to the slow state over `stride` micro steps."""
        return self.system.assumed_noise_cov.color(noise) * math.sqrt(stride * self.system.dt)

    def mean_reading(self, sensor: Operator, slow: Tensor, fast: Tensor, step: Tensor) -> Tensor:
        """The sensor function's mean over the replicas, `(..., k)`."""
        return sensor(torch.cat([_per_replica(slow, fast), fast], -1), step).mean(-2)

    def burst(
        self, slow: Tensor, fast: Tensor, step: Tensor, noise: Tensor | RandomStream
    ) -> Tensor:
        """The whole state after a burst. `noise` is a stream, or `(skip + window, rows, p)`.

        A row is one replica of one particle.
        """
        frozen = _per_replica(slow, fast).reshape(-1, slow.shape[-1])
        rows = fast.reshape(len(frozen), -1)
        if isinstance(noise, Tensor):
            done = [self._average(frozen, rows, step, noise, Compiler())]
        else:
            # Cache blocking: each chunk of rows runs its whole burst before the next starts.
            count = -(-rows.numel() // CHUNK[device_kind(rows.device)])
            edges = sorted({len(rows) * index // count for index in range(count + 1)})
            done = [
                self._average(
                    frozen[start:stop],
                    rows[start:stop],
                    step,
                    self._draw(noise, start, stop),
                    noise.compiler,
                )
                for start, stop in itertools.pairwise(edges)
            ]
        fast, offset, sensed = (
            torch.cat(each).view(*fast.shape[:-1], each[0].shape[-1])
            for each in zip(*done, strict=True)
        )
        return torch.cat([slow, fast.flatten(-2), offset.mean(-2), sensed.mean(-2)], -1)

    def _average(
        self, slow: Tensor, fast: Tensor, step: Tensor, noise: Iterable[Tensor], compiler: Compiler
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' last fast states, offsets and averaged sensors."""
        system = self.system
        carried = [fast, torch.zeros_like(slow), slow.new_zeros(len(slow), self.sizes[-1])]
        if compiler.compiles(_micro_step):
            slow, *carried = map(_column_major, (slow, *carried))
        weights = slow.new_zeros(()), slow.new_full((), 1 / system.window)
        for index, draws in enumerate(noise):
            tensors = [compiler.any_size(each, 0) for each in (slow, *carried, draws)]
            carried = compiler(_micro_step, self, *tensors, weights[index > system.skip], step)
        fast, drift, sensed = (each.contiguous() for each in carried)
        last_drift, last_sensed = self.drift_and_sensors(slow.contiguous(), fast, step)
        return fast, drift + (weights[1] - 1) * last_drift, sensed + weights[1] * last_sensed

    def drift_and_sensors(self, slow: Tensor, fast: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The slow drift and the sensors, for each row."""
        drift = self.system.drifts.slow(slow, fast, self.time_at(slow, step))
        if self.sensor is None:
            return drift, drift[:, :0]
        return drift, self.sensor(torch.cat([slow, fast], -1), step)

    def _draw(self, stream: RandomStream, start: int, stop: int) -> Iterator[Tensor]:
        """Float32 noise `(stop - start, p)` for each micro step of these rows."""
        rank, steps = self.system.fast_noise_cov.rank, self.system.skip + self.system.window
        if rank == 0:
            yield from torch.zeros(steps, stop - start, 0, device=stream.device)
            return
        elements = stream.counters(start * rank, stop * rank).view(-1, rank)
        by_column = stream.compiler.compiles(_micro_step)
        elements = elements.mT.contiguous() if by_column else elements
        block = 2 * max(1, NOISE_BLOCK // (2 * elements.numel()))  # normals come in pairs of steps
        for first in range(0, steps, block):
            noise = stream.steps(first, min(first + block, steps), elements.flatten())
            noise = noise.unflatten(1, elements.shape)
            yield from noise.mT if by_column else noise

    def _slow_drift(self, slow: Tensor, fast: Tensor, time: Tensor | None) -> Tensor:
        return self.system.drifts.slow(_per_replica(slow, fast), fast, time).mean(-2)

    def time_at(self, like: Tensor, step: Tensor) -> Tensor | None:
        """The time of a micro step in the dtype of `like`, or None if the drifts take no time."""
        return step.to(like.dtype) * self.system.dt if self.system.with_time else None


def _per_replica(slow: Tensor, fast: Tensor) -> Tensor:
    """`slow` `(..., slow_dim)`, repeated for each replica in `fast` `(..., replicas, fast_dim)`."""
    return slow[..., None, :].expand(*fast.shape[:-1], -1)


def _column_major(rows: Tensor) -> Tensor:
    """The same values, with the rows adjacent in memory, so that any indexing vectorises."""
    return rows.mT.contiguous().mT


def _micro_step(
    dynamics: Homogenized,
    slow: Tensor,
    fast: Tensor,
    drift: Tensor,
    sensed: Tensor,
    noise: Tensor,
    weight: Tensor,
    step: Tensor,
) -> list[Tensor]:
    """Add the current drift and sensors to their averages with `weight`, then advance `fast`."""
    system, compiling = dynamics.system, torch.compiler.is_compiling()
    if not compiling:
        slow, fast = slow.contiguous(), fast.contiguous()
    dt, time = system.dt / system.epsilon, dynamics.time_at(slow, step)
    rate, reading = dynamics.drift_and_sensors(slow, fast, step)
    fast = SCHEMES[system.scheme](lambda z, _: system.drifts.fast(slow, z, time), fast, None, dt)
    fast = torch.add(fast, system.fast_noise_cov.color(noise.to(fast.dtype)), alpha=math.sqrt(dt))
    carried = [fast, torch.addcmul(drift, weight, rate), torch.addcmul(sensed, weight, reading)]
    return [_column_major(each) for each in carried] if compiling else carried
