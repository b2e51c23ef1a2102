"""Sensors that interpolate a field: fixed ones, and ones with other places at each time."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.statespace.data.validation import as_steps
from torchpf.statespace.observation.operators import Operator, Selection
from torchpf.statespace.observations import Observations
from torchpf.statespace.space.interpolation import bracket
from torchpf.statespace.space.locations import Locations, as_locations
from torchpf.support.checks import as_floats, check_integer, check_type


class FixedSensors(Operator):
    """Weighted sums of components, which are the same at every step."""

    linear = True
    corners: Tensor  # (k, C)
    weights: Tensor  # (k, C)

    def __init__(self, dim: int, locations: Locations, corners: Tensor, weights: Tensor) -> None:
        super().__init__(locations)
        self.dim = dim
        self.register_buffer("corners", corners)
        self.hold("weights", weights, plain=True)

    def check(self, dim: int) -> None:
        _check_size(self.dim, dim)

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return (state[..., self.corners] * self.weights).sum(-1)


class SensorTables(Operator):
    """Weighted sums of components, from tables with a row for each listed step."""

    linear = True
    steps: Tensor  # (T,). The tables below have one more row, for the steps without sensors
    positions: Tensor  # (T + 1, k, D)
    corners: Tensor  # (T + 1, k, 2^D)
    weights: Tensor  # (T + 1, k, 2^D)
    silent: Tensor  # (T + 1, k)

    def __init__(
        self,
        dim: int,
        steps: Tensor,
        positions: Tensor,
        corners: Tensor,
        weights: Tensor,
        silent: Tensor,
        repeat: int | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.repeat, self._first = dim, repeat, int(steps[0])
        self.register_buffer("steps", steps)
        self.register_buffer("corners", corners)
        self.register_buffer("silent", silent)
        self.hold("positions", positions, plain=True)
        self.hold("weights", weights, plain=True)

    def check(self, dim: int) -> None:
        _check_size(self.dim, dim)

    def _in_first_cycle(self, step: Any) -> Any:
        return step if self.repeat is None else (step - self._first) % self.repeat + self._first

    def _at(self, step: Tensor | int, *tables: Tensor) -> list[Tensor]:
        """Each table's rows for steps of any shape, found without synchronising."""
        step = torch.as_tensor(step, device=self.steps.device)
        wanted, last = self._in_first_cycle(step.reshape(-1)), len(self.steps)
        rows = torch.searchsorted(self.steps, wanted).clamp_max(last - 1)
        rows = rows.masked_fill(self.steps[rows] != wanted, last)
        return [table[rows].view(step.shape + table.shape[1:]) for table in tables]

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        corners, weights, silent = self._at(step, self.corners, self.weights, self.silent)
        around = state.gather(-1, corners.flatten(-2).expand(*state.shape[:-1], -1))
        readings = (around.unflatten(-1, weights.shape[-2:]) * weights).sum(-1)
        return readings.masked_fill(silent, math.nan)

    def points(self, grid: Locations, step: int) -> Tensor:
        return self._at(step, self.positions)[0]

    def check_values(self, values: Tensor, step: int) -> None:
        stray = self._at(step, self.silent)[0].to(values.device) & ~values.isnan()
        if stray.any():
            slot = int(stray.nonzero()[0, -1])
            raise ValueError(
                f"the observation at step {step} has a value in slot {slot}, where MovingSensors "
                "has no sensor then. List its position, or make the value NaN"
            )


