"""Which column of a table in long form plays which part: time, place, station, kind or error."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpf.io.cells import is_text
from torchpf.io.selection import as_keys, choose_time, find_columns
from torchpf.io.table import Key, Table, bare_name, listing, matches
from torchpf.io.time.times import holds_dates, is_time_name
from torchpf.statespace.space.coordinates import LATITUDE, LONGITUDE, TIME, VERTICAL, role_of
from torchpf.statespace.space.grid import Grid

USUAL_NAMES = {
    "station": ("station", "station_id", "site"),
    "kind": ("kind", "variable"),
    "sd": ("sd", "error"),
}
SPELLINGS = {"c": r"(deg(ree)?s?)?(c|celsius)", "k": "kelvins?", "m": "met(er|re)s?"}


def attributes_of(table: Table, position: int) -> dict[str, Any]:
    return getattr(table, "attributes", {}).get(table.names[position], {})


def one_column(table: Table, key: Any, setting: str) -> int:
    (position, *others) = find_columns(table, as_keys(setting, key), setting)
    if others:
        raise ValueError(f"{setting} must name one column of {table.source}, got {key!r}")
    return position


def usual_column(table: Table, key: Key | None, setting: str) -> int | None:
    """The column that `key` names, or else one with a usual name. With False there is none."""
    if key is not None:
        return None if key is False else one_column(table, key, setting)
    found = [x for name in USUAL_NAMES[setting] for x in matches(name, table.names)]
    if setting == "station":  # of profiles along a track, the track
        roles = [attributes_of(table, x).get("cf_role") for x in range(len(table.names))]
        found = [
            roles.index(x) for x in ("timeseries_id", "trajectory_id", "profile_id") if x in roles
        ] + found
    return found[0] if found else None


def value_columns(table: Table, keys: list[Key], grid: Grid, kinds: Mapping[Any, Any]) -> list[int]:
    if keys:
        return find_columns(table, keys, "value")
    named = [x for name in (*grid.fields, *kinds) for x in matches(str(name), table.names)]
    if not (found := matches("value", table.names) or list(dict.fromkeys(named))):
        raise ValueError(
            f"{table.source} has no column named 'value' or {listing(grid.fields)}. Pass value= "
            f"with one of {listing(table.names)}"
        )
    return found


def ancillaries(table: Table, value: int) -> dict[int, dict[str, Any]]:
    """The CF attributes of the columns that describe a column of values."""
    names = str(attributes_of(table, value).get("ancillary_variables", "")).split()
    return {x: attributes_of(table, x) for x, name in enumerate(table.names) if name in names}


def error_column(table: Table, value: int, key: Key | None) -> int | None:
    for position, attributes in ancillaries(table, value).items():
        if key is None and str(attributes.get("standard_name")).endswith(" standard_error"):
            return position
    return usual_column(table, key, "sd")


def _with_role(table: Table, role: str, value: int) -> list[int]:
    """Of several, those that the column of values lists as its coordinates."""
    found = [
        position
        for position, name in enumerate(table.names)
        if role_of(bare_name(name), attributes_of(table, position)) == role
    ]
    listed = str(attributes_of(table, value).get("coordinates", "")).split()
    plain = [x for x in found if "_" not in table.names[x]]  # so not lat_error
    return [x for x in found if table.names[x] in listed] or plain or found


def time_columns(table: Table, keys: list[Key], values: list[int]) -> list[int]:
    """Dates come before a name such as "t", which may as well be a temperature's."""
    if keys or not hasattr(table, "attributes"):
        if dated := choose_time(table, keys, []):
            return dated
        found = [x for x, name in enumerate(table.names) if is_time_name(name)]
    else:
        found = [x for x, column in enumerate(table.columns) if holds_dates(column)]
        found = found or _with_role(table, TIME, values[0])
    found = [x for x in found if x not in values]
    named = [
        x
        for x in found
        if "time" in (table.names[x].lower(), attributes_of(table, x).get("standard_name"))
    ]
    if len(found := named or found) > 1:
        raise ValueError(
            f"the time in {table.source} could be {listing(table.distinct_names(found))}. "
            "Pass time="
        )
    return found


def place_columns(table: Table, place: Any, grid: Grid, value: int) -> dict[str, int | None]:
    """By the grid's horizontal coordinates, and last by "vertical", which may have no column."""
    flat = next(iter(grid.fields.values())).horizontal
    horizontal = (LATITUDE, LONGITUDE) if grid.is_spherical else flat
    given = {} if place is None else place
    if not isinstance(given, Mapping) or given.keys() - {*horizontal, VERTICAL}:
        raise ValueError(
            f"place must be a dict from {listing([*horizontal, VERTICAL])} to columns, "
            f"got {place!r}"
        )
    columns: dict[str, int | None] = {}
    for name in horizontal:
        found = _with_role(table, name, value) if grid.is_spherical else matches(name, table.names)
        if name in given:
            found = [one_column(table, given[name], "place")]
        if len(found) != 1:
            raise ValueError(
                f"{table.source} has {len(found) or 'no'} columns that look like the {name}. Pass "
                f"place={{{name!r}: ...}} with one of {listing(table.names)}"
            )
        columns[name] = found[0]
    if VERTICAL in given:
        return columns | {VERTICAL: one_column(table, given[VERTICAL], "place")}
    return columns | {VERTICAL: _level_column(table, grid, value)}


def _level_column(table: Table, grid: Grid, value: int) -> int | None:
    """One with the name of the grid's vertical, or with its unit and direction."""
    for name in filter(None, (field.vertical for field in grid.fields.values())):
        if grid.coordinates[name].only_counts():
            continue
        ours = [_plain(grid.coordinates[name].attributes.get(x)) for x in ("units", "positive")]
        for position in matches(name, table.names) or _with_role(table, VERTICAL, value):
            theirs = [_plain(attributes_of(table, position).get(x)) for x in ("units", "positive")]
            agree = [one == other for one, other in zip(ours, theirs, strict=True) if one and other]
            if all(agree) and (len(agree) == 2 or matches(name, table.names)):
                return position
    return None


def as_text(table: Table, position: int) -> np.ndarray:
    """A column of labels, in which the number 3.0 is "3"."""
    column = table.columns[position]
    if column.dtype.kind == "f" and not (column % 1).any():
        column = column.astype(np.int64)
    return column.astype(object) if is_text(column) else column.astype(str).astype(object)


def _plain(unit: Any) -> str:
    """One spelling for each of the commonest units."""
    text = re.sub(r"[\s_°]", "", str(unit or "").lower())
    return next((short for short, long in SPELLINGS.items() if re.fullmatch(long, text)), text)


def warn_of_units(table: Table, value: int, grid: Grid, field: str) -> None:
    units = attributes_of(table, value).get("units"), grid.fields[field].attributes.get("units")
    if all(units) and _plain(units[0]) != _plain(units[1]):
        table.warnings.append(
            f"{table.name(value)!r} in {table.source} is in {units[0]!r}, and the field {field!r} "
            f"in {units[1]!r}. Nothing was converted"
        )
