"""Named columns of raw cells: what every kind of source is turned into first."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Key = str | int


@dataclass(frozen=True)
class Request:
    """What the caller said about the source, as far as it helps to find the table in it."""

    names: Sequence[str] = ()  # the columns asked for by name
    only_names: bool = False  # nothing else is needed, so other variables can stay unread
    time: Sequence[Key] = ()
    missing: frozenset[str] = frozenset()  # words that mark a missing value
    header: int | str = "auto"
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: Key | None = None
    strip_flags: bool = False
    tabulate: Callable[[Any, str], "Table"] | None = None  # for netCDF, if not a row for each time


@dataclass
class Table:
    """Columns of equal length, each of text, numbers or dates, and where they came from."""

    source: str
    names: list[str]  # "" where the source names none
    columns: list[np.ndarray]  # each (T,), or (T, *batch)
    lines: np.ndarray | None = None  # each row's line in the source
    line_word: str = "line"
    variables: list[str] | None = None  # the array that each column was cut from
    clock: list[int] = field(default_factory=list)  # columns that the source marks as its time
    labels: list[int] = field(default_factory=list)  # columns of an index, not observed by default
    separator: str | None = None
    decimal: str | None = None  # as the caller stated it
    strip_flags: bool = False  # likewise
    zone: str = ""  # for dates with an offset: "UTC", or "local" if they were left unconverted
    hint: str = ""  # what may explain a name that is not found
    doubtful_names: str = ""  # a warning for names beyond ASCII
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0])

    def name(self, position: int) -> str:
        return self.names[position] or f"column {position}"

    def key(self, position: int) -> Key:
        """How a caller would ask for this column."""
        name = self.names[position]
        return name if name and self.names.count(name) == 1 else position

    def line(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"{self.line_word} {self.lines[row]}"

    def where(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def at(self, line: int) -> str:
        return f"{self.source}, {self.line_word} {line}"

    def check(self, failed: np.ndarray, cells: np.ndarray, problem: str) -> None:
        """Refuse the first row in which `failed` holds, showing its cell."""
        if failed.any():
            row = first(failed)
            raise ValueError(f"{self.where(row)}: {quoted(cells[row])} {problem}")

    def keep(self, rows: np.ndarray) -> None:
        """Drop the rows that the mask `rows` leaves out."""
        if self.lines is None:
            self.lines, self.line_word = np.arange(len(self)), "row"
        self.columns, self.lines = [column[rows] for column in self.columns], self.lines[rows]

    def distinct_names(self, positions: Sequence[int]) -> list[str]:
        """The columns' names; one that is repeated among them gets its position."""
        names = [self.name(position) for position in positions]
        counts = Counter(names)
        return [
            name if counts[name] == 1 else f"{name} ({position})"
            for name, position in zip(names, positions, strict=True)
        ]

    def find(self, key: Key, setting: str) -> list[int]:
        """The position of a column, or those of all the columns of a variable."""
        count = len(self.names)
        if not isinstance(key, str):
            if not -count <= key < count:
                raise ValueError(
                    f"{setting} asks for position {key}, but {self.source} has {count} columns, "
                    f"counted from 0: {listing([self.name(i) for i in range(count)])}"
                )
            while key < 0 and count > -key and count - 1 in self.clock + self.labels:
                count -= 1  # an index or a coordinate is not the last column
            return [key % count]
        if self.variables and (whole := matches(key, self.variables)):
            return whole
        found = matches(key, [self.name(position) for position in range(count)])
        if len(found) > 1:
            raise ValueError(
                f"{self.source} has {len(found)} columns named {key!r}{self.hint}. "
                f"Give one of the positions {listing(found)} in {setting} instead"
            )
        if not found and key.isdecimal():
            return self.find(int(key), setting)
        if not found:
            raise ValueError(self._not_found(key, setting))
        return found

    def _not_found(self, key: str, setting: str) -> str:
        problem = f"{setting} asks for {key!r}, but {self.source} has no such column"
        if not any(self.names):
            return (
                f"{problem}: no names were found{self.hint}. Give positions from 0 to "
                f"{len(self.names) - 1}, or header= with the line of the names"
            )
        names = [name for name in self.names if name]
        return f"{problem}. It has {listing(names)}{self.hint}.{suggestion(key, names)}"


def matches(key: str, names: Sequence[str]) -> list[int]:
    """Find `key` in `names`: exactly, or else in any case and spacing, or else without a unit."""
    for form in (str, _plain, bare_name):
        wanted = key if form is str else _plain(key)
        if found := [i for i, name in enumerate(names) if name and form(name) == wanted]:
            return found
    return []


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+|^[#%]", "", unicodedata.normalize("NFKC", name)).casefold()


def bare_name(name: str) -> str:
    """A name in lower case, without spacing or a unit in brackets."""
    return _plain(re.sub(r"\([^()]*\)$|\[[^\[\]]*\]$", "", name))


def suggestion(key: str, names: Sequence[str]) -> str:
    """The end of a message about a `key` that is not among the `names`."""
    names, parts = names[:1000], [part.strip() for part in key.split(",")]
    if len(parts) > 1 and all(matches(part, names) for part in parts):
        return f" For several, give a list: {parts}"
    whole_word = re.compile(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])", re.IGNORECASE)
    meant = [name for name in names if key and whole_word.search(name)][:3]
    if not meant and (close := closest(key, names)):
        meant = [close]
    return f" Did you mean {' or '.join(map(repr, meant))}?" if meant else ""


def closest(word: str, choices: Collection[str]) -> str | None:
    """The choice of which `word` is most likely a misspelling, if any."""
    spellings = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(unicodedata.normalize("NFKC", word).casefold(), spellings, 1)
    return spellings[close[0]] if close else None


def listing(items: Collection[Any], most: int = 25) -> str:
    shown = ", ".join(quoted(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def quoted(cell: Any) -> str:
    """A cell as a message shows it."""
    if not isinstance(cell, str):
        return str(cell)
    return repr(str(cell) if len(cell) <= 60 else cell[:57] + "...")


def first(mask: np.ndarray) -> int:
    """The first row in which `mask` holds anywhere."""
    return int(np.argwhere(mask)[0, 0])
