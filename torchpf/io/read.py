"""Read a file or a table of observations as `Observations`."""

import warnings
from typing import Any

import numpy as np

from torchpf.io.selection import (
    as_keys,
    check_unused_time,
    choose_columns,
    choose_time,
    drop_empty_rows,
    mark_index,
)
from torchpf.io.sources.detection import load_table
from torchpf.io.table import Request, Table, listing
from torchpf.io.time.steps import put_in_order, to_steps
from torchpf.io.time.times import as_labels, read_times
from torchpf.io.values import check_values, missing_codes, missing_words, read_values
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_choice, check_integer, check_number, check_type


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
) -> Observations:
    """Read observations, oldest first, with their times and names.

    The layout of a table is found from its contents. What is ambiguous raises a `ValueError` that
    names the line and the setting to pass; what is only doubtful gives a warning.

    A row falls at step `(time - start) / dt`. By default `dt` is the spacing of the record and the
    first row is step 1, or step 0 if its time is 0. Numeric times with a `dt` are model times, with
    `start=0`, unless they are calendar years or lie far from zero. See docs/observations.md.

    Args:
        path: a table in text, .xlsx, .npy, .npz or netCDF, up to 1 GB and perhaps compressed; or
            an open file, an array, a dict of arrays, or a pandas or xarray object.
        columns: the observed columns, by name or by position from 0. By default all but the time.
        time: the column of times, or a list such as year, month and day. By default the time
            index or coordinate, if there is one. With False, the rows are steps 1, 2, 3, ...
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
    """
    column_keys = as_keys("columns", columns)
    time_keys = [] if time is False else as_keys("time", time)
    check_choice("repeated", repeated, ("error", "first", "last", "mean"))
    if tolerance is not None:
        check_number("tolerance", tolerance, 0, 0.5)
    if time_format is not None:
        check_type("time_format", time_format, str, "a format such as '%d/%m/%Y'")
    keys = column_keys + time_keys
    request = Request(
        names=[key for key in keys if isinstance(key, str)],
        only_names=bool(column_keys) and all(isinstance(key, str) for key in keys),
        time=time_keys,
        missing=missing_words(missing),
        header=header,
        separator="\t" if separator == r"\t" else separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    _check_request(request)

    table = load_table(path, request)
    if not table.columns or len(table) == 0:
        raise ValueError(f"{table.source} holds no observations")
    table.decimal = decimal
    mark_index(table)
    clock = [] if time is False else choose_time(table, time_keys, column_keys)
    observed = choose_columns(table, column_keys, clock)
    drop_empty_rows(table, clock)
    values = _read_columns(table, observed, missing)
    steps = times = None
    if clock:
        times = read_times(table, clock, time_format)
        steps = to_steps(table, times, table.name(clock[0]), dt, start, tolerance)
        times, steps, values = put_in_order(table, times, steps, values, repeated)
        times = as_labels(times)
    elif any(setting is not None for setting in (dt, start, tolerance, time_format)):
        raise ValueError(
            "dt, start, tolerance and time_format need the times: pass time= with their column in "
            + table.source
        )
    elif time is None:
        check_unused_time(table, observed, chosen=bool(column_keys))

    names = table.distinct_names(observed)
    foreign = [name for name in names if not name.isascii() and name not in request.names]
    if foreign and table.doubtful_names:
        table.warnings.append(
            f"{table.source} {table.doubtful_names}. If {listing(foreign, 5)} is misspelt, "
            "pass encoding="
        )
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return Observations(np.moveaxis(values, 0, -2), steps=steps, times=times, names=names)


def _check_request(request: Request) -> None:
    if request.header != "auto" and request.header is not False:
        if request.header in (0, None) or isinstance(request.header, bool | str):
            raise ValueError(
                "header must be 'auto', the line of the names counted from 1, or False for none, "
                f"got {request.header!r}"
            )
        check_integer("header", request.header)
    separator = request.separator
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"separator must be one character (' ' for whitespace), got {separator!r}")
    check_choice("decimal", request.decimal, (None, ".", ","))
    if request.encoding is not None:
        check_type("encoding", request.encoding, str, "a name such as 'cp1252'")


def _read_columns(table: Table, positions: list[int], missing: Any) -> np.ndarray:
    """The observed values, `(T, *batch, k)`."""
    codes = missing_codes(table, missing)
    columns = [read_values(table, p, codes[None] + codes.get(p, [])) for p in positions]
    if len(shapes := {column.shape[1:] for column in columns}) > 1:
        raise ValueError(f"The columns of {table.source} differ in their batch shape: {shapes}")
    values = np.stack(columns, -1)
    check_values(table, positions, values)
    return values
