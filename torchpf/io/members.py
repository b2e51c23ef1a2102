"""An ensemble as netCDF files, one for each member: read as states, and written back as copies."""

import contextlib
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpf.io.sources.netcdf import decode_dates, decoded, is_dated
from torchpf.statespace.space.coordinates import LATITUDE, LONGITUDE, Coordinate, role_of
from torchpf.statespace.space.fields import Field
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.labelled import aligned, is_time
from torchpf.support.errors import warn_caller
from torchpf.support.extras import library


class MemberFiles:
    """Files with the same fields on the same grid.

    Args:
        select: the position to take on an axis, such as the last of several times.
        mask: the variable that is nonzero in the state's cells, or such names by field. By
            default, those are the cells that have a value in the first file.
        mesh: a file with the coordinates and masks that the members lack.
        options: of `Grid.from_xarray`.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        fields: Sequence[str],
        select: Mapping[str, int],
        mask: str | Mapping[str, str] | None,
        mesh: Path | None,
        **options: Any,
    ) -> None:
        self.paths, self.fields, self.select = paths, fields, select
        masks = dict.fromkeys(fields, mask) if isinstance(mask, str) else dict(mask or {})
        self._times: dict[Path, str] = {}
        others = [*masks.values(), options.get("vertical")]
        with _naming(paths[0]):
            first = self._read(paths[0], others)
        if mesh is not None:
            with _naming(mesh):
                extra = self._read(mesh, others, is_member=False)
                sizes = {axis: size for axis, size in first.sizes.items() if axis in extra.dims}
                own = {x: Coordinate((x,), first[x].values, {}) for x in sizes if x in first}
                extra = aligned("the mesh", extra, sizes, own)
                first = first.assign({x: y for x, y in extra.variables.items() if x not in first})
        with _naming(paths[0]):
            for name in masks.values():
                if name not in first:
                    raise ValueError(f"mask names {name!r}, but there is no such variable")
            cells = {name: first[name].notnull() for name in fields}
            for name in masks.keys() & cells.keys():
                cells[name] = _as_mask(first[masks[name]], first[name])
            self.grid = Grid.from_xarray(first, fields, cells, **options)

    def _read(self, path: Path, others: Any = (), is_member: bool = True) -> Any:
        library("netCDF4")
        _check_length(path)
        with library("xarray").open_dataset(path, engine="netcdf4", decode_cf=False) as stored:
            if is_member and (absent := {*self.fields} - {*stored.variables}):
                raise ValueError(f"there is no variable {min(absent)!r}, only {list(stored)}")
            if is_member and (unknown := self.select.keys() - stored.sizes.keys()):
                raise ValueError(
                    f"select names {min(unknown)!r}, but the axes are {list(stored.sizes)}"
                )
            stored = stored.isel(self.select, missing_dims="ignore")
            wanted = {*(self.fields if is_member else ()), *others, *stored.dims}

            def is_needed(name: str) -> bool:
                return name in wanted or role_of(name, stored[name].attrs) is not None

            data = decoded(stored, is_needed)
        for axis in [axis for axis in data.dims if is_time(data, axis)]:
            if data.sizes[axis] > 1:
                raise ValueError(
                    f"it has {data.sizes[axis]} times. Choose one, as in select: {{{axis}: -1}}"
                )
            if is_member:
                self._times[path] = _valid_time(data, axis, path)
            data = data.isel({axis: 0}, drop=True)
        angles = [x for x in data if role_of(x, data[x].attrs) in (LATITUDE, LONGITUDE)]
        return data.set_coords([name for name in angles if name not in self.fields])

    def states(self) -> np.ndarray:
        """`(M, d)`."""
        states = np.empty((len(self.paths), self.grid.size))
        for row, path in zip(states, self.paths, strict=True):
            with _naming(path):
                if (state := self.grid.pack(self._read(path))).ndim > 1:
                    raise ValueError("its fields have more axes than those of the first member")
                row[:] = state
        if len(files := {time: path for path, time in self._times.items()}) > 1:
            listed = ", and ".join(f"{path} for {time}" for time, path in [*files.items()][:2])
            warn_caller(f"the members are for different times: {listed}")
        return states

    def write(self, member: int, state: np.ndarray, target: Path) -> None:
        """Copy a member's file, and put `state` `(d,)` into the unmasked cells of its fields."""
        source = self.paths[member]
        shutil.copyfile(source, target)
        with _naming(source), library("netCDF4").Dataset(target, "r+") as file:
            for field in self.grid.fields.values():
                self._put(file, field, state[field.components.start : field.components.stop])

    def _put(self, file: Any, field: Field, values: np.ndarray) -> None:
        xarray, variable = library("xarray"), file[field.name]
        variable.set_auto_maskandscale(False)
        axes = [axis for axis in variable.dimensions if axis in field.axes]
        index = tuple(
            slice(None) if x in axes else self.select.get(x, 0) for x in variable.dimensions
        )
        stored = np.array(variable[index])
        # The file may hold its axes, and their coordinates, in another order than the grid.
        own = {axis: np.ma.getdata(file[axis][:]) for axis in axes if axis in file.variables}
        places = xarray.DataArray(np.arange(stored.size).reshape(stored.shape), own, axes)
        places = aligned(repr(field.name), places, field.sizes, self.grid.coordinates)
        stored.put(places.transpose(*field.axes).values[field.mask], _packed(variable, values))
        variable[index] = stored


