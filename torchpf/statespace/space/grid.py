"""`Grid`: how the components of a state are laid out as named fields on named axes."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.statespace.space import labelled
from torchpf.statespace.space.coordinates import (
    Coordinate,
    kept_attributes,
    spread,
    warn_of_radians,
)
from torchpf.statespace.space.fields import Field, make_field
from torchpf.statespace.space.locations import Locations, stacked
from torchpf.support.checks import as_floats, check_integer, check_positive, check_type

# The axes that a result has of its own.
RESERVED = ("time", "step", "experiment", "component", "particle", "observed", "quantile")


class Grid:
    """Named fields on named axes. The state holds their unmasked cells, one field after another.

    A latitude and a longitude, known by their names or CF attributes, put the grid on the sphere,
    where distances are in kilometres. Otherwise they are in the units of the axes.

    Args:
        axes: the coordinates along each axis, by its name. A number is an axis of that length.
        fields: the names of fields that have all the axes, or each one's own axes by its name.
        mask: True for the cells that are in the state, such as the sea; or a dict of such by field.
            One that has only a field's last axes holds at every level.
        coordinates: further ones as `name: (axes, values)`, such as the latitudes of a curvilinear
            or unstructured grid.
        vertical: the coordinate of height or depth, if its name and attributes do not show it.
        period: the length of each periodic axis of a flat grid, by its name.
        attributes: such as units and long_name, for fields and coordinates by name.

    Attributes:
        size: the number d of components.
        fields: each one's `axes`, `shape`, `mask` and `components` of the state, by its name.

    Example:
        >>> grid = pf.Grid({"lat": range(30, 50), "lon": range(-100, -90)}, ["temperature"])
        >>> grid.size
        200
        >>> grid.unpack(torch.zeros(5, 200))["temperature"].shape
        torch.Size([5, 20, 10])
    """

    def __init__(
        self,
        axes: Mapping[str, Any],
        fields: str | Sequence[str] | Mapping[str, Sequence[str]],
        mask: Any = None,
        *,
        coordinates: Mapping[str, tuple[Sequence[str], Any]] | None = None,
        vertical: str | None = None,
        period: Mapping[str, float] | None = None,
        attributes: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        check_type("axes", axes, Mapping, 'a dict such as {"lat": latitudes, "lon": longitudes}')
        described = {name: kept_attributes(x) for name, x in (attributes or {}).items()}
        self.sizes, self.coordinates = _coordinates(axes, coordinates or {}, described)
        layout = _layout(fields, self.sizes)
        masks = mask if isinstance(mask, Mapping) else dict.fromkeys(layout, mask)
        _check_known("mask", masks, layout)
        _check_known("period", period or {}, self.sizes)
        _check_known("attributes", described, [*layout, *self.coordinates])
        lines = [name for name, each in self.coordinates.items() if len(each.axes) == 1]
        _check_known("vertical", [] if vertical is None else [vertical], lines)
        if taken := [x for x in self.coordinates if x in RESERVED or x in layout]:
            raise ValueError(f"{taken[0]!r} cannot name an axis: a field or a result has that name")
        for axis, length in (period or {}).items():
            check_positive(f"period[{axis!r}]", length)
        self.period = {axis: float(length) for axis, length in (period or {}).items()}
        self.vertical, self.size = vertical, 0
        self.fields: dict[str, Field] = {}
        has_levels = vertical is not None or max(map(len, layout.values())) > 2
        for name, sizes in layout.items():
            cells: Any = masks.get(name)
            if labelled.is_xarray(cells):
                shared = {axis: size for axis, size in sizes.items() if axis in cells.dims}
                cells = labelled.aligned("mask", cells, shared, self.coordinates)
            own = cells, described.get(name, {}), self.coordinates
            field = make_field(name, sizes, *own, vertical, has_levels)
            start, self.size = self.size, self.size + int(field.mask.sum())
            self.fields[name] = field._replace(components=range(start, self.size))
        first = _check_one_space(list(self.fields.values()), self.period)
        warn_of_radians([self.coordinates[name] for name in first.horizontal] * first.is_spherical)
        self.is_spherical = first.is_spherical
        self.has_vertical = any(each.vertical for each in self.fields.values())
        self._cells: dict[tuple[str, torch.device], Tensor] = {}

    @staticmethod
    def from_xarray(
        data: Any,
        fields: str | Sequence[str] | None = None,
        mask: Any = None,
        *,
        member: str | None = None,
        vertical: str | None = None,
        period: Mapping[str, float] | None = None,
    ) -> "Grid":
        """Return the grid of an xarray object, without its axes of time and of members.

        Args:
            data: a Dataset or a DataArray.
            fields: the variables that make up the state. By default, all that can be.
            mask: by default, the cells that have a value at the first time, in the first member.
            member: the axis of an ensemble, unless it is named member, realization or the like.
            vertical, period: as for `Grid`.
        """
        settings = labelled.grid_settings(data, fields, mask, member, vertical)
        return Grid(**settings, vertical=vertical, period=period)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}({', '.join(x.axes)})" for name, x in self.fields.items())
        return f"Grid({fields}, sizes={self.sizes}, {self.size} components)"

    def pack(self, fields: Any) -> Any:
        """Return states `(..., d)` from fields `(..., *shape)`.

        Args:
            fields: an xarray object, whose axes and coordinates are matched by name; or a dict of
                tensors or arrays; or one such, if there is one field. Only tensors give a tensor.
        """
        if labelled.is_xarray(fields):
            return labelled.pack(fields, self.fields, self.coordinates)
        if not isinstance(fields, Mapping):
            fields = dict(zip(self.fields, [fields], strict=False))
        pieces: list[Any] = []
        for name, field in self.fields.items():
            if name not in fields:
                raise ValueError(f"fields lacks {name!r}: give a dict of {list(self.fields)}")
            if labelled.is_xarray(values := fields[name]):
                pieces.append(labelled.pack(values, {name: field}, self.coordinates))
                continue
            if not isinstance(values, Tensor):
                masked = np.ma.is_masked(values)  # as the netCDF library returns land
                values = values.astype(float).filled(np.nan) if masked else np.asarray(values)
            if tuple(values.shape[-len(field.shape) :]) != field.shape:
                raise ValueError(
                    f"{name!r} must end in the axes {field.sizes}, got {tuple(values.shape)}"
                )
            flat = values.reshape(*values.shape[: -len(field.shape)], -1)
            pieces.append(flat if field.is_whole else flat[..., self._cells_of(field, flat)])
        if all(isinstance(each, Tensor) for each in pieces):
            return torch.cat(pieces, -1)
        return np.concatenate(pieces, -1)

    def unpack(self, states: Any, fill: float = np.nan) -> dict[str, Any]:
        """Return the fields `(..., *shape)` by name, from `states`, a tensor or array `(..., d)`.

        Masked cells hold `fill`. A step may use it and `pack`: both keep gradients, and compile.
        """
        states = states if isinstance(states, Tensor) else np.asarray(states)
        if tuple(states.shape[-1:]) != (self.size,):
            raise ValueError(f"states must be (..., {self.size}), got {tuple(states.shape)}")
        fields, leading = {}, states.shape[:-1]
        for name, field in self.fields.items():
            own = states[..., field.components.start : field.components.stop]
            if not field.is_whole and isinstance(own, Tensor):
                blank = own.new_full((*leading, field.mask.size), fill)
                own = blank.index_copy(-1, self._cells_of(field, own), own)
            elif not field.is_whole:
                filled = np.full((*leading, field.mask.size), fill, np.result_type(own, 1.0))
                filled[..., field.mask.ravel()] = own
                own = filled
            fields[name] = own.reshape(*leading, *field.shape)
        return fields

    def to_xarray(self, states: Any, leading: str | Sequence[str] = ()) -> Any:
        """Return a Dataset of the fields in `states` `(..., d)`, with named `leading` axes."""
        values = as_floats("states", states).numpy(force=True)
        names = [leading] if isinstance(leading, str) else list(leading)
        if len(names) != values.ndim - 1:
            raise ValueError(f"leading must name the first {values.ndim - 1} axes, got {names}")
        return labelled.dataset(self.unpack(values.copy()), names, self.fields, self.coordinates)

    def _cells_of(self, field: Field, like: Any) -> Any:
        """The positions of the unmasked cells in a flattened field."""
        if not isinstance(like, Tensor):
            return field.mask.ravel()
        if (key := (field.name, like.device)) not in self._cells:
            cells = torch.from_numpy(np.flatnonzero(field.mask)).to(like.device)
            if type(cells) is not Tensor:  # a stand-in of the compiler must not be kept
                return cells
            self._cells[key] = cells
        return self._cells[key]

    def places(self, field: Field) -> list[np.ndarray]:
        """A field's horizontal coordinates on all its cells. Angles are in degrees."""
        own = [self.coordinates[name] for name in field.horizontal]
        return [
            spread(x.degrees() if self.is_spherical else x.values, x.axes, field.sizes) for x in own
        ]

    @property
    def locations(self) -> Locations:
        """Where the d components lie."""
        rows, levels = [], []
        for field in self.fields.values():
            rows.append(np.stack([each[field.mask] for each in self.places(field)], 1))
            levels.append(np.full(len(field.components), np.nan))
            if field.vertical:
                own = self.coordinates[field.vertical]
                levels[-1][:] = spread(own.values, own.axes, field.sizes)[field.mask]
        return self.locate(np.concatenate(rows), np.concatenate(levels))

    def locate(self, horizontal: np.ndarray, levels: np.ndarray) -> Locations:
        """Points `(n, H)` in the grid's own coordinates, at levels `(n,)` that may be NaN."""
        vertical = torch.from_numpy(levels) if self.has_vertical else None
        if self.is_spherical:
            return Locations.on_sphere(horizontal[:, 0], horizontal[:, 1], vertical)
        period = [self.period.get(axis) for axis in next(iter(self.fields.values())).horizontal]
        return stacked(torch.from_numpy(horizontal.astype(np.float64)), period, vertical, False)

    def settings(self) -> dict[str, Any]:
        """The arguments that build it again, as tensors and plain values."""
        described: dict[str, Field | Coordinate] = {**self.fields, **self.coordinates}
        return {
            "axes": self.sizes,
            "fields": {name: list(each.axes) for name, each in self.fields.items()},
            "mask": {
                name: torch.from_numpy(each.mask.copy())
                for name, each in self.fields.items()
                if not each.is_whole
            },
            "coordinates": {
                name: [list(each.axes), torch.from_numpy(each.values.copy())]
                for name, each in self.coordinates.items()
            },
            "vertical": self.vertical,
            "period": self.period,
            "attributes": {name: each.attributes for name, each in described.items()},
        }


