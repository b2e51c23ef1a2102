"""What a cell of text looks like, and how it becomes a number."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress

import numpy as np

from torchpf.io.table import Table, quoted

TEXT = np.dtypes.StringDType()
MISSING_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"]
    + ["-", "--", "---", "–", "—", "?", ".", ".."]
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}'’ \xa0\u2009\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+−]?\d+)?")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? "
_CLOCK = r"\d{1,4}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_DAY = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[qm]\d\d?|\d{8}(?=t)"
    rf"|(?:\d{{1,4}}[-/. ]*)?{_MONTH}[-/ ]*\d{{1,4}}(?:,? \d{{4}})?|\d{{4}}[-/ ]{_MONTH}"
)
DATE = re.compile(
    rf"(?:(?:{WEEKDAY})?(?:{_DAY})(?:(?:t|_|,? +)(?:{_CLOCK}|\d{{2,6}}))?|{_CLOCK})"
    r"(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?",
    re.IGNORECASE,
)
# A malformed value: "<3", "12*", "about 1.5", "inf", "#DIV/0!".
FLAWED = re.compile(
    r"(?:[^\w\s]{0,2}|\D+ [-+]?)\d[\d.,．]*\D{0,3}|[-+]?(?i:inf(?:inity)?)|#\S+[!?]"
)
FLAGGED = re.compile(r"([-+−]?[.,]?\d(?:[\d.,]*\d)?) ?[^\d\s.,+-]{1,3}")  # "6.5*", "12 E", "3(e)"


def is_number(cell: str) -> bool:
    return bool(NUMBER["."].fullmatch(cell) or (NUMBER[","].fullmatch(cell) and cell[-1] != ","))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or bool(DATE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def without_flag(cell: str) -> str:
    return flagged[1] if (flagged := FLAGGED.fullmatch(cell)) else cell


def is_text(column: np.ndarray) -> bool:
    return column.dtype.kind == "T"


def parse_number(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is `mark`; NaN if missing; None for other text."""
    if mark not in cell or mark == ".":
        try:
            if "_" not in cell and (mark == "." or "." not in cell):
                return float(cell)
        except ValueError:
            pass
    if is_missing(cell):
        return np.nan
    if not NUMBER[mark].fullmatch(cell):
        return None
    digits = re.sub(rf"[^-+\deEdD{mark}]", "", cell.replace("−", "-"))
    return float(digits.lower().replace("d", "e").replace(mark, "."))


def parse_numbers(cells: np.ndarray, mark: str, words: Collection[str] = ()) -> np.ndarray | int:
    """Parse a column of text as float64, or return the first row that is not a number."""
    plain = cells.copy()
    for word in ("", "NA", *words):
        plain[cells == word] = "nan"
    if not _any_has(plain, "_") and not _any_has(plain, "," if mark == "." else "."):
        with suppress(ValueError):
            return (plain if mark == "." else np.strings.replace(plain, ",", ".")).astype(float)
    folded = {word.casefold() for word in words}
    numbers = np.empty(len(cells))
    for row, cell in enumerate(plain.tolist()):
        number = parse_number(cell, mark)
        if number is None and cell.casefold() not in folded:
            return row
        numbers[row] = np.nan if number is None else number
    return numbers


def decimal_mark(table: Table, position: int) -> str:
    """A column's decimal mark, from its own cells or else its neighbours'."""
    if table.decimal:
        return table.decimal
    cells = table.columns[position]
    if mark := _unambiguous_mark(cells[:20].tolist()):
        return mark
    marked = (np.strings.find(cells, ".") >= 0) | (np.strings.find(cells, ",") >= 0)
    if mark := _unambiguous_mark(cells[marked]):
        return mark
    row = next((int(row) for row in np.flatnonzero(marked) if is_number(cells[row])), None)
    if row is None:
        return "."
    # Only cells like 1.120 or 1,120 remain. A bare 963 or a trailing zero suggests a thousands
    # separator, since decimals would be written 963.000 or 1.12.
    seen, other = (".", ",") if "." in cells[row] else (",", ".")
    bare = cells[~marked]
    hundreds = np.strings.isdigit(bare) & (np.strings.str_len(bare) == 3)
    any_locale = table.separator in (";", "\t")
    grouped = hundreds.any() and (any_locale or np.strings.endswith(cells[marked], "0").any())
    usual = not grouped and (seen == ",") == (table.separator == ";")
    mark = _unambiguous_mark(
        cell for column in table.columns[:50] if is_text(column) for cell in column[:200]
    )
    if mark == other and not usual:
        return other
    if mark != other and (usual or (mark and not grouped)):
        return seen
    raise ValueError(
        f"{table.where(row)}: {quoted(cells[row])} in {table.name(position)!r} is ambiguous. "
        f"Pass decimal={seen!r} if it means {parse_number(cells[row], seen):g}, or "
        f"decimal={other!r} if {seen!r} separates thousands"
    )


def _unambiguous_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        point, comma = (bool(NUMBER[mark].fullmatch(cell)) for mark in ".,")
        if point != comma:
            return "." if point else ","
    return None


def _any_has(cells: np.ndarray, part: str) -> bool:
    return bool((np.strings.find(cells, part) >= 0).any())
