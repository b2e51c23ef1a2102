"""The model noise of a chunk of particles, made for many steps at once.

Component c of row r at step n is the stream's normal number r * p + c at position n. So the noise
is the same however the rows and the steps are cut up.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.support.memory import device_kind

AT_ONCE = {"cpu": 2**18, "cuda": 2**20}  # normals in one draw, unless a pair of steps has more
MOST_BLOCKS = 64  # a draw serves at most so many requests


class NoNoise(NamedTuple):
    """Zeros in the place of a `StepNoise`."""

    shape: tuple[int, int]
    device: torch.device

    def take(self, steps: range) -> Tensor:
        return torch.zeros(len(steps), *self.shape, dtype=torch.float32, device=self.device)

    def of_step(self, step: int, dtype: torch.dtype) -> Tensor:
        return torch.zeros(self.shape, dtype=dtype, device=self.device)


class GivenNoise(NamedTuple):
    """Normals `(steps, p, rows)` from the step `first` on, in the place of a `StepNoise`."""

    normals: Tensor
    first: int

    def take(self, steps: range) -> Tensor:
        return self.normals.narrow(0, steps.start - self.first, len(steps))


class StepNoise:
    """Hands out noise in order of the steps. A small draw is all overhead, so it draws ahead.

    Args:
        rows: the chunk's place among all particles.
        width: the number p of normals for each row and step.
        transposed: give `(steps, p, rows)` in the place of `(steps, rows, p)`.
        horizon: the step up to which drawing ahead is of use.
    """

    def __init__(
        self, stream: RandomStream, rows: range, width: int, transposed: bool, horizon: int
    ) -> None:
        self.rows, self.transposed, self.horizon = rows, transposed, horizon
        counters = stream.counters(rows.start * width, rows.stop * width).view(len(rows), width)
        counters = counters.mT if transposed else counters
        self._stream, self._shape, self._counters = stream, counters.shape, counters.flatten()
        self._room = AT_ONCE[device_kind(stream.device)]
        self._drawn = range(0)  # the steps that `_normals` holds
        self._normals: Tensor
        self._by_step: tuple[Tensor, ...] = ()

    def take(self, steps: range) -> Tensor:
        """Float32 standard normals for these steps."""
        if steps[0] not in self._drawn or steps[-1] not in self._drawn:
            self._draw_from(steps)
        first = steps.start - self._drawn.start
        return self._normals[first : first + len(steps)]

    def of_step(self, step: int, dtype: torch.dtype) -> Tensor:
        """Those of one step, in this dtype. A small draw is converted and cut up at once."""
        if step not in self._drawn:
            self._draw_from(range(step, step + 1))
        if len(self._counters) > self._room:
            return self._normals[step - self._drawn.start].to(dtype)
        if not self._by_step or self._by_step[0].dtype != dtype:
            self._by_step = self._normals.to(dtype).unbind()
        return self._by_step[step - self._drawn.start]

    def _draw_from(self, steps: range) -> None:
        blocks = max(1, min(MOST_BLOCKS, self._room // (len(steps) * len(self._counters))))
        stop = min(steps.start + blocks * len(steps), self.horizon)
        self._drawn = range(steps.start, stop + stop % 2)  # normals come in pairs of steps
        normals = self._stream.steps(self._drawn.start, self._drawn.stop, self._counters)
        self._normals, self._by_step = normals.unflatten(1, self._shape), ()
