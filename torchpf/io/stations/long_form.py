"""`read_stations`: from a table or a CF file in long form to a record and its sensors."""

import functools
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpf.io.loading import TableSettings, open_table, read_columns
from torchpf.io.selection import as_keys, drop_empty_rows
from torchpf.io.stations import roles
from torchpf.io.stations.geometries import tabulate
from torchpf.io.stations.moments import Moments, moments_of
from torchpf.io.stations.stations import Stations, assemble
from torchpf.io.table import Table, listing, matches
from torchpf.io.time.timeline import Timing
from torchpf.statespace.space.coordinates import LATITUDE, LONGITUDE, VERTICAL
from torchpf.statespace.space.grid import Grid
from torchpf.support.checks import check_choice, check_positive, check_type

if TYPE_CHECKING:
    import pandas as pd

LIMITS = {LATITUDE: 90, LONGITUDE: 360}  # in degrees


def read_stations(
    path: Any,
    grid: Grid,
    *,
    value: Any = None,
    time: Any = None,
    place: Mapping[str, Any] | None = None,
    sd: Any = None,
    kind: Any = None,
    kinds: Mapping[Any, str | None] | None = None,
    station: Any = None,
    where: Mapping[Any, Any] | None = None,
    missing: Any = None,
    dt: Any = None,
    start: Any = None,
    tolerance: float | None = None,
    exact_times: bool = False,
    unit: Any = None,
    window: Sequence[Any] | None = None,
    repeated: str = "error",
    **layout: Any,
) -> Stations:
    """Read a row for each value, with its time and its place. Each time may have other stations.

    Values that lie off the grid are left out, with a warning, and marked in `Stations.table`.

    Args:
        path: any table that `read_observations` takes, or a CF netCDF file or xarray object of
            points, stations, profiles or trajectories.
        grid: the model's.
        value: the column of values, or a list with one for each kind. By default it is "value",
            or else those that are named as the grid's fields.
        time: as for `read_observations`. By default, the column that holds dates or is named so.
        place: the columns by "latitude", "longitude" and "vertical", or by the axes of a flat
            grid, where their names do not show it.
        sd: the errors' standard deviations: a column's name, a number, or a dict of either by
            kind. By default it is a column "sd" or "error". False leaves them to the model.
        kind: the column that says what each value is. By default it is "kind" or "variable".
        kinds: the field that a kind observes, if it has another name; None to leave it out.
        station: the column of names. By default it is "station", "station_id" or "site".
        where: the rows to read, as the accepted entries by column, such as `{"quality": [1, 2]}`.
        missing, dt, start, tolerance, exact_times, unit: as for `read_observations`.
        window: `(after, until)`, to take the rows between two times as one observation at step 0,
            for `analyse`. Either end may be None.
        repeated: for values of one kind, place and step: "error", or keep "all", or the "first",
            the "last" or the "mean".
        layout: `time_format`, `separator`, `header` and the like, as for `read_observations`.

    Example:
        stations = pf.read_stations("gauges.csv", grid, dt="1 day")
        observation = pf.GaussianObservation(0.25, stations.sensors)
    """
    import pandas as pd

    check_type("grid", grid, Grid, "the model's Grid")
    check_choice("repeated", repeated, ("error", "all", "first", "last", "mean"))
    for name, setting in ("kinds", kinds), ("where", where):
        check_type(name, setting or {}, Mapping, "a dict")
    settings, timing = (
        TableSettings(time, missing, **layout),
        Timing(dt, start, tolerance, exact_times, unit),
    )
    keys, kinds = as_keys("value", value), {str(key): x for key, x in (kinds or {}).items()}
    named = _names_in(time, place, sd, kind, station, list(where or ()))
    usual = [*(x for names in roles.USUAL_NAMES.values() for x in names), *grid.coordinates]
    candidates = _names_in(keys) or ["value", *grid.fields, *kinds]
    flatten = functools.partial(tabulate, candidates, named + usual)
    table = open_table(path, settings, [*keys, *named], complete=False, tabulate=flatten)

    values = roles.value_columns(table, keys, grid, kinds)
    clock = [] if time is False else roles.time_columns(table, settings.time_keys, values)
    drop_empty_rows(table, clock)
    _choose_rows(table, where or {}, values)
    moments = moments_of(table, clock, settings.time_format, timing, window)
    places = _read_places(table, place, grid, values[0], missing)
    rows = pd.DataFrame({"row": np.arange(len(table)), "moment": moments.of_row} | places)
    names = roles.usual_column(table, station, "station")
    rows["station"] = "" if names is None else roles.as_text(table, names)
    labels = roles.usual_column(table, kind, "kind") if len(values) == 1 or kind else None
    parts = [
        _with_errors(
            table,
            _of_column(table, rows, x, labels, missing, grid, kinds, len(values)),
            x,
            sd,
            missing,
        )
        for x in values
    ]
    stations = _assembled(table, pd.concat(parts, ignore_index=True), moments, grid, repeated)
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return stations


