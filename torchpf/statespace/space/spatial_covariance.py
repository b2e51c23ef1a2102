"""`SpatialCovariance`: priors and noise that are correlated in space."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpf.numerics.linalg.covariance import Covariance
from torchpf.statespace.space.coordinates import spread
from torchpf.statespace.space.correlations import (
    KERNELS,
    DenseFactor,
    Kernel,
    Surface,
    embedded,
    surface_of,
)
from torchpf.statespace.space.fields import Field
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.labelled import is_xarray
from torchpf.statespace.space.locations import as_locations
from torchpf.support.checks import as_floats, check_choice, check_number, check_positive


class SpatialCovariance(Covariance):
    """A covariance whose correlation falls with distance. The fields of a grid are independent.

    On a grid with evenly spaced longitudes, or an evenly spaced flat axis, its memory is linear in
    the number of cells. Other grids and `Locations` take a dense matrix over the horizontal cells.
    Correlations reach across masked cells.

    Args:
        grid: a `Grid`, or `Locations`.
        sd: the standard deviation: a number, a dict of numbers by field, `(d,)`, or fields as
            `Grid.pack` takes them. An `nn.Parameter` can be learned.
        length: of the correlation, in kilometres on the sphere: a number, or a dict by field.
        kernel: of r = distance / length. From rough to smooth: "exponential", exp(-r); "matern32";
            "matern52"; "gaussian", exp(-r^2 / 2).
        across: the length along each axis that is not horizontal, by its name and in its own unit.
            With 0 the levels are independent.

    Example:
        >>> grid = pf.Grid({"lat": range(40, 50), "lon": range(10)}, ["temperature"])
        >>> prior = pf.Gaussian(15.0, pf.SpatialCovariance(grid, sd=2.0, length=300))
    """

    sd: Tensor

    def __init__(
        self,
        grid: Any,
        sd: Any,
        length: float | Mapping[str, float],
        kernel: str = "matern32",
        *,
        across: Mapping[str, float] | None = None,
    ) -> None:
        check_choice("kernel", kernel, KERNELS)
        if isinstance(grid, Grid):
            fields = _correlated_fields(grid, length, KERNELS[kernel], across or {})
            dim, sd = grid.size, _by_component(grid, sd)
        else:
            locations = as_locations(grid, None)
            if locations is None or locations.has_vertical or across:
                raise ValueError("grid must be a Grid, or Locations without levels or across")
            check_positive("length", length)
            fields = [DenseFactor(embedded(locations), KERNELS[kernel], float(length))]  # type: ignore[arg-type]
            dim = len(locations.points)
        numbers = as_floats("sd", sd)
        if numbers.shape not in ((), (dim,)) or not (numbers.isfinite() & (numbers >= 0)).all():
            raise ValueError(f"sd must be one number or {dim}, each finite and not negative")
        rank = sum(each.rank for each in fields)
        invertible = rank == dim and bool((numbers > 0).all())
        super().__init__(dim, rank, max(x.condition for x in fields) if invertible else math.inf)
        self.fields: Any = nn.ModuleList(fields)
        self.hold("sd", sd)
        self.unify_dtype_and_device()

    def color(self, noise: Tensor) -> Tensor:
        pieces = zip(self.fields, noise.split([x.rank for x in self.fields], -1), strict=True)
        return self.sd * torch.cat([field(piece) for field, piece in pieces], -1)


class CorrelatedField(nn.Module):
    """Independent surfaces, which are then mixed along each of the field's other axes."""

    cells: Tensor

    def __init__(self, field: Field, surface: Surface, mixing: dict[str, nn.Module]) -> None:
        super().__init__()
        self.surface, self.mixing = surface.factor, nn.ModuleList(mixing.values())
        self.levels = tuple(field.sizes[axis] for axis in mixing)
        self.rank = math.prod(self.levels) * surface.factor.rank
        factors: list[Any] = [surface.factor, *mixing.values()]
        self.condition = math.prod(getattr(each, "condition", 1.0) for each in factors)
        layers = np.arange(math.prod(self.levels)).reshape(self.levels) * (surface.places.max() + 1)
        cells = spread(layers, tuple(mixing), field.sizes)
        cells = cells + spread(surface.places, surface.axes, field.sizes)
        self.register_buffer("cells", torch.from_numpy(cells[field.mask]))

    def forward(self, noise: Tensor) -> Tensor:
        layers, first = self.surface(noise.unflatten(-1, (*self.levels, -1))), noise.ndim - 1
        for axis, factor in enumerate(self.mixing, first):
            layers = factor(layers.movedim(axis, -1)).movedim(-1, axis)
        return layers.flatten(first)[..., self.cells]


def _correlated_fields(
    grid: Grid, length: Any, kernel: Kernel, across: Mapping[str, float]
) -> list[Any]:
    fields, unused = [], set(across)
    for (name, field), own in zip(grid.fields.items(), _each(grid, "length", length), strict=True):
        check_positive("length", own)
        surface, mixing = surface_of(grid, field, kernel, own), dict[str, nn.Module]()
        for axis in (x for x in field.axes if x not in surface.axes):
            if axis not in across and field.sizes[axis] > 1:
                raise ValueError(
                    f"{name!r} also has the axis {axis!r}: give its length of correlation as "
                    f"across={{{axis!r}: ...}}, or 0 for none"
                )
            check_number(f"across[{axis!r}]", scale := across.get(axis, 0), low=0)
            vertical = grid.coordinates[field.vertical or axis]
            ticks = (vertical if vertical.axes == (axis,) else grid.coordinates[axis]).values
            points = torch.from_numpy(ticks.astype(float))[:, None]
            mixing[axis] = DenseFactor(points, kernel, scale) if scale else nn.Identity()
        unused -= mixing.keys()
        fields.append(CorrelatedField(field, surface, mixing))
    if unused:
        raise ValueError(f"across names {sorted(unused)}, but no field has such a further axis")
    return fields


def _each(grid: Grid, argument: str, value: Any) -> list[Any]:
    """One value for each field."""
    if not isinstance(value, Mapping):
        return [value] * len(grid.fields)
    if value.keys() != grid.fields.keys():
        raise ValueError(f"{argument} must have the keys {list(grid.fields)}, got {list(value)}")
    return [value[name] for name in grid.fields]


def _by_component(grid: Grid, sd: Any) -> Any:
    if is_xarray(sd) or (not isinstance(sd, Mapping) and np.ndim(sd) > 1):
        return grid.pack(sd)
    if not isinstance(sd, Mapping):
        return sd
    pairs = zip(grid.fields.items(), _each(grid, "sd", sd), strict=True)
    return grid.pack({name: x if np.ndim(x) else np.full(f.shape, x) for (name, f), x in pairs})
