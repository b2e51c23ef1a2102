"""Rows without values, at the times that a record skips."""

import math
from typing import Any

import numpy as np
import torch

from torchpf.results.later_times import labels_at
from torchpf.support.memory import check_fits


def add_empty_rows(record: dict[str, Any], present: np.ndarray) -> None:
    """Spread the record's values and sd `(T, ...)` over the rows that are `present`."""
    for name in record.keys() & {"values", "sd"}:
        rows = record[name]
        record[name] = np.full((len(present), *rows.shape[1:]), np.nan)
        record[name][present] = rows


def add_skipped_rows(record: dict[str, Any]) -> None:
    """Put the record at the widest even spacing on which all of its steps fall."""
    if "steps" not in record:
        raise ValueError("empty_rows does not go with exact_times, which have no even spacing")
    steps, times = record["steps"], record["times"]
    spacing = int(np.gcd.reduce(np.diff(steps))) or 1
    if (count := int(steps[-1] - steps[0]) // spacing + 1) == len(steps):
        return
    numbers = 4 * count * (1 + math.prod(record["values"].shape[1:]))
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    check_fits(f"a record of {count:,} rows", numbers, like, "Leave out empty_rows.")
    record["steps"] = even = steps[0] + spacing * np.arange(count)
    add_empty_rows(record, present := np.isin(even, steps))
    record["times"] = _times_at(even, steps, times)
    record["times"][present] = times


def _times_at(wanted: np.ndarray, steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    if times.dtype.kind not in "iufMm":  # as the dates of a model's own calendar are
        return np.full(len(wanted), "", times.dtype)
    if (found := labels_at(wanted, steps, times)) is None:  # they lie only near their steps
        found = times[0] + np.interp(wanted, steps, (times - times[0]).astype(float)).astype(
            (times[0] - times[0]).dtype
        )
    return found.astype(times.dtype)