def _as_mask(mask: Any, field: Any) -> Any:
    """A mask with levels serves a field without any by its first level."""
    extra = [axis for axis in mask.dims if axis not in field.dims]
    lacking = [axis for axis in field.dims if axis not in mask.dims]
    levels = extra == [*mask.dims[:1]] and lacking == [*field.dims[:1]]
    if levels and mask.ndim > 2 and mask.shape == field.shape:  # a mesh may name them otherwise
        mask = field.copy(data=mask.transpose(*extra, *field.dims[1:]).values)
    elif lacking and any(mask.sizes[axis] > 1 for axis in extra):
        raise ValueError(
            f"the mask {mask.name!r} has the axes {mask.dims}, and {field.name!r} has "
            f"{field.dims}. Give each field its own, as in mask: {{{field.name}: NAME}}"
        )
    return mask.isel({x: 0 for x in extra if x in mask.dims}, drop=True).fillna(0) != 0


def _valid_time(data: Any, axis: str, path: Path) -> str:
    time = data[axis]
    return str((decode_dates(time, str(path)) if is_dated(time) else time.values)[0])


def _check_length(path: Path) -> None:
    """The netCDF library would pad a classic file that is cut short with zeros."""
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            from scipy.io import netcdf_file

            try:
                netcdf_file(path).close()
            except (ValueError, TypeError, LookupError):
                raise ValueError("it is damaged or cut short") from None


def _packed(variable: Any, values: np.ndarray) -> np.ndarray:
    """Values as the file stores them. Raises if one would wrap round or count as missing."""
    attributes = {key: variable.getncattr(key) for key in variable.ncattrs()}
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    kind = np.dtype(variable.dtype)
    if str(attributes.get("_Unsigned")).lower() == "true":
        kind = np.dtype(f"u{kind.itemsize}")
    numbers = (values - offset) / scale
    numbers, limits = (
        (numbers, np.finfo(kind)) if kind.kind == "f" else (numbers.round(), np.iinfo(kind))
    )
    wrong = (numbers < limits.min) | (numbers > limits.max)
    packed = np.where(wrong, 0, numbers).astype(kind).astype(variable.dtype)
    as_read = library("xarray").Dataset({"cells": ("cell", packed, attributes)})
    wrong |= decoded(as_read, bool)["cells"].isnull().values
    if wrong.any():
        raise ValueError(
            f"the analysis gives {variable.name!r} the value {values[wrong][0]:g}, which its "
            "type, packing or valid range in the file cannot hold. Set bounds: "
            f"{{{variable.name}: [LOW, HIGH]}}"
        )
    return packed


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, IndexError, RuntimeError, OSError) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
