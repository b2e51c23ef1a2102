"""Dates from text, and from digits such as 20240131."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpf.io.cells import MONTHS, TEXT, WEEKDAY
from torchpf.io.table import Table, first, quoted

ORDERS = ["Ymd", "dmY", "mdY", "dbY", "bdY", "Ybd", "bY", "Yb", "mY", "Ym"]
ORDERS += ["dmy", "mdy", "ymd", "dby", "by"]
DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
CLOCK = re.compile(
    r"(?:^|[T_,\s]\s*)(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|[-+]\d\d:?\d\d)$")


def parse_dates(table: Table, cells: np.ndarray, time_format: str | None) -> np.ndarray:
    """A column of text as datetime64, or as timedelta64 if it holds only times of day."""
    import pandas as pd

    texts = cells.tolist()
    if ZONE.search(texts[0]):
        table.zone = "UTC"
    if time_format and re.search("%[HIXTc]", time_format):
        dates = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True)
        table.check(dates.isna(), cells, f"does not match time_format={time_format!r}")
        return _in_century(table, dates.tz_localize(None).to_numpy(), time_format)
    if not time_format and re.match(r"\d{4}-\d\d-\d\d|\d{8}T", texts[0]):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if not dates.isna().any():
            if _same_hour_in_zones(texts):
                local = pd.to_datetime([ZONE.sub("", text) for text in texts], format="ISO8601")
                table.zone = "UTC" if (local == dates.tz_localize(None)).all() else "local"
                dates = local
            return dates.tz_localize(None).to_numpy()
    # Long records repeat their days and their times of day, so each is parsed once.
    cuts = [_clock_start(text) for text in texts]
    day_of, days = pd.factorize(np.array([t[:c] for t, c in zip(texts, cuts, strict=True)], object))
    clock_of, clocks = pd.factorize(
        np.array([t[c:] for t, c in zip(texts, cuts, strict=True)], object)
    )
    seconds = np.array([_seconds(clock) for clock in clocks])[clock_of]
    table.check(np.isnan(seconds), cells, "has no valid time of day")
    if list(days) == [""]:
        return as_duration(seconds)
    return _parse_days(table, cells, list(days), day_of, time_format) + as_duration(seconds)


def _clock_start(text: str) -> int:
    colon = text.find(":")
    return len(text) if colon < 0 else len(text[:colon].rstrip("0123456789").rstrip("T_, "))


def _seconds(clock: str) -> float:
    """The seconds since midnight UTC that a time of day stands for."""
    if not clock:
        return 0.0
    parts = CLOCK.fullmatch(clock)
    if not parts:
        return np.nan
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in parts.groups()[:3])
    if minute > 59 or second >= 61 or (hour > 24 and not clock[0].isdigit()):
        return np.nan
    if parts[4]:
        hour = hour % 12 + 12 * (parts[4].lower() == "pm")
    zone = int(parts[5] + "1") * (60 * int(parts[6]) + int(parts[7] or 0)) if parts[5] else 0
    return 3600 * hour + 60 * (minute - zone) + second


def _same_hour_in_zones(texts: Sequence[str]) -> bool:
    return bool(ZONE.search(texts[0])) and all(text[11:16] == texts[0][11:16] for text in texts)


def without_zone(dates: Any) -> np.ndarray:
    """Convert a DatetimeIndex to UTC. A daily record stays local, or summer time would skew it."""
    local = dates.tz_localize(None)
    if dates.tz is None or (local - local.normalize()).nunique() == 1:
        return local.to_numpy()
    return dates.tz_convert(None).to_numpy()


def _parse_days(
    table: Table, cells: np.ndarray, days: list[str], day_of: np.ndarray, time_format: str | None
) -> np.ndarray:
    """Each row's day, in the one order of day, month and year that fits them all."""
    import pandas as pd

    texts = days if time_format else [_plain_day(day) for day in days]
    formats = [time_format] if time_format else [" ".join(f"%{c}" for c in o) for o in ORDERS]
    readings = {}
    for form in formats:
        if time_format or not pd.isna(pd.to_datetime(texts[0], format=form, errors="coerce")):
            readings[form] = pd.to_datetime(texts, format=form, errors="coerce").to_numpy()
    fitting = {form: dates for form, dates in readings.items() if not np.isnat(dates).any()}
    if not fitting:
        failures = [np.isnat(dates) for dates in readings.values()] or [np.ones(len(days), bool)]
        problem = "is not a time like the others. Correct it, or pass time_format="
        if not readings:
            problem = "is not a number or a date. Pass time_format=, such as '%d/%m/%Y %H:%M'"
        if time_format:
            problem = f"does not match time_format={time_format!r}"
        table.check(min(failures, key=np.sum)[day_of], cells, problem)
    (form, dates), *others = fitting.items()
    for other_form, other in others:
        if (differs := (dates != other)[day_of]).any():
            row = first(differs)
            day = day_of[row]
            mark = "".join(re.findall(r"\W", days[day])[:1])
            choices = (
                f"time_format={f.replace(' ', mark)!r} for {d[day].astype('datetime64[D]')}"
                for f, d in ((form, dates), (other_form, other))
            )
            raise ValueError(
                f"{table.where(row)}: the order of day, month and year in {quoted(cells[row])} "
                f"is ambiguous. Pass {' or '.join(choices)}"
            )
    return _in_century(table, dates[day_of], form)


