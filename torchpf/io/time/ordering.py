"""Rows oldest first, with those that fall together merged."""

from typing import NamedTuple

import numpy as np

from torchpf.io.table import Table, first
from torchpf.io.time.times import shown


class Order(NamedTuple):
    """How the R rows of a table become T."""

    ranked: np.ndarray  # (R,) the rows, oldest first
    starts: np.ndarray  # (T,) where in `ranked` each group of repeated rows begins
    rows: np.ndarray  # (T,) the row that stands for each group
    averages: bool

    @staticmethod
    def unchanged(count: int) -> "Order":
        rows = np.arange(count)
        return Order(rows, rows, rows, averages=False)

    def is_used(self) -> np.ndarray:
        return np.isin(np.arange(len(self.ranked)), self.ranked if self.averages else self.rows)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[self.ranked], self.starts, dtype=np.float64)

    def merge(self, values: np.ndarray) -> np.ndarray:
        """`(R, ...)` as `(T, ...)`. A mean leaves out what is missing."""
        if not self.averages:
            return values[self.rows]
        seen = self.sum(~np.isnan(values))
        return self.sum(np.nan_to_num(values)) / np.where(seen > 0, seen, np.nan)


def find_order(table: Table, times: np.ndarray, places: np.ndarray, repeated: str) -> Order:
    """Sort by `places` `(R,)`: steps, or times as numbers. The `times` are for messages."""
    ranked = np.argsort(places, kind="stable")
    starts = np.flatnonzero(np.diff(places[ranked], prepend=-np.inf))
    counts = np.diff(starts, append=len(places))
    if repeated == "error" and (counts > 1).any():
        row, again = ranked[starts[first(counts > 1)] :][:2]
        raise ValueError(
            f"{table.where(again)}: the time {shown(times[again])} is repeated: it falls on the "
            f"same {'step' if places.dtype.kind == 'i' else 'time'} as {table.line(row)}. Pass "
            "repeated='first', 'last' or 'mean'; or, if the time goes on in other columns, list "
            "them all in time="
        )
    moves = np.sign(np.diff(places))
    if (moves > 0).any() and (moves < 0).any():
        row = 1 + first(moves == (-1 if moves.sum() >= 0 else 1))
        table.warnings.append(
            f"{table.where(row)}: the time {shown(times[row])} is out of order. The rows were "
            "sorted; check that it is not mistyped"
        )
    rows = ranked[starts + counts - 1 if repeated == "last" else starts]
    return Order(ranked, starts, rows, averages=repeated == "mean")
