"""Moving an ensemble through the model's steps, which is where most runs spend their time.

Particles go in chunks that fit the processor's cache, so working memory stays small whatever the
size of the ensemble. The noise of a particle at a step depends only on the stream, so chunks,
blocks and compilation leave the result as it is, and a path is replayed rather than stored.

A step that draws its own random numbers runs eagerly, with the global generators seeded for each
step and chunk. Its draws depend on the other rows of the chunk, so a replay takes the same chunks.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.generators import DrawsBeyondNormals, preserving_global_generators
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.observations import LAST_STEP

CHUNK = {"cpu": 2**16, "cuda": 2**26}  # numbers in one chunk of particles
NOISE = {"cpu": 2**18, "cuda": 2**27}  # normals made at once
NARROW = 8  # states up to this size are compiled column by column

LoneArguments = tuple[Dynamics, Tensor, Tensor, Tensor]  # those of `lone_step`


def _wide_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """Take the one step of `noise` `(1, rows, p)`: longer blocks would only compile slowly."""
    return dynamics.advance(state, noise[0].to(state.dtype), first)


def _transposed_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """The same with particles along the last axis: `(d, rows)` and `(1, p, rows)`."""
    return dynamics.advance(state.mT, noise[0].mT.to(state.dtype), first).mT.contiguous()


def _narrow_block(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """Several steps of a small state in that layout, which stays in registers between them."""
    state = state.mT
    for index in range(len(noise)):
        state = dynamics.advance(state, noise[index].mT.to(state.dtype), first + index)
    return torch.stack(state.unbind(-1))


def lone_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """One step of a small state `(*batch, M, d)`, with the changes of layout compiled in."""
    rows = state.reshape(-1, state.shape[-1])
    return _narrow_block(dynamics, rows.mT, noise, first).mT.contiguous().view(state.shape)


def _usual_strides(state: Tensor) -> Tensor:
    """A kernel is specialised on strides, even on axes of size 1. Flattening resets those."""
    return state.contiguous().flatten().view_as(state)


class _Ahead(NamedTuple):
    """Noise that was made before it is needed, since a small draw is all overhead."""

    label: tuple[range, bool]  # the chunk and its layout
    elements: Tensor
    steps: range
    noise: Tensor


class Propagator:
    """Advances states `(*batch, M, d)` with the noise of one stream."""

    def __init__(self, dynamics: Dynamics, stream: RandomStream) -> None:
        self.dynamics, self.stream, self.compiler = dynamics, stream, stream.compiler
        self._kind = "cpu" if stream.device.type == "cpu" else "cuda"
        dim, noise_dim = dynamics.state_dim, dynamics.noise_dim
        # A step with far more noise than state has substeps, each of which sees only a part of it.
        self._width = max(dim, min(noise_dim, 2 * dim), noise_dim // 256)
        self._kernel = _narrow_block if max(dim, noise_dim) <= NARROW else _wide_step
        if self._kernel is _wide_step and dynamics.particles_adjacent:
            self._kernel = _transposed_step
        self._block = 0
        self._lone_shape: torch.Size | None = None
        self._ahead: _Ahead | None = None

    def advance(self, state: Tensor, start: int, stop: int, noisy: bool = True) -> Tensor:
        """The states at step `stop`, from those at `start`. Without `noisy`, the noise is zero.

        A random step still draws then: the same numbers at each such call, and other numbers than
        with `noisy`, so that a look ahead does not foresee the real step.
        """
        if stop == start:
            return state
        if noisy and (arguments := self.lone_arguments(lone_step, state, start, stop)):
            return self.compiler(lone_step, *arguments)
        with self._borrowing_generators():
            return self._advance_in_chunks(state, start, stop, noisy)

    def lone_arguments(
        self, kernel: Callable[..., Any], state: Tensor, start: int, stop: int
    ) -> LoneArguments | None:
        """The arguments of `lone_step`, if a compiled `kernel` that calls it can make this move.

        It is compiled for one shape, the first that it meets, and takes no chunks.
        """
        if stop != start + 1 or self._kernel is not _narrow_block or self.dynamics.random:
            return None
        if not self.compiler.compiles(kernel):
            return None
        self._lone_shape = self._lone_shape or state.shape
        if state.shape != self._lone_shape or state.numel() > 16 * CHUNK[self._kind]:
            return None
        rows = range(state.numel() // state.shape[-1])
        noise = self._noise(rows, range(start, stop), stop, True, True)
        first = torch.full((), start, device=state.device)
        return self.dynamics, _usual_strides(state), noise, first

    def _advance_in_chunks(self, state: Tensor, start: int, stop: int, noisy: bool) -> Tensor:
        rows = state.reshape(-1, state.shape[-1])
        chunks = self._chunks(len(rows))
        if len(chunks) == 1:
            return self._last(rows, chunks[0], start, stop, noisy).view(state.shape)
        moved = rows.new_empty(rows.shape)
        for chunk in chunks:
            part = slice(chunk.start, chunk.stop)
            moved[part] = self._last(rows[part], chunk, start, stop, noisy)
        return moved.view(state.shape)

    def path(self, state: Tensor, start: int, stop: int, noisy: bool = True) -> Tensor:
        """Every state from `start` to `stop`, both included: `(*batch, M, steps + 1, d)`."""
        rows = state.reshape(-1, state.shape[-1])
        path = rows.new_empty(len(rows), stop - start + 1, rows.shape[-1])
        with self._borrowing_generators():
            for part, offset, states in self._replay(rows, start, stop, noisy):
                path[part, offset] = states
        return path.view(*state.shape[:-1], *path.shape[1:])

    def path_mean(self, state: Tensor, weights: Tensor, start: int, stop: int) -> Tensor:
        """The sum of those paths under `weights` `(*batch, M)`: `(*batch, steps + 1, d)`."""
        particles, dim = state.shape[-2:]
        rows, flat = state.reshape(-1, dim), weights.reshape(-1)
        owners = torch.arange(len(rows), device=rows.device) // particles
        sums = rows.new_zeros(stop - start + 1, len(rows) // particles, dim)
        with self._borrowing_generators():
            for part, offset, states in self._replay(rows, start, stop, True, particles):
                terms = (states.mT * flat[part]).nan_to_num_(0, 0, 0)  # the lost have no weight
                first, last = part.start // particles, (part.stop - 1) // particles
                if first == last or terms.shape[-1] == (last + 1 - first) * particles:
                    sums[offset, first : last + 1] += (
                        terms.unflatten(1, (last + 1 - first, -1)).sum(2).mT
                    )
                else:
                    sums[offset].index_add_(0, owners[part], terms.mT)
        return sums.transpose(0, 1).reshape(*state.shape[:-2], -1, dim)

    def _chunks(self, rows: int, unit: int = 1) -> list[range]:
        """Chunks of about equal size, made of whole `unit`s where one fits."""
        count = -(-rows // max(1, CHUNK[self._kind] // self._width))
        size = -(-rows // count)
        size -= size % unit if size > unit and not self.dynamics.random else 0
        return [range(first, min(first + size, rows)) for first in range(0, rows, size)]

    def _last(self, rows: Tensor, chunk: range, start: int, stop: int, noisy: bool) -> Tensor:
        (last,) = collections.deque(self._blocks(rows, chunk, start, stop, noisy, False), 1)
        return last.contiguous()

    def _replay(
        self, rows: Tensor, start: int, stop: int, noisy: bool, unit: int = 1
    ) -> Iterator[tuple[slice, int, Tensor]]:
        for chunk in self._chunks(len(rows), unit):
            part = slice(chunk.start, chunk.stop)
            yield part, 0, rows[part]
            later = self._blocks(rows[part], chunk, start, stop, noisy, True)
            for offset, states in enumerate(later, 1):
                yield part, offset, states

    def _blocks(
        self, state: Tensor, chunk: range, start: int, stop: int, noisy: bool, record: bool
    ) -> Iterator[Tensor]:
        """Yield states `(rows, d)`: after every step if `record`, else at least the last."""
        if start == stop:
            return
        if (random := self.dynamics.random) or not self.compiler.compiles(self._kernel):
            take_step = self._random_step if random else self.dynamics.advance
            steps = torch.arange(start, stop, device=state.device)
            for step in range(start, stop):
                noise = self._noise(chunk, range(step, step + 1), stop, noisy, False)[0]
                if random:
                    self.stream.seed_global_generators(f"step {step} row {chunk.start} {noisy}")
                state = take_step(state, noise.to(state.dtype), steps[step - start])
                yield state
            return
        narrow = self._kernel is not _wide_step
        state = _usual_strides(state.mT if narrow else state)
        while start < stop:
            length = 1 if record else self._block_length(stop - start)
            noise = self._noise(chunk, range(start, start + length), stop, noisy, narrow)
            first = torch.full((), start, device=state.device)
            arguments = self.dynamics, state, noise, first
            state = self.compiler(self._kernel, *arguments, prepare=self._for_any_rows)
            start += length
            if record or start == stop:
                yield state.mT if narrow else state

    def _borrowing_generators(self) -> contextlib.AbstractContextManager[None]:
        if self.dynamics.random:
            return preserving_global_generators(self.stream.device)
        return contextlib.nullcontext()

    def _random_step(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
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
        self, dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor
    ) -> tuple[Any, ...]:
        axis, any_size = 0 if self._kernel is _wide_step else 1, self.compiler.any_size
        state = any_size(_usual_strides(state).detach(), axis)
        return dynamics, state, any_size(noise.detach(), axis + 1), first

    def _block_length(self, steps: int) -> int:
        """At most two lengths are compiled: a divisor of the first long interval, and 1."""
        if self._kernel is not _narrow_block or steps == 1:
            return 1
        if not self._block:
            longest = self.dynamics.longest_compiled_block()
            divisor = max(size for size in range(1, longest + 1) if steps % size == 0)
            self._block = divisor if divisor > 1 else longest
        return self._block if steps >= self._block else 1

    def _noise(self, chunk: range, steps: range, stop: int, noisy: bool, narrow: bool) -> Tensor:
        """Float32 `(steps, rows, p)`, or `(steps, p, rows)` if `narrow`, on the way to `stop`."""
        width = self.dynamics.noise_dim
        shape = (width, len(chunk)) if narrow else (len(chunk), width)
        if not (noisy and width):
            return torch.zeros(len(steps), *shape, dtype=torch.float32, device=self.stream.device)
        if self._ahead is None or self._ahead.label != (chunk, narrow):
            elements = self.stream.counters(chunk.start * width, chunk.stop * width)
            elements = elements.view(-1, width).mT.flatten() if narrow else elements
            # Past this interval, noise is of use only if no other chunk comes in between.
            self._ahead, limit = _Ahead((chunk, narrow), elements, range(0), elements), stop
        else:
            limit = stop if chunk.start else LAST_STEP
        label, elements, ready, noise = self._ahead
        if steps[0] not in ready or steps[-1] not in ready:
            blocks = max(1, min(64, NOISE[self._kind] // (len(steps) * len(elements))))
            end = min(steps.start + blocks * len(steps), limit)
            ready = range(steps.start, end + end % 2)  # normals come in pairs of steps
            noise = self.stream.steps(ready.start, ready.stop, elements).unflatten(1, shape)
            self._ahead = _Ahead(label, elements, ready, noise)
        return noise[steps.start - ready.start : steps.stop - ready.start]
