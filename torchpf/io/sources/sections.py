"""Finding the header, the data and the footer among the rows of a text file or a sheet.

The rows that hold most numbers and dates show how wide the table is and which of its columns hold
values. The data start where rows begin to look like that; the names are sought above them.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchpf.io.cells import FLAWED, is_missing, is_value
from torchpf.io.table import Request, matches
from torchpf.io.time.times import is_time_name

SAMPLE_ROWS, SAMPLE_CELLS = 500, 50_000  # how much of the top is looked at
UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|\w{1,4}/\w{1,4}|deg\w*|units?|utc|yyyy.*|\d+[sdn]|-|(?-i:[kcm]?m)[23²³]?"
    r"|yr|mo|dy|hr|mn|s|sec|[hk]?pa|mb(ar)?|k|c|ft|nmi|pp[mbt]|psu|nt|kg|avg|smp|ts|rn"
    r"|deg .*|.*\^.*|m?volts?|met(er|re)s|feet|percent|celsius|(dd|mm)\W(dd|mm)\Wyy.*|hh:mm.*",
    re.IGNORECASE,
)
SCALE = re.compile(r"1|1(\.0*)?[eE][-+]?\d+|0[.,]0*1")  # the unit of a ratio, such as 1e-3
SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|min|max|minimum|maximum|std|count)\b.*",
    re.IGNORECASE,
)
RULE = re.compile(r"[-=_+:*~ ]{3,}")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


@dataclass
class Layout:
    """The shape of a table, and the place of its first rows."""

    width: int
    valued: list[int]  # the columns that hold numbers or dates
    missing: frozenset[str]  # the words that the caller declared
    first_line: int = 0  # of the data
    header: Row | None = None
    above: Row | None = None  # the last row of text before the data

    def fits(self, cells: Sequence[str]) -> bool:
        """Whether a row looks like data in every column."""
        own = self.values_of(cells)
        return (
            len(trimmed(cells)) <= self.width <= len(cells)
            and all(is_value(cell) or is_missing(cell) or cell in self.missing for cell in own)
            and any(own)
        )

    def has_values(self, cells: Sequence[str]) -> bool:
        return any(map(is_value, self.values_of(cells)))

    def starts_as_data(self, cells: Sequence[str]) -> bool:
        return any(map(is_value, self.values_of(cells)[:1]))

    def is_one_code(self, cells: Sequence[str]) -> bool:
        """Whether one word fills a row, as a code for missing values would."""
        own = self.values_of(cells)
        return len(own) > 1 and len(set(own)) == 1 and own[0].isalpha()

    def is_labelled(self, cells: Sequence[str]) -> bool:
        """Whether a row starts with a label, in a table whose rows of data do."""
        return self.valued[0] > 0 and len(cells) == self.width and bool(cells[0])

    def can_name(self, cells: Sequence[str]) -> bool:
        """Whether a row has a name for every column of values, but perhaps an index."""
        own = self.values_of(cells)
        return len(own) == len(self.valued) and all(own[1:]) and any(own)

    def is_footer(self, cells: Sequence[str]) -> bool:
        """Whether a row at the end is a total or a note, and not data with a flaw."""
        own = self.values_of(cells)
        if not any(cells):
            return self.width > 1  # alone on its line, "" is how a missing value is written
        if any(SUMMARY.fullmatch(cell) for cell in own):
            return True
        if self.fits(cells):
            return bool(SUMMARY.fullmatch(cells[0])) and not is_value(own[0])
        if self.starts_as_data(cells) or self.is_one_code(cells):
            return False
        mistyped = len(cells) == self.width and re.fullmatch(r"[#\d].*|\S*\d", own[0])
        return not (mistyped and (len(own) == 1 or self.has_values(cells)))

    def footer_may_be_data(self, cells: Sequence[str], touches: bool) -> bool:
        """Whether a full row of the footer might be data; `touches` if no gap sets it off."""
        if any(map(SUMMARY.fullmatch, cells)) or all(map(is_missing, cells)):
            return False
        flawed = any(FLAWED.fullmatch(c) and not is_value(c) for c in self.values_of(cells))
        if flawed and self.has_values(cells):
            return True
        sentence = cells[0].count(" ") > 1 and not self.has_values(cells)
        return touches and not sentence and ":" not in cells[0]

    def values_of(self, cells: Sequence[str]) -> list[str]:
        """A row's cells in the columns of values."""
        return [cells[position] for position in self.valued if position < len(cells)]


def find_layout(rows: Sequence[Row], request: Request, exact: bool) -> Layout | None:
    """The layout that the top `rows` show, or None if they hold no data.

    With `exact`, the header must have as many cells as the data, as whitespace separators need.
    """
    rows = [row for row in rows if not _is_rule(row.cells)]
    stated = next((row for row in rows if row.line == request.header), None)
    if stated:
        rows = [row for row in rows if row.line > stated.line]
    layout = _vote_on_layout([row.cells for row in rows if not row.comment], request.missing)
    if layout is None:
        return None
    if request.strip_flags:  # most rows may end in a remark
        widths = [
            len(row.cells) for row in rows if layout.has_values(row.cells) and not row.comment
        ]
        layout.width = min(width for width in widths if width > layout.valued[-1])

    def may_be_header(row: Row) -> bool:
        if exact and len(row.cells) != layout.width:
            return False
        too_long = row.comment and len(trimmed(row.cells)) > layout.width
        return layout.can_name(row.cells) and not too_long and not layout.fits(row.cells)

    header = stated
    if request.header == "auto":
        header = next((row for row in rows if has_names(row, request) and may_be_header(row)), None)
    if header:
        rows = [row for row in rows if row.line > header.line]
    start = _first_data(rows, layout, header, nameless=request.header is False)
    if start is None:
        return None
    above = [row for row in rows[:start] if any(row.cells)]
    if request.header == "auto" and header is None:
        header = _likeliest_header([row for row in above[-4:] if may_be_header(row)], request)
        if header is None and _numbers_the_columns(rows[start].cells):
            header, start = rows[start], min(start + 1, len(rows) - 1)
    layout.header, layout.above = header, (above[-1] if above else header)
    # Rows of bare separators under the header may be observations with nothing observed.
    while start and not any(rows[start - 1].cells) and not rows[start - 1].comment:
        start -= 1
    layout.first_line = rows[start].line
    return layout