def _in_century(table: Table, dates: np.ndarray, form: str) -> np.ndarray:
    """Move dates whose `form` has two-digit years to the century that `full_years` chooses."""
    if "%y" in form:
        months = dates.astype("datetime64[M]")
        years = months.astype(np.int64) // 12 + 1970
        dates = months + 12 * (full_years(table, years % 100) - years) + (dates - months)
    return dates


def _plain_day(day: str) -> str:
    """A date as its numbers and a short month name, between spaces."""
    if period := re.fullmatch(r"(\d{4})[- ]?([QM])(\d\d?)", day, re.IGNORECASE):
        month = int(period[3]) if period[2] in "Mm" else 3 * int(period[3]) - 2
        return f"{period[1]} {month}"
    if re.fullmatch(r"\d{8}", day):
        return f"{day[:4]} {day[4:6]} {day[6:]}"
    words = re.findall(r"\d+|[^\W\d]+", re.sub(rf"^{WEEKDAY}", "", day, flags=re.IGNORECASE))
    return " ".join(word[:3] if word[:3].lower() in MONTHS else word for word in words)


def full_years(table: Table, years: np.ndarray) -> np.ndarray:
    """Expand two-digit years so that they never jump a century and end between 1950 and 2049."""
    run = np.unwrap(years, period=100).astype(np.int64)
    run += 100 * ((2049 - run.max()) // 100)
    table.warnings.append(
        f"{table.source} has two-digit years, which were read as {run.min()} to {run.max()}"
    )
    return run


def dates_in_digits(numbers: np.ndarray) -> np.ndarray | None:
    """The dates that numbers such as 20240131, 202401 or 2024.01 spell, if all of them do."""
    import pandas as pd

    hundredths = np.round(numbers * 100)
    if (
        numbers.max() < 2200
        and np.ptp(numbers // 1) > 0
        and np.allclose(numbers * 100, hundredths, 0)
    ):
        numbers = hundredths
    length = len(f"{numbers[0]:.0f}")
    if length not in DIGITS or (numbers % 1).any():
        return None
    years = numbers // 10 ** (length - 4)
    if years.min() < 1700 or years.max() >= 2200:
        return None
    texts, form = numbers.astype(np.int64).astype(TEXT), DIGITS[length]
    hours = np.zeros(len(numbers))
    if length == 10:  # hours may run from 1 to 24
        texts, form, hours = (
            (numbers // 100).astype(np.int64).astype(TEXT),
            DIGITS[8],
            numbers % 100,
        )
    if length in (6, 7) and ((numbers % 10 ** (length - 4)) == 0).any():
        return None
    dates = pd.to_datetime(texts.tolist(), format=form, errors="coerce")
    if dates.isna().any() or hours.max() > 24 or (dates.year != years).any():
        return None
    return dates.to_numpy() + as_duration(3600 * hours)


def as_duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")
