"""Correlation as a function of distance, and its factors over a field's horizontal cells.

Distances are taken straight through the sphere, or across the circle of a periodic axis, where
every kernel is a valid correlation. Up to 2000 km they are within 0.5% of those along the surface.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.statespace.space.fields import Field
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.interpolation import unwrapped
from torchpf.statespace.space.locations import EARTH_RADIUS, Locations, cartesian
from torchpf.statespace.space.row_factors import NUGGET, RowFactors
from torchpf.support.memory import check_fits
from torchpf.support.modules import Part

DENSE_UP_TO = 2000  # cells, for which a matrix is quicker than the transforms
UNEVEN = 0.02  # of a spacing: what the rounding of stored coordinates may explain


class Kernel(NamedTuple):
    function: Callable[[Tensor], Tensor]  # of the distance in lengths
    reach: float  # the distance at which it has fallen to 1e-4


def _matern32(ratio: Tensor) -> Tensor:
    return (1 + 3**0.5 * ratio) * (-(3**0.5) * ratio).exp()


def _matern52(ratio: Tensor) -> Tensor:
    return (1 + 5**0.5 * ratio + 5 / 3 * ratio**2) * (-(5**0.5) * ratio).exp()


KERNELS = {
    "exponential": Kernel(lambda ratio: (-ratio).exp(), 9.3),
    "matern32": Kernel(_matern32, 6.8),
    "matern52": Kernel(_matern52, 6.1),
    "gaussian": Kernel(lambda ratio: (-ratio.square() / 2).exp(), 4.3),
}


class DenseFactor(Part):
    """Turns standard normals `(..., n)` into values of unit variance at points `(n, D)`."""

    root: Tensor

    def __init__(self, points: Tensor, kernel: Kernel, length: float) -> None:
        super().__init__()
        remedy = "Only a grid with an evenly spaced axis of longitude, or of x, needs no matrix."
        self.rank = len(points)
        check_fits(f"the covariance of {self.rank:,} points", 5 * self.rank**2, points, remedy)
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        matrix = kernel.function(distances / length)
        matrix.diagonal().add_(NUGGET)
        self.hold("root", torch.linalg.cholesky(matrix), plain=True)
        self.condition = math.inf
        if self.rank <= DENSE_UP_TO:
            values = torch.linalg.eigvalsh(matrix)
            self.condition = float(values[-1] / values[0])

    def forward(self, noise: Tensor) -> Tensor:
        return noise @ self.root.mT


def embedded(locations: Locations) -> Tensor:
    """The horizontal points, with each periodic axis bent into a circle."""
    points, columns = locations.points.detach().cpu().double(), []
    for axis in range(points.shape[1] - locations.has_vertical):
        columns += _bent(points[:, axis], float(locations.period[axis]))
    return torch.stack(columns, 1)


def _bent(values: Tensor, period: float) -> list[Tensor]:
    if period == math.inf:
        return [values]
    radius = period / (2 * math.pi)
    return [radius * (values / radius).cos(), radius * (values / radius).sin()]


class Surface(NamedTuple):
    axes: tuple[str, ...]  # of the field
    factor: DenseFactor | RowFactors
    places: np.ndarray  # in the shape of those axes: each cell's place in what the factor returns


def surface_of(grid: Grid, field: Field, kernel: Kernel, length: float) -> Surface:
    own = [grid.coordinates[name] for name in field.horizontal]
    axes = tuple(x for x in field.axes if any(x in each.axes for each in own))
    others = tuple(index for index, x in enumerate(field.axes) if x not in axes)
    used = field.mask.any(others)
    rectangular = len(own) == len(axes) <= 2 and all(len(each.axes) == 1 for each in own)
    if used.sum() > DENSE_UP_TO and rectangular:
        for columns in own[1:] if grid.is_spherical else own[::-1]:
            ticks = unwrapped(columns.degrees())[0] if grid.is_spherical else columns.values
            if spacing := _spacing(np.sort(ticks).astype(float)):
                across = next((each for each in own if each is not columns), None)
                rows = torch.tensor(np.zeros(1) if across is None else across.degrees())
                order = (*(across.axes if across else ()), *columns.axes)
                if grid.is_spherical:
                    factor = _on_sphere(rows, len(ticks), spacing, kernel, length)
                else:
                    periods = [grid.period.get(x, math.inf) for x in ("", *order)[-2:]]
                    factor = _flat(rows, len(ticks), spacing, periods, kernel, length)
                places = np.arange(used.size).reshape([field.sizes[x] for x in order])
                places = places[..., ticks.argsort().argsort()]
                return Surface(axes, factor, places if order == axes else places.T)
    first = tuple(0 if index in others else slice(None) for index in range(len(field.axes)))
    points = np.stack([each[first][used] for each in grid.places(field)], 1)
    located = grid.locate(points, np.zeros(len(points)))
    places = used.cumsum().reshape(used.shape) - 1
    return Surface(axes, DenseFactor(embedded(located), kernel, length), places)


def _spacing(ticks: np.ndarray) -> float | None:
    if len(ticks) < 2:
        return None
    even, spacing = np.linspace(ticks[0], ticks[-1], len(ticks), retstep=True)
    return abs(float(spacing)) if np.abs(ticks - even).max() <= UNEVEN * abs(spacing) else None


def _lags(circle: int, closed: bool) -> Tensor:
    """`(images, N)`. A padded row also meets its own images, which keeps the spectrum positive."""
    lags = torch.arange(circle, dtype=torch.float64, device="cpu")
    return lags[None] if closed else torch.stack([lags + turn * circle for turn in (-2, -1, 0, 1)])


def _padded(columns: int, reach: float) -> int:
    from scipy.fft import next_fast_len

    return next_fast_len(columns + math.ceil(min(reach, 1e9)), real=True)


def _on_sphere(
    latitudes: Tensor, columns: int, spacing: float, kernel: Kernel, length: float
) -> RowFactors:
    narrowest = EARTH_RADIUS * math.radians(spacing) * float(latitudes.deg2rad().cos().min())
    circle = _padded(columns, kernel.reach * length / max(narrowest, 1e-9))
    if closed := 2 * circle * spacing > 180:
        circle = round(360 / spacing)
        spacing = 360 / circle
    longitudes = _lags(circle, closed) * spacing

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        here = cartesian(latitudes[first], latitudes.new_zeros(()))[:, None, None, None]
        there = cartesian(latitudes[second, None, None], longitudes)
        return kernel.function(torch.linalg.vector_norm(here - there, dim=-1) / length).sum(-2)

    return RowFactors(correlation, latitudes.argsort(), columns, circle)


def _flat(
    rows: Tensor, columns: int, spacing: float, periods: list[float], kernel: Kernel, length: float
) -> RowFactors:
    """`periods` are those across the rows and along them."""
    closed = periods[1] < math.inf
    if closed:
        circle = round(periods[1] / spacing)
        along = periods[1] / math.pi * (math.pi * _lags(circle, closed) / circle).sin()
    else:
        circle = _padded(columns, kernel.reach * length / spacing)
        check_fits("this covariance", 100 * circle, rows, "Give it a shorter length.")
        along = spacing * _lags(circle, closed)
    across = torch.stack(_bent(rows, periods[0]), 1)

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        squares = (across[first, None] - across[second]).square().sum(-1)[..., None, None]
        return kernel.function((squares + along.square()).sqrt() / length).sum(-2)

    # Sorting by the first coordinate folds a ring in two, so that both its ends stay together.
    return RowFactors(correlation, across[:, 0].argsort(), columns, circle)