class MovingSensors(SensorTables):
    """An observation `operator` that interpolates a field linearly to where the sensors are.

    Readings have k slots, the largest count at any step. A slot without a sensor reads NaN, which
    marks a missing value, and so does every slot at a step that is not listed.

    Args:
        grid: where the state's components lie: the `locations` of the dynamics. The field's must be
            nodes of a rectangular grid, which may be uneven or periodic, and may have holes.
        positions: for each step, the sensors' coordinates `(count, D)`, or `(count,)` on a line. A
            sensor with a NaN coordinate keeps its slot and reads NaN.
        indices: the components that make up the observed field, if the state holds several.
        repeat: the number of steps after which the positions come round again.

    Example:
        >>> sensors = pf.MovingSensors(pf.Locations(range(10)), {1: [2.5], 3: [3.1, 7.0]})
        >>> observation = pf.GaussianObservation(0.1, sensors)
        >>> sensors.observations({1: [0.8], 3: [0.9, -0.5]}).values.shape
        torch.Size([2, 2])
    """

    def __init__(
        self,
        grid: Any,
        positions: Mapping[int, Any],
        *,
        indices: Any = None,
        repeat: int | None = None,
    ) -> None:
        if (grid := as_locations(grid, None)) is None:
            raise ValueError("grid is None: give the locations of the state's components")
        if grid.is_spherical or grid.has_vertical:
            raise ValueError("grid is on a sphere or has levels: read_stations makes its sensors")
        check_type("positions", positions, Mapping, "a dict from steps to coordinates")
        nodes, period = (each.detach().cpu().double() for each in (grid.points, grid.period))
        field = Selection(indices)
        field.check(len(nodes))
        components = torch.arange(len(nodes), device="cpu")
        components = components if field.indices is None else components[field.indices]

        listed = sorted(positions)
        steps = as_steps(listed)
        if repeat is not None:
            check_integer("repeat", repeat, minimum=int(steps[-1] - steps[0]) + 1)
        places = [_places(step, positions[step], nodes.shape[1]) for step in listed]
        table = torch.nn.utils.rnn.pad_sequence([*places, nodes[:0]], True, math.nan)
        silent = table.isnan().any(-1)
        if silent.all():
            raise ValueError("positions holds no sensor")
        table[silent] = nodes[components[0]]
        corners, weights, outside = _interpolation(nodes[components], period, table)
        if outside.any():
            row, slot = outside.nonzero()[0].tolist()
            raise ValueError(
                f"positions: sensor {slot} at step {listed[row]} lies at "
                f"{table[row, slot].tolist()}, outside the grid or beside a hole in it"
            )
        super().__init__(len(nodes), steps, table, components[corners], weights, silent, repeat)
        self._counts = dict(zip(steps.tolist(), map(len, places), strict=True))

    def observations(self, values: Mapping[int, Any]) -> Observations:
        """Return a record from `values`: for each step, `(*batch, count)` in the sensors' order."""
        check_type("values", values, Mapping, "a dict from steps to readings")
        listed = sorted(values)
        steps, rows = as_steps(listed), list[Tensor]()
        for key, step in zip(listed, steps.tolist(), strict=True):
            row = torch.atleast_1d(as_floats("values", values[key]))
            count = self._counts.get(self._in_first_cycle(step), 0)
            if row.shape != (expected := (*(rows[0] if rows else row).shape[:-1], count)):
                raise ValueError(
                    f"values at step {step} must have the shape {expected}, one for each sensor, "
                    f"got {tuple(row.shape)}"
                )
            rows.append(pad(row, (0, self.silent.shape[1] - count), value=math.nan))
        return Observations(torch.stack(rows, -2), steps=steps)


def _check_size(points: int, dim: int) -> None:
    if dim != points:
        raise ValueError(f"grid has {points} points, in a state of {dim} components")


def _places(step: int, value: Any, axes: int) -> Tensor:
    places = as_floats("positions", value).detach().cpu().double()
    if places.numel() == 0 or (axes == 1 and places.ndim < 2):
        places = places.reshape(-1, axes)
    if places.ndim != 2 or places.shape[1] != axes or places.isinf().any():
        raise ValueError(
            f"positions at step {step} must be finite, (count, {axes}); got {tuple(places.shape)}"
        )
    return places


def _interpolation(nodes: Tensor, period: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes `(..., 2^D)` around places `(..., D)`, their weights, and the places outside."""
    keys, brackets, sizes = torch.zeros_like(nodes[:, 0], dtype=torch.long), [], []
    for axis in range(nodes.shape[1]):
        ticks, numbers = nodes[:, axis].unique(return_inverse=True)
        keys = keys * len(ticks) + numbers
        brackets.append(bracket(ticks, float(period[axis]), places[..., axis]))
        sizes.append(len(ticks))
    keys, order = keys.sort()
    if (keys.diff() == 0).any():
        raise ValueError(
            "grid has several components at one point. Give indices, the components of the one "
            "field or layer that the sensors read"
        )
    corners, weights = [], []
    outside = torch.stack([beyond for _, _, beyond in brackets]).any(0)
    for sides in itertools.product((0, 1), repeat=len(sizes)):
        key, weight = torch.zeros_like(brackets[0][0]), torch.ones_like(places[..., 0])
        for side, size, (under, share, _) in zip(sides, sizes, brackets, strict=True):
            key = key * size + (under + side) % size
            weight = weight * (share if side else 1 - share)
        found = torch.searchsorted(keys, key).clamp_max(len(keys) - 1)
        outside |= (keys[found] != key) & (weight > 1e-9)
        corners.append(order[found])
        weights.append(weight)
    return torch.stack(corners, -1), torch.stack(weights, -1), outside
