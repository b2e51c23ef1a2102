"""A dataset's variables over the components, as fields on the axes of a grid, and back."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from torchpf.statespace.space.grid import Grid
from torchpf.support.extras import library

COMPONENT, LAYOUT = "component", "torchpf_grid"
IN_SQUARES = ("variance", "smoothed_variance")


def onto_grid(dataset: Any, grid: Grid) -> Any:
    """The `mean` of a field gets its name, and the `variance` becomes NAME_variance, and so on.

    Components after the grid's, such as estimated parameters, stay on their own axis.
    """
    sources = [name for name, each in dataset.data_vars.items() if COMPONENT in each.dims]
    whole = dataset.isel({COMPONENT: slice(grid.size, None)})
    if not whole.sizes[COMPONENT]:
        whole = whole.drop_dims(COMPONENT)
    elif "component_name" in whole.coords:
        whole = whole.assign_coords({COMPONENT: whole.component_name.values})
        whole = whole.drop_vars("component_name")
    variables, masks, taken = {}, {}, {*dataset.variables, *dataset.dims, *grid.coordinates}
    for source in sources:
        series = dataset[source].transpose(..., COMPONENT)
        fields = grid.to_xarray(series[..., : grid.size].values, series.dims[:-1])
        for name, field in fields.data_vars.items():
            key = _free(name if source == "mean" else f"{name}_{source}", taken)
            attributes = _described(name, source, field.attrs) | {"field": name, "role": source}
            variables[key] = field.dims, field.values.astype(series.dtype, copy=False), attributes
            taken.add(key)
    for name, field in grid.fields.items():
        if not field.is_whole:
            masks[name] = _free(f"{name}_mask", taken)
            flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "masked in_state"}
            variables[masks[name]] = field.axes, field.mask.astype(np.int8), flags
    settings = grid.settings() | {"mask": masks, "coordinates": list(grid.coordinates)}
    attributes = fields.attrs | dataset.attrs | {LAYOUT: json.dumps(settings)}
    gridded = library("xarray").Dataset(variables, fields.coords)
    return gridded.merge(whole, combine_attrs="drop_conflicts").assign_attrs(attributes)


def _free(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _described(name: str, source: str, attributes: dict[str, str]) -> dict[str, str]:
    if source == "mean":
        return attributes
    own = {"long_name": f"{attributes.get('long_name', name)}: {source.replace('_', ' ')}"}
    if units := attributes.get("units"):
        own["units"] = f"({units})^2" if source in IN_SQUARES else units
    return own


def off_grid(dataset: Any, axes: dict[str, tuple[str, ...]]) -> tuple[Any, Grid | None]:
    """What `onto_grid` was given. `axes` are the last ones of each variable over the components."""
    if LAYOUT not in dataset.attrs:
        return dataset, None
    settings = json.loads(dataset.attrs[LAYOUT])
    masks, places = settings.pop("mask"), settings.pop("coordinates")
    grid = Grid(
        **settings,
        mask={name: dataset[key].values for name, key in masks.items()},
        coordinates={name: (dataset[name].dims, dataset[name].values) for name in places},
    )
    sources: dict[str, dict[str, Any]] = {}
    for each in dataset.data_vars.values():
        if "field" in each.attrs:
            sources.setdefault(each.attrs["role"], {})[each.attrs["field"]] = each
    rest, variables = dataset.drop_dims(list(grid.sizes)), {}
    for source, fields in sources.items():
        values = grid.pack({name: each.values for name, each in fields.items()})
        if source in rest:
            values = np.concatenate([values, rest[source].transpose(..., COMPONENT).values], -1)
        leading = next(iter(fields.values())).dims[: values.ndim - 1]
        variable = library("xarray").Variable((*leading, COMPONENT), values)
        variables[source] = variable.transpose(..., *axes[source])
    if COMPONENT in rest.dims:
        names = [*(f"x{index}" for index in range(grid.size)), *rest[COMPONENT].values]
        rest = rest.drop_dims(COMPONENT).assign_coords({COMPONENT: names})
    return rest.assign(variables), grid
