"""From times to model steps: step = (time - start) / dt, which must be a whole number."""

from typing import Any

import numpy as np

from torchpf.io.table import Table, first
from torchpf.io.time.axis import Axis, make_axis
from torchpf.io.time.spacing import find_spacing, precision, rounding_tolerance, usual_gap
from torchpf.io.time.times import shown
from torchpf.statespace.data.validation import LAST_STEP
from torchpf.support.durations import Length

NEAR_ZERO = 10  # in gaps; a record that starts later may not count from the model's time 0
FAR_FROM_ZERO = 1000  # years, day serials and Unix times all lie beyond this
LONG_GAP = 300  # in usual gaps; less than a mistyped year makes in a daily record
LONGEST_GAP = 10**6  # in steps that were inferred; a run across more would seem to hang


def to_steps(
    table: Table, times: np.ndarray, name: str, dt: Any, start: Any, tolerance: float | None
) -> tuple[np.ndarray, Axis]:
    """The step `(T,)` of each row, in the rows' order, and the axis with its `dt` and `start`."""
    axis = make_axis(times, name, dt, start)
    points = axis.points
    eps = precision(times)
    size = axis.dt or find_spacing(points, tolerance, eps)
    if not axis.dt and axis.start is not None and np.ptp(points) == 0:
        size = abs(points[0] - axis.start) or size
    origin = default_start(table, axis, size) if axis.start is None else axis.start
    exact = (points - origin) / size
    if axis.start is None and origin != 0 and tolerance is not None:
        # The first time may be off the grid as much as any other.
        offset = float(np.median(exact - exact.round()))
        exact, origin = exact - offset, origin + offset * size
    steps, length = exact.round(), Length(size, axis.unit)
    off = np.abs(exact - steps)

    def fail(rows: np.ndarray, problem: str) -> None:
        if rows.any():
            row = first(rows)
            raise ValueError(f"{table.where(row)}: the time {shown(times[row])} {problem}")

    check_stray_time(table, times, exact, LONG_GAP, np.inf if axis.dt else LONGEST_GAP)
    fail(steps < 0, f"lies before step 0, which is start={start!r}. To leave rows out, pass since=")
    fail(steps > LAST_STEP, f"lies beyond step {LAST_STEP} with dt={length}. Check dt= and start=")
    between = off > (
        rounding_tolerance(points, size, eps) if tolerance is None else tolerance + 1e-9
    )
    if between.any():
        below = int(np.floor(exact[first(between)]))
        enough = min(0.5, np.ceil(off.max() * 100 + 1e-6) / 100)
        shifted = ", start= with the time of step 0" if between.all() else ""
        digits = times.dtype.kind in "iuf" and points.min() >= 10_000
        fail(
            between,
            f"falls between steps {below} and {below + 1} with dt={length}. Pass a dt= that "
            f"divides every gap{shifted}, tolerance={enough:g} to take the nearest step, or "
            "exact_times=True to keep the times as they are"
            + (". If they spell dates, pass time_format=" if digits else ""),
        )
    if axis.dt is None:
        _check_spacing(table, steps, length)
    return steps.astype(np.int64), axis._replace(dt=size, start=origin)


def default_start(table: Table, axis: Axis, size: float) -> float:
    """Zero for model times; for any others, one step before the first row.

    Exact times have steps of `size` 0 and no usual gap, so their longest sets the scale.
    """
    earliest = float(axis.points.min())
    before = earliest - size
    if axis.calendar or earliest < -1e-9 * size:
        return before
    if axis.dt is None:
        return 0.0 if earliest <= 1e-9 * size else before
    gap = usual_gap(axis.points) if size else np.diff(np.sort(axis.points)).max(initial=0)
    if earliest <= NEAR_ZERO * max(gap, size) * (1 + 1e-6) or (
        gap == 0 and earliest < FAR_FROM_ZERO
    ):
        return 0.0
    model_time = earliest < FAR_FROM_ZERO
    zero, shifted = Length(0, "number"), Length(before, axis.unit)
    if size:
        place, other = f"step {round(earliest / size) if model_time else 1}", "one step before them"
    else:
        place, other = "that model time" if model_time else "model time 0", "at the first"
    table.warnings.append(
        f"The times in {table.source} start at {Length(earliest, axis.unit)}, far from zero, and "
        f"the first row was put at {place}. Pass start={zero} if they are model times, or "
        f"start={shifted} to start {other}"
    )
    return 0.0 if model_time else before


def check_stray_time(
    table: Table, times: np.ndarray, places: np.ndarray, long: float, longest: float = np.inf
) -> None:
    """Warn of a gap of over `long` usual ones that cuts off a few rows or dwarfs the record.

    A few rows that lie more than `longest` from the rest, in the unit of `places`, are refused.
    """
    ordered, rows = np.unique(places, return_index=True)
    gaps = np.diff(ordered)
    if len(gaps) < 2 or gaps.max() <= long * usual_gap(ordered):
        return
    cut = int(gaps.argmax())
    before, after = cut + 1, len(gaps) - cut
    few = min(before, after) <= 3
    if few or gaps[cut] > 0.9 * gaps.sum():
        stray, near = rows[[cut, cut + 1] if before < after else [cut + 1, cut]]
        problem = (
            f"{table.where(stray)}: the time {shown(times[stray])} lies far from the others, "
            f"{gaps[cut] / usual_gap(ordered):,.0f} usual gaps from {shown(times[near])}"
        )
        if few and gaps[cut] > longest:
            raise ValueError(f"{problem}. Correct it, or pass dt= if it is right")
        table.warnings.append(f"{problem}. Check that it is not mistyped")


def _check_spacing(table: Table, steps: np.ndarray, length: Length) -> None:
    """Warn if few gaps are one step long: a single stray time can halve the inferred step."""
    ordered, rows = np.unique(steps, return_index=True)
    gaps = np.diff(ordered)
    if len(gaps) and np.mean(gaps == 1) < 0.2:
        row = int(rows[1 + gaps.argmin()])
        table.warnings.append(
            f"The times in {table.source} are uneven, so one step was taken as {length}, though "
            f"rows are usually {usual_gap(ordered):.0f} steps apart (the shortest gap ends at "
            f"{table.line(row)}). Pass dt= to say what one step is"
        )
