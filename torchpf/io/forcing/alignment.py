"""A second table's inputs on the steps of the observations, or between their exact times."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpf.io.forcing.curves import interval_means, piece_edges
from torchpf.io.forcing.gaps import mark_gaps
from torchpf.io.forcing.second_table import InputTable
from torchpf.io.table import bare_name
from torchpf.io.time.elapsed import from_elapsed, kind_of, to_elapsed
from torchpf.io.time.spacing import TOLERANCE, precision, rounding_tolerance
from torchpf.io.time.timeline import Timeline
from torchpf.io.time.times import shown
from torchpf.support.durations import DAY


class Aligned(NamedTuple):
    """The inputs, and with exact times a row for each time at which they change."""

    inputs: np.ndarray  # (N, *batch, u)
    at: np.ndarray | None = None  # (N,) model times
    times: np.ndarray | None = None  # (N,)
    observed: np.ndarray | None = None  # (N,) which of the rows are those of the observations


def align_inputs(table: InputTable, timeline: Timeline, between: str) -> Aligned:
    times, axis = timeline.times, timeline.axis
    assert times is not None and axis is not None and axis.dt and axis.start is not None
    zero, start, size = times[0], axis.start, axis.dt
    _check_comparable(table, times, on_steps=(start, size) == (0, 1))
    eps = max(precision(times), precision(table.times))
    inputs = table.inputs
    if axis.unit == "number" and not timeline.exact:
        inputs = replace(inputs, points=_on_steps(inputs.points, start, size, eps))
    # A total over a longer interval cannot be told from one that follows a missing row.
    inputs, reach = mark_gaps(inputs, strict=between == "lead")
    edges = to_elapsed(piece_edges(inputs.points, between, reach), table.times, table.axis, zero)

    if timeline.exact:
        bounds, needed = np.append(start, axis.points[timeline.order.rows]), len(timeline.places)
        bounds[1:][timeline.places == 0] = start
    else:
        needed = max(1, int(timeline.places[-1]))
        origin = to_elapsed(np.array([start]), times, axis, zero)[0]
        shortest = size * 28 * DAY if axis.unit == "month" else size
        count = max(needed, int((edges[-1] - origin) / shortest) + 1)
        inputs.check_size(count, "Check dt= and start=, or cut the table short")
        bounds = to_elapsed(start + size * np.arange(count + 1), times, axis, zero)
    edges = _snapped(edges, bounds, eps)
    if edges[0] > bounds[0] or edges[-1] < bounds[needed]:
        ends = np.array([bounds[0], bounds[needed], edges[0], edges[-1]])
        begin, end, low, high = map(shown, from_elapsed(ends, zero))
        remedy = "a later start=" if edges[0] > bounds[0] else "fewer observations"
        raise ValueError(
            f"The record needs inputs from {begin} to {end}, but with between={between!r} "
            f"{inputs.table.source} covers {low} to {high}. Add rows to it, or pass {remedy}"
        )
    if not timeline.exact:
        bounds = bounds[bounds <= edges[-1]]
        return Aligned(interval_means(inputs, between, edges, bounds, needed))

    changes = np.setdiff1d(edges[(edges > bounds[0]) & (edges < bounds[-1])], bounds)
    before = np.searchsorted(bounds[1:], changes)
    bounds = np.insert(bounds, before + 1, changes)
    labels = np.concatenate([times[timeline.order.rows], from_elapsed(changes, zero)])
    source = np.insert(np.arange(needed), before, needed + np.arange(len(changes)))
    means = interval_means(inputs, between, edges, bounds, len(source))
    return Aligned(means, (bounds[1:] - start) / size, labels[source], source < needed)


def _check_comparable(table: InputTable, times: np.ndarray, on_steps: bool) -> None:
    where = f"{table.time_name!r} in {table.inputs.table.source}"
    if kind_of(table.times) != kind_of(times):
        raise ValueError(
            f"{where} holds {kind_of(table.times)}, but the times of the observations are "
            f"{kind_of(times)}. Give both the same kind; if numbers spell dates, pass time_format"
        )
    if bare_name(table.time_name) in ("step", "steps") and not on_steps:
        raise ValueError(
            f"{where} seems to count steps, but the times of the observations do not. Give it "
            "times in their unit, under another name"
        )


def _on_steps(points: np.ndarray, start: float, size: float, eps: float) -> np.ndarray:
    """Times that all stand for steps, as 1958.208 does for a month, without their rounding."""
    exact = (points - start) / size
    steps = exact.round()
    close = (np.abs(exact - steps) <= rounding_tolerance(points, size, eps)).all()
    return start + size * steps if close and np.diff(steps).all() else points


def _snapped(edges: np.ndarray, bounds: np.ndarray, eps: float) -> np.ndarray:
    """Move edges onto bounds that only rounding keeps them from, so that no sliver is left."""
    intervals = np.concatenate([np.diff(edges), np.diff(bounds)])
    shortest = intervals[intervals > 0].min() if intervals.any() else 0.0
    slack = min(TOLERANCE * shortest + 4 * eps * np.abs(bounds).max(), 0.25 * shortest)
    nearest = bounds[np.searchsorted((bounds[:-1] + bounds[1:]) / 2, edges)]
    return np.where(np.abs(edges - nearest) <= slack, nearest, edges)
