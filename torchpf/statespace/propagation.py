"""Moving an ensemble through the model's steps, which is where most runs spend their time.

Particles go in chunks that fit the processor's cache, so working memory stays small whatever the
size of the ensemble. The noise of a particle at a step depends only on the stream, so chunks,
blocks and compilation leave the result as it is, and a path is replayed rather than stored.

A step that draws its own random numbers runs eagerly, with the global generators seeded for each
step and chunk. Its draws depend on the other rows of the chunk, so a replay takes the same chunks.
"""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpf.numerics.generators import DrawsBeyondNormals, preserving_global_generators
from torchpf.numerics.layout import is_by_columns
from torchpf.numerics.random import RandomStream
from torchpf.numerics.summation import add_rows
from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.validation import LAST_STEP
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.step_forcing import StepForcing
from torchpf.statespace.step_kernels import (
    Block,
    Steps,
    blocks_of,
    each_step_of,
    kernel_for,
    narrow_block,
    single_step,
    single_step_then,
    wide_step,
    with_usual_strides,
)
from torchpf.statespace.step_noise import GivenNoise, NoNoise, StepNoise
from torchpf.support.memory import device_kind

CHUNK = {"cpu": 2**16, "cuda": 2**24}  # numbers in one chunk of particles

Output = TypeVar("Output")


class Leg(NamedTuple):
    """The steps to take. Without `noisy`, their noise is zero."""

    start: int
    stop: int
    noisy: bool
    forcing: Forcing | None
    rows: int  # in all the chunks


