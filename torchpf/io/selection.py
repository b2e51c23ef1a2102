"""Which columns are the time, which are observed, and which rows count."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpf.io.cells import is_number, is_text, parse_numbers
from torchpf.io.table import Key, Table, first, listing
from torchpf.io.time.date_parts import is_part_name
from torchpf.io.time.digits import clock_digits, holds_digit_dates
from torchpf.io.time.steps import to_steps
from torchpf.io.time.times import holds_dates, is_blank, is_time_name, read_times


def as_keys(setting: str, value: Any) -> list[Key]:
    """A name or a position, or several, as a list."""
    if value is None:
        return []
    many = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | Mapping)
    keys = list(value) if many else [value]
    if not keys or any(
        isinstance(key, bool) or not isinstance(key, str | numbers.Integral) for key in keys
    ):
        raise TypeError(f"{setting} must be a name, a position or a list of them, got {value!r}")
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def choose_time(table: Table, time: Sequence[Key], columns: Sequence[Key]) -> list[int]:
    """The time columns: those named, or marked by the source, or dates that cannot be values."""
    if time:
        positions = find_columns(table, time, "time")
        after = positions[-1] + 1
        nameless = table.names[after : after + 1] == [""] and table.names[after - 1]
        if nameless and table.separator == " " and holds_dates(table.columns[after]):
            positions.append(after)  # one name over "2024-01-31 06:00"
        return positions
    if table.clock or columns:
        return table.clock
    dated = [position for position in range(len(table.columns)) if _is_dated(table, position)]
    clocks = [position for position in dated if _is_time_of_day(table, position)]
    days = [position for position in dated if position not in clocks]
    chosen = sorted(days[:1] + clocks[:1])
    if len(chosen) < len(dated):
        keys = [table.key(position) for position in chosen]
        table.warnings.append(
            f"{table.source} has times in {listing([table.name(p) for p in dated])}, and was read "
            f"with time={keys if len(keys) > 1 else keys[0]!r}. Pass time= to choose"
        )
    return chosen


def _is_dated(table: Table, position: int) -> bool:
    """Whether a column holds dates or times of day, in any spelling."""
    if holds_dates(table.columns[position]) or holds_digit_dates(table, position):
        return True
    follows = position > 0 and is_part_name(table.names[position])
    return follows and bool(clock_digits(table, position)) and _is_dated(table, position - 1)


def _is_time_of_day(table: Table, position: int) -> bool:
    """Whether a column that `_is_dated` holds no days."""
    column = table.columns[position]
    if not holds_dates(column):
        return not holds_digit_dates(table, position)
    return column.dtype.kind == "m" or any(re.match(r"\d+:", str(cell)) for cell in column[:5])


def find_columns(table: Table, keys: Sequence[Key], setting: str) -> list[int]:
    return [position for key in keys for position in table.find(key, setting)]


def choose_columns(
    table: Table, keys: Sequence[Key], taken: Sequence[int], setting: str = "columns"
) -> list[int]:
    """The columns that `keys` name, or else all that are not `taken` for another purpose."""
    if keys:
        return find_columns(table, keys, setting)
    left_out = {*taken, *table.clock, *table.labels}
    positions = [
        position
        for position in range(len(table.columns))
        if position not in left_out and not _is_padding(table, position)
    ]
    left_out |= {position for position in positions if _is_dated(table, position)}
    positions = [position for position in positions if position not in left_out]
    if not positions:
        content = "observations" if setting == "columns" else setting
        others = listing([table.name(position) for position in sorted(left_out)])
        raise ValueError(f"{table.source} has no column of {content}, only {others}")
    return positions


def _is_padding(table: Table, position: int) -> bool:
    column = table.columns[position]
    return not table.names[position] and is_text(column) and bool(is_blank(column).all())


def mark_index(table: Table) -> None:
    """Mark a first column of numbers that alone has no name as an index, as pandas and R write."""
    if table.names[0] or not any(table.names) or not is_text(table.columns[0]):
        return
    index = parse_numbers(table.columns[0], ".")
    if isinstance(index, np.ndarray) and (not (index % 1).any() or (np.diff(index) > 0).all()):
        table.labels.append(0)


def drop_empty_rows(table: Table, time: Sequence[int]) -> None:
    """Drop empty rows from a table with times. Without times, each is a step with no values."""
    empty = np.ones(len(table), bool)
    for column in [table.columns[position] for position in time] + table.columns:
        cells = column[empty]
        blank = is_blank(cells)
        if is_text(cells):  # a row of units may be all dashes
            blank |= (cells == "-") | (bool(time) and cells == "NA")
        empty[empty] = blank
        if not empty.any():
            return
    if empty.all():
        return
    if time or any(map(is_time_name, table.names)):
        table.keep(~empty)
    elif table.lines is not None and (len(table.columns) > 1 or empty[0]):
        table.warnings.append(
            f"{table.where(first(empty))} is empty, and was read as a step with nothing observed. "
            "Remove it if it is only spacing or units"
        )


def check_unused_time(table: Table, observed: Sequence[int], named: Sequence[int]) -> None:
    """Warn if a column looks like the time, and leaving it out of `time` changes the reading.

    The columns that the caller `named` for another purpose are above suspicion.
    """
    suspects = [
        position
        for position, name in enumerate(table.names)
        if position not in named and (is_time_name(name) or _is_dated(table, position))
    ]
    suspects += [
        position
        for position in table.labels
        if position not in observed and is_number(str(table.columns[position][0]))
    ]
    if not suspects:
        return
    group = _time_group(table, suspects[0])
    problem = "was read as an observed quantity"
    if group[0] not in observed:
        scratch = replace(table, warnings=[])
        try:
            times = read_times(scratch, group)
            if (np.diff(to_steps(scratch, times, "", None, None, None)[0]) == 1).all():
                return
            problem = "does not rise evenly"
        except ValueError:
            problem = "may not rise evenly"
        problem += ", yet the rows were taken as consecutive steps"
    keys = [table.key(position) for position in group]
    table.warnings.append(
        f"{table.name(group[0])!r} in {table.source} looks like a time and {problem}. Pass "
        f"time={keys if len(keys) > 1 else keys[0]!r} to use it, or time=False to take the rows "
        "as they come"
    )


def _time_group(table: Table, position: int) -> list[int]:
    """A time column with those after it that refine it: a time of day, or a month and a day."""
    group = [position]
    for after in range(position + 1, len(table.columns)):
        if _is_dated(table, after):
            refines = after == position + 1 and _is_time_of_day(table, after)
        elif holds_dates(table.columns[position]):
            refines = False
        else:
            refines = is_part_name(table.names[after])
        if not refines:
            break
        group.append(after)
    return group
