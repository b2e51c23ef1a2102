"""From times to model steps: step = (time - start) / dt, which must be a whole number."""

from typing import Any

import numpy as np

from torchpf.io.table import Table, first
from torchpf.io.time.axis import Axis, make_axis
from torchpf.io.time.durations import Length
from torchpf.io.time.spacing import find_spacing, rounding_tolerance, usual_gap
from torchpf.statespace.data.validation import LAST_STEP

NEAR_ZERO = 10  # in gaps; a record that starts later may not count from the model's time 0
FAR_FROM_ZERO = 1000  # years, day serials and Unix times all lie beyond this


def to_steps(
    table: Table, times: np.ndarray, name: str, dt: Any, start: Any, tolerance: float | None
) -> np.ndarray:
    """The step `(T,)` of each row, in the rows' order."""
    axis = make_axis(times, name, dt, start)
    points = axis.points
    eps = float(np.finfo(times.dtype if times.dtype.kind == "f" else np.float64).eps)
    size = axis.dt or find_spacing(points, tolerance, eps)
    if not axis.dt and axis.start is not None and np.ptp(points) == 0:
        size = abs(points[0] - axis.start) or size
    origin = _default_start(table, axis, size) if axis.start is None else axis.start
    exact = (points - origin) / size
    if axis.start is None and origin != 0 and tolerance is not None:
        offsets = exact - exact.round()
        exact -= np.median(offsets)  # the first time may be off the grid as much as any other
    steps, length = exact.round(), Length(size, axis.unit)
    off = np.abs(exact - steps)

    def fail(rows: np.ndarray, problem: str) -> None:
        if rows.any():
            row = first(rows)
            raise ValueError(f"{table.where(row)}: the time {_shown(times[row])} {problem}")

    fail(steps < 0, f"lies before step 0, which is start={start!r}")
    fail(steps > LAST_STEP, f"lies beyond step {LAST_STEP} with dt={length}. Check dt= and start=")
    between = off > (
        rounding_tolerance(points, size, eps) if tolerance is None else tolerance + 1e-9
    )
    if between.any():
        below = int(np.floor(exact[first(between)]))
        enough = min(0.5, np.ceil(off.max() * 100 + 1e-6) / 100)
        shifted = ", start= with the time of step 0" if between.all() else ""
        fail(
            between,
            f"falls between steps {below} and {below + 1} with dt={length}. Pass a dt= that "
            f"divides every gap{shifted}, or tolerance={enough:g} to take the nearest step",
        )
    if axis.dt is None:
        _check_spacing(table, steps, length)
    return steps.astype(np.int64)


def _default_start(table: Table, axis: Axis, size: float) -> float:
    """Zero for model times; for any others, one step before the first row."""
    earliest = float(axis.points.min())
    before = earliest - size
    if axis.calendar or earliest < -1e-9 * size:
        return before
    if axis.dt is None:
        return 0.0 if earliest <= 1e-9 * size else before
    gap = usual_gap(axis.points)
    if earliest <= NEAR_ZERO * max(gap, size) * (1 + 1e-6) or (
        gap == 0 and earliest < FAR_FROM_ZERO
    ):
        return 0.0
    model_time = earliest < FAR_FROM_ZERO
    zero, shifted = Length(0, "number"), Length(before, axis.unit)
    table.warnings.append(
        f"The times in {table.source} start at {Length(earliest, axis.unit)}, far from zero, and "
        f"the first row was put at step {round(earliest / size) if model_time else 1}. Pass "
        f"start={zero} if they are model times, or start={shifted} to start one step before them"
    )
    return 0.0 if model_time else before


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


def put_in_order(
    table: Table, times: np.ndarray, steps: np.ndarray, values: np.ndarray, repeated: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, steps and values `(T, ...)` oldest first, with one row a step."""
    order = np.argsort(steps, kind="stable")
    starts = np.flatnonzero(np.diff(steps[order], prepend=-1))
    counts = np.diff(starts, append=len(steps))
    if repeated == "error" and (counts > 1).any():
        row, again = order[starts[first(counts > 1)] :][:2]
        raise ValueError(
            f"{table.where(again)}: the time {_shown(times[again])} is repeated: it falls on the "
            f"same step as {table.line(row)}. Pass repeated='first', 'last' or 'mean'; or, if the "
            "time goes on in other columns, list them all in time="
        )
    moves = np.sign(np.diff(steps))
    if (moves > 0).any() and (moves < 0).any():
        row = 1 + first(moves == (-1 if moves.sum() >= 0 else 1))
        table.warnings.append(
            f"{table.where(row)}: the time {_shown(times[row])} is out of order. The rows were "
            "sorted; check that it is not mistyped"
        )
    rows = order[starts + counts - 1 if repeated == "last" else starts]
    if repeated != "mean":
        return times[rows], steps[rows], values[rows]
    seen = np.add.reduceat(~np.isnan(values[order]), starts, dtype=np.float64)
    totals = np.add.reduceat(np.nan_to_num(values[order]), starts)
    return times[rows], steps[rows], totals / np.where(seen > 0, seen, np.nan)


def _shown(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    if isinstance(time, np.timedelta64):
        return str(time.astype("timedelta64[us]").item())
    return f"{time:.12g}" if isinstance(time, np.number) else str(time)
