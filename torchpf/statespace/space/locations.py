"""Where the components of a state, or of an observation, lie in space."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpf.support.checks import as_floats
from torchpf.support.modules import Part

EARTH_RADIUS = 6371.0  # kilometres


class Locations(Part):
    """One point for each component. Localised methods measure Euclidean distances between them.

    Args:
        points: `(n,)` on a line, or `(n, D)`.
        period: the length of a periodic domain: one number, or one for each of the D axes with
            `None` for an axis that is not periodic.

    Example:
        >>> ring = pf.Locations(range(40), period=40)
        >>> dynamics = pf.Stepper(torch.tanh, dim=40, noise_cov=0.1, locations=ring)
    """

    points: Tensor  # (n, D)
    period: Tensor  # (D,); infinite where the axis is not periodic
    is_spherical = False  # the first three axes are then those of space, from the Earth's centre
    has_vertical = False  # as the last axis, which is infinite for what belongs to no one level

    def __init__(self, points: Any, period: Any = None) -> None:
        super().__init__()
        points = as_floats("points", points).detach().cpu().double()
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not points.isfinite().all():
            raise ValueError(f"points must be finite and (n,) or (n, D), got {tuple(points.shape)}")
        axes = points.shape[1]
        listed = period.tolist() if hasattr(period, "tolist") else period
        listed = listed if isinstance(listed, list | tuple) else [listed] * axes
        lengths = as_floats("period", [math.inf if each is None else each for each in listed])
        if lengths.shape != (axes,) or not (lengths > 0).all():
            raise ValueError(f"period must be positive, for each of {axes} axes, got {period!r}")
        self.hold("points", points, plain=True)
        self.hold("period", lengths, plain=True)

    @staticmethod
    def on_sphere(latitude: Any, longitude: Any, vertical: Any = None) -> "Locations":
        """Return points on the Earth, whose distances are in kilometres along great circles.

        Args:
            latitude, longitude: in degrees, `(n,)` each. Longitudes may count from -180 or from 0.
            vertical: heights, depths or pressures `(n,)`, with NaN for what belongs to a whole
                column. They count only if `half_width` is a pair: kilometres, then their own unit.

        Example:
            >>> london_and_paris = pf.Locations.on_sphere([51.5, 48.9], [-0.1, 2.4])
        """
        north, east = _vector("latitude", latitude), _vector("longitude", longitude)
        heights = None if vertical is None else _vector("vertical", vertical)
        for name, other in ("longitude", east), ("vertical", heights):
            if other is not None and other.shape != north.shape:
                raise ValueError(
                    f"{name} has {len(other)} entries for {len(north)} latitudes. Give one for "
                    "each point; a Grid makes the points from two axes"
                )
        for name, angles, limit in ("latitude", north, 90), ("longitude", east, 720):
            if (wrong := ~(angles.abs() <= limit + 1e-4)).any():
                index = int(wrong.nonzero()[0])
                raise ValueError(
                    f"{name} must be in degrees, from -{limit} to {limit}, but {name}[{index}] "
                    f"is {float(angles[index]):g}"
                )
        return stacked(cartesian(north, east), None, heights, is_spherical=True)

    def with_points(self, points: Tensor) -> "Locations":
        """Other points `(n, D)` in the same space."""
        return from_points(points, self.period, self.is_spherical, self.has_vertical)


def cartesian(latitude: Tensor, longitude: Tensor) -> Tensor:
    """`(..., 3)` in kilometres, from degrees."""
    north, east = torch.broadcast_tensors(latitude.deg2rad(), longitude.deg2rad())
    parts = north.cos() * east.cos(), north.cos() * east.sin(), north.sin()
    return EARTH_RADIUS * torch.stack(parts, -1)


def stacked(
    horizontal: Tensor, period: Any, vertical: Tensor | None, is_spherical: bool
) -> Locations:
    """From points `(n, H)` with their `period`, and levels `(n,)` that may be NaN."""
    if vertical is None:
        return from_points(horizontal, period, is_spherical, False)
    points = torch.cat([horizontal, vertical.nan_to_num(math.inf, math.inf)[:, None]], 1)
    return from_points(points, period and [*period, None], is_spherical, True)


def from_points(points: Tensor, period: Any, is_spherical: bool, has_vertical: bool) -> Locations:
    """Locations from their attributes."""
    finite = torch.cat([points[:, :-1], torch.zeros_like(points[:, -1:])], 1)
    locations = Locations(finite if has_vertical else points, period)
    locations.points = points.detach().cpu().double()
    locations.is_spherical, locations.has_vertical = is_spherical, has_vertical
    return locations


def _vector(name: str, value: Any) -> Tensor:
    numbers = torch.atleast_1d(as_floats(name, value).detach().cpu().double())
    if numbers.ndim != 1:
        raise ValueError(f"{name} must be (n,), got {tuple(numbers.shape)}")
    return numbers


def as_locations(value: Any, count: int | None) -> Locations | None:
    locations = value if value is None or isinstance(value, Locations) else Locations(value)
    if locations is not None and count is not None and len(locations.points) != count:
        raise ValueError(f"locations has {len(locations.points)} points for {count} components")
    return locations
