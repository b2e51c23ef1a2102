"""Dates that are spread over several columns: year, month, day and so on."""

import re
from collections.abc import Sequence

import numpy as np

from torchpf.io.table import Table, bare_name
from torchpf.io.time.dates import as_duration, full_years
from torchpf.io.time.digits import clock_digits
from torchpf.support.durations import SECONDS

# "mm" and "mn" mean the month, or the minute once the month or the hour has been found.
PART_NAMES = {
    "year": r"y|yy|yyyy|yr|years?",
    "month": r"mm|mn|mo|mon|mth|months?",
    "day": r"d|dd|dy|da|days?",
    "hour": r"h|hh|hr|hours?|hhmm(ss)?|hrmn",
    "minute": r"mm|mn|mi|min|minutes?",
    "second": r"s|ss|sec|seconds?",
    "day of the year": r"doy|jday|yday|julianday|dayofyear",
    "quarter": r"q|qtr|quarter",
    "week": r"wk|week",
}
IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "day of the year": (1, 366)}
RANGES |= {
    "quarter": (1, 4),
    "week": (1, 53),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
CLOCK_PARTS = IN_ORDER[3:]


def join_parts(table: Table, positions: Sequence[int], columns: Sequence[np.ndarray]) -> np.ndarray:
    """Columns of numbers, dates and times of day as one of datetime64 or timedelta64."""
    dates = [column for column in columns if column.dtype.kind == "M"]
    clock = sum((c for c in columns if c.dtype.kind == "m"), np.timedelta64(0, "us"))
    numeric = {p: c for p, c in zip(positions, columns, strict=True) if c.dtype.kind not in "Mm"}
    if len(dates) > 1:
        raise ValueError(f"time names {len(dates)} columns of dates in {table.source}; give one")
    parts = _assign(table, numeric, taken=IN_ORDER[:3] if dates else ())
    if "month" not in parts and "day" in parts:
        if "year" not in parts:  # days and hours since some start
            clock = clock + as_duration(SECONDS["day"] * parts.pop("day"))
        else:
            parts["day of the year"] = parts.pop("day")
    for part, column in parts.items():
        low, high = RANGES[part]
        broken = (column < low) | (column > high) | ((column % 1 != 0) & (part not in CLOCK_PARTS))
        order = f"{', '.join(parts)}; for another spelling, pass time_format="
        table.check(broken, column, f"is no {part}. The columns in time= were taken as {order}")
        if part in CLOCK_PARTS:
            clock = clock + as_duration(SECONDS[part] * column)
    if "year" in parts:
        return _days(table, parts) + clock
    if set(parts) - set(CLOCK_PARTS):
        raise ValueError(f"time needs a column with the year of the dates in {table.source}")
    return dates[0] + clock if dates else np.asarray(clock)


def is_part_name(name: str) -> bool:
    """Whether a name is that of a part of a date. A single letter could be anything."""
    name = bare_name(name)
    return len(name) > 1 and any(re.fullmatch(names, name) for names in PART_NAMES.values())


def _assign(
    table: Table, columns: dict[int, np.ndarray], taken: Sequence[str]
) -> dict[str, np.ndarray]:
    """Which part each column is: by its name, or else the next in the order of size."""
    parts: dict[str, np.ndarray] = {}
    last = len(taken) - 1
    for position, column in columns.items():
        name = bare_name(table.names[position])
        free = [part for part in PART_NAMES if part not in parts and part not in taken]
        named = [part for part in free if re.fullmatch(PART_NAMES[part], name)]
        if "hour" in parts:
            named.reverse()
        choices = named or [part for part in IN_ORDER[last + 1 :] if part in free]
        if not choices:
            raise ValueError(f"time has a column too many: {table.name(position)!r}")
        parts[choices[0]] = column
        last = IN_ORDER.index(choices[0]) if choices[0] in IN_ORDER else 2
        if choices[0] == "hour" and "minute" not in parts:
            digits = clock_digits(table, position)
            if digits == 6 or column.max() >= 10_000:
                column, parts["second"] = np.divmod(column, 100)
            if digits or column.max() >= 100:
                parts["hour"], parts["minute"] = np.divmod(column, 100)
    return parts


def _days(table: Table, parts: dict[str, np.ndarray]) -> np.ndarray:
    whole = {part: column.astype(np.int64) for part, column in parts.items()}
    years = whole["year"] if whole["year"].max() > 99 else full_years(table, whole["year"])
    month = whole.get("month", 3 * whole.get("quarter", np.int64(1)) - 2)
    months = (12 * (years - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]")
    if "week" in whole:  # ISO weeks: the first holds 4 January
        return np.busday_offset(days + 3, 0, "backward", weekmask="Mon") + 7 * (whole["week"] - 1)
    for part, unit, span in (("day", "M", "month"), ("day of the year", "Y", "year")):
        if part in whole:
            days = days + (whole[part] - 1)
            beyond = days.astype(f"datetime64[{unit}]") != months.astype(f"datetime64[{unit}]")
            table.check(beyond, whole[part], f"is not a day of that {span}")
            break
    return days