def _coordinates(
    axes: Mapping[str, Any], further: Mapping[str, Any], attributes: Mapping[str, dict[str, str]]
) -> tuple[dict[str, int], dict[str, Coordinate]]:
    given, sizes = {}, {}
    for name, values in axes.items():
        check_type("the name of an axis", name, str, "text")
        if isinstance(values, numbers.Integral):
            check_integer(f"axes[{name!r}]", values)
            values = np.arange(int(values))
        given[name], sizes[name] = ((name,), values), len(np.atleast_1d(values))
    coordinates = {}
    for name, (own, values) in (given | dict(further)).items():
        own = (own,) if isinstance(own, str) else tuple(own)
        array = np.array(values.cpu().numpy() if isinstance(values, Tensor) else values)
        _check_known(f"coordinates[{name!r}]", own, sizes)
        if array.dtype.kind not in "iuf" or array.shape != (shape := tuple(map(sizes.get, own))):
            raise ValueError(
                f"the coordinate {name!r} must be numbers on the axes {own}, got {array.dtype} "
                f"of the shape {array.shape}"
            )
        if name in sizes and not (np.isfinite(array).all() and (len(np.unique(array)),) == shape):
            raise ValueError(f"the coordinates of the axis {name!r} must be finite and distinct")
        array = array.astype(array.dtype.newbyteorder("=") if array.dtype.kind == "f" else np.int64)
        coordinates[name] = Coordinate(own, array, attributes.get(name, {}))
    return sizes, coordinates


