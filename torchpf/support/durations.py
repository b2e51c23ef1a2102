"""Lengths of time as people write them: 0.1, "1/12", "6h", "1 month", a timedelta."""

import datetime
import numbers
import re
from typing import Any, Literal, NamedTuple

import numpy as np

SECONDS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
MONTHS = {"year": 12, "quarter": 3, "month": 1}
DAY = SECONDS["day"]
MONTH = 365.25 / 12  # days, on average
MEAN_SECONDS = {"year": 12 * MONTH * DAY, "month": MONTH * DAY}
_SHORT = {"y": "year", "yr": "year", "q": "quarter", "mo": "month", "mon": "month", "w": "week"}
_SHORT |= {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second", "sec": "second"}
_AMOUNT = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?:/([1-9]\d*))?"
_TERM = re.compile(rf"(?:{_AMOUNT})?\s*([a-z]+)\s*", re.IGNORECASE)


class Length(NamedTuple):
    """An amount of seconds, of calendar months, or of whatever the times are counted in."""

    amount: float
    unit: Literal["second", "month", "number"]

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.amount:.10g}"
        sizes = SECONDS if self.unit == "second" else {"year": 12, "month": 1}
        whole = (name for name, size in sizes.items() if self.amount % size == 0)
        name = next(whole, self.unit)
        count = self.amount / sizes[name]
        return f"'{count:.10g} {name}{'s' * (count != 1)}'"


def is_duration(value: Any) -> bool:
    """Whether it is meant as one: a timedelta, or text with a unit."""
    if isinstance(value, str):
        return any(_term(*parts) for parts in _TERM.findall(value))
    return isinstance(value, np.timedelta64 | datetime.timedelta)


def as_length(name: str, value: Any) -> Length:
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in "YM":
            return Length(float(value / np.timedelta64(1, "M")), "month")
        return Length(float(value / np.timedelta64(1, "s")), "second")
    if isinstance(value, datetime.timedelta):
        return Length(value.total_seconds(), "second")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Length(float(value), "number")
    problem = (
        f"{name} must be a number or a duration such as '10min', '6h', '1 day' or '1 month', "
        f"got {value!r}"
    )
    if not isinstance(value, str):
        raise TypeError(problem)
    text = value.strip()
    if number := re.fullmatch(rf"([-+]?){_AMOUNT}", text, re.IGNORECASE):
        return Length(float(number[1] + number[2]) / int(number[3] or 1), "number")
    terms = [_term(*parts) for parts in _TERM.findall(text)]
    known = [term for term in terms if term]
    if _TERM.sub("", text) or len(known) < len(terms) or len({t.unit for t in known}) != 1:
        raise ValueError(problem)
    return Length(sum(term.amount for term in known), known[0].unit)


def _term(amount: str, divisor: str, word: str) -> Length | None:
    count = float(amount or 1) / int(divisor or 1)
    if word == "ms":
        return Length(count / 1000, "second")
    word = "month" if word in ("MS", "ME") else word.lower()  # as pandas spells it
    word = word.removesuffix("s") or word
    word = _SHORT.get(word, word)
    if word in MONTHS:
        return Length(count * MONTHS[word], "month")
    return Length(count * SECONDS[word], "second") if word in SECONDS else None
