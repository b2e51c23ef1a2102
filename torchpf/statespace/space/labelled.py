"""A grid's fields from and to xarray, where axes and coordinates go by their names."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchpf.statespace.space.coordinates import TIME, VERTICAL, Coordinate, role_of
from torchpf.statespace.space.fields import Field
from torchpf.support.extras import library

MEMBER = re.compile(r"members?|ens(emble)?(_member)?|reali[sz]ation|number|particle")
CF_ATTRIBUTES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")  # whoever has such an object has imported the package
    return xarray is not None and isinstance(value, xarray.Dataset | xarray.DataArray)


def is_time(data: Any, axis: str) -> bool:
    own = data[axis]
    dated = own.dtype.kind in "Mm" or hasattr(own.values.flat[0], "calendar")
    return dated or role_of(axis, own.attrs) == TIME


def grid_settings(
    data: Any, fields: Any, mask: Any, member: str | None, vertical: str | None
) -> dict[str, Any]:
    """The arguments of `Grid`."""
    if not is_xarray(data):
        raise TypeError(f"data must be an xarray Dataset or DataArray, got {type(data).__name__}")
    names = [fields] if isinstance(fields, str) else fields and list(fields)
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=names[0] if names else data.name or "state")
    if member is not None and member not in data.dims:
        raise ValueError(f"member is {member!r}, but the data has the axes {list(data.dims)}")
    leading = [x for x in data.dims if x == member or MEMBER.fullmatch(x) or is_time(data, x)]
    data = data.isel(dict.fromkeys(leading, 0), drop=True)
    placing = [x for x in data.variables if x in data.coords or _places_cells(data, x, names)]
    placing += [vertical] if vertical in data.data_vars and vertical not in placing else []
    if names is None:
        bounds = {each.attrs.get("bounds") for each in data.variables.values()}
        names = [x for x, each in data.data_vars.items() if each.ndim and each.dtype.kind == "f"]
        names = [x for x in names if x not in bounds and x not in placing]
    _check_has(data, names)
    axes = {axis: data.sizes[axis] for name in names for axis in data[name].dims}
    placing = [
        name
        for name in placing
        if data[name].ndim and set(data[name].dims) <= set(axes) and data[name].dtype.kind in "iuf"
    ]
    if mask is None:
        mask = {name: np.isfinite(data[name].values) for name in names}
    else:
        first = dict.fromkeys(leading, 0)
        masks = mask if isinstance(mask, Mapping) else dict.fromkeys(names, mask)
        mask = {
            name: each.isel(first, drop=True, missing_dims="ignore") if is_xarray(each) else each
            for name, each in masks.items()
        }
    return {
        "axes": axes,
        "fields": {name: data[name].dims for name in names},
        "mask": mask,
        "coordinates": {name: (data[name].dims, data[name].values) for name in placing},
        "attributes": {
            name: _listed_coordinates(data[name]) | data[name].attrs for name in (*names, *placing)
        },
    }


def _places_cells(data: Any, name: str, fields: Sequence[str] | None) -> bool:
    """Whether a plain variable is a coordinate, as many models write them."""
    role = role_of(name, data[name].attrs)
    is_level = role == VERTICAL and data[name].ndim == 1 and len(data.dims) > 2
    return name not in (fields or ()) and (role in CF_ATTRIBUTES or is_level)


def _listed_coordinates(variable: Any) -> dict[str, str]:
    listed = variable.encoding.get("coordinates")
    return {"coordinates": listed} if listed else {}


def _check_has(data: Any, names: Sequence[str]) -> None:
    for name in names:
        if name not in data.data_vars:
            raise ValueError(f"there is no variable {name!r}, only {list(data.data_vars)}")


def pack(
    data: Any, fields: Mapping[str, Field], coordinates: Mapping[str, Coordinate]
) -> np.ndarray:
    """States `(..., d)`. Axes that the grid lacks come first, but a single time is left out."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=next(iter(fields)) if len(fields) == 1 else data.name or "")
    _check_has(data, list(fields))
    own_axes = {axis for field in fields.values() for axis in field.axes}
    leading = {
        axis: data.sizes[axis]
        for name in fields
        for axis in data[name].dims
        if axis not in own_axes
    }
    once = [axis for axis, size in leading.items() if size == 1 and is_time(data, axis)]
    data = data.isel(dict.fromkeys(once, 0), drop=True)
    leading, pieces = {axis: size for axis, size in leading.items() if axis not in once}, []
    for name, field in fields.items():
        variable = aligned(repr(name), data[name], field.sizes, coordinates)
        values = variable.variable.set_dims(leading | field.sizes).values[..., field.mask]
        if not (finite := np.isfinite(values)).all():
            *others, component = np.argwhere(~finite)[0]
            cell = np.argwhere(field.mask)[component]
            where = dict(zip([*leading, *field.axes], map(int, [*others, *cell]), strict=True))
            raise ValueError(
                f"{name!r} has no finite value in {(~finite).sum()} cells of the state, first at "
                f"the positions {where}. The mask is True for the cells in the state"
            )
        pieces.append(values)
    return np.concatenate(pieces, -1)


def aligned(
    name: str, variable: Any, sizes: Mapping[str, int], coordinates: Mapping[str, Coordinate]
) -> Any:
    """The variable, with each axis in the grid's order. Raises if it lies elsewhere."""
    for axis, size in sizes.items():
        if variable.sizes.get(axis) != size:
            raise ValueError(f"{name} must have the axes {dict(sizes)}, got {dict(variable.sizes)}")
        if axis in variable.coords and variable[axis].dtype.kind in "iuf" and axis in coordinates:
            ranks = coordinates[axis].values.argsort().argsort()
            if (order := variable[axis].values.argsort()[ranks]).tolist() != list(range(size)):
                variable = variable.isel({axis: order})
    for key, ours in coordinates.items():
        if key in variable.coords and variable[key].ndim and variable[key].dtype.kind in "iuf":
            theirs = variable[key]
            if set(theirs.dims) != set(ours.axes) or not np.allclose(
                theirs.transpose(*ours.axes).values,
                ours.values,
                rtol=1e-6,
                atol=1e-9 * np.nanmax(np.abs(ours.values)),
                equal_nan=True,
            ):
                raise ValueError(
                    f"the coordinate {key!r} of {name} differs from the grid's. Interpolate the "
                    "data onto the grid first"
                )
    return variable


def dataset(
    values: Mapping[str, np.ndarray],
    leading: Sequence[str],
    fields: Mapping[str, Field],
    coordinates: Mapping[str, Coordinate],
) -> Any:
    """Fields `(*leading, *shape)` with their coordinates and CF attributes."""
    xarray, described = library("xarray"), {}
    for name, each in coordinates.items():
        defaults = CF_ATTRIBUTES.get(role_of(name, each.attributes) or "", {})
        attributes = defaults | _without_list(each.attributes)
        unfilled = {"_FillValue": None}  # CF allows no missing value in a coordinate
        described[name] = xarray.Variable(each.axes, each.values.copy(), attributes, unfilled)
    variables = {
        name: ((*leading, *field.axes), values[name], _without_list(field.attributes))
        for name, field in fields.items()
    }
    return xarray.Dataset(variables, described, {"Conventions": "CF-1.11"})


def _without_list(attributes: Mapping[str, str]) -> dict[str, str]:
    """xarray lists a variable's coordinates by itself."""
    return {key: text for key, text in attributes.items() if key != "coordinates"}
