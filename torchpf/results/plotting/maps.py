"""Maps of the fields of a grid: a row for each field, with its mean and its standard deviation."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from torch import Tensor

from torchpf.results.plotting import style
from torchpf.results.series import deviation, time_index
from torchpf.statespace.space.fields import Field
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.interpolation import unwrapped

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result

MOST_FIELDS = 6  # by default
MASKED = "#d9d9d9"


class Marks(NamedTuple):
    """N values that were measured at places of the grid."""

    rows: np.ndarray  # (N,), of the result's times
    cells: np.ndarray  # (N,), the nearest component of the state
    places: np.ndarray  # (N, h), along the field's horizontal coordinates
    values: np.ndarray
    rejected: np.ndarray


def chosen_fields(grid: Grid | None, components: Any) -> list[str]:
    """The fields to map. There are none if `components` asks for series instead."""
    if grid is None:
        return []
    if components is None:
        return list(grid.fields)[:MOST_FIELDS]
    names = list(components) if isinstance(components, list | tuple) else [components]
    return names if all(isinstance(x, str) and x in grid.fields for x in names) else []


def draw_maps(
    result: "Result | Forecast",
    names: list[str],
    index: tuple[int, ...],
    truth: Tensor | None,
    select: Mapping[str, Any],
    notes: list[str],
    marks: Marks | None = None,
) -> Figure:
    grid, times = result.grid, time_index(result)
    assert grid is not None
    if unknown := select.keys() - {"time", *grid.sizes}:
        raise ValueError(
            f"select names {sorted(unknown)}, but the axes are {['time', *grid.sizes]}"
        )
    row = _row_of(times, select.get("time", times[-1]))
    mean = result.mean[index][row].detach()
    layers = {"mean": mean.numpy(force=True)}
    if result.variance is not None:
        layers["standard deviation"] = deviation(result.variance[index][row])
    if truth is not None:
        layers["error"] = (mean - truth[row, : len(mean)].to(mean)).numpy(force=True)
    unpacked = {title: grid.unpack(values[: grid.size]) for title, values in layers.items()}
    with style.styled():
        figure = style.NotebookFigure((4.4 * len(layers), 0.3 + 3.0 * len(names)))
        rows = figure.subplots(len(names), len(layers), squeeze=False)
        for panels, name in zip(rows, names, strict=True):
            field = grid.fields[name]
            section, labels = _section(grid, field, select)
            for axes, (title, fields) in zip(panels, unpacked.items(), strict=True):
                axes.set_title(", ".join([f"{name}: {title}", *labels]))
                _draw(axes, grid, field, section, fields[name][section], title)
                if marks is not None:
                    _mark(axes, grid, field, section, marks, row, title == "mean")
        when = times[row : row + 1].astype(str)[0]
        figure.suptitle(", ".join([f"step {when}" if times.name == "step" else when, *notes]))
    return figure


def _row_of(times: pd.Index, time: Any) -> int:
    try:
        label = pd.Timestamp(time) if isinstance(times, pd.DatetimeIndex) else time
        if times.inferred_type == "string":  # as the dates of a model's own calendar are
            return int(np.flatnonzero((times == label) | times.str.startswith(f"{label}T"))[-1])
        return int(np.flatnonzero(times == label)[-1])
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"select has the time {time!r}, which is not among those from {times[0]} to {times[-1]}"
        ) from None


def _section(grid: Grid, field: Field, select: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """An index that leaves at most two axes, and a label for each axis that it cuts."""
    horizontal = _horizontal_axes(grid, field)
    free = sorted((x for x in field.axes if x not in select), key=lambda x: x in horizontal)
    unstructured = len(horizontal) < len(field.horizontal)
    kept, section, labels = free[-1 if unstructured else -2 :], list[Any](), []
    if not kept:
        raise ValueError(
            f"select leaves no axis of {field.name!r} to draw. For the series of one cell, use "
            "to_xarray().sel(...)"
        )
    for axis in field.axes:
        ticks = grid.coordinates[axis].values
        offsets = ticks - select.get(axis, ticks[0])
        if grid.is_spherical and axis == field.horizontal[1]:
            offsets = (offsets + 180) % 360 - 180
        nearest = int(np.abs(offsets).argmin())
        section.append(slice(None) if axis in kept else nearest)
        labels += [] if axis in kept else [f"{axis} {ticks[nearest]:g}"]
    return tuple(section), labels


def _horizontal_axes(grid: Grid, field: Field) -> set[str]:
    return {axis for name in field.horizontal for axis in grid.coordinates[name].axes}


def _kept_axes(field: Field, section: Any) -> list[str]:
    return [axis for axis, cut in zip(field.axes, section, strict=True) if cut == slice(None)]


def _draw(
    axes: Axes, grid: Grid, field: Field, section: Any, values: np.ndarray, title: str
) -> None:
    kept = _kept_axes(field, section)
    colours: dict[str, Any] = {"cmap": "viridis" if title == "mean" else "magma_r"}
    if title == "error":
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    if grid.is_spherical and _horizontal_axes(grid, field) == set(kept):
        north, east = (each[section] for each in grid.places(field))
        east = _in_one_piece(east)
        # A curvilinear grid may have seams, across which its cells would be smeared.
        if (
            len(kept) == 2
            and max(np.abs(np.diff(east, axis=x)).max(initial=0) for x in (0, 1)) < 90
        ):
            image: Any = axes.pcolormesh(east, north, values, shading="nearest", **colours)
        else:
            size = min(40, 4e4 / values.size)
            image = axes.scatter(east, north, size, values, linewidths=0, **colours)
        middle = float(np.nanmean(north)) if np.ptp(east) < 180 else 0.0
        axes.set(xlabel="longitude", ylabel="latitude")
        axes.set_aspect(1 / max(0.2, math.cos(math.radians(middle))))
    elif len(kept) == 2:
        down, along = (_ticks(grid, field, axis) for axis in kept)
        image = axes.pcolormesh(along, down, values, shading="nearest", **colours)
        axes.set(xlabel=_label(grid, kept[1]), ylabel=_label(grid, kept[0]))
        if (
            set(kept) == set(field.horizontal)
            and 0.2 < np.ptp(down) / max(np.ptp(along), 1e-300) < 5
        ):
            axes.set_aspect("equal")
        if grid.coordinates[kept[0]].attributes.get("positive") == "down" or kept[0] == "depth":
            axes.invert_yaxis()
    else:
        axes.plot(_ticks(grid, field, kept[0]), values)
        axes.set(xlabel=_label(grid, kept[0]), ylabel=field.attributes.get("units", ""))
        return
    axes.grid(False)
    axes.set_facecolor(MASKED)
    label = field.attributes.get("units", "")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _mark(
    axes: Axes, grid: Grid, field: Field, section: Any, marks: Marks, row: int, is_mean: bool
) -> None:
    """Those of one time and section. On the mean they show their values, by colour or height."""
    kept = _kept_axes(field, section)
    if set(kept) != _horizontal_axes(grid, field):
        raise ValueError("stations are drawn on horizontal maps, so select must leave those axes")
    cells = grid.unpack(np.arange(grid.size, dtype=float))[field.name][section]
    chosen = (marks.rows == row) & np.isin(marks.cells, cells)
    places, values = marks.places[chosen], marks.values[chosen]
    dots: dict[str, Any] = {"s": 5, "c": "white"}
    if not axes.collections:  # a curve along one axis
        if not is_mean:
            return
        along, down = places[:, 0], values
    else:
        names = field.horizontal if grid.is_spherical else kept
        down, along = (places[:, field.horizontal.index(name)] for name in names)
        if grid.is_spherical:
            west = np.mean(axes.get_xlim()) - 180
            along = west + (along - west) % 360
        if is_mean:
            image = axes.collections[0]
            dots = {"s": 30, "c": values, "cmap": image.get_cmap(), "norm": image.norm}
    rim = [withStroke(linewidth=2, foreground="black")]  # shows on dark cells and on light ones
    axes.scatter(along, down, edgecolors="white", linewidths=0.7, path_effects=rim, **dots)
    rejected = marks.rejected[chosen]
    axes.scatter(along[rejected], down[rejected], s=70, c="red", marker="x", zorder=4)


def _label(grid: Grid, axis: str) -> str:
    unit = grid.coordinates[axis].attributes.get("units")
    return f"{axis} ({unit})" if unit else axis


def _ticks(grid: Grid, field: Field, axis: str) -> np.ndarray:
    values = grid.coordinates[axis].values
    return unwrapped(values)[0] if grid.is_spherical and axis == field.horizontal[1] else values


def _in_one_piece(longitudes: np.ndarray) -> np.ndarray:
    """Without a jump at the date line or at Greenwich, as far as one turn allows."""
    if longitudes.ndim == 2 and np.isfinite(longitudes).all():
        smooth = np.unwrap(np.unwrap(longitudes, period=360, axis=0), period=360, axis=1)
        if np.ptp(smooth) <= 360:
            return smooth
    return min((longitudes % 360, (longitudes + 180) % 360 - 180), key=np.nanstd)
