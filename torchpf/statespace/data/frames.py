"""The dates and names that a pandas table brings along. pandas itself is never imported here."""

from typing import Any, NamedTuple

import numpy as np

from torchpf.support.errors import warn_caller


class Labelled(NamedTuple):
    numbers: Any
    times: np.ndarray | None = None
    names: tuple[str, ...] | None = None


def without_labels(table: Any) -> Labelled:
    """A `DataFrame` or `Series` as its numbers and labels. Anything else has no labels."""
    kinds = {kind.__name__ for kind in type(table).__mro__ if kind.__module__.startswith("pandas")}
    if "Series" in kinds:
        return Labelled(table, _times(table.index), None if table.name is None else (table.name,))
    if "DataFrame" not in kinds:
        return Labelled(table)
    dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    if len(dated) == 1 and _is_default(table.index):
        table = table.set_index(dated[0])
    names = None if _is_default(table.columns) else tuple(map(str, table.columns))
    return Labelled(table, _times(table.index), names)


def _is_default(axis: Any) -> bool:
    """Whether it merely counts the rows or columns, as pandas does when given no labels."""
    return axis.name is None and type(axis).__name__ == "RangeIndex" and axis.start == 0


def _times(index: Any) -> np.ndarray | None:
    if _is_default(index) or index.nlevels > 1:
        return None
    if type(index).__name__ == "PeriodIndex":
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)  # UTC
    return index.to_numpy()


def are_dates(times: np.ndarray | None) -> bool:
    return times is not None and times.dtype.kind == "M"


def aligned(name: str, table: Any, rows: np.ndarray, times: np.ndarray | None) -> Labelled:
    """The table, after checking that any dates in these `rows` are the `times` of the values."""
    found = without_labels(table)
    if found.times is None or times is None or not (are_dates(found.times) and are_dates(times)):
        return found
    held = (rows >= 0) & (rows < len(found.times))
    rows, expected = rows[held], times[held]
    if (differs := found.times[rows] != expected).any():
        row, date = rows[differs][0], expected[differs][0]
        raise ValueError(
            f"row {row} of {name} is dated {found.times[row]}, but belongs to the values of "
            f"{date}. Rows count from step 0; read_observations matches tables by their dates"
        )
    return found


def warn_of_uneven_dates(times: np.ndarray) -> None:
    """For rows that are taken as equally many steps apart. Months and years count as even."""
    gaps = np.diff(times) / np.timedelta64(1, "s")
    # A date that repeats or goes back comes first, since it also distorts the gaps around it.
    uneven = gaps >= 1.5 * gaps.min(initial=np.inf) if (gaps > 0).all() else ~(gaps > 0)
    if uneven.any():
        row = int(uneven.argmax()) + 1
        warn_caller(
            f"the rows are taken as evenly spaced, but row {row} ({times[row]}) does not follow "
            "its predecessor as the others do. read_observations(table) finds each row's step "
            "from its date; or pass steps=",
            UserWarning,
        )
