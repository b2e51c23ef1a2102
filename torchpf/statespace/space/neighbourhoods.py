"""Which observations lie near which variables, as index tables for batched local analyses.

The search runs on the host, in a k-d tree. Its tables hold one entry for each pair in range, so
their size is linear in the size of the domain. A pair's taper is that of the length of its offset,
with each axis in units of the observation's half-width along it. On a sphere that length is
an arc. Where there are levels, a vertical taper multiplies the horizontal one.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.population import ONE_PROCESS, Population
from torchpf.statespace.space.half_widths import HalfWidth, half_width_table, split_half_width
from torchpf.statespace.space.locations import EARTH_RADIUS, Locations
from torchpf.support.memory import check_fits

NEGLIGIBLE_TAPER = 1e-3  # reached at 1.76 half-widths


class Patches(NamedTuple):
    """G local problems of one shape. Short rows of `observations` are padded, with taper zero."""

    variables: Tensor  # (G, n): the components of the state that share each point
    observations: Tensor  # (G, K)
    root_taper: Tensor  # (G, K), float64


class Neighbourhoods(NamedTuple):
    patches: list[Patches]  # one problem for each point that has an observation in range
    variables: Tensor  # those of all the patches, in a row
    boxes: list[Patches]  # a partition of the observations, without variables or tapering
    located: int  # how many leading variables have a point; the rest are global parameters
    unreached: Tensor  # (U,): the observations whose taper is negligible at every point
    distances: Tensor  # (U,): from each of those to the nearest point, in the locations' units
    ranks: Population = ONE_PROCESS  # among which the points and the boxes are divided


def gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    """Gaspari & Cohn's (1999) taper of distance over half-width: 1 at 0, 5/24 at 1, 0 from 2 on."""
    near, far = np.minimum(ratio, 1), np.clip(ratio, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(ratio <= 1, inner, outer)


class NeighbourSearch:
    """Finds the observations within twice `half_width` of each distinct point of a grid.

    Args:
        half_width: as `as_half_width` returns it.
        rows: how many variables and observations, over all its problems, one `Patches` may hold.
    """

    def __init__(self, grid: Locations, half_width: HalfWidth, rows: int) -> None:
        self.half_width, self.vertical_half_width = split_half_width(half_width, grid.has_vertical)
        self.rows, self.device = rows, grid.points.device
        self.is_spherical, self.has_vertical = grid.is_spherical, grid.has_vertical
        axes = grid.points.shape[1] - grid.has_vertical
        self.period = np.nan_to_num(_on_host(grid.period)[:axes], posinf=0)  # 0: not periodic
        points = _on_host(grid.points)
        # Without a vertical taper, a whole column shares one problem.
        levels = points[:, axes : None if self.vertical_half_width is not None else axes]
        distinct, owners, self.sizes = np.unique(
            np.hstack([self._wrapped(points[:, :axes]), levels]),
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        self.points, self.levels = distinct[:, :axes], distinct[:, axes:]
        self.members = np.argsort(owners.ravel(), kind="stable")  # variables, point by point
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.tree = self._tree(self.points)
        self._scaled_trees = {(1.0,) * len(self.period): self.tree}
        self._widths = np.empty((0, len(self.period)))

    def slabs(self, count: int) -> Tensor:
        """For each variable, which of `count` slabs with equally many points it lies in."""
        if len(self.points) < count:
            raise ValueError(
                f"shard gives each rank some points of the state, but there are only "
                f"{len(self.points)} for {count} ranks. Use fewer ranks, or no half_width"
            )
        slabs = np.empty_like(self.members)
        slabs[self.members] = np.repeat(
            np.arange(len(self.points)) * count // len(self.points), self.sizes
        )
        return self._tensor(slabs)

    def half_widths(self, count: int) -> np.ndarray:
        """`(k, D)`, for `count` observed values."""
        if len(self._widths) != count:
            axes = len(self.period)
            table = half_width_table(self.half_width, count, 1 if self.is_spherical else axes)
            self._widths = np.broadcast_to(table, (count, axes))
        return self._widths

    def __call__(self, points: Tensor, used: Tensor | None = None) -> Neighbourhoods:
        """For observations at `points` `(k, D)`, of which only those `used` `(k,)` count."""
        positions, levels = self._split(_on_host(points))
        numbers = np.arange(len(positions)) if used is None else np.flatnonzero(used.cpu().numpy())
        if not (placed := np.isfinite(positions[numbers]).all(1)).all():
            raise ValueError(
                f"observed component {numbers[~placed][0]} has a value but no location"
            )
        widths = self.half_widths(len(positions))[numbers]
        positions = self._wrapped(positions[numbers])
        distances = self._arcs(self.tree.query(positions)[0])
        if not len(numbers):
            patches, strongest = [], distances
        elif (widths == (width := widths[0, 0])).all():
            patches = list(self._patches(positions, numbers, width, levels))
            strongest = gaspari_cohn(distances / width)
        else:
            patches, strongest = self._uneven_patches(positions, numbers, widths, levels)
        boxes = list(self._boxes(positions, numbers, widths)) if len(numbers) else []
        variables = [each.variables.flatten() for each in patches]
        if self.vertical_half_width is not None:
            strongest = self._largest_tapers(patches, len(levels))[numbers]
        far = strongest < NEGLIGIBLE_TAPER
        return Neighbourhoods(
            patches,
            torch.cat([self._tensor(numbers[:0]), *variables]),
            boxes,
            len(self.members),
            self._tensor(numbers[far]),
            self._tensor(distances[far]),
        )

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations' horizontal positions, and their levels with their half-widths."""
        axes, levels = len(self.period), np.full((len(points), 2), np.inf)
        if points.shape[1:] not in ((axes,), (axes + self.has_vertical,)):
            remedy = ". Make them with Locations.on_sphere" * self.is_spherical
            raise ValueError(
                f"the observations' locations must be (k, {axes}), with the axes of "
                f"the dynamics' locations, got {points.shape}{remedy}"
            )
        if self.vertical_half_width is not None:
            if points.shape[1] == axes:
                raise ValueError(
                    "half_width has a vertical part, but the observations' locations have no level"
                )
            levels[:, 0] = points[:, axes]
            levels[:, 1:] = half_width_table(self.vertical_half_width, len(points), 1)
        return points[:, :axes], levels

    def _arcs(self, distances: np.ndarray) -> np.ndarray:
        """The tree measures chords. They are shorter, so it misses nothing that is in range."""
        if not self.is_spherical:
            return distances
        arcs = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS), 1))
        return np.where(np.isinf(distances), np.inf, arcs)

    def _local_problems(
        self, chunk: np.ndarray, observations: np.ndarray, taper: np.ndarray, levels: np.ndarray
    ) -> Patches:
        """Of some points, from their horizontal `taper` `(G, K)`."""
        if self.vertical_half_width is not None:
            with np.errstate(invalid="ignore"):
                ratio = np.abs(self.levels[chunk] - levels[observations, 0])
            ratio = np.nan_to_num(ratio, posinf=0) / levels[observations, 1]
            taper = taper * gaspari_cohn(ratio)
            kept = np.argsort(-taper, axis=1, kind="stable")[:, : max(1, (taper > 0).sum(1).max())]
            observations, taper = (np.take_along_axis(x, kept, 1) for x in (observations, taper))
        return self._table(self._variables(chunk), observations, taper)

    def _largest_tapers(self, patches: list[Patches], count: int) -> np.ndarray:
        largest = np.zeros(count)
        for each in patches:
            np.maximum.at(largest, each.observations.cpu().numpy(), _on_host(each.root_taper) ** 2)
        return largest

    def _tree(self, points: np.ndarray, scale: np.ndarray | float = 1.0) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(points * scale, boxsize=self.period * scale if self.period.any() else None)

    def _patches(
        self, positions: np.ndarray, numbers: np.ndarray, width: float, levels: np.ndarray
    ) -> Iterator[Patches]:
        """For one half-width, where each point can look up its nearest observations."""
        tree, reach = self._tree(positions), 2 * width
        counts = tree.query_ball_point(self.points, reach, return_length=True)
        self._check_pairs_fit(int(counts.sum()), numbers_each=3)
        for chunk in self._chunks(counts, self.sizes):
            ranks = np.arange(counts[chunk].max()) + 1
            distances, found = tree.query(self.points[chunk], ranks, distance_upper_bound=reach)
            observations = numbers[np.minimum(found, len(numbers) - 1)]
            taper = gaspari_cohn(self._arcs(distances) / width)
            yield self._local_problems(chunk, observations, taper, levels)

    def _uneven_patches(
        self, positions: np.ndarray, numbers: np.ndarray, widths: np.ndarray, levels: np.ndarray
    ) -> tuple[list[Patches], np.ndarray]:
        """For `widths` `(k, D)` that differ. It also returns each observation's largest taper."""
        points, sensors = self._candidates(positions, widths)
        offsets = np.abs(self.points[points] - positions[sensors])
        offsets = np.where(self.period > 0, np.minimum(offsets, self.period - offsets), offsets)
        if self.is_spherical:
            ratios = self._arcs(np.linalg.norm(offsets, axis=1)) / widths[sensors, 0]
        else:
            ratios = np.linalg.norm(offsets / widths[sensors], axis=1)
        tapers = gaspari_cohn(ratios)
        strongest = np.zeros(len(positions))
        np.maximum.at(strongest, sensors, tapers)
        order = np.argsort(points, kind="stable")
        order = order[tapers[order] > 0]  # the pairs in range, point by point
        counts = np.bincount(points[order], minlength=len(self.points))
        starts, patches = np.cumsum(counts) - counts, []
        for chunk in self._chunks(counts, self.sizes):
            ranks, lengths = np.arange(counts[chunk].max()), counts[chunk, None]
            pairs = order[starts[chunk, None] + np.minimum(ranks, lengths - 1)]
            taper = tapers[pairs] * (ranks < lengths)
            patches.append(self._local_problems(chunk, numbers[sensors[pairs]], taper, levels))
        return patches, strongest

    def _candidates(
        self, positions: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point and the observation of each pair that may be in range, as two `(pairs,)`.

        Each observation looks up a ball, on axes that are scaled to make its range nearly round.
        The scales are powers of two, so a few trees serve any number of different half-widths.
        """
        scales = np.exp2(np.round(np.log2(widths.min(1, keepdims=True) / widths)))
        reaches = 2 * (widths * scales).max(1)
        distinct, owners = np.unique(scales, axis=0, return_inverse=True)
        points, sensors, pairs = [], [], 0
        for index, scale in enumerate(distinct):
            if (key := tuple(scale)) not in self._scaled_trees:
                self._scaled_trees[key] = self._tree(self.points, scale)
            tree, group = self._scaled_trees[key], np.flatnonzero(owners.ravel() == index)
            balls = positions[group] * scale, reaches[group]
            counts = tree.query_ball_point(*balls, return_length=True)
            pairs += int(counts.sum())
            self._check_pairs_fit(pairs, numbers_each=10 + 3 * len(scale))
            found = itertools.chain.from_iterable(tree.query_ball_point(*balls))
            points.append(np.fromiter(found, np.int64))
            sensors.append(np.repeat(group, counts))
        return np.concatenate(points), np.concatenate(sensors)

    def _check_pairs_fit(self, pairs: int, numbers_each: int) -> None:
        like = torch.zeros((), dtype=torch.float64, device=self.device)
        check_fits(
            f"a table of {pairs:,} neighbours", numbers_each * pairs, like, "Lower half_width."
        )

    def _variables(self, chunk: np.ndarray) -> np.ndarray:
        return self.members[self.starts[chunk, None] + np.arange(self.sizes[chunk[0]])]

    def _boxes(
        self, positions: np.ndarray, numbers: np.ndarray, widths: np.ndarray
    ) -> Iterator[Patches]:
        """Observations with the same half-widths form a group, which has boxes of its own."""
        cells = np.hstack([np.floor((positions - positions.min(0)) / (2 * widths)), widths])
        _, owners, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        members = numbers[np.argsort(owners.ravel(), kind="stable")]
        starts = np.cumsum(counts) - counts
        for chunk in self._chunks(counts, np.zeros_like(counts)):
            ranks = np.arange(counts[chunk].max())
            observations = members[np.minimum(starts[chunk, None] + ranks, len(members) - 1)]
            yield self._table(observations[:, :0], observations, ranks < counts[chunk, None])

    def _chunks(self, counts: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
        """Group problems with equally many variables and, to save padding, similar `counts`."""
        order = np.lexsort((-counts, sizes))
        order = order[counts[order] > 0]
        edges = [0, *np.flatnonzero(np.diff(sizes[order])) + 1, len(order)]
        for start, stop in itertools.pairwise(edges):
            while start < stop:
                length = max(1, self.rows // (counts[order[start]] + sizes[order[start]]))
                yield order[start : min(start + length, stop)]
                start += length

    def _table(self, variables: np.ndarray, observations: np.ndarray, taper: np.ndarray) -> Patches:
        root_taper = np.sqrt(taper, dtype=np.float64)
        return Patches(*map(self._tensor, (variables, observations, root_taper)))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        length = np.where(self.period > 0, self.period, 1)
        # A tiny negative number wraps to the period itself, so wrap twice.
        return np.where(self.period > 0, points % length % length, points)


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