def has_names(row: Row | None, request: Request) -> bool:
    """Whether a row holds every name that was asked for."""
    names = [name for name in request.names if not name.isdecimal()]
    return bool(row and names and all(matches(name, row.cells) for name in names))


def trimmed(cells: Sequence[str]) -> Sequence[str]:
    """Drop the empty cells at the end of a row."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_rule(cells: Sequence[str]) -> bool:
    return any(cells) and all(RULE.fullmatch(cell) for cell in cells if cell)


def _numbers_the_columns(cells: Sequence[str]) -> bool:
    """Whether a row is the header that pandas or R writes for columns without names."""
    return len(cells) > 1 and list(cells) in (["", *map(str, range(len(cells) - 1))], ["", "."])


def _vote_on_layout(rows: Sequence[list[str]], missing: frozenset[str]) -> Layout | None:
    """Vote on the width and the columns of values. A row full of values outvotes many notes."""
    flags = [[is_value(cell) for cell in cells] for cells in rows]
    weights = [count if count < 2 else count + 2 for count in map(sum, flags)]
    widths: Counter[int] = Counter()
    for cells, weight in zip(rows, weights, strict=True):
        widths[len(cells)] += weight
    if not any(weights):
        return None
    width = max(widths, key=lambda width: (widths[width], width))
    votes = [0] * width
    for cells, row, weight in zip(rows, flags, weights, strict=True):
        if len(cells) == width and weight:
            for position, cell in enumerate(cells):
                if not (is_missing(cell) or cell in missing) or row[position]:
                    votes[position] += weight if row[position] else -weight
    valued = [position for position, vote in enumerate(votes) if vote > 0]
    return Layout(width, valued, missing) if valued else None


def _first_data(
    rows: Sequence[Row], layout: Layout, header: Row | None, nameless: bool
) -> int | None:
    """The index of the first row of data. Flawed rows count, so that none is lost as a title."""
    filled = [i for i, row in enumerate(rows) if not row.comment and any(row.cells)]
    clean = next((n for n, i in enumerate(filled) if layout.fits(rows[i].cells)), None)
    if clean is None:
        clean = next(
            (n for n, i in enumerate(filled) if layout.starts_as_data(rows[i].cells)), None
        )
    if clean is None:
        return None
    top = clean
    while top and _may_be_data(rows[filled[top - 1]].cells, layout, header is not None):
        top -= 1
    under_names = top > 0 and layout.can_name(rows[filled[top - 1]].cells)
    if not (under_names or ((header or nameless) and top == 0)):
        # With no names above them, rows that start with a word are names or notes: "depth,10,20".
        while top < clean and not all(
            layout.starts_as_data(rows[i].cells) for i in filled[top:clean]
        ):
            top += 1
    return filled[top]


def _may_be_data(cells: Sequence[str], layout: Layout, under_header: bool) -> bool:
    own = layout.values_of(cells)
    if is_units(cells):
        return False
    if layout.has_values(cells):
        units = [c for c in own if UNIT.fullmatch(c) and not (is_missing(c) or FLAWED.fullmatch(c))]
        scales = all(SCALE.fullmatch(cell) for cell in own if is_value(cell))
        return not (scales and (own[0] in units or len(set(units)) > 1))
    if layout.is_labelled(cells) and (under_header or not any(own)):
        return True
    if len(layout.valued) == 1 and len(cells) == layout.width:  # a lone value with a flaw
        return bool(FLAWED.fullmatch(cells[layout.valued[0]]))
    return layout.is_one_code(cells) or any(re.fullmatch(r"[-+]?[\d.,]+[*#]", c) for c in own)


def is_units(cells: Sequence[str]) -> bool:
    """Whether a row looks like the units under a header: at least half of its cells are units."""
    filled = [cell for cell in cells if not is_missing(cell)]
    units = sum(bool(UNIT.fullmatch(cell)) for cell in filled)
    return (
        units > 0 and 2 * units >= len(filled) and not any(is_value(c) for c in filled if c != "1")
    )


def _explains(row: Row, names: Row) -> bool:
    """Whether a row has a unit, or nothing, under the name of a time: it describes the columns."""
    under = [b for a, b in zip(names.cells, row.cells, strict=False) if is_time_name(a)]
    close = 0 < row.line - names.line <= 2 and row.comment == names.comment
    return close and bool(under) and (not under[0] or bool(UNIT.fullmatch(under[0])))


def _likeliest_header(rows: Sequence[Row], request: Request) -> Row | None:
    """The lowest row that is neither units nor a comment, if there is a choice."""

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        asked = sum(bool(matches(name, row.cells)) for name in request.names)
        words = [cell for cell in row.cells if not SCALE.fullmatch(cell)]
        units = is_units(words) or any(_explains(row, other) for other in rows)
        return asked, not row.comment, not units, -row.line if units else row.line

    return max(rows, key=merit, default=None)
