"""A record, cut into the readings that a method takes one at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.masks import mark_as_complete
from torchpf.statespace.data.validation import LAST_STEP
from torchpf.statespace.observations import Observations
from torchpf.support.errors import warn_caller

LATE_STRETCH = 10  # rows
READINGS_AT_ONCE = 64  # are cut from a record together, since a small copy is all overhead
STEPS_AT_ONCE = 256  # end a stretch of readings, so that a progress bar keeps moving


class Reading(NamedTuple):
    """One observation time, as a method meets it. It carries all that differs by experiment.

    Checkpoints hold its fields by position, so a new one goes last and has a default.
    """

    values: Tensor  # (*batch, 1, k), to broadcast against particles
    start: int  # the step of the previous observation, or 0
    step: int
    number: int  # its position in the record
    # (*batch, 1, n, u), or (n, u) for all: a row for each step since `start`, or row 0 at step 0
    inputs: Tensor | None = None
    sd: Tensor | None = None  # (*batch, 1, k)
    start_time: float | None = None  # the model times of `start` and `step`, if they fit no grid
    time: float | None = None
    parameters: Tensor | None = None  # (*batch, 1 or M, q), in the place of those by experiment

    def observed_count(self) -> Tensor:
        return count_observed(self.values)

    def of_experiments(self, rows: slice) -> "Reading":
        """The reading for these rows of the flattened batch."""
        inputs, sd = self.inputs, self.sd
        return self._replace(
            values=self.values.flatten(0, -3)[rows],
            inputs=inputs if inputs is None or inputs.ndim == 2 else inputs.flatten(0, -4)[rows],
            sd=None if sd is None else sd.flatten(0, -3)[rows],
        )


def count_observed(values: Tensor) -> Tensor:
    """`(...)`: how many values `(..., 1, k)` are not missing, or 1 if all are, to divide by."""
    return (~values.isnan()).sum((-2, -1)).clamp_min(1)


def steps_between(start_time: float, time: float, dt: float) -> int:
    """The fewest equal steps of at most `dt`, give or take rounding, from one time to the other."""
    return 0 if time == start_time else max(1, math.ceil((time - start_time) / dt - 1e-6))


def model_steps(observations: Observations, dt: float) -> list[int]:
    """How many steps of at most `dt` the model has taken at each observation."""
    if observations.at is None:
        return observations.steps.tolist()
    intervals = itertools.pairwise([0.0, *observations.at.tolist()])
    steps = list(itertools.accumulate(steps_between(*each, dt) for each in intervals))
    if steps[-1] > LAST_STEP:
        raise ValueError(
            f"at ends at {float(observations.at[-1]):g}, which is over {LAST_STEP} steps of "
            f"dt={dt:g}. Count it from the time of the prior, in the unit of dt"
        )
    return steps


def readings_of(
    observations: Observations, like: Tensor, dt: float = 1.0, first: int = 0
) -> Iterator[Reading]:
    """The record from observation `first` on, in the dtype and on the device of `like`."""
    steps, count = [0, *model_steps(observations, dt)], len(observations)
    if observations.rows_cut_off >= LATE_STRETCH:
        warn_caller(
            f"the record is a slice that leaves out {observations.rows_cut_off} rows, but the "
            f"prior still stands at step 0, so the model runs unobserved up to step {steps[1]}. To "
            "start there, read the stretch with since=, or make new Observations of its values. If "
            "the free run is meant, pass record.replace(steps=record.steps)"
        )
    times = [None] * (count + 1) if observations.at is None else [0.0, *observations.at.tolist()]
    rows = zip(
        range(first, count),
        _rows(observations.values.to(like), first),
        _inputs_by_reading(observations, like, steps, first),
        itertools.repeat(None)
        if observations.sd is None
        else _rows(observations.sd.to(like), first),
        strict=False,
    )
    for number, values, inputs, sd in rows:
        start, step = steps[number : number + 2]
        yield Reading(values, start, step, number, inputs, sd, times[number], times[number + 1])


def stretches_of(readings: Iterable[Reading], longest: int) -> Iterator[list[Reading]]:
    stretch, longest = [], min(longest, READINGS_AT_ONCE)
    for reading in readings:
        stretch.append(reading)
        if len(stretch) >= longest or reading.step - stretch[0].start >= STEPS_AT_ONCE:
            yield stretch
            stretch = []
    if stretch:
        yield stretch


def _rows(series: Tensor, first: int) -> Iterator[Tensor]:
    """From `(*batch, T, k)`, each time's `(*batch, 1, k)`."""
    for offset in range(first, series.shape[-2], READINGS_AT_ONCE):
        block = series[..., offset : offset + READINGS_AT_ONCE, None, :].movedim(-3, 0)
        rows = compact_copy(block).unbind()
        if not block.is_cpu:  # one wait for the device spares each reading its masks
            for row in itertools.compress(rows, (~block.isnan().flatten(1).any(1)).tolist()):
                mark_as_complete(row)
        yield from rows


def _inputs_by_reading(
    observations: Observations, like: Tensor, steps: list[int], first: int
) -> Iterator[Tensor | None]:
    if observations.inputs is None:
        yield from itertools.repeat(None)
        return
    table = with_particle_axis(observations.inputs.to(like))
    if observations.at is not None:
        for number, (start, stop) in enumerate(itertools.pairwise(steps[first:]), first):
            yield held_for(table.narrow(-2, number, 1), stop - start)
        return
    for offset in range(first, len(observations), READINGS_AT_ONCE):
        edges = steps[offset : offset + READINGS_AT_ONCE + 1]
        gaps = [stop - start for start, stop in itertools.pairwise(edges)]
        pieces = table.narrow(-2, edges[0], sum(gaps)).split_with_sizes(gaps, -2)
        yield from (
            rows if gap else table.narrow(-2, 0, 1) for gap, rows in zip(gaps, pieces, strict=True)
        )


def with_particle_axis(inputs: Tensor) -> Tensor:
    """`(*batch, n, u)` as `Reading.inputs` has it. Those of all experiments need no such axis."""
    return inputs if inputs.ndim == 2 else inputs[..., None, :, :]


def held_for(row: Tensor, steps: int) -> Tensor:
    """One row of inputs `(..., 1, u)`, as the row of each of so many steps."""
    return row.expand(*row.shape[:-2], max(steps, 1), -1)


def compact_copy(values: Tensor) -> Tensor:
    """A slice keeps the strides of its record, and kernels would be compiled anew for each."""
    return values.clone(memory_format=torch.contiguous_format)
