"""One scale for the times of two tables: numbers as they are, and all others in seconds.

Dates count from a `zero`, the time in the first row of the observations.
"""

import datetime
from typing import Any

import numpy as np

from torchpf.io.time.axis import Axis
from torchpf.support.durations import DAY


def kind_of(times: np.ndarray) -> str:
    """Times can be compared only if this is the same for both."""
    if times.dtype.kind == "O":
        return f"dates of the calendar {getattr(times[0], 'calendar', 'standard')!r}"
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind, "plain numbers")


def to_elapsed(points: np.ndarray, times: np.ndarray, axis: Axis, zero: Any) -> np.ndarray:
    """Any `points` of the `axis` that was made from `times`."""
    if times.dtype.kind not in "MO":
        return points
    if axis.unit != "month":
        return points + _seconds(times[:1], zero)[0]
    own = axis.points - axis.points[0]
    points = points - axis.points[0]
    both = np.concatenate([points, own])
    months = np.arange(np.floor(both.min()), np.ceil(both.max()) + 2).astype(np.int64)
    firsts, stamps = _seconds(_month_starts(times[0], months), zero), _seconds(times, zero)
    months, firsts, nexts = months[:-1], firsts[:-1], firsts[1:]
    # A month without a row is dated like the first row: on its day, or on the month's last.
    whole = own % 1 == 0
    dated, stamps = (own[whole] - months[0]).astype(np.int64), stamps[whole]
    offset = stamps[0] - firsts[dated[0]]
    dates = nexts - DAY + offset % DAY
    if (stamps < nexts[dated] - DAY).any():
        dates = np.minimum(dates, firsts + offset)
    dates[dated] = stamps
    return np.interp(points, months, dates)


def from_elapsed(elapsed: np.ndarray, zero: Any) -> np.ndarray:
    """The times, of the same kind as `zero`."""
    if isinstance(zero, np.datetime64 | np.timedelta64):
        lengths = np.round(elapsed * 1e6).astype("timedelta64[us]")
        return zero.astype("datetime64[us]") + lengths if zero.dtype.kind == "M" else lengths
    if isinstance(zero, np.number):
        return elapsed
    return np.array([zero + datetime.timedelta(seconds=each) for each in elapsed.tolist()], object)


def _seconds(dates: np.ndarray, zero: Any) -> np.ndarray:
    if dates.dtype.kind == "O":
        return np.array([(date - zero).total_seconds() for date in dates])
    return (dates.astype("datetime64[us]") - zero.astype("datetime64[us]")) / np.timedelta64(1, "s")


def _month_starts(date: Any, later: np.ndarray) -> np.ndarray:
    """The first instant of the months that are `later` than that of `date` by so many."""
    if isinstance(date, np.datetime64):
        return date.astype("datetime64[M]") + later
    midnight = date.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    counts = (12 * date.year + date.month - 1 + later).tolist()
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in counts], object)
