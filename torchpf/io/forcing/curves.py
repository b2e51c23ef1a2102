"""Rows of inputs as a function of time, and its mean over each step."""

from typing import Literal, NamedTuple

import numpy as np

from torchpf.io.forcing.gaps import InputRows
from torchpf.io.table import first


def piece_edges(points: np.ndarray, between: str, reach: float) -> np.ndarray:
    """Where each row's piece begins, and the last ends. An outer row lasts for `reach`."""
    if between == "lead":
        return np.append(points[0] - reach, points)
    if between == "hold":
        return np.append(points, points[-1] + reach)
    return points if len(points) > 1 else points.repeat(2)


def interval_means(
    inputs: InputRows, between: str, edges: np.ndarray, bounds: np.ndarray, needed: int
) -> np.ndarray:
    """The means `(N, *batch, u)` between successive `bounds`, which lie within the `edges`.

    The first `needed` must be complete, and the others are kept as far as they are.
    """
    curve = _Curve(edges, inputs.filled(), sloped=between == "interpolate")
    if bounds[0] < bounds[1]:
        means = curve.means(bounds)
    else:  # an observation at the start: it sees the row that ends there, or else the next
        ending, next_one = curve.at(bounds[:1], "left"), curve.at(bounds[:1], "right")
        instant = np.where(np.isnan(ending) | (between != "lead"), next_one, ending)
        means = np.concatenate([instant, curve.means(bounds[1:])]) if len(bounds) > 2 else instant
    if not (missing := np.isnan(means)).any():
        return means
    interval, *_, column = np.argwhere(missing)[0]
    if interval >= needed:
        return means[:interval]
    piece = int(curve.pieces(bounds[interval : interval + 1], "right")[0])
    raise inputs.missing(piece + first(np.isnan(curve.values[piece:, ..., column])), column)


class _Curve(NamedTuple):
    """Piece i starts with the values of row i, and keeps them or slopes to those of row i + 1."""

    edges: np.ndarray
    values: np.ndarray
    sloped: bool

    def pieces(self, points: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        return np.clip(np.searchsorted(self.edges, points, side) - 1, 0, len(self.edges) - 2)

    def at(self, points: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        pieces = self.pieces(points, side)
        values = self.values[pieces]
        if not self.sloped or len(self.values) == 1:
            return values
        shares = (points - self.edges[pieces]) / np.diff(self.edges)[pieces]
        return values + self._by_row(shares) * (self.values[pieces + 1] - values)

    def means(self, bounds: np.ndarray) -> np.ndarray:
        # The midpoint rule is exact once the intervals are cut at every edge. Differences of a
        # running integral would lose digits, and carry one NaN into all later steps.
        inner = self.edges[(self.edges > bounds[0]) & (self.edges < bounds[-1])]
        cuts = np.union1d(bounds, inner)
        starts = np.searchsorted(cuts, bounds)
        shares = np.diff(cuts) / np.diff(bounds).repeat(np.diff(starts))
        middles = self.at((cuts[:-1] + cuts[1:]) / 2, "right")
        return np.add.reduceat(self._by_row(shares) * middles, starts[:-1])

    def _by_row(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.reshape(-1, *[1] * (self.values.ndim - 1))
