"""Counter-based random streams: a draw is a function of the seed, a name and a position.

A stream has no state, so asking twice gives the same numbers. A run therefore resumes without a
saved generator, a path can be replayed instead of stored, and the global generators are untouched.
"""

import contextlib
import functools
import hashlib
import math
import secrets
import struct
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.compilation.device_normals import fused_normal_pairs
from torchpf.compilation.native import build, native_normal_pairs, native_words
from torchpf.numerics.generators import preserving_global_generators, seed_global_generators
from torchpf.numerics.threefry import normal_pairs, uniforms
from torchpf.support.checks import check_integer

TILE = 2**15  # counters hashed at once in eager mode on a CPU: they stay in its cache


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(31)
    check_integer("seed", seed, minimum=0)
    return int(seed)


class RandomStream:
    """Independent random numbers for each `position`, such as an observation's number.

    Take a `child` for each purpose: two draws from one stream at one position are not independent.
    """

    def __init__(
        self,
        seed: int | str,
        dtype: torch.dtype,
        device: torch.device,
        compiler: Compiler | None = None,
    ) -> None:
        self.name, self.dtype, self.device = str(seed), dtype, device
        self.compiler = compiler or Compiler()
        (words,) = struct.unpack("<q", hashlib.sha256(self.name.encode()).digest()[:8])
        # Filled in and not uploaded, which would wait for the device.
        self._key = torch.full((1,), words, device=device).view(torch.int32)[:, None]
        self._children: dict[str | int, RandomStream] = {}
        self._prefetched: tuple[object, Tensor] | None = None

    def child(self, name: str | int) -> "RandomStream":
        """The independent stream with this name. It is cached."""
        if name not in self._children:
            self._children[name] = self.at(name)
        return self._children[name]

    def at(self, name: str | int) -> "RandomStream":
        """The same as `child`, but not cached: for one of very many streams, each used once."""
        return RandomStream(f"{self.name}/{name}", self.dtype, self.device, self.compiler)

    def place(self, count: int) -> tuple["RandomStream", int, int]:
        """For `count` members: the whole ensemble's stream, the first's number, and its size."""
        return self, 0, count

    def normal(self, position: int, shape: Sequence[int], offset: int = 0) -> Tensor:
        """Standard normals in the stream's dtype. `offset` skips that many of the position's."""
        size = math.prod(shape)
        draw = self.pairs(position, offset, (size + 1) // 2)
        return (
            (draw.reshape(-1)[:size] if size % 2 else draw)
            .reshape(tuple(shape))
            .to(self.dtype, copy=True)
        )

    def pairs(self, position: int, offset: int, count: int) -> Tensor:
        """Float32 normals `(2, count)`, which must not be written to."""
        return self._draw(self._normal_pairs, position, offset, count)

    def uniform(self, position: int, shape: Sequence[int]) -> Tensor:
        """Float64 numbers in [0, 1)."""
        return self._draw(self._uniforms, position, 0, math.prod(shape)).view(tuple(shape)).clone()

    def counters(self, start: int, stop: int) -> Tensor:
        """The int32 counters from `start` to `stop`, which number the elements of a draw."""
        if stop > 2**32:
            raise ValueError(f"one draw holds at most 2^32 numbers, not {stop}; split the batch")
        if stop < 2**31:
            return torch.arange(start, stop, dtype=torch.int32, device=self.device)
        return torch.arange(start, stop, device=self.device).int()

    def steps(self, start: int, stop: int, elements: Tensor) -> Tensor:
        """Float32 normals `(stop - start, elements)`, the same however either range is cut up."""
        pairs = self._normal_pairs(elements, self.counters(start // 2, (stop + 1) // 2))
        normals = pairs.flatten(0, 1)
        return normals.narrow(0, start % 2, stop - start) if start % 2 or stop % 2 else normals

    @contextlib.contextmanager
    def as_global_generator(self, position: int) -> Iterator[None]:
        """Seed the global generators inside the block, for code that cannot take a stream."""
        with preserving_global_generators(self.device), torch.device(self.device):
            self.seed_global_generators(position)
            yield

    def seed_global_generators(self, position: int | str) -> None:
        """Seed those of torch, NumPy and Python, inside `preserving_global_generators`."""
        seed_global_generators(f"{self.name}@{position}", self.device)

    def _draw(self, make: Callable[..., Tensor], position: int, offset: int, size: int) -> Tensor:
        # Prefetching: overhead dominates a small draw, so nearby positions are made with it.
        count = max(1, min(128, TILE // max(size, 1)))
        first = position - position % count
        label = (make.__name__, first, offset, size)
        if self._prefetched is not None and self._prefetched[0] == label:
            return self._prefetched[1][position - first]
        block = make(self.counters(offset, offset + size), self.counters(first, first + count))
        self._prefetched = (label, block) if count > 1 else None
        return block[position - first]

    def _normal_pairs(self, elements: Tensor, positions: Tensor) -> Tensor:
        compiler = self.compiler
        if compiler.enabled and self.device.type == "cpu" and (library := build("normals")):
            return native_normal_pairs(library, elements, positions, self._key)
        if self.device.type != "cpu" and (fused := fused_normal_pairs(self.device, normal_pairs)):
            return fused(elements, positions, self._key)
        if compiler.compiles(normal_pairs) and len(elements) > 1:
            sizes = compiler.any_size(elements, 0), compiler.any_size(positions, 0)
            return compiler(normal_pairs, *sizes, self._key)
        return self._tiled(normal_pairs, elements, positions)

    def _uniforms(self, elements: Tensor, positions: Tensor) -> Tensor:
        return self._tiled(uniforms, elements, positions)

    def _tiled(self, make: Callable[..., Tensor], elements: Tensor, positions: Tensor) -> Tensor:
        if self.compiler.builds and self.device.type == "cpu" and (library := build("normals")):
            make = functools.partial(make, words=functools.partial(native_words, library))
        tile = max(1, TILE // max(1, len(positions)))
        if self.device.type != "cpu" or len(elements) <= 2 * tile:
            return make(elements, positions, self._key)
        return torch.cat([make(part, positions, self._key) for part in elements.split(tile)], -1)


class ShareOfStream(RandomStream):
    """For the members from `first` on, of an ensemble of `size` that is drawn from `whole`.

    Its normals `(m, ...)` are their rows of the whole ensemble's. Other draws are independent.
    """

    def __init__(self, whole: RandomStream, first: int, size: int) -> None:
        super().__init__(f"{whole.name} from {first}", whole.dtype, whole.device, whole.compiler)
        self._place = whole, first, size

    def at(self, name: str | int) -> RandomStream:
        whole, first, size = self._place
        return ShareOfStream(whole.at(name), first, size)

    def place(self, count: int) -> tuple[RandomStream, int, int]:
        return self._place

    def normal(self, position: int, shape: Sequence[int], offset: int = 0) -> Tensor:
        (whole, first, size), width = self._place, math.prod(shape[1:])
        # A draw holds the first normal of every pair, and then the second.
        start, stop, pairs = first * width, (first + shape[0]) * width, (size * width + 1) // 2
        halves = (
            (min(start, pairs), min(stop, pairs)),
            (max(start - pairs, 0), max(stop - pairs, 0)),
        )
        parts = [
            whole.pairs(position, offset + low, high - low)[index]
            for index, (low, high) in enumerate(halves)
        ]
        return torch.cat(parts).view(tuple(shape)).to(self.dtype)
