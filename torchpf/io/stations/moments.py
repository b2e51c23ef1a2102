"""The observation times of a table in which many rows share each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchpf.io.table import Table
from torchpf.io.time.stretches import axis_from
from torchpf.io.time.timeline import Timeline, Timing, make_timeline
from torchpf.io.time.times import as_labels, read_times, shown


class Moments(NamedTuple):
    of_row: np.ndarray  # (R,): the observation that each row belongs to
    row_times: np.ndarray | None  # (R,)
    settings: dict[str, Any]  # of `Observations`: the T steps or model times, and their labels


def moments_of(
    table: Table, clock: list[int], time_format: str | None, timing: Timing, window: Any
) -> Moments:
    """It sorts the table by time, and drops the rows outside a `window`."""
    if window is not None:
        if isinstance(window, str) or not isinstance(window, Sequence) or len(window) != 2:
            raise ValueError(f"window must be a pair of times, (after, until), got {window!r}")
        if timing != Timing(None, None, None, False, None):
            raise ValueError("window makes one observation, so it takes no dt, start or the like")
    if not clock:
        if window is None or any(end is not None for end in window):
            raise ValueError(
                f"no column of {table.source} is clearly the time. Pass time=, or "
                "window=(None, None) to take all its rows as one observation"
            )
        return Moments(np.zeros(len(table), np.int64), None, {"steps": [0]})
    times, name = read_times(table, clock, time_format), table.name(clock[0])
    order = np.argsort(times, kind="stable")
    if window is not None:
        order = order[_within(table, times[order], name, window)]
    table.keep(order)
    times = times[order]
    if window is not None:
        return Moments(np.zeros(len(table), np.int64), as_labels(times), {"steps": [0]})
    timeline = make_timeline(table, times, name, timing, "first")
    of_row = np.searchsorted(timeline.order.starts, np.arange(len(table)), side="right") - 1
    labels = _step_times(timeline) if timing.tolerance else times[timeline.order.rows]
    settings = {"at" if timing.exact else "steps": timeline.places, "times": as_labels(labels)}
    return Moments(of_row, as_labels(times), settings)


def _within(table: Table, times: np.ndarray, name: str, window: Sequence[Any]) -> np.ndarray:
    kept = np.ones(len(times), bool)
    for end, is_inside in zip(window, (np.greater, np.less_equal), strict=True):
        if end is not None:
            axis = axis_from(times, name, end)
            kept &= is_inside(axis.points, axis.start or 0)
    span = f"run from {shown(times[0])} to {shown(times[-1])}"
    if not kept.any():
        raise ValueError(f"no row lies in window={list(window)}: those of {table.source} {span}")
    if all(end is None for end in window) and times[0] != times[-1]:
        table.warnings.append(
            f"The rows of {table.source} {span}, and were all taken as one observation. Pass "
            "window= with the times after which and until which they count"
        )
    return kept


def _step_times(timeline: Timeline) -> np.ndarray:
    """The times of the steps themselves, and not those of the rows that fall near them."""
    axis, times, rows = timeline.axis, timeline.times, timeline.order.rows
    assert axis is not None and times is not None and axis.start is not None and axis.dt
    exact = axis.start + axis.dt * timeline.places
    if axis.unit == "number":
        return exact
    if axis.unit == "second" and times.dtype.kind in "Mm":
        return times[rows] + np.round(1e3 * (exact - axis.points[rows])).astype("timedelta64[ms]")
    return times[rows]
