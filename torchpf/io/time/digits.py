"""Dates and times of day that are written as bare digits, and so look like any other number."""

import datetime
import re

import numpy as np

from torchpf.io.cells import TEXT, is_text, parse_numbers
from torchpf.io.table import Table, bare_name
from torchpf.io.time.dates import dates_in_digits

DAY_FORMATS = ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%j", "%Y%m", "%Y%j"]
DAY_FORMATS += ["%y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"]
CLOCK_FORMATS = {4: "%H%M", 6: "%H%M%S"}
CLOCK_NAMES = {"hhmm": 4, "hrmn": 4, "hhmn": 4, "hhmmss": 6}
DATE_WORD = re.compile(r"date|datum|time|month|yyyy")


def holds_digit_dates(table: Table, position: int) -> bool:
    """Whether a column starts with numbers like 20240131 that are unlikely to be measurements."""
    cells = table.columns[position][:20]
    if cells.ndim > 1 or cells.dtype.kind not in "Tiuf":
        return False
    readings = (parse_numbers(cells, mark) for mark in ".,") if is_text(cells) else [cells]
    numbers = next((each for each in readings if not isinstance(each, int)), np.empty(0))
    numbers = numbers[np.isfinite(numbers)].astype(float)
    if not len(numbers) or numbers.min() < 1e5:
        return False
    # One number alone, or a few short ones, may spell dates by chance.
    many = len(np.unique(numbers)) >= (2 if numbers[0] >= 1e7 else 13)
    named = DATE_WORD.search(table.names[position].lower())
    return bool(named or many) and dates_in_digits(numbers) is not None


def clock_digits(table: Table, position: int) -> int:
    """4 for hhmm or 6 for hhmmss, as a column's name or its leading zeros show; otherwise 0."""
    cells = table.columns[position]
    if digits := CLOCK_NAMES.get(re.sub(r"\W", "", bare_name(table.names[position]))):
        return digits
    padded = cells[np.strings.startswith(cells, "0")] if is_text(cells) else cells[:0]
    return len(padded[0]) if len(padded) and re.fullmatch(r"\d{4}|\d{6}", padded[0]) else 0


def with_leading_zeros(cells: np.ndarray, form: str) -> np.ndarray:
    """Restore the zeros that numbers lose, without which "%H%M" would read 10 as 01:00."""
    if not re.fullmatch(r"(%[YymdjHMS])+", form):
        return cells
    return np.where(np.strings.isdigit(cells), np.strings.zfill(cells, _width(form)), cells)


def check_plain_numbers(table: Table, position: int, numbers: np.ndarray) -> None:
    """Warn of times, read as numbers, that jump just where a calendar or a clock carries over."""
    import pandas as pd

    whole = np.unique(numbers // 1)
    if len(whole) < 3 or whole[0] < 0 or whole[-1] >= 1e14 or np.ptp(np.diff(whole)) == 0:
        return
    whole = whole[:2000].astype(np.int64)
    length, clock = len(str(whole[-1])), CLOCK_FORMATS.get(clock_digits(table, position))
    forms = [form for form in DAY_FORMATS if length >= 5 and 0 <= _width(form) - length <= 1]
    forms += ["%y%m"] if bare_name(table.names[position]) == "yymm" else []
    spans = {}
    for form in forms + ([clock] if clock else []):
        texts = with_leading_zeros(whole.astype(TEXT), form)
        dates = pd.to_datetime(texts.tolist(), format=form, errors="coerce")
        valid = dates.strftime(form) == texts.tolist()
        if valid.sum() >= max(3, 0.75 * len(whole)):  # a few may be mistyped
            monthly = (dates[valid].day == dates[valid].day[0]).all() and "%H" not in form
            ticks = dates[valid].to_numpy().astype("datetime64[M]" if monthly else "datetime64[s]")
            if (span := _steps_spanned(ticks.astype(np.int64))) < _steps_spanned(
                whole[valid]
            ) / 1.2:
                spans[form] = span
    if spans:
        table.warnings.append(
            f"The times in {table.name(position)!r} of {table.source} were read as plain numbers, "
            "with jumps that they would not have as dates. If they spell dates, pass a format "
            f"such as time_format={min(spans, key=spans.__getitem__)!r}"
        )


def _width(form: str) -> int:
    return len(datetime.date(2000, 1, 1).strftime(form))


def _steps_spanned(ticks: np.ndarray) -> float:
    return float(np.ptp(ticks) / np.gcd.reduce(np.diff(ticks)))
