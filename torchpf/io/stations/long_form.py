"""`read_stations`: from a table or a CF file in long form to a record and its sensors."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchpf.io.loading import TableSettings, open_table, read_columns
from torchpf.io.selection import as_keys, drop_empty_rows
from torchpf.io.stations import roles
from torchpf.io.stations.geometries import tabulate
from torchpf.io.stations.moments import moments_of
from torchpf.io.stations.quantities import Quantities
from torchpf.io.stations.stations import Stations, assemble
from torchpf.io.table import Table
from torchpf.io.time.timeline import Timing
from torchpf.statespace.space.coordinates import LATITUDE, LONGITUDE
from torchpf.statespace.space.grid import Grid
from torchpf.support.checks import check_choice, check_type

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
        value: the column of values, or a list with one for each kind. By default it is "value", or
            else those that are named as the grid's fields.
        time: as for `read_observations`. By default, the column that holds dates or is named so.
        place: the columns by "latitude", "longitude" and "vertical", or by the axes of a flat grid,
            where their names do not show it. The vertical must have the grid's name, or its unit
            and direction.
        sd: the errors' standard deviations: a column's name, a number, or a dict of either by kind.
            By default it is a column "sd" or "error", or CF's standard_error. False leaves them to
            the model.
        kind: the column that says what each value is. By default it is "kind" or "variable".
        kinds: the field that a kind observes, if it has another name; None to leave it out.
        station: the column of names. By default it is "station", "station_id", "site", or CF's
            identifier.
        where: the rows to read, as the accepted entries by column, such as `{"quality": [1, 2]}`.
            Without it, a CF file with quality flags gets a warning.
        missing, dt, start, tolerance, exact_times, unit: as for `read_observations`.
        window: `(after, until)`, to take the rows between two times as one observation at step 0,
            for `analyse`. Either end may be None.
        repeated: for values of one kind, place and step: "error", or keep "all", or the "first",
            the "last" or the "mean".
        layout: `time_format`, `separator`, `header` and the like, as for `read_observations`.

    Returns:
        `Stations`, with the record as `.observations` and the operator as `.sensors`.

    Example:
        >>> grid = pf.Grid({"lat": range(40, 50), "lon": range(10)}, ["temp"])
        >>> table = {"date": ["2024-05-01"], "lat": [44.5], "lon": [3.2], "temp": [15.8]}
        >>> stations = pf.read_stations(table, grid, dt="1 day")
        >>> observation = pf.GaussianObservation(0.25, stations.sensors)
    """
    import pandas as pd

    check_type("grid", grid, Grid, "the model's Grid")
    check_choice("repeated", repeated, ("error", "all", "first", "last", "mean"))
    for name, setting in ("kinds", kinds), ("where", where):
        check_type(name, setting or {}, Mapping, "a dict")
    settings = TableSettings(time, missing, **layout)
    timing = Timing(dt, start, tolerance, exact_times, unit)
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
    rows = Quantities(table, grid, values, kind, kinds, sd, missing).joined_to(rows)
    stations = assemble(table, rows, moments, grid, repeated)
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
