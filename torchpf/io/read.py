"""Read a file or a table of observations as `Observations`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpf.io.deviations import match_deviations, merge_deviations
from torchpf.io.forcing.alignment import align_inputs
from torchpf.io.forcing.gaps import RULES, InputRows, fills_by_column
from torchpf.io.forcing.same_table import place_own_inputs, warn_of_unused_row
from torchpf.io.forcing.second_table import check_zones, read_input_table
from torchpf.io.loading import TableSettings, open_table, read_columns, read_names
from torchpf.io.selection import (
    as_keys,
    check_unused_time,
    choose_columns,
    choose_time,
    drop_empty_rows,
    find_columns,
)
from torchpf.io.table import Table
from torchpf.io.time.ordering import Order
from torchpf.io.time.skipped import add_empty_rows, add_skipped_rows
from torchpf.io.time.stretches import rows_between
from torchpf.io.time.timeline import Timeline, Timing, make_timeline
from torchpf.io.time.times import as_labels, read_times
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_choice, check_type


def read_observations(
    path: Any,
    columns: Any = None,
    time: Any = None,
    missing: Any = None,
    dt: Any = None,
    *,
    start: Any = None,
    tolerance: float | None = None,
    repeated: str = "error",
    time_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | str = "auto",
    encoding: str | None = None,
    sheet: int | str | None = None,
    inputs: Any = None,
    sd: Any = None,
    fill: Any = None,
    inputs_from: Any = None,
    input_options: Mapping[str, Any] | None = None,
    between: str | None = None,
    exact_times: bool = False,
    unit: Any = None,
    strip_flags: bool = False,
    since: Any = None,
    until: Any = None,
    empty_rows: bool = False,
) -> Observations:
    """Read observations, oldest first, with their times and names.

    The layout of a table is found from its contents. What is ambiguous raises a `ValueError` that
    names the line and the setting to pass; what is only doubtful gives a warning.

    A row falls at step `(time - start) / dt`. By default `dt` is the spacing of the record and the
    first row is step 1, or step 0 if its time is 0. Numeric times with a `dt` are model times, with
    `start=0`, unless they are calendar years or lie far from zero.

    Args:
        path: a table in text, .xlsx, .npy, .npz or netCDF, up to 1 GB and perhaps compressed; or an
            open file, an array, a dict of arrays, or a pandas or xarray object.
        columns: the observed columns, by name or by position from 0. By default all but the time,
            the inputs and the sd.
        time: the column of times, or a list such as year, month and day. By default the time index
            or coordinate, if there is one. With False, the rows are steps 1, 2, 3, ...
        missing: a number or a word that marks a missing value, a list of them, or a dict of either
            by column. Blanks, NaN, NA and the like need no mention.
        dt: the time that one model step covers: a number, or a duration such as "6h" or "1 month".
        start: the time of step 0, where the prior stands.
        tolerance: how far from its step a time may lie, in steps. By default only rounding error.
        repeated: for rows on the same step, "error", or keep the "first", "last" or "mean".
        time_format: how dates are spelt, as for `strptime`: "%d/%m/%Y".
        decimal: the decimal mark, "." or ",".
        separator: the character between fields; " " stands for any run of whitespace.
        header: the line that holds the names, counted from 1, or False if none does.
        encoding: the encoding of a text file, such as "cp1251".
        sheet: the sheet of a workbook, by name or by position from 0.
        inputs: the columns that drive the model. A row holds the inputs that lead to its values.
        sd: for each observed column, the column of its standard deviations.
        fill: what replaces a missing input: "hold" (the value before), "lead" (the value after),
            "interpolate", a number, or a dict of those by column. By default it is an error.
        inputs_from: a second table, of any kind that `path` may be, with inputs at times of its
            own. `inputs` then chooses among its columns, by default all but its time.
        input_options: that table's `time`, `missing`, `repeated`, `time_format`, `decimal`,
            `separator`, `header`, `encoding`, `sheet` and `strip_flags`.
        between: what the inputs are between two rows: "hold" (a row lasts until the next), "lead"
            (it covers the time that leads up to it) or "interpolate". Each step gets the mean.
            Required with `inputs_from`, and otherwise "lead".
        exact_times: keep times that fit no grid, as the model times `at = time - start`.
        unit: with `exact_times` and dates, the model's unit of time, such as "1 day".
        strip_flags: ignore a mark after a number, as in "6.5*", and words after the last column.
        since, until: read only the rows between these two times, both included. The first row that
            is left counts as the first of the file, so the prior stands just before it. A date
            without an hour is its first moment.
        empty_rows: add a row without values at each time that the table skips. The results then
            have estimates inside the gaps, and a lead of `verify` always spans the same time.

    Returns:
        `Observations` in float64, with the table's times and names.

    Example:
        >>> table = {"date": ["2024-05-01", "2024-05-02", "2024-05-04"], "flow": [3.1, -999, 4.6]}
        >>> record = pf.read_observations(table, time="date", missing=-999)
        >>> record.steps.tolist(), record.names
        ([1, 2, 4], ('flow',))
    """
    settings = TableSettings(
        time,
        missing,
        repeated,
        time_format,
        decimal,
        separator,
        header,
        encoding,
        sheet,
        strip_flags,
    )
    check_type("empty_rows", empty_rows, bool, "True or False")
    timing = Timing(dt, start, tolerance, exact_times, unit)
    column_keys, sd_keys = as_keys("columns", columns), as_keys("sd", sd)
    input_keys = as_keys("inputs", inputs)
    between = _check_input_settings(inputs, inputs_from, input_options, between, fill)
    own_keys = input_keys if inputs_from is None else []

    keys = column_keys + own_keys + sd_keys
    table = open_table(path, settings, keys, complete=bool(column_keys))
    clock = [] if time is False else choose_time(table, settings.time_keys, column_keys)
    driving, errors = find_columns(table, own_keys, "inputs"), find_columns(table, sd_keys, "sd")
    observed = choose_columns(table, column_keys, clock + driving + errors)
    drop_empty_rows(table, clock)
    times = None
    if since is not None or until is not None:
        if not clock:
            raise ValueError(f"since and until need the times: pass time= for {table.source}")
        times = read_times(table, clock, time_format)
        table.keep(kept := rows_between(table, times, table.name(clock[0]), since, until))
        times = times[kept]
    values = read_columns(table, observed, missing)
    batch = values.shape[1:-1]
    timeline = _read_timeline(table, clock, settings, timing, inputs_from is not None, times)
    if not clock and time is None:
        check_unused_time(table, observed, driving + errors + (observed if column_keys else []))

    order = timeline.order
    record: dict[str, Any] = {
        "values": order.merge(values),
        "at" if exact_times else "steps": timeline.places,
        "times": None if timeline.times is None else timeline.times[order.rows],
        "names": read_names(table, observed, keys + settings.time_keys),
    }
    if errors:
        match_deviations(table, observed, errors)
        deviations = read_columns(table, errors, missing, batch)
        record["sd"] = merge_deviations(table, errors, deviations, values, order)
    if driving:
        fills, points = fills_by_column(table, driving, fill), timeline.places.astype(float)
        numbers = order.merge(read_columns(table, driving, missing, batch))
        rows = InputRows(table, driving, fills, points, numbers, order.rows)
        record["inputs"] = place_own_inputs(rows, timeline, between)
        record["input_names"] = read_names(table, driving, keys)
        if between == "lead" and start is None and points[0] == 0:
            warn_of_unused_row(rows, record["inputs"], record["values"])
    elif inputs_from is not None:
        second = read_input_table(
            inputs_from, input_keys, input_options, fill, settings.time_keys, batch
        )
        check_zones(table, second.inputs.table)
        aligned = align_inputs(second, timeline, between)
        record |= {"inputs": aligned.inputs, "input_names": second.names}
        if aligned.observed is not None:
            record |= {"at": aligned.at, "times": aligned.times}
            add_empty_rows(record, aligned.observed)
        table.warnings += second.inputs.table.warnings

    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    if clock:
        record["times"] = as_labels(record["times"])
    if empty_rows:
        add_skipped_rows(record)
    for name in record.keys() & {"values", "sd", "inputs"}:
        record[name] = np.moveaxis(record[name], 0, -2)
    return Observations(**record)


def _check_input_settings(
    inputs: Any, inputs_from: Any, input_options: Any, between: str | None, fill: Any
) -> str:
    """Refuse settings that would have no effect, and return the rule between rows."""
    if inputs_from is None and input_options is not None:
        raise ValueError("input_options describes a second table, but inputs_from is not given")
    if inputs_from is None and inputs is None and (between is not None or fill is not None):
        raise ValueError("between and fill apply to inputs: pass inputs= or inputs_from=")
    if between is None and inputs_from is not None:
        raise ValueError(
            "inputs_from needs between=: 'hold' if a row lasts from its time until the next row's, "
            "'lead' if it covers the time that leads up to its own, or 'interpolate'"
        )
    between = "lead" if between is None else between
    check_choice("between", between, RULES)
    return between


def _read_timeline(
    table: Table,
    clock: list[int],
    settings: TableSettings,
    timing: Timing,
    needed: bool,
    times: np.ndarray | None,
) -> Timeline:
    """Where the rows fall. Without times, which may be `needed`, they are steps 1, 2, 3, ..."""
    if clock:
        times = read_times(table, clock, settings.time_format) if times is None else times
        return make_timeline(table, times, table.name(clock[0]), timing, settings.repeated)
    remedy = f"need the times: pass time= with their column in {table.source}"
    if any(
        x is not None for x in (timing.dt, timing.start, timing.tolerance, settings.time_format)
    ):
        raise ValueError(f"dt, start, tolerance and time_format {remedy}")
    if needed or timing.exact:
        raise ValueError(f"inputs_from and exact_times {remedy}")
    return Timeline(np.arange(1, len(table) + 1), Order.unchanged(len(table)))
