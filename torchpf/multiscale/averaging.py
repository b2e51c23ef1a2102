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
from torchpf.statespace.data.moments import (
    Moment,
    When,
    as_moment,
    extra_arguments,
    with_data,
)
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.functions import as_rows, for_each_state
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
        bounds, slow = system.declared_bounds, system.slow_dim
        places = [*range(slow), *[*range(slow, system.state_dim)] * system.replicas]
        super().__init__(
            sum(sizes),
            noise_dim,
            dt,
            locations=locations,
            with_inputs=system.with_inputs or (sensor is not None and sensor.with_inputs),
            bounds=bounds and bounds.rearranged([*places, *[None] * (slow + sensors)]),
        )
        self.system, self.sensor, self.sizes = system, sensor, sizes

    def split(self, state: Tensor) -> HomogenizedState:
        slow, fast, offset, sensed = state.split(self.sizes, -1)
        return HomogenizedState(
            slow, fast.unflatten(-1, (self.system.replicas, -1)), offset, sensed
        )

    def forward(
        self, state: Tensor, noise: Tensor, step: Tensor, inputs: Tensor | None = None
    ) -> Tensor:
        run_eagerly("a whole burst in one graph would take minutes to compile")
        system, parts = self.system, self.split(state)
        stride, rank = system.macro_steps, system.assumed_noise_cov.rank
        slow = self.extrapolate(parts.slow, parts, with_data(step * stride, inputs=inputs), stride)
        slow = slow + self.increment(noise[..., :rank], stride * system.dt)
        shape = (system.skip + system.window, system.replicas, system.fast_noise_cov.rank)
        draws = noise[..., rank:].unflatten(-1, shape).movedim(-3, 0).flatten(1, -2)
        return self.burst(slow, parts.fast, with_data((step + 1) * stride, inputs=inputs), draws)

    def extrapolate(self, slow: Tensor, parts: HomogenizedState, step: When, stride: int) -> Tensor:
        """`slow` after `stride` micro steps from `step`, without noise or a new burst.

        The drift is that of the averages in `parts`.
        """

        system, length = self.system, as_moment(step).dt
        time, inputs = self._extras(_per_replica_moment(step), slow)

        def drift(point: Tensor, now: Tensor | None) -> Tensor:
            copies = _per_replica(system.put_within_bounds(point), parts.fast)
            return system.drifts.slow(copies, parts.fast, now, inputs).mean(-2) + parts.offset

        dt = system.dt if length is None else length.to(slow.dtype)
        return SCHEMES[system.scheme](drift, slow, time, stride * dt)

    def increment(self, noise: Tensor, duration: float) -> Tensor:
        """What standard normals add to the slow state over this time."""
        return self.system.assumed_noise_cov.color(noise) * math.sqrt(duration)

    def mean_reading(self, sensor: Operator, slow: Tensor, fast: Tensor, step: When) -> Tensor:
        """The sensor function's mean over the replicas, `(..., k)`."""
        states = torch.cat([_per_replica(self.system.put_within_bounds(slow), fast), fast], -1)
        return sensor.at(states, _per_replica_moment(step)).mean(-2)

    def burst(self, slow: Tensor, fast: Tensor, step: When, noise: Tensor | RandomStream) -> Tensor:
        """The whole state after a burst. `noise` is a stream, or `(skip + window, rows, p)`.

        A row is one replica of one particle.
        """
        slow = self.system.put_within_bounds(slow)
        frozen = _per_replica(slow, fast).reshape(-1, slow.shape[-1])
        rows, moment = fast.reshape(len(frozen), -1), as_moment(_per_replica_moment(step))
        inputs = None if moment.inputs is None else as_rows(for_each_state(moment.inputs, fast))

        def when(part: slice) -> When:
            own = None if inputs is None else inputs[part]
            return with_data(moment.step, inputs=own, time=moment.time)

        if isinstance(noise, Tensor):
            done = [self._average(frozen, rows, when(slice(None)), noise, Compiler())]
        else:
            # Cache blocking: each chunk of rows runs its whole burst before the next starts.
            count = -(-rows.numel() // CHUNK[device_kind(rows.device)])
            edges = sorted({len(rows) * index // count for index in range(count + 1)})
            done = [
                self._average(
                    frozen[start:stop],
                    rows[start:stop],
                    when(slice(start, stop)),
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
        self, slow: Tensor, fast: Tensor, step: When, noise: Iterable[Tensor], compiler: Compiler
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' last fast states, offsets and averaged sensors."""
        system = self.system
        carried = [fast, torch.zeros_like(slow), slow.new_zeros(len(slow), self.sizes[-1])]
        if compiler.compiles(_micro_step):
            slow, *carried = map(_column_major, (slow, *carried))
            if isinstance(step, Moment) and step.inputs is not None:
                step = step._replace(inputs=compiler.any_size(step.inputs.clone(), 0))
        weights = slow.new_zeros(()), slow.new_full((), 1 / system.window)
        for index, draws in enumerate(noise):
            tensors = [compiler.any_size(each, 0) for each in (slow, *carried, draws)]
            carried = compiler(_micro_step, self, *tensors, weights[index > system.skip], step)
        fast, drift, sensed = (each.contiguous() for each in carried)
        last_drift, last_sensed = self.drift_and_sensors(slow.contiguous(), fast, step)
        return fast, drift + (weights[1] - 1) * last_drift, sensed + weights[1] * last_sensed

    def drift_and_sensors(self, slow: Tensor, fast: Tensor, step: When) -> tuple[Tensor, Tensor]:
        """The slow drift and the sensors, for each row."""
        drift = self.system.drifts.slow(slow, fast, *self._extras(step, slow))
        if self.sensor is None:
            return drift, drift[:, :0]
        return drift, self.sensor.at(torch.cat([slow, fast], -1), step)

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

    def fast_step(self, slow: Tensor, fast: Tensor, noise: Tensor, step: When) -> Tensor:
        """One micro step of the rows' fast variables, with the slow ones frozen."""
        system, extras = self.system, self._extras(step, slow)

        def bounded(point: Tensor) -> Tensor:
            if system.declared_bounds is None:
                return point
            return system.declared_bounds(torch.cat([slow, point], -1))[..., system.slow_dim :]

        def drift(point: Tensor, _: None) -> Tensor:
            return system.drifts.fast(slow, bounded(point), *extras)

        dt, increment = (
            system.dt / system.epsilon,
            system.fast_noise_cov.color(noise.to(fast.dtype)),
        )
        moved = SCHEMES[system.scheme](drift, fast, None, dt)
        return bounded(torch.add(moved, increment, alpha=math.sqrt(dt)))

    def _extras(self, step: When, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The time of a micro step and its inputs, if the drifts take them."""
        system = self.system
        return extra_arguments(step, like, system.dt, system.with_time, system.with_inputs)


def _per_replica_moment(step: When) -> When:
    inputs = as_moment(step).inputs
    return step if inputs is None else with_data(step, inputs=inputs[..., None, :])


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
    step: When,
) -> list[Tensor]:
    """Add the current drift and sensors to their averages with `weight`, then advance `fast`."""
    compiling = torch.compiler.is_compiling()
    if not compiling:
        slow, fast = slow.contiguous(), fast.contiguous()
    rate, reading = dynamics.drift_and_sensors(slow, fast, step)
    fast = dynamics.fast_step(slow, fast, noise, step)
    carried = [fast, torch.addcmul(drift, weight, rate), torch.addcmul(sensed, weight, reading)]
    return [_column_major(each) for each in carried] if compiling else carried
