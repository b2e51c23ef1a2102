"""Tables from netCDF files and xarray objects, decoded by the CF conventions."""

import io
import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpf.io.sources.arrays import add_variable, as_column, pick_variables
from torchpf.io.sources.limits import check_cells
from torchpf.io.sources.optional import require
from torchpf.io.table import Request, Table, listing, matches
from torchpf.io.time.times import is_time_name

# What netCDF leaves in values that were never written, when a variable declares no fill value.
DEFAULT_FILLS = {"f4": 9.96921e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}


def read_netcdf(content: bytes, source: str, request: Request) -> Table:
    xarray = require("xarray", "netcdf", source)
    try:
        # SciPy detects a truncated classic file, which the netCDF library would pad with zeros.
        if content.startswith((b"CDF\x01", b"CDF\x02")):
            store = xarray.backends.ScipyDataStore(io.BytesIO(content))
        else:
            file = require("netCDF4", "netcdf", source).Dataset("in memory", memory=content)
            store = xarray.backends.NetCDF4DataStore(file)
        stored = xarray.open_dataset(store, decode_cf=False)
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    with stored:
        return from_xarray(stored, source, request)


def from_xarray(data: Any, source: str, request: Request) -> Table:
    """The variables along the time dimension. Any other dimensions are flattened into columns."""
    import xarray

    if request.tabulate is not None:
        return request.tabulate(data, source)
    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(name="values" if data.name is None else data.name)
    data = _single_track(data, request)
    stored = data.copy()  # keeps the attributes that decoding removes
    data = _unpacked(data)
    keys = {str(key): key for key in data.variables}
    picked = [keys[name] for name in pick_variables(list(keys), source, request)]
    dimension, clock = _time_axis(data, picked, source, request)
    if request.only_names:
        for key in picked:
            if dimension not in data[key].dims:
                raise ValueError(f"{key!r} in {source} does not run along {dimension!r}")
    else:
        bounds = {data[key].attrs.get("bounds") for key in data.variables}
        asked = [key for key in picked if any(matches(n, [str(key)]) for n in request.names)]
        flags = {key for key in stored.variables if stored[key].dtype.kind == "S"}
        picked = [key for key in data.data_vars if key not in bounds | flags] + asked
        picked = [key for key in picked if dimension in data[key].dims]
    index = [dimension] if dimension in data.coords and dimension not in picked + clock else []
    picked = list(dict.fromkeys(picked + (clock or index)))
    check_cells(source, sum(data[key].size for key in picked))

    table = Table(source, [], [])
    for key in picked:
        variable = data[key].compute().transpose(dimension, ...)  # lazy text cannot be transposed
        if key in clock:
            table.clock.append(len(table.columns))
        if key in index:
            table.labels.append(len(table.columns))
        if is_dated(variable) or variable.dtype.kind == "O":
            values = decode_dates(variable, source)
        else:
            values = _valid_values(variable, stored[key])
        flat = values.reshape(len(values), variable.size // max(len(values), 1))
        columns = [cells if is_cftime(cells) else as_column(cells) for cells in flat.T]
        add_variable(table, str(key), _labels(variable), columns)
    return table


def decoded(stored: Any, keep: Callable[[str], bool]) -> Any:
    """Some variables, unpacked and with NaN for what is missing or invalid. Times stay numbers."""
    data, variables = _unpacked(stored), {}
    for name in filter(keep, data.variables):
        variable = data.variables[name].compute()
        variables[name] = variable.copy(data=_valid_values(variable, stored[name]))
    return type(data)(variables)


def _unpacked(stored: Any) -> Any:
    import xarray

    with warnings.catch_warnings():  # about several fill values, all of which are masked
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        return xarray.decode_cf(stored.copy(), decode_times=False, decode_timedelta=False)


def is_dated(variable: Any) -> bool:
    return bool(re.search(r"\ssince\s|^(day|month) as %Y%m", str(variable.attrs.get("units"))))


def _time_evidence(variable: Any) -> tuple[bool, bool]:
    """Whether a variable holds dates or durations, and whether it is named as the time."""
    named = is_time_name(str(variable.name)) or variable.attrs.get("axis") == "T"
    return variable.dtype.kind in "Mm" or is_dated(variable), named


def _single_track(data: Any, request: Request) -> Any:
    """Drop the dimensions of length 1 from a time such as `time(trajectory, obs)`."""

    def merit(key: Any) -> tuple[bool, int, bool]:
        asked = any(matches(str(name), [str(key)]) for name in request.time)
        return asked, sum(_time_evidence(data[key])), data[key].ndim == 1

    key = max((key for key in data.variables if data[key].ndim), key=merit, default=None)
    if key is None or not any(merit(key)[:2]):
        return data
    sizes = data[key].sizes
    along = max(reversed(list(sizes)), key=sizes.get)
    return data.squeeze([name for name in sizes if sizes[name] == 1 and name != along])


def _time_axis(data: Any, picked: list[Any], source: str, request: Request) -> tuple[Any, list]:
    """The dimension along which time runs, and the variable that holds the times, if any."""
    lines = {str(key): key for key in data.variables if data[key].ndim == 1}
    for name in request.time:
        if isinstance(name, str) and (found := matches(name, list(lines))):
            return data[list(lines.values())[found[0]]].dims[0], []
    dimensions = list(dict.fromkeys(name for key in picked for name in data[key].dims))

    def evidence(key: Any) -> tuple[bool, bool, bool]:
        return *_time_evidence(data[key]), key in dimensions

    clocks = [key for key in lines.values() if data[key].dims[0] in dimensions]
    clocks = [key for key in clocks if any(evidence(key)[:2])]
    if clocks:
        clock = max(clocks, key=evidence)
        return data[clock].dims[0], [clock]
    timed = [name for name in dimensions if is_time_name(str(name))] or dimensions
    if len(timed) != 1:
        raise ValueError(
            f"{source} has the dimensions {listing(dimensions)}, and none is marked as time. "
            "Pass time= with the name of its coordinate, or rename the dimension to 'time'. "
            "If each track has times of its own, select one with xarray and pass that object"
        )
    return timed[0], []


def decode_dates(variable: Any, source: str) -> np.ndarray:
    """Times as datetime64, or as cftime dates in a model calendar."""
    import xarray

    if variable.dtype.kind == "O":
        return variable.values
    units = variable.attrs["units"]
    if counted := re.match(r"(month|year)s? +since +(\d+)(?:-(\d+))?", units, re.IGNORECASE):
        # CF gives these units no length; those who write them mean calendar months.
        months = variable.values * (12 if counted[1].lower() == "year" else 1)
        origin = (int(counted[2]) - 1970) * 12 + int(counted[3] or 1) - 1
        return np.floor(origin + months + 1e-6).astype("datetime64[M]")
    try:
        if " as %Y%m" in units:
            variable = _as_elapsed(variable, source)
        with warnings.catch_warnings():  # about falling back on cftime
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            return xarray.decode_cf(xarray.Dataset({"t": variable.variable}))["t"].values
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{source}: the times in {variable.name!r} cannot be decoded from {units!r} in the "
            f"calendar {variable.attrs.get('calendar', 'standard')!r}"
        ) from error


