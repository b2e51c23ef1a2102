"""Choosing the rows of a table that lie between two times."""

from typing import Any

import numpy as np

from torchpf.io.table import Table
from torchpf.io.time.axis import Axis, make_axis


def axis_from(times: np.ndarray, name: str, limit: Any) -> Axis:
    """The `times` `(T,)` of the column `name` as numbers, with `limit` as their `start`."""
    # A length of its own keeps a monthly record from being counted in whole months.
    return make_axis(times, name, "1s" if times.dtype.kind in "MmO" else 1, limit)


def rows_between(table: Table, times: np.ndarray, name: str, since: Any, until: Any) -> np.ndarray:
    """A mask of the `times` `(T,)` of the column `name`. Both ends count, unless None."""
    kept = np.ones(len(times), bool)
    for setting, limit, sign in ("since", since, 1), ("until", until, -1):
        if limit is not None:
            try:
                axis = axis_from(times, name, limit)
            except ValueError as error:
                raise ValueError(str(error).replace("start", setting, 1)) from None
            assert axis.start is not None
            slack = 1e-12 * np.abs(axis.points).max()
            kept &= sign * (axis.points - axis.start) >= -slack
    if not kept.any():
        raise ValueError(
            f"{table.source} has no row from since={since!r} to until={until!r}. Its times run "
            f"from {times.min()} to {times.max()}"
        )
    return kept