def _layout(fields: Any, sizes: dict[str, int]) -> dict[str, dict[str, int]]:
    """The sizes of each field's axes."""
    listed = [fields] if isinstance(fields, str) else list(fields)
    if not listed or not all(isinstance(x, str) for x in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"fields must hold distinct names, and at least one, got {fields!r}")
    layout = {}
    for name in listed:
        own = fields[name] if isinstance(fields, Mapping) else list(sizes)
        own = [own] if isinstance(own, str) else list(own)
        _check_known(f"fields[{name!r}]", own, sizes)
        if not own or len(set(own)) < len(own):
            raise ValueError(f"the field {name!r} must have distinct axes, and at least one")
        layout[name] = {axis: sizes[axis] for axis in own}
    return layout


def _check_known(argument: str, names: Any, known: Any) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not among {list(known)}")


def _check_one_space(fields: list[Field], period: Mapping[str, float]) -> Field:
    """Return the first field, once all are known to have the same kind of coordinates."""
    first = fields[0]
    for field in fields:
        ours, theirs = first.horizontal, field.horizontal
        alike = field.is_spherical == first.is_spherical and len(ours) == len(theirs)
        if not alike or not all(ours.index(x) == theirs.index(x) for x in ours if x in theirs):
            raise ValueError(
                f"{first.name!r} lies along {ours} and {field.name!r} along {theirs}, but all "
                "fields need the same kind of horizontal coordinates, in the same order. Choose "
                "other fields, or name the vertical"
            )
    if period and first.is_spherical:
        raise ValueError("period is for a flat grid. Longitudes wrap round by themselves")
    return first