def _as_elapsed(variable: Any, source: str) -> Any:
    """Times such as 20240131.5, in "day as %Y%m%d.%f" or its monthly form, in CF's own units."""
    cftime = require("cftime", "netcdf", source)
    digits, fraction = np.divmod(variable.values.ravel().astype(float), 1)
    if variable.attrs["units"].startswith("month"):
        digits, fraction = 100 * digits + 1, 0 * fraction
    calendar, units = variable.attrs.get("calendar", "standard"), "seconds since 1970-01-01"
    days = [
        cftime.datetime(day // 10_000, day // 100 % 100, day % 100, calendar=calendar)
        for day in map(int, digits)
    ]
    seconds = cftime.date2num(days, units, calendar) + np.round(86_400 * fraction).astype(np.int64)
    return variable.copy(data=seconds.reshape(variable.shape)).assign_attrs(units=units)


def _valid_values(variable: Any, stored: Any) -> np.ndarray:
    """Decoded values, with NaN also where unwritten or outside the declared valid range."""
    values, attributes = variable.values, stored.attrs
    if values.dtype.kind not in "iuf":
        return values
    raw = stored.transpose(*variable.dims).values
    invalid = np.zeros(values.shape, bool)
    if "_FillValue" not in attributes and (fill := DEFAULT_FILLS.get(raw.dtype.str[1:])):
        invalid |= raw == raw.dtype.type(fill)
    low, high = attributes.get("valid_min"), attributes.get("valid_max")
    if np.size(attributes.get("valid_range")) == 2:
        low, high = attributes["valid_range"]
    packing = stored.encoding | attributes
    if "_Unsigned" in packing:
        low = high = None
    for limit, side in ((low, -1), (high, 1)):
        kind = np.asarray(limit).dtype.kind
        if kind in "iu" and packing.keys() & {"scale_factor", "add_offset"}:
            # A limit in integers is on the packed values; one in floats is on the unpacked ones.
            packed = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
            invalid |= side * (packed - limit) > 0.5
        elif kind in "iuf":
            invalid |= values > limit if side > 0 else values < limit
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _labels(variable: Any) -> list[str]:
    """A name for each column of a variable: "sst", or "sst[lat=10.0, lon=20.0]"."""
    axes = [
        [f"{name}={v.decode(errors='replace') if isinstance(v, bytes) else v!s}" for v in ticks]
        for name in variable.dims[1:]
        if len(ticks := variable[name].values) != 1
    ]
    if not axes:
        return [str(variable.name)]
    return [f"{variable.name}[{', '.join(place)}]" for place in itertools.product(*axes)]


def is_cftime(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "O" and len(cells) > 0 and hasattr(cells[0], "calendar")