def _names_in(*settings: Any) -> list[str]:
    """The text among settings, and in their lists and the values of their dicts."""
    names = []
    for each in settings:
        if isinstance(each, Mapping | list | tuple):
            names += _names_in(*(each.values() if isinstance(each, Mapping) else each))
        elif isinstance(each, str):
            names.append(each)
    return names


def _choose_rows(table: Table, where: Mapping[Any, Any], values: list[int]) -> None:
    import pandas as pd

    kept, tested = np.ones(len(table), bool), []
    for key, accepted in where.items():
        tested.append(roles.one_column(table, key, "where"))
        cells = pd.Series(roles.as_text(table, tested[-1]))
        wanted = pd.Series(list(accepted) if pd.api.types.is_list_like(accepted) else [accepted])
        as_numbers = [pd.to_numeric(each, errors="coerce") for each in (cells, wanted)]
        kept &= (cells.isin(wanted.astype(str)) | as_numbers[0].isin(as_numbers[1].dropna())).values
    if not kept.any():
        raise ValueError(f"where leaves no row of {table.source}")
    table.keep(kept)
    for value in values:
        for position, attributes in roles.ancillaries(table, value).items():
            if position not in tested and attributes.keys() & {"flag_values", "flag_masks"}:
                table.warnings.append(
                    f"{table.source} has quality flags for {table.name(value)!r}, which were not "
                    f"used. Pass where={{{table.name(position)!r}: [...]}} with the good ones"
                )


def _read_places(
    table: Table, place: Any, grid: Grid, value: int, missing: Any
) -> dict[str, np.ndarray]:
    places = {}
    for name, position in roles.place_columns(table, place, grid, value).items():
        if position is not None:
            places[name] = column = read_columns(table, [position], missing)[:, 0]
            if grid.is_spherical and name in LIMITS:
                problem = f"is no {name} in degrees. If it marks a missing value, pass missing="
                table.check(np.abs(column) > LIMITS[name], column, problem)
    return places


def _of_column(
    table: Table,
    rows: "pd.DataFrame",
    value: int,
    labels: int | None,
    missing: Any,
    grid: Grid,
    kinds: Mapping[str, str | None],
    count: int,
) -> "pd.DataFrame":
    """The `rows` in which one of `count` columns has a value, with its kind and its field."""
    rows = rows.assign(value=read_columns(table, [value], missing)[:, 0])
    rows["kind"] = table.name(value) if labels is None else roles.as_text(table, labels)
    rows, fields, names = rows[rows.value.notna()], {}, list(grid.fields)
    for kind, own in rows.groupby("kind").row:
        alone = labels is None and count == len(names) == 1
        found = [0] if alone else matches(str(kind), names)
        fields[kind] = kinds.get(kind, names[found[0]] if found else "")
        if fields[kind] not in (*names, None):
            raise ValueError(
                f"{table.where(own.iloc[0])}: the kind {kind!r} is none of the grid's fields, "
                f"{listing(names)}. Pass kinds={{{kind!r}: FIELD}}, or None to leave it out"
            )
        if (field := fields[kind]) is not None:
            roles.warn_of_units(table, value, grid, field)
            if grid.fields[field].vertical and VERTICAL not in rows:
                raise ValueError(
                    f"{field!r} has levels, so {table.source} must give each value's "
                    f"{grid.fields[field].vertical}, in the grid's unit and direction. Name its "
                    f"column as place={{{VERTICAL!r}: ...}}"
                )
    rows = rows.assign(field=rows.kind.map(fields))
    return rows[rows.field.notna()]


def _with_errors(
    table: Table, rows: "pd.DataFrame", value: int, sd: Any, missing: Any
) -> "pd.DataFrame":
    deviations = np.full(len(rows), np.nan)
    for kind, own in rows.groupby("kind").indices.items():
        if isinstance(sd, Mapping) and kind not in (sd := {str(k): x for k, x in sd.items()}):
            raise ValueError(f"sd lacks the kind {kind!r}: it has {listing(sd)}")
        setting = sd[kind] if isinstance(sd, Mapping) else sd
        if setting is False or (setting is None and roles.error_column(table, value) is None):
            continue
        if isinstance(setting, numbers.Real):
            check_positive("sd", setting)
            deviations[own] = setting
            continue
        position = (
            roles.one_column(table, setting, "sd") if setting else roles.error_column(table, value)
        )
        assert position is not None
        column, used = read_columns(table, [position], missing)[:, 0], rows.row.to_numpy()[own]
        problem = f"in {table.name(position)!r} is no standard deviation. Correct it, or pass sd="
        table.check(np.isin(np.arange(len(table)), used) & ~(column > 0), column, problem)
        deviations[own] = column[used]
    return rows.assign(sd=deviations)


def _assembled(
    table: Table, rows: "pd.DataFrame", moments: Moments, grid: Grid, repeated: str
) -> Stations:
    if rows.sd.isna().any() and rows.sd.notna().any():
        without = rows.kind[rows.sd.isna()].unique()
        raise ValueError(
            f"some kinds in {table.source} have errors, but {listing(without)} none. Pass sd="
        )
    return assemble(table, rows.sort_values("row", kind="stable"), moments, grid, repeated)
