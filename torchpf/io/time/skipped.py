"""Rows without values, at the times that a record skips."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpf.results.later_times import labels_at
from torchpf.statespace.observations import Observations
from torchpf.support.memory import check_fits


def with_skipped_rows(record: Observations) -> Observations:
    """The record at the widest even spacing on which all of its rows fall."""
    if record.at is not None:
        raise ValueError("empty_rows does not go with exact_times, which have no even spacing")
    steps = record.steps.numpy()
    spacing = int(np.gcd.reduce(np.diff(steps))) or 1
    rows = (steps - steps[0]) // spacing
    if (count := int(rows[-1]) + 1) == len(record):
        return record
    numbers = 4 * count * (1 + record.values[..., 0, :].numel())
    check_fits(f"a record of {count:,} rows", numbers, record.values, "Leave out empty_rows.")
    even = steps[0] + spacing * np.arange(count)

    def spread(table: Tensor) -> Tensor:
        empty = table.new_full((*table.shape[:-2], count, table.shape[-1]), math.nan)
        return empty.index_copy(-2, torch.from_numpy(rows), table)

    assert record.times is not None
    times = _times_at(even, steps, record.times)
    times[rows] = record.times
    sd = None if record.sd is None else spread(record.sd)
    values = spread(record.values)
    return record.replace(values=values, steps=even, times=times, sd=sd, inputs=record.inputs)


def _times_at(wanted: np.ndarray, steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    if times.dtype.kind not in "iufMm":  # as the dates of a model's own calendar are
        return np.full(len(wanted), "", times.dtype)
    if (found := labels_at(wanted, steps, times)) is None:  # they lie only near their steps
        found = times[0] + np.interp(wanted, steps, (times - times[0]).astype(float)).astype(
            (times[0] - times[0]).dtype
        )
    return found.astype(times.dtype)
