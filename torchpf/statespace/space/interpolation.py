"""From a field's cells to any places: the components around each place, and their weights.

The weights are linear along each axis, also on a curvilinear grid. On an unstructured one they are
the inverse squared distances of the four nearest cells. Masked cells are left out, and a place
whose nearest cell is masked is not on the grid.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.statespace.space.coordinates import spread
from torchpf.statespace.space.fields import Field
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.locations import cartesian

NEIGHBOURS = 4


class Stencil(NamedTuple):
    indices: np.ndarray  # (n, C)
    weights: np.ndarray  # (n, C)
    outside: np.ndarray  # (n,)


def bracket(
    ticks: Tensor, period: float, places: Tensor, margin: float = 1e-4
) -> tuple[Tensor, Tensor, Tensor]:
    """The tick under each place, the share of the way to the next, and whether it is outside.

    The `ticks` increase. A place within `margin` spacings of an end counts as on it.
    """
    if period < math.inf:
        places = (places - ticks[0]) % period + ticks[0]
        ticks = torch.cat([ticks, ticks[:1] + period])
    under = torch.searchsorted(ticks, places.contiguous(), right=True) - 1
    under = under.clamp(0, max(0, len(ticks) - 2))
    widths = ticks.diff() if len(ticks) > 1 else torch.ones_like(ticks)
    share = (places - ticks[under]) / widths[under]
    return under, share.clamp(0, 1), (share < -margin) | (share > (len(ticks) > 1) + margin)


def unwrapped(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """Longitudes without a jump, and whether they go round the Earth."""
    turned = np.unique(longitudes % 360)
    gaps = np.diff(turned, append=turned[0] + 360)
    if len(gaps) > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return np.unwrap(longitudes, period=360), True
    # A region may be stored with the seam in its middle, so it starts after its widest gap.
    west = longitudes[np.argmax(longitudes % 360 == turned[(gaps.argmax() + 1) % len(gaps)])]
    return west + (longitudes - west) % 360, False


def stencil(grid: Grid, field: Field, horizontal: np.ndarray, levels: np.ndarray) -> Stencil:
    """Components of the state, for places `(n, H)` in the grid's coordinates and levels `(n,)`."""
    parts = _horizontal(grid, field, horizontal)
    if field.vertical:
        own = grid.coordinates[field.vertical]
        parts[own.axes] = _along(own.values, levels)
    covered = [axis for axes in parts for axis in axes]
    if others := [x for x, size in field.sizes.items() if x not in covered and size > 1]:
        raise ValueError(
            f"{field.name!r} has the axis {others[0]!r}, along which a station has no place. If it "
            "is the vertical, give the grid vertical="
        )
    count = len(horizontal)
    cells, weights = np.zeros((count, 1), np.int64), np.ones((count, 1))
    for axes, part in parts.items():
        size = math.prod(field.sizes[axis] for axis in axes)
        cells = (cells[:, :, None] * size + part.indices[:, None]).reshape(count, -1)
        weights = (weights[:, :, None] * part.weights[:, None]).reshape(count, -1)
    order = [*covered, *(axis for axis in field.axes if axis not in covered)]
    numbering = spread(field.numbering(), field.axes, {x: field.sizes[x] for x in order})
    components = numbering.ravel()[cells]
    # Midway between two cells, the unmasked one is the nearest.
    choice = (weights + 1e-9 * (components >= 0)).argmax(1)[:, None]
    nearest = np.take_along_axis(components, choice, 1)
    outside = np.any([nearest[:, 0] < 0, *(each.outside for each in parts.values())], 0)
    weights = np.where(components < 0, 0, weights)
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
    return Stencil(np.where(components < 0, nearest.clip(0), components), weights, outside)


def _horizontal(grid: Grid, field: Field, places: np.ndarray) -> dict[tuple[str, ...], Stencil]:
    own = [grid.coordinates[name] for name in field.horizontal]
    if not grid.is_spherical:
        return {
            each.axes: _along(each.values, column, grid.period.get(each.axes[0], math.inf))
            for each, column in zip(own, places.T, strict=True)
        }
    north, east = own
    if len(north.axes) == len(east.axes) == 1 and north.axes != east.axes:
        ticks, closed = unwrapped(east.degrees())
        middle = (ticks.min() + ticks.max()) / 2
        turned = (places[:, 1] - middle + 180) % 360 - 180 + middle
        period = 360 if closed and np.ptp(ticks) < 360 else math.inf
        latitudes = north.degrees()
        # The last row of a global grid also stands for the cap around the pole.
        reach = np.abs(np.diff(latitudes)).max(initial=0) * closed
        low, high = latitudes.min(), latitudes.max()
        capped = places[:, 0].clip(low if low - reach <= -90 else -90, None)
        capped = capped.clip(None, high if high + reach >= 90 else 90)
        return {north.axes: _along(latitudes, capped), east.axes: _along(ticks, turned, period)}
    sizes = {x: size for x, size in field.sizes.items() if x in north.axes + east.axes}
    angles = [spread(each.degrees(), each.axes, sizes).flatten() for each in own]
    nodes, targets = (cartesian(*torch.tensor(np.array(x))).numpy() for x in (angles, places.T))
    nearest = _nearest(nodes, targets)
    if len(sizes) != 2 or min(sizes.values()) < 2:
        return {tuple(sizes): nearest}
    mesh = nodes.reshape(*sizes.values(), 3)
    positions = _in_cells(mesh, nearest.indices[:, 0], targets)
    return {(x,): _along(np.arange(sizes[x]), y) for x, y in zip(sizes, positions.T, strict=True)}


def _in_cells(mesh: np.ndarray, nearest: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Fractional indices `(n, 2)` in a `mesh` of points, by its slopes at the nearest of them."""
    whole = np.unravel_index(nearest, mesh.shape[:2])
    slopes = np.nan_to_num(np.stack([each[whole] for each in np.gradient(mesh, axis=(0, 1))], -1))
    offsets = targets - mesh[whole]
    shares = (np.linalg.pinv(slopes) @ offsets[..., None])[..., 0]
    # A place far round the Earth may lie straight under the cell.
    near = np.linalg.norm(offsets, axis=1) <= np.linalg.norm(slopes, axis=1).sum(1) + 1e-6
    return np.where(near[:, None], np.stack(whole, 1) + shares, -1.0)


def _along(ticks: np.ndarray, places: np.ndarray, period: float = math.inf) -> Stencil:
    """A cell at an end reaches half a spacing beyond its centre."""
    order = ticks.argsort()
    arguments = (
        torch.from_numpy(ticks[order].astype(float)),
        period,
        torch.from_numpy(places.copy()),
    )
    under, share, outside = (each.numpy() for each in bracket(*arguments, margin=0.5 + 1e-4))
    indices = order[np.stack([under, (under + 1) % len(ticks)], 1)]
    return Stencil(indices, np.stack([1 - share, share], 1), outside)


def _nearest(nodes: np.ndarray, targets: np.ndarray) -> Stencil:
    """A target is outside if it is further from the nearest node than that node's neighbours."""
    from scipy.spatial import cKDTree

    known = np.flatnonzero(np.isfinite(nodes).all(1))
    tree, ranks = cKDTree(nodes[known]), np.arange(min(NEIGHBOURS + 1, len(known))) + 1
    distances, found = tree.query(targets, ranks[:NEIGHBOURS])
    spacing = tree.query(nodes[known[found[:, 0]]], ranks)[0][:, -1]
    weights = np.maximum(distances, 1e-9) ** -2.0
    return Stencil(known[found], weights / weights.sum(1, keepdims=True), distances[:, 0] > spacing)
