"""The dates or numbers that label a forecast, carried on from those of its record."""

from typing import Any

import numpy as np

from torchpf.results.result import Result
from torchpf.statespace.data.readings import Reading


def later_labels(result: Result, legs: list[Reading]) -> np.ndarray | None:
    """The result's dates or numbers carried on, if they have kept pace with the model's time."""
    on_grid = legs[0].time is None
    if on_grid != (result.at is None):
        return None
    clock = (result.steps if result.at is None else result.at).double().numpy()
    ahead = np.array([leg.step if on_grid else leg.time for leg in legs], float)
    return labels_at(ahead, clock, result.times) if len(clock) >= 3 else None


def labels_at(wanted: np.ndarray, clock: np.ndarray, labels: Any) -> np.ndarray | None:
    """The labels at other readings of the `clock`, if they lie on a line or follow the months."""
    if labels is None or labels.dtype.kind not in "Mif":
        return None
    shares = (np.concatenate([clock, wanted]) - clock[0]) / (clock[-1] - clock[0])
    if labels.dtype.kind != "M":
        return _along_line(labels, shares)
    dates = labels.astype("datetime64[us]")
    if (later := _along_months(dates, shares)) is not None:
        return later
    offsets = _along_line((dates - dates[0]).astype(np.int64), shares)
    return None if offsets is None else dates[0] + offsets.round().astype("timedelta64[us]")


def _along_line(numbers: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
    """The values at the further `shares` of the way from the first number to the last."""
    offsets, count = numbers - numbers[0], len(numbers)
    line = shares * offsets[-1]
    if offsets[-1] == 0 or not np.allclose(line[:count], offsets, 0, 1e-9 * abs(offsets[-1])):
        return None
    return numbers[0] + line[count:]


def _along_months(dates: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
    """The same in calendar months, for dates at one distance from a month's start or end."""
    months = dates.astype("datetime64[M]")
    later = _along_line(months.astype(np.int64), shares)
    if later is None or not np.allclose(later, later.round(), 0, 1e-6):
        return None
    for edge in 0, 1:
        distances = dates - (months + edge)
        if (distances == distances[0]).all() and abs(distances[0]) < np.timedelta64(28, "D"):
            return (later.round().astype(np.int64) + edge).astype("datetime64[M]") + distances[0]
    return None
