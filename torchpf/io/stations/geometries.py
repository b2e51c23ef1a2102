"""A CF file of points, stations, profiles or trajectories as a table with a row for each value."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpf.io.sources.arrays import as_column
from torchpf.io.sources.limits import check_cells
from torchpf.io.sources.netcdf import decode_dates, decoded, is_cftime, is_dated
from torchpf.io.table import Table, listing, matches
from torchpf.statespace.space.coordinates import role_of
from torchpf.support.extras import library


@dataclasses.dataclass
class DescribedTable(Table):
    attributes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # by column


def tabulate(values: Sequence[str], others: Sequence[str], data: Any, source: str) -> Table:
    """The variables among `values`, with those among `others` and any that place or label them."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or values[0])
    names = [str(name) for name in data.variables]
    observed, asked = (
        [names[x] for key in keys for x in matches(key, names)] for keys in (values, others)
    )
    if not observed:
        raise ValueError(
            f"{source} has no variable {listing(values)}. Pass value= with one of {listing(names)}"
        )
    for name in observed:
        asked += str(data[name].attrs.get("ancillary_variables", "")).split()
    marks = {"cf_role", "sample_dimension", "instance_dimension"}

    def is_needed(name: str) -> bool:
        own = data[name]
        placing = role_of(name, own.attrs) or own.dtype.kind == "M" or own.attrs.keys() & marks
        return name in observed or name in asked or bool(placing)

    check_cells(source, sum(data[name].size for name in names if is_needed(name)))
    data = _without_ragged_arrays(decoded(data, is_needed), source)
    sizes = dict(data[observed[0]].sizes)
    if any(set(data[name].dims) != set(sizes) for name in observed):
        raise ValueError(f"{listing(observed)} in {source} have different axes: read each alone")
    present = np.any([data[name].notnull().transpose(*sizes).values for name in observed], 0)
    table = DescribedTable(source, [], [], lines=np.flatnonzero(present), line_word="element")
    for name, variable in data.variables.items():
        if set(variable.dims) <= set(sizes):
            cells = variable.set_dims(sizes).values[present]
            if is_dated(variable):
                cells = decode_dates(
                    library("xarray").DataArray(cells, name=name, attrs=variable.attrs), source
                )
            table.names.append(str(name))
            table.columns.append(cells if is_cftime(cells) else as_column(cells))
            table.attributes[name] = {"coordinates": variable.encoding.get("coordinates", "")}
            table.attributes[name] |= variable.attrs
    return table


def _without_ragged_arrays(data: Any, source: str) -> Any:
    """Copy what belongs to a station or a track to each of its values."""
    data = data.reset_coords()
    # Profiles along a track count their values, and then name their track.
    for mark in "sample_dimension", "instance_dimension":
        for name in [name for name in data.variables if mark in data[name].attrs]:
            link, other = data[name].variable, str(data[name].attrs[mark])
            data, own = data.drop_vars(name), link.dims[0]
            if other not in data.dims:
                continue
            if mark == "sample_dimension":
                counts = np.nan_to_num(link.values).astype(np.int64)
                if (counts < 0).any() or counts.sum() > data.sizes[other]:
                    raise ValueError(f"{name!r} in {source} counts more values than there are")
                instance, sample, owners = own, other, np.repeat(np.arange(len(counts)), counts)
                data = data.isel({sample: slice(len(owners))})
            else:
                written = np.flatnonzero(~np.isnan(link.values))
                instance, sample, owners = other, own, link.values[written].astype(np.int64)
                if ((owners < 0) | (owners >= data.sizes[other])).any():
                    raise ValueError(f"{name!r} in {source} points beyond the axis {other!r}")
                data = data.isel({sample: written})
            if instance in data.dims:
                data = data.isel({instance: library("xarray").Variable(sample, owners)})
    return data
