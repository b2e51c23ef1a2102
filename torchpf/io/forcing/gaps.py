"""The rows of inputs: which are missing, how they are filled, and the error if they are not."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchpf.io.selection import as_keys
from torchpf.io.sources.limits import MOST_CELLS
from torchpf.io.table import Table
from torchpf.io.time.spacing import usual_gap
from torchpf.support.checks import check_number

RULES = ("hold", "lead", "interpolate")
GAP = 1.5  # in spacings; months and jittered clocks stay below it, and one missing row lies above
Fill = str | float | None


@dataclass(frozen=True)
class InputRows:
    """Inputs oldest first. A row that the table lacks is all NaN, and points to the next it has."""

    table: Table
    positions: Sequence[int]  # of the u columns in the table
    fills: Sequence[Fill]  # (u,)
    points: np.ndarray  # (R,) increasing
    values: np.ndarray  # (R, *batch, u)
    rows: np.ndarray  # (R,) in the table

    def with_absent(self, points: np.ndarray) -> "InputRows":
        """With rows of NaN at these `points`, which lie before the last."""
        before = np.searchsorted(self.points, points)
        return replace(
            self,
            points=np.insert(self.points, before, points),
            values=np.insert(self.values, before, np.nan, axis=0),
            rows=np.insert(self.rows, before, self.rows[before]),
        )

    def check_size(self, count: float, remedy: str) -> None:
        if count * self.values[0].size > MOST_CELLS:
            raise ValueError(
                f"The inputs of {self.table.source} would take {count:.3g} rows, more than the "
                f"limit of {MOST_CELLS:,} cells. {remedy}"
            )

    def filled(self) -> np.ndarray:
        columns = [_fill(self.points, self.values[..., i], how) for i, how in enumerate(self.fills)]
        return np.stack(columns, -1)

    def missing(self, index: int, column: int) -> ValueError:
        """The error for an input that is needed, and is missing even after the fill."""
        row, how = int(self.rows[index]), self.fills[column]
        problem = f"the input {self.table.name(self.positions[column])!r} is missing"
        if index + 1 < len(self.rows) and self.rows[index + 1] == row:
            earlier = self.rows[:index][self.rows[:index] != row]
            since = self.table.line(earlier[-1]) if len(earlier) else "the start"
            problem = f"there are no rows between {since} and this one, so {problem} there"
            problem += "" if len(earlier) else " (is start= right?)"
        remedy = ". The model cannot run without it: pass fill='hold', 'lead', 'interpolate' or a "
        remedy += "number, or a dict of those by column"
        if how is not None:
            side = {"hold": "before it", "lead": "after it"}.get(str(how), "on one side")
            remedy = f", and fill={how!r} finds no value {side}. Supply one, or fill with a number"
            remedy += ". since= and until= leave out the ends of a record"
        return ValueError(f"{self.table.where(row)}: {problem}{remedy}")


def fills_by_column(table: Table, positions: Sequence[int], fill: Any) -> list[Fill]:
    if not isinstance(fill, Mapping):
        return [_as_fill(fill)] * len(positions)
    fills = {}
    for key, how in fill.items():
        for position in table.find(as_keys("a key of fill", [key])[0], "fill"):
            if position not in positions:
                raise ValueError(f"fill names {table.name(position)!r}, which is not an input")
            fills[position] = _as_fill(how)
    return [fills.get(position) for position in positions]


def _as_fill(how: Any) -> Fill:
    if how is None or (isinstance(how, str) and how in RULES):
        return how
    if isinstance(how, bool) or not isinstance(how, numbers.Real):
        raise ValueError(
            "fill must be 'hold', 'lead', 'interpolate', a number, or a dict of those by column, "
            f"got {how!r}"
        )
    check_number("fill", how)
    return float(how)


def mark_gaps(inputs: InputRows, strict: bool) -> tuple[InputRows, float]:
    """Insert the rows that the table lacks. Also return how long one row lasts, or 0 if unknown.

    If `strict`, the spacing is the shortest interval. Otherwise it is the one that most intervals
    have, and a table without such a spacing is a list of events, which lacks nothing.
    """
    intervals = np.diff(inputs.points)
    if len(intervals) == 0:
        return inputs, 0.0
    spacing = intervals.min() if strict else usual_gap(inputs.points)
    if not strict and np.mean(np.abs(intervals / spacing - 1) <= 0.1) <= 0.5:
        return inputs, 0.0
    ratios = intervals / spacing + 1e-6
    gaps = np.flatnonzero(ratios >= GAP)
    shortest = inputs.table.line(int(inputs.rows[1 + intervals.argmin()]))
    inputs.check_size(ratios.sum(), f"Check the time in {shortest}, which ends the shortest gap")
    lacking = [
        np.linspace(inputs.points[gap], inputs.points[gap + 1], round(ratios[gap]) + 1)[1:-1]
        for gap in gaps
    ]
    marked = inputs.with_absent(np.concatenate(lacking)) if lacking else inputs
    return marked, float(intervals[ratios < GAP].max())


def _fill(points: np.ndarray, column: np.ndarray, how: Fill) -> np.ndarray:
    """One column `(R, *batch)`. What has no neighbour to be filled from stays NaN."""
    missing = np.isnan(column)
    if how is None or not missing.any():
        return column
    if not isinstance(how, str):
        return np.where(missing, how, column)
    index = np.arange(len(column)).reshape(-1, *[1] * (column.ndim - 1))
    earlier = np.maximum.accumulate(np.where(missing, 0, index))
    later = np.minimum.accumulate(np.where(missing, len(column) - 1, index)[::-1])[::-1]
    before, after = np.take_along_axis(column, earlier, 0), np.take_along_axis(column, later, 0)
    if how != "interpolate":
        return before if how == "hold" else after
    span = points[later] - points[earlier]
    return before + (after - before) * (points[index] - points[earlier]) / np.where(span, span, 1)
