"""Tables from NumPy arrays and files, and from pandas objects."""

import io
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchpf.io.cells import TEXT, is_text
from torchpf.io.sources.limits import check_cells
from torchpf.io.table import Request, Table, listing, matches, suggestion
from torchpf.io.time.dates import without_zone
from torchpf.io.time.times import is_time_name


def read_npy(content: bytes, source: str) -> np.ndarray:
    """Load a .npy file, after checking the dtype and size that its header declares."""
    stream, layout = io.BytesIO(content), np.lib.format
    try:
        old = layout.read_magic(stream) == (1, 0)
        read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except ValueError as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    if dtype.hasobject:
        raise ValueError(
            f"{source} holds pickled Python objects, and loading those could run code. "
            "Save it as an array of numbers"
        )
    check_cells(source, math.prod(shape))
    if math.prod(shape) * dtype.itemsize > len(content) - stream.tell():
        raise ValueError(
            f"{source} is cut short: it does not hold the shape {shape} that it states"
        )
    return np.load(io.BytesIO(content), allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, source: str, request: Request) -> Table:
    members = {name.removesuffix(".npy"): name for name in archive.namelist()}
    names = pick_variables(list(members), source, request)
    arrays = {name: read_npy(archive.read(members[name]), f"{source}, {name!r}") for name in names}
    if list(arrays) == ["arr_0"]:
        return from_array(arrays["arr_0"], source)
    return from_mapping(arrays, source)


def pick_variables(names: list[str], source: str, request: Request) -> list[str]:
    """The variables to load: those that the request names, if it names all that it needs."""
    picked = []
    for key in request.names:
        found = matches(key, names) or matches(key.partition("[")[0], names)
        if not found:
            raise ValueError(
                f"{source} has no variable {key!r}. It has {listing(names)}."
                + suggestion(key, names)
            )
        picked += [names[position] for position in found]
    return list(dict.fromkeys(picked)) if request.only_names else names


def from_array(array: Any, source: str) -> Table:
    """A `(T,)`, `(T, k)`, `(*batch, T, k)` or structured array."""
    array = _as_array(array)
    if array.dtype.names:
        return from_mapping({name: array[name] for name in array.dtype.names}, source)
    if array.ndim == 0:
        raise ValueError(f"{source} must have the shape (T,), (T, k) or (*batch, T, k), got ()")
    array = array[:, None] if array.ndim == 1 else np.moveaxis(array, -2, 0)
    columns = [as_column(array[..., i]) for i in range(array.shape[-1])]
    return Table(source, [""] * len(columns), columns)


def from_mapping(arrays: Mapping[Any, Any], source: str) -> Table:
    """Named arrays, each `(T,)`, `(T, k)` or `(*batch, T, k)`. Single numbers are passed over."""
    table = Table(source, [], [], variables=[])
    lengths = {}
    for name, value in arrays.items():
        array = _as_array(value)
        if array.size and array.ndim:
            columns = from_array(array, source).columns
            labels = [f"{name}[{i}]" for i in range(len(columns))]
            add_variable(table, str(name), labels if array.ndim > 1 else [str(name)], columns)
            lengths[name] = len(columns[0])
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The arrays of {source} differ in their number of rows: {lengths}. "
            "Name those to read in columns= and time="
        )
    return table


def add_variable(table: Table, name: str, labels: list[str], columns: list[np.ndarray]) -> None:
    table.names += labels
    table.columns += columns
    table.variables = (table.variables or []) + [name] * len(labels)


def from_pandas(frame: Any) -> Table:
    """A DataFrame or a Series. Its index follows the columns, and may be the time."""
    import pandas as pd

    source = f"the {type(frame).__name__}"
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    table = Table(source, names, [as_column(column) for _, column in frame.items()])
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is None and index.equals(pd.RangeIndex(len(index))):
            continue  # row numbers
        column, name = as_column(index), "" if index.name is None else str(index.name)
        if column.dtype.kind in "Mmf" or is_time_name(name) or (is_text(column) and not name):
            table.clock.append(len(table.columns))
        table.labels.append(len(table.columns))
        table.names.append(name or "index")
        table.columns.append(column)
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    for dates in [*(column for _, column in frame.items()), *levels]:
        if isinstance(dates.dtype, pd.DatetimeTZDtype):
            dates = pd.DatetimeIndex(dates).dropna()
            table.zone = "UTC" if (without_zone(dates) == dates.tz_convert(None)).all() else "local"
    return table


def as_column(values: Any) -> np.ndarray:
    """One column as numbers, datetime64, timedelta64 or text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufcMm":
        return values
    import pandas as pd

    if getattr(values, "ndim", 1) > 1:
        raise TypeError(f"A batch of observations must hold numbers, got {values.dtype}")
    series = pd.Series(values.astype(TEXT).tolist() if values.dtype.kind == "S" else values)
    series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if series.dtype.kind == "M":
        return without_zone(pd.DatetimeIndex(series))
    if series.dtype.kind in "biufcm":
        plain = isinstance(series.dtype, np.dtype)
        return series.to_numpy() if plain else series.to_numpy(float, na_value=np.nan)
    cells = ["" if gap else str(cell) for cell, gap in zip(series, series.isna(), strict=True)]
    return np.strings.strip(np.array(cells, dtype=TEXT))


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    return np.asarray(value)
