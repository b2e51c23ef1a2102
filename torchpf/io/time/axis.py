"""Times of any kind, with `dt` and `start`, as plain numbers in one unit."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from torchpf.io.table import bare_name
from torchpf.io.time.spacing import find_spacing
from torchpf.io.time.times import YEAR_NAME
from torchpf.support.durations import DAY, MONTH, Length, as_length


class Axis(NamedTuple):
    """Times, `dt` and `start` as floats in one unit. The last two are None if not known yet."""

    points: np.ndarray  # (T,) float64
    unit: Any  # "second", "month" or "number", as in Length
    dt: float | None
    start: float | None
    calendar: bool  # the times are dates or years, so their zero means nothing to a model


def make_axis(times: np.ndarray, name: str, dt: Any, start: Any) -> Axis:
    """Convert the `times` `(T,)` of the column `name`, and the `dt` and `start`."""
    step = None if dt is None else as_length("dt", dt)
    if step and not 0 < step.amount < np.inf:
        raise ValueError(f"dt must be positive and finite, got {dt!r}")
    if times.dtype.kind in "MO":
        return _date_axis(times, step, start)
    origin = None if start is None else _as_origin(start, name)
    if times.dtype.kind == "m":
        for setting, length in (("dt", step), ("start", origin)):
            if length and length.amount and length.unit != "second":
                raise ValueError(f"{name!r} holds durations, so {setting} must be one, like '10s'")
        points = times / np.timedelta64(1, "s")
        return Axis(points, "second", _amount(step), _amount(origin), calendar=False)
    points, name = times.astype(np.float64), bare_name(name)
    years = bool(YEAR_NAME.fullmatch(name)) and points.min() >= 100
    if step and step.unit == "month" and (years or 1000 <= points.min() <= points.max() < 2200):
        step, years = Length(step.amount / 12, "number"), True
    for setting, length in (("dt", step), ("start", origin)):
        if length and length.unit != "number":
            raise ValueError(
                f"The times are plain numbers, such as {points[0]:.10g}, so {setting} must be a "
                f"number in their unit, got {length}. If they spell dates, pass time_format="
            )
    if name in ("step", "steps") and step is None and not (points % 1).any():
        return Axis(points, "number", 1.0, _amount(origin) or 0.0, calendar=False)
    return Axis(points, "number", _amount(step), _amount(origin), years)


def _amount(length: Length | None) -> float | None:
    return None if length is None else length.amount


def _as_origin(start: Any, name: str) -> Length:
    try:
        origin = as_length("start", start)
        if np.isfinite(origin.amount):
            return origin
    except (TypeError, ValueError):
        pass
    raise ValueError(f"start must be a time like those in {name!r}, not {start!r}")


def _date_axis(dates: np.ndarray, step: Length | None, start: Any) -> Axis:
    count = len(dates)
    if start is not None:
        dates = np.append(dates, _as_date(start, dates[0]))
    seconds, months, days = _fields(dates)
    # Monthly records are dated at the start, middle or end of each month, which drift by days.
    distinct = len(np.unique(seconds[:count]))
    monthly = np.ptp(days[:count]) <= 3 and len(np.unique(months[:count])) == distinct > 1
    if step and step.unit == "number":
        step = _with_unit(step.amount, months[:count] if monthly else seconds[:count], monthly)
    in_months = step.unit == "month" if step else monthly
    points = seconds
    if in_months:
        points = months if monthly or distinct == 1 else months + (days - days[0]) / MONTH
    origin = None if start is None else float(points[-1])
    return Axis(points[:count], "month" if in_months else "second", _amount(step), origin, True)


def _with_unit(dt: float, points: np.ndarray, monthly: bool) -> Length:
    """Read a bare `dt` as days, months or years, for a daily, monthly or yearly record."""
    spacing = find_spacing(points)
    if not monthly and spacing == DAY:
        return Length(dt * DAY, "second")
    if monthly and (spacing == 12 or spacing == dt == 1):  # 1/12 might mean months or years
        return Length(dt * spacing, "month")
    small, large = ("month", "year") if monthly else ("hour", "day")
    raise ValueError(
        f"dt={dt:g} has no unit, and the times are dates. Give a duration, such as "
        f"dt='{dt:g} {small}' or dt='{dt:g} {large}'"
    )


def _fields(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The seconds since the first date, a running month number, and the day within the month."""
    if dates.dtype.kind == "O":
        fields = [((d - dates[0]).total_seconds(), 12 * d.year + d.month, d.day) for d in dates]
        seconds, months, days = np.array(fields, float).T
        return seconds, months, days
    dates = dates.astype("datetime64[us]")
    months = dates.astype("datetime64[M]")
    seconds = (dates - dates[0]) / np.timedelta64(1, "s")
    return seconds, months.astype(np.int64).astype(float), (dates - months) / np.timedelta64(1, "D")


def _as_date(start: Any, like: Any) -> Any:
    """`start` in the calendar of the date `like`."""
    import pandas as pd

    try:
        text = start.isoformat() if isinstance(start, datetime.date) else str(start)
        if not re.match(r"\d{4}($|-)", text):
            raise ValueError(text)
        if isinstance(like, np.datetime64):
            return pd.to_datetime(text, format="ISO8601", utc=True).tz_localize(None).to_numpy()
        given = [int(part) for part in re.findall(r"\d+", text)[:6]]
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        parts = given + [0, 1, 1, 0, 0, 0, 0][len(given) :]
        return like.replace(**dict(zip(fields, parts, strict=True)))
    except ValueError:
        raise ValueError(
            f"start must be a date such as '2024-01-31' or '2024-01-31 06:00', got {start!r}"
        ) from None