class Propagator:
    """Advances states `(*batch, M, d)` with the noise of one stream.

    It works on rows: the particles of all experiments, one after another. A model that takes
    inputs, or a record that fits no grid, also needs the `forcing` of the steps. The noise is that
    of the stream's rows from `first_row` on.
    """

    def __init__(self, dynamics: Dynamics, stream: RandomStream, first_row: int = 0) -> None:
        self.first_row = first_row
        self.dynamics, self.stream, self.compiler = dynamics, stream, stream.compiler
        self._kind = device_kind(stream.device)
        dim, noise_dim = dynamics.state_dim, dynamics.noise_dim
        # A step with far more noise than state has substeps, each of which sees only a part of it.
        self._width = max(dim, min(noise_dim, 2 * dim), noise_dim // 256)
        self._kernel = kernel_for(dynamics)
        self._whole = any(x.all_at_once for x in dynamics.modules() if isinstance(x, Dynamics))
        self._external = is_external(dynamics)
        self._block = 0
        self._single_step_shape: torch.Size | None = None
        self._noise: StepNoise | None = None  # of the chunk that moved last
        self._forcing_of = StepForcing(stream.device)

    @property
    def _seeded(self) -> bool:
        """Whether each step runs eagerly, with the global generators seeded for it."""
        return bool(self.dynamics.random) or self._external

    def prefers_columns(self) -> bool:
        """Whether states that lie by columns spare its kernel a transposition."""
        return self.compiler.enabled and self._kernel is not wide_step and not self._seeded

    def advance(
        self,
        state: Tensor,
        start: int,
        stop: int,
        noisy: bool = True,
        forcing: Forcing | None = None,
    ) -> Tensor:
        """The states at step `stop`, from those at `start`. Without `noisy`, the noise is zero.

        A random step still draws then: the same numbers at each such call, and other numbers than
        with `noisy`, so that a look ahead does not foresee the real step.
        """
        if stop == start:
            return state
        if noisy and (move := self._single_step(single_step, state, start, stop, forcing)):
            return self.compiler(single_step, *move)
        leg = Leg(start, stop, noisy, forcing, state.numel() // state.shape[-1])
        with self._borrowing_generators():
            return self._advance_in_chunks(state, leg)

    def advance_then(
        self,
        function: Callable[..., Output],
        state: Tensor,
        start: int,
        stop: int,
        arguments: tuple[Any, ...],
        forcing: Forcing | None = None,
    ) -> Output:
        """`function(advance(state, start, stop), *arguments)`, for a pure function.

        Where it can, one kernel does both, since a call costs more than a small ensemble's step.
        """
        if move := self._single_step(single_step_then, state, start, stop, forcing):
            return self.compiler(single_step_then, function, move, arguments)
        return self.compiler(function, self.advance(state, start, stop, True, forcing), *arguments)

    def compiles_blocks(self) -> bool:
        return (
            self._kernel is narrow_block
            and not self._seeded
            and self.compiler.compiles(narrow_block)
        )

    def advance_with(
        self, state: Tensor, noise: Tensor, start: int, forcing: Forcing | None
    ) -> Tensor:
        """The steps of this `noise` `(*batch, M, steps, p)`, if it `compiles_blocks`."""
        rows = state.reshape(-1, state.shape[-1])
        given = GivenNoise(with_usual_strides(noise.flatten(0, -3).permute(1, 2, 0)), start)
        leg = Leg(start, start + noise.shape[-2], True, forcing, len(rows))
        (moved,) = self._compiled_steps(rows, range(len(rows)), leg, False, given)
        return moved.view(state.shape)

    def path(
        self,
        state: Tensor,
        start: int,
        stop: int,
        noisy: bool = True,
        forcing: Forcing | None = None,
    ) -> Tensor:
        """Every state from `start` to `stop`, both included: `(*batch, M, steps + 1, d)`."""
        rows = state.reshape(-1, state.shape[-1])
        path = rows.new_empty(len(rows), stop - start + 1, rows.shape[-1])
        leg = Leg(start, stop, noisy, forcing, len(rows))
        with self._borrowing_generators():
            for part, offset, states in self._replay(rows, leg):
                path[part, offset] = states
        return path.view(*state.shape[:-1], *path.shape[1:])

    def path_mean(
        self, state: Tensor, weights: Tensor, start: int, stop: int, forcing: Forcing | None = None
    ) -> Tensor:
        """The sum of those paths under `weights` `(*batch, M)`: `(*batch, steps + 1, d)`."""
        particles, dim = state.shape[-2:]
        rows, flat = state.reshape(-1, dim), weights.reshape(-1)
        leg = Leg(start, stop, True, forcing, len(rows))
        sums = rows.new_zeros(stop - start + 1, len(rows) // particles, dim)
        with self._borrowing_generators():
            for part, offset, states in self._replay(rows, leg, particles):
                terms = (states.mT * flat[part]).nan_to_num_(0, 0, 0)  # the lost have no weight
                _add_by_experiment(sums[offset], terms, part, particles)
        return sums.transpose(0, 1).reshape(*state.shape[:-2], -1, dim)

    def _single_step(
        self,
        kernel: Callable[..., Any],
        state: Tensor,
        start: int,
        stop: int,
        forcing: Forcing | None,
    ) -> tuple[Any, ...] | None:
        """The arguments of `single_step`, if a compiled `kernel` that calls it can make this move.

        It is compiled for one shape, the first that it meets, and takes no chunks.
        """
        if stop != start + 1 or self._kernel is not narrow_block or self._seeded:
            return None
        if not self.compiler.compiles(kernel):
            return None
        self._single_step_shape = self._single_step_shape or state.shape
        if state.shape != self._single_step_shape or state.numel() > 16 * CHUNK[self._kind]:
            return None
        rows, steps = range(state.numel() // state.shape[-1]), range(start, stop)
        noise = self._noise_source(rows, stop, noisy=True, transposed=True).take(steps)
        (first,) = blocks_of(*self._forcing_of(rows, len(rows), forcing), start, [1], state.device)
        return self.dynamics, with_usual_strides(state), noise, first

    def _advance_in_chunks(self, state: Tensor, leg: Leg) -> Tensor:
        rows = state if state.ndim == 2 else state.reshape(-1, state.shape[-1])
        if self._whole or leg.rows * self._width <= CHUNK[self._kind]:
            moved = self._last(rows, range(leg.rows), leg)
            return moved if rows is state else moved.view(state.shape)
        chunks = self._chunks(len(rows))
        moved = torch.empty_like(rows) if is_by_columns(rows) else rows.new_empty(rows.shape)
        for chunk in chunks:
            part = slice(chunk.start, chunk.stop)
            moved[part] = self._last(rows[part], chunk, leg)
        return moved.view(state.shape)

    def _chunks(self, rows: int, unit: int = 1) -> list[range]:
        """Chunks of about equal size, made of whole `unit`s where one fits."""
        largest = rows if self._whole else max(1, CHUNK[self._kind] // self._width)
        size = math.ceil(rows / math.ceil(rows / largest))
        if size > unit and not self._seeded:
            size -= size % unit
        return [range(first, min(first + size, rows)) for first in range(0, rows, size)]

    def _last(self, rows: Tensor, chunk: range, leg: Leg) -> Tensor:
        (last,) = collections.deque(self._steps(rows, chunk, leg, every=False), 1)
        return last if rows.stride(0) == 1 and self.prefers_columns() else last.contiguous()

    def _replay(self, rows: Tensor, leg: Leg, unit: int = 1) -> Iterator[tuple[slice, int, Tensor]]:
        """For each chunk and step: its rows, the steps since the start, and its states."""
        for chunk in self._chunks(len(rows), unit):
            part = slice(chunk.start, chunk.stop)
            yield part, 0, rows[part]
            for offset, states in enumerate(self._steps(rows[part], chunk, leg, every=True), 1):
                yield part, offset, states

    def _steps(self, state: Tensor, chunk: range, leg: Leg, every: bool) -> Iterator[Tensor]:
        """States `(rows, d)`: after `every` step, or else at least after the last."""
        if leg.stop == leg.start:
            return iter(())
        if self._seeded or not self.compiler.compiles(self._kernel):
            return self._eager_steps(state, chunk, leg)
        return self._compiled_steps(state, chunk, leg, every)

    def _eager_steps(self, state: Tensor, chunk: range, leg: Leg) -> Iterator[Tensor]:
        start, stop, noisy, forcing, rows = leg
        random, noise = self._seeded, self._noise_source(chunk, stop, noisy, False)
        take_step = self._random_step if random else self.dynamics.advance
        own, row = self._forcing_of(chunk, rows, forcing), self.first_row + chunk.start
        (block,) = blocks_of(*own, start, [stop - start], state.device)
        for step, when in enumerate(each_step_of(block, stop - start), start):
            normals = noise.of_step(step, state.dtype)
            if random:
                self.stream.seed_global_generators(f"step {step} row {row} {noisy}")
            state = take_step(state, normals, when)
            yield state

    def _compiled_steps(
        self, state: Tensor, chunk: range, leg: Leg, every: bool, given: GivenNoise | None = None
    ) -> Iterator[Tensor]:
        start, stop, noisy, forcing, rows = leg
        transposed, own = self._kernel is not wide_step, self._forcing_of(chunk, rows, forcing)
        noise_of = (given or self._noise_source(chunk, stop, noisy, transposed)).take
        state = with_usual_strides(state.mT if transposed else state)
        lengths = [1] * (stop - start) if every else self._block_lengths(stop - start)
        for length, first in zip(
            lengths, blocks_of(*own, start, lengths, state.device), strict=True
        ):
            arguments = self.dynamics, state, noise_of(range(start, start + length)), first
            state = self.compiler(self._kernel, *arguments, prepare=self._for_any_rows)
            start += length
            if every or start == stop:
                yield state.mT if transposed else state

    def _noise_source(
        self, chunk: range, stop: int, noisy: bool, transposed: bool
    ) -> StepNoise | NoNoise:
        """For the chunk's steps on the way to `stop`."""
        width, noise = self.dynamics.noise_dim, self._noise
        if not (noisy and width):
            return NoNoise(
                (width, len(chunk)) if transposed else (len(chunk), width), self.stream.device
            )
        chunk = range(self.first_row + chunk.start, self.first_row + chunk.stop)
        if noise is not None and (noise.rows, noise.transposed) == (chunk, transposed):
            noise.horizon = LAST_STEP  # no other chunk came in between, so none is likely to
        else:
            noise = self._noise = StepNoise(self.stream, chunk, width, transposed, horizon=stop)
        return noise

    def _borrowing_generators(self) -> contextlib.AbstractContextManager[None]:
        if self._seeded:
            return preserving_global_generators(self.stream.device)
        return contextlib.nullcontext()

    def _random_step(self, state: Tensor, noise: Tensor, step: When) -> Tensor:
        # `randn_like` fills memory in order, so the layout would decide which row gets which draw.
        state, noise = state.contiguous(), noise.contiguous()
        if not torch.is_grad_enabled():
            return self.dynamics.advance(state, noise, step)
        with DrawsBeyondNormals(state.device) as other_draws:
            moved = self.dynamics.advance(state, noise, step)
        if other_draws.found() or not self.dynamics.repeatable:
            raise ValueError(
                "differentiable=True would miss how the step's own random draws depend on the "
                "parameters. Draw only with torch.randn_like or Normal.rsample, or compare the "
                "log-likelihoods of SIR without gradients"
            )
        return moved

    def _for_any_rows(
        self, dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps
    ) -> tuple[Any, ...]:
        """The kernel's arguments, marked so that one compilation serves chunks of every size."""
        axis, any_size = 0 if self._kernel is wide_step else 1, self.compiler.any_size
        state = any_size(with_usual_strides(state).detach(), axis)
        if isinstance(first, Block) and first.parameters is not None:
            first = first._replace(parameters=any_size(first.parameters.clone(), 1))
        if isinstance(first, Block) and first.owners is not None and first.inputs is not None:
            inputs, owners = (any_size(each.clone(), 0) for each in (first.inputs, first.owners))
            first = first._replace(inputs=inputs, owners=owners)
        return dynamics, state, any_size(noise.detach(), axis + 1), first

    def _longest_block(self) -> int:
        return self.dynamics.longest_compiled_block()

    def _block_lengths(self, steps: int) -> list[int]:
        """At most two lengths are compiled: a divisor of the first long interval, and 1."""
        if self._kernel is not narrow_block or steps == 1:
            return [1] * steps
        if not self._block:
            longest = self._longest_block()
            divisor = max(size for size in range(1, longest + 1) if steps % size == 0)
            self._block = divisor if divisor > 1 else longest
        return [self._block] * (steps // self._block) + [1] * (steps % self._block)


def _add_by_experiment(sums: Tensor, terms: Tensor, rows: slice, particles: int) -> None:
    """Add the `terms` `(d, rows)` of a chunk to the `sums` `(experiments, d)` that it is in."""
    first, last = rows.start // particles, (rows.stop - 1) // particles
    experiments = last + 1 - first
    if experiments == 1 or terms.shape[-1] == experiments * particles:
        sums[first : last + 1] += terms.unflatten(1, (experiments, -1)).sum(2).mT
    else:  # the chunk cuts through an experiment
        owners = torch.arange(rows.start, rows.stop, device=terms.device) // particles
        add_rows(sums, owners, terms.mT)
