"""The time of each row: a number, a duration or a date."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpf.io.cells import DATE, MONTHS, TEXT, decimal_mark, is_number, is_text, parse_numbers
from torchpf.io.table import Table, bare_name, first
from torchpf.io.time.date_parts import join_parts
from torchpf.io.time.dates import ZONE, dates_in_digits, parse_dates
from torchpf.io.time.digits import check_plain_numbers, with_leading_zeros
from torchpf.io.time.zones import check_unused_zones, holds_zones, to_utc

YEAR_NAME = re.compile(r"(decimal|water)?(years?|yr|yy|yyyy)|jahr|ann[ée]e|a[ñn]o|anno")
TIME_NAME = re.compile(
    rf"{YEAR_NAME.pattern}|times?|dates?|datetime|timestamp|datum|steps?|days?|months?|hours?|doy"
    r"|(yy)?yymm(dd)?(hh)?(mm)?|(ddmm|mmdd)(yy)?yy"
)


def is_time_name(name: str) -> bool:
    return name == "t" or bool(TIME_NAME.fullmatch(bare_name(name)))


def holds_dates(column: np.ndarray) -> bool:
    if not is_text(column):
        return column.dtype.kind in "MmO"
    cells = [cell for cell in column[:5].tolist() if cell]
    return bool(cells) and all(DATE.fullmatch(cell) for cell in cells)


def is_blank(column: np.ndarray) -> np.ndarray:
    """The rows of a column in which nothing stands."""
    if is_text(column):
        return column == ""
    if column.dtype.kind in "fMm":
        return np.isnan(column).reshape(len(column), -1).all(1)
    return np.zeros(len(column), bool)


def read_times(
    table: Table, positions: Sequence[int], time_format: str | None = None
) -> np.ndarray:
    """The times `(T,)` as numbers, datetime64, timedelta64, or cftime dates."""
    for position in positions:
        if table.columns[position].ndim > 1:
            raise ValueError(f"time must be the same for the whole batch in {table.source}")
        _check_present(table, position, is_blank(table.columns[position]))
    zone = next((position for position in positions[1:] if holds_zones(table, position)), None)
    if zone is not None:
        local = _local_times(table, [p for p in positions if p != zone], time_format)
        cells = table.columns[positions[0]]
        converted = is_text(cells) and ZONE.search(cells[0])
        return local if converted else to_utc(table, local, zone)
    times = _local_times(table, positions, time_format)
    check_unused_zones(table, times, list(positions))
    return times


def _local_times(table: Table, positions: Sequence[int], time_format: str | None) -> np.ndarray:
    if time_format and all(table.columns[p].dtype.kind in "Tiuf" for p in positions):
        texts, forms = [_as_text(table.columns[p]) for p in positions], time_format.split()
        if len(forms) == len(texts):
            texts = list(map(with_leading_zeros, texts, forms))
        joined = texts[0]
        for text in texts[1:]:
            joined = joined + " " + text
        return parse_dates(table, joined, time_format)
    columns = [_read_column(table, p, alone=len(positions) == 1) for p in positions]
    return columns[0] if len(columns) == 1 else join_parts(table, positions, columns)


def _read_column(table: Table, position: int, alone: bool) -> np.ndarray:
    column = table.columns[position]
    if is_text(column):
        if not alone and column[0][:3].lower() in MONTHS and column[0].isalpha():
            numbers = {month: number for number, month in enumerate(MONTHS, 1)}
            months = np.array([numbers.get(cell[:3].lower(), 0) for cell in column.tolist()])
            table.check(months == 0, column, "is not the name of a month")
            return months
        if not any(map(is_number, column[:5].tolist())) or holds_dates(column[:1]):
            return parse_dates(table, column, None)
        parsed = parse_numbers(column, decimal_mark(table, position))
        if isinstance(parsed, int):
            problem = "is not a time like the others. Correct the line or put # before it"
            table.check(np.arange(len(column)) == parsed, column, problem)
        column = np.asarray(parsed)
    if column.dtype.kind in "MmO":
        return column
    if column.dtype.kind not in "iuf":
        raise ValueError(f"time must be numbers or dates, got {column.dtype} in {table.source}")
    _check_present(table, position, ~np.isfinite(column))
    dates = dates_in_digits(column.astype(float))
    if dates is None and alone:
        check_plain_numbers(table, position, column)
    return column if dates is None else dates


def _check_present(table: Table, position: int, absent: np.ndarray) -> None:
    if absent.any():
        raise ValueError(
            f"{table.where(first(absent))} has no time in {table.name(position)!r}. "
            "Fill it in, or remove the row"
        )


def _as_text(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "f" and not (column % 1).any():
        column = column.astype(np.int64)
    return column.astype(TEXT)


def as_labels(times: np.ndarray) -> np.ndarray:
    """Times as results carry them: plain numbers, dates no finer than needed, or ISO text."""
    if times.dtype.kind == "O":
        return np.array([date.isoformat() for date in times])
    if times.dtype.kind == "M":
        units = (times.astype(f"datetime64[{unit}]") for unit in ("D", "s"))
        return next((coarse for coarse in units if (coarse == times).all()), times)
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    whole = not (times % 1).any() and np.abs(times).max() < 2**63
    return times.astype(np.int64 if whole else np.float64)


def shown(time: Any) -> str:
    """A time as a message shows it."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    if isinstance(time, np.timedelta64):
        return str(time.astype("timedelta64[us]").item())
    return f"{time:.12g}" if isinstance(time, np.number) else str(time)
