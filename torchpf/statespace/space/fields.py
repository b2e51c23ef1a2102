"""One field of a grid: its axes, its mask, its place in the state and its coordinates."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchpf.statespace.space.coordinates import (
    LATITUDE,
    LONGITUDE,
    VERTICAL,
    Coordinate,
    find,
    spread,
)


class Field(NamedTuple):
    name: str
    sizes: dict[str, int]  # of its axes, in the order of flattening
    mask: np.ndarray  # True for the cells that are in the state
    attributes: dict[str, str]
    horizontal: tuple[str, ...]  # coordinates: the latitude and the longitude, or its flat axes
    vertical: str | None  # a coordinate
    is_spherical: bool
    components: range = range(0)  # of the state

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def is_whole(self) -> bool:
        return len(self.components) == math.prod(self.shape)

    def numbering(self) -> np.ndarray:
        """Each cell's component of the state, or -1."""
        numbers = np.full(self.shape, -1)
        numbers[self.mask] = np.arange(self.components.start, self.components.stop)
        return numbers


def make_field(
    name: str,
    sizes: dict[str, int],
    mask: Any,
    attributes: dict[str, str],
    coordinates: Mapping[str, Coordinate],
    vertical: str | None,
    has_levels: bool,
) -> Field:
    """Without `has_levels`, a flat field has no `vertical` unless that is given."""
    axes = tuple(sizes)

    def found(role: str) -> str | None:
        return find(role, name, axes, attributes.get("coordinates", ""), coordinates)

    north, east = found(LATITUDE), found(LONGITUDE)
    angles = (north, east) if north and east else ()
    if vertical is None or not set(coordinates[vertical].axes) <= set(axes):
        vertical = found(VERTICAL) if angles or has_levels else None
    upright = coordinates[vertical].axes if vertical else ()
    if any(set(upright) & set(coordinates[each].axes) for each in angles):
        vertical, upright = None, ()  # such as the height of each cell of an unstructured grid
    horizontal = angles or tuple(axis for axis in axes if axis not in upright)
    return Field(
        name, sizes, _as_mask(name, sizes, mask), attributes, horizontal, vertical, bool(angles)
    )


def _as_mask(name: str, sizes: dict[str, int], mask: Any) -> np.ndarray:
    shape = tuple(sizes.values())
    if mask is None:
        return np.broadcast_to(True, shape)
    values = np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask)
    own = tuple(getattr(mask, "dims", tuple(sizes)[max(0, len(shape) - values.ndim) :]))
    if values.shape != tuple(sizes.get(axis) for axis in own):
        raise ValueError(
            f"mask has the shape {values.shape}, which does not fit {name!r} on the axes {sizes}"
        )
    if not np.isin(values, (0, 1)).all():
        raise ValueError("mask must hold only True, for the cells in the state, and False")
    if not values.any():
        raise ValueError(f"mask leaves no cell of {name!r}. It is True for the cells in the state")
    return spread(values.astype(bool), own, sizes)
