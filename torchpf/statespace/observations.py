"""Observed values, and the model steps at which they fall."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.support.checks import as_floats, check_integer

LAST_STEP = 2**31 - 1  # random streams count steps in 32 bits
READINGS_AT_ONCE = 64  # are cut from a record together, since a small copy is all overhead


class Observations:
    """A record of observations.

    Args:
        values: `(*batch, T, k)`, or `(T,)` for one series. NaN marks a missing component.
        every: observation i falls at step `(i + 1) * every`.
        steps: the T increasing steps instead. They may start at 0 and be uneven.
        times: T labels (numbers, dates or text) that results and plots carry along.
        names: k names of the components.
    """

    def __init__(
        self,
        values: Any,
        every: int = 1,
        steps: Iterable[int] | None = None,
        *,
        times: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        values = as_floats("values", values).clone()
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim == 0 or values.numel() == 0:
            raise ValueError(
                f"values must have the shape (*batch, T, k) or (T,) and not be empty, "
                f"got {tuple(values.shape)}"
            )
        check_no_infinity(values)
        count, width = values.shape[-2:]
        check_integer("every", every)
        if steps is None:
            steps = range(every, (count + 1) * every, every)
        elif every != 1:
            raise ValueError("give either every or steps, not both")
        names = [names] if isinstance(names, str) else names
        times = times.numpy(force=True) if isinstance(times, Tensor) else times
        self.values: Tensor = values
        self.steps: Tensor = as_steps(steps)
        self.times: np.ndarray | None = None if times is None else np.array(times)
        self.names: tuple[str, ...] | None = None if names is None else tuple(map(str, names))
        if len(self.steps) != count:
            raise ValueError(f"steps has {len(self.steps)} entries for {count} observations")
        if self.times is not None and self.times.shape != (count,):
            raise ValueError(f"times must have the shape ({count},), got {self.times.shape}")
        if self.names is not None and len(self.names) != width:
            raise ValueError(f"names has {len(self.names)} entries for {width} components")

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.values.shape[:-2])

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, period: slice) -> "Observations":
        """A stretch of the record, at the same steps."""
        if not isinstance(period, slice):
            raise TypeError(f"Observations takes a slice of times, such as [:10], got {period!r}")
        times = None if self.times is None else self.times[period]
        values, steps = self.values[..., period, :], self.steps[period]
        return Observations(values, steps=steps, times=times, names=self.names)

    def __repr__(self) -> str:
        first, last = int(self.steps[0]), int(self.steps[-1])
        return f"Observations(shape={tuple(self.values.shape)}, steps {first} to {last})"


class Reading(NamedTuple):
    """One observation time, as a method meets it. It carries all that differs by experiment.

    Checkpoints hold its fields by position, so a new one goes last and has a default.
    """

    values: Tensor  # (*batch, 1, k), to broadcast against particles
    start: int  # the step of the previous observation, or 0
    step: int
    number: int  # its position in the record

    def observed_count(self) -> Tensor:
        """`(*batch)`: the number of values that are not missing, or 1 if all are, to divide by."""
        return (~self.values.isnan()).sum((-2, -1)).clamp_min(1)

    def of_experiments(self, rows: slice) -> "Reading":
        """The reading for these rows of the flattened batch."""
        return self._replace(values=self.values.flatten(0, -3)[rows])


def readings_of(observations: Observations, like: Tensor, first: int = 0) -> Iterator[Reading]:
    """The record from observation `first` on, in the dtype and on the device of `like`."""
    values, steps = observations.values.to(like), observations.steps.tolist()
    for offset in range(first, len(steps), READINGS_AT_ONCE):
        block = values[..., offset : offset + READINGS_AT_ONCE, None, :].movedim(-3, 0)
        for number, row in enumerate(compact_copy(block).unbind(), offset):
            yield Reading(row, steps[number - 1] if number else 0, steps[number], number)


def compact_copy(values: Tensor) -> Tensor:
    """A slice keeps the strides of its record, and kernels would be compiled anew for each."""
    return values.clone(memory_format=torch.contiguous_format)


def check_no_infinity(values: Tensor) -> None:
    if values.isinf().any():
        where = tuple(values.isinf().nonzero()[0].tolist())
        raise ValueError(f"values is infinite at index {where}; mark a missing value with NaN")


def as_steps(steps: Any) -> Tensor:
    """Increasing whole numbers from 0 up, as an int64 tensor `(T,)` on the CPU."""
    if not isinstance(steps, Iterable):
        raise TypeError(f"steps must list the observed steps, such as range(1, 101), got {steps!r}")
    if isinstance(steps, range) and steps and max(abs(steps[0]), abs(steps[-1])) > LAST_STEP:
        raise ValueError(f"steps must be between 0 and {LAST_STEP}, got {steps}")
    listed = steps if isinstance(steps, Tensor | np.ndarray) else list(steps)
    numbers = as_floats("steps", listed).cpu().double()
    if numbers.ndim != 1 or len(numbers) == 0:
        raise ValueError(f"steps must be a non-empty list, got the shape {tuple(numbers.shape)}")
    whole = numbers.round()
    rules = {
        "whole numbers": ~((numbers - whole).abs() <= 1e-6),
        f"between 0 and {LAST_STEP}": (whole < 0) | (whole > LAST_STEP),
        "strictly increasing": whole.diff(prepend=whole[:1] - 1) <= 0,
    }
    for rule, broken in rules.items():
        if broken.any():
            row = int(broken.nonzero()[0])
            raise ValueError(f"steps must be {rule}, but steps[{row}] is {float(numbers[row]):g}")
    return whole.long()
