"""Reading a table of inputs that has times of its own."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchpf.io.forcing.gaps import InputRows, fills_by_column
from torchpf.io.loading import TableSettings, open_table, read_columns, read_names
from torchpf.io.selection import choose_columns, choose_time, drop_empty_rows
from torchpf.io.table import Key, Table, listing, matches, suggestion
from torchpf.io.time.axis import Axis, make_axis
from torchpf.io.time.ordering import find_order
from torchpf.io.time.times import read_times
from torchpf.support.checks import check_type

# The shared code names the settings as they are passed for the observations.
HINT = " (for inputs_from, settings go in input_options= and columns in inputs=)"


class InputTable(NamedTuple):
    inputs: InputRows  # at points of the axis
    names: list[str]
    times: np.ndarray  # in the table's order, like the points of the axis
    time_name: str
    axis: Axis


def read_input_table(
    path: Any,
    keys: Sequence[Key],
    options: Any,
    fill: Any,
    usual_time: Sequence[Key],
    batch: tuple[int, ...],
) -> InputTable:
    """Read the columns `keys`. `usual_time` and `batch` are those of the observations."""
    options = {} if options is None else options
    check_type("input_options", options, Mapping, "a dict such as {'time': 'date'}")
    known = [field.name for field in dataclasses.fields(TableSettings)]
    for key in options:
        if key not in known:
            raise ValueError(
                f"input_options has no setting {key!r}. It takes {listing(known)}."
                + suggestion(str(key), known)
            )
    try:
        settings = TableSettings(**options)
        # Without a time among the names, every variable must be loaded to find it.
        table = open_table(path, settings, keys, complete=bool(keys and settings.time_keys))
        clock = _choose_clock(table, settings, usual_time)
        positions = choose_columns(table, keys, clock, "inputs")
        drop_empty_rows(table, clock)
        values = read_columns(table, positions, settings.missing, batch)
        times, name = read_times(table, clock, settings.time_format), table.name(clock[0])
        axis = make_axis(times, name, None, None)
        order = find_order(table, times, axis.points, settings.repeated)
    except (ValueError, TypeError) as error:
        error.args = (f"{error}{HINT}",)
        raise
    names = read_names(table, positions, keys)
    table.warnings[:] = [message + HINT for message in table.warnings]
    fills = fills_by_column(table, positions, fill)
    points = axis.points[order.rows]
    inputs = InputRows(table, positions, fills, points, order.merge(values), order.rows)
    return InputTable(inputs, names, times, name, axis)


def check_zones(one: Table, other: Table) -> None:
    """A daily record keeps its local days, which shifts it against a table that became UTC."""
    if {one.zone, other.zone} == {"local", "UTC"}:
        daily, converted = (one, other) if one.zone == "local" else (other, one)
        one.warnings.append(
            f"The daily times of {daily.source} stay local, but those of {converted.source} are in "
            "UTC, so the inputs are shifted by the offset. Give both in UTC, or without offsets"
        )


def _choose_clock(table: Table, settings: TableSettings, usual: Sequence[Key]) -> list[int]:
    """The time as given; or else named as that of the observations; or else as it is found."""
    keys = settings.time_keys
    if not keys and all(isinstance(key, str) and matches(key, table.names) for key in usual):
        keys = list(usual)
    if settings.time is False or not (clock := choose_time(table, keys, [])):
        raise ValueError(f"{table.source} needs times: pass time= with their column")
    return clock
