"""Each local problem's minimum, and the quadratic map that places the members around it.

Ensembles are float64 rows `(*batch, N, L, M)`: N variables or values, at L times, of M members. A
point writes its variables as mean + A w / sqrt(M - 1), where A holds their anomalies, and minimises

    F(w) = z |w|^2 / 2 + |d - S w|^2 / 2

for the whitened and tapered innovation d and sensitivities S. The map gives the members the mean of
that w, and the anomalies A T, with T = (z I + S^T S)^(-1/2).
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.ensemble.localization import averaged_move, tapered
from torchpf.methods.local_implicit.local_problems import LocalProblems, Table, at_points


class Maps(NamedTuple):
    """Of the G problems of one `Patches`. r is the lesser of M and their number of values."""

    basis: Tensor  # (*batch, G, r, M): orthogonal rows B, with B^T B = S^T S
    eigenvalues: Tensor  # (*batch, G, 1, r): their squared lengths
    prior_weight: Tensor  # (*batch, G, 1, 1): z
    minimum: Tensor  # (*batch, G, 1, M)
    centre: Tensor  # (*batch, G, 1, M): the w of the members' mean, on its way to the minimum

    def apply(self, rows: Tensor) -> Tensor:
        """For `(*batch, G, n, M)`."""
        mean = rows.mean(-1, keepdim=True)
        anomalies = rows - mean
        prior, posterior = self.prior_weight.sqrt(), (self.prior_weight + self.eigenvalues).sqrt()
        shrinkage = (anomalies @ self.basis.mT) / (posterior * (prior + posterior))
        return mean + self._shift(anomalies) + (anomalies - shrinkage @ self.basis) / prior

    def undo(self, rows: Tensor) -> Tensor:
        mean = rows.mean(-1, keepdim=True)
        anomalies = rows - mean
        prior, posterior = self.prior_weight.sqrt(), (self.prior_weight + self.eigenvalues).sqrt()
        growth = (anomalies @ self.basis.mT) / (prior + posterior)
        anomalies = anomalies * prior + growth @ self.basis
        return mean - self._shift(anomalies) + anomalies

    def _shift(self, anomalies: Tensor) -> Tensor:
        return anomalies @ self.centre.mT / math.sqrt(anomalies.shape[-1] - 1)

    def signal(self) -> Tensor:
        """`(*batch, G, 1, 1)`: the degrees of freedom that the values determine."""
        shares = self.eigenvalues / (self.prior_weight + self.eigenvalues)
        return shares.sum(-1, keepdim=True)


def solve(spread: Tensor, innovation: Tensor, prior_weight: Tensor, stiff: bool) -> Maps:
    """For S `(..., K, M)` and d `(..., 1, K)`. Squaring a `stiff` S would lose its small parts."""
    finite = spread.sum((-2, -1), keepdim=True).isfinite()
    spread = spread.where(finite, 0)  # the factorisations raise on NaN
    if stiff:
        left, sizes, right = torch.linalg.svd(spread, full_matrices=False)
        eigenvalues, basis = sizes.square()[..., None, :], sizes[..., None] * right
        minimum = (innovation @ left / (prior_weight + eigenvalues)) @ basis
    elif spread.shape[-2] < spread.shape[-1]:
        squares, left = torch.linalg.eigh(spread @ spread.mT)
        eigenvalues, basis = squares.clamp_min(0)[..., None, :], left.mT @ spread
        minimum = (innovation @ left / (prior_weight + eigenvalues)) @ basis
    else:
        squares, right = torch.linalg.eigh(spread.mT @ spread)
        eigenvalues = squares.clamp_min(0)[..., None, :]
        basis = (right * eigenvalues.sqrt()).mT
        minimum = (innovation @ spread @ right / (prior_weight + eigenvalues)) @ right.mT
    minimum = minimum.where(finite, math.nan)
    return Maps(basis, eigenvalues, prior_weight, minimum, minimum)


def regulation(taper: Tensor, sharpness: Tensor) -> Tensor:
    """The factor on a value's `taper` that tapers its gain, and not only its precision.

    `sharpness` is that precision over the members'. A sharp value would otherwise act in full
    almost to the taper's end, through correlations that are mostly noise.
    """
    return 1 / (1 + sharpness * (1 - taper))


@dataclasses.dataclass(frozen=True)
class LocalMaps:
    """The maps of all points. What is out of every point's range is left alone."""

    problems: LocalProblems
    parts: list[Maps]

    @staticmethod
    def solving(
        problems: LocalProblems,
        spread: Tensor,
        innovation: Tensor,
        prior_weights: list[Tensor],
        stiff: bool,
        sharpness: Tensor | None = None,
    ) -> "LocalMaps":
        """For the values' S `(*batch, k, M)`, d `(*batch, 1, k)` and sharpness `(*batch, k)`."""
        parts, subdomain = [], problems.subdomain
        near, spread, innovation = problems.least_squares(spread, innovation)
        if sharpness is not None:  # a global problem has no taper to regulate
            sharpness = None if subdomain.near is None else subdomain.around(sharpness)
        for patches, weight in zip(near.patches, prior_weights, strict=True):
            rows, targets = tapered(spread, innovation, patches)
            if sharpness is not None:
                root = regulation(patches.root_taper.square(), at_points(sharpness, patches)).sqrt()
                rows, targets = rows.mul_(root[..., None]), targets * root[..., None, :]
            parts.append(solve(rows, targets, weight, stiff))
        return LocalMaps(problems, parts)

    def centred_at(self, centres: list[Tensor]) -> "LocalMaps":
        parts = [x._replace(centre=centre) for x, centre in zip(self.parts, centres, strict=True)]
        return LocalMaps(self.problems, parts)

    def at_minima(self) -> "LocalMaps":
        return self.centred_at([maps.minimum for maps in self.parts])

    def apply(self, rows: Tensor, table: Table) -> Tensor:
        moved = [maps.apply(table.gather(rows, index)) for index, maps in enumerate(self.parts)]
        return table.scatter(rows, moved)

    def stretch(self, rows: Tensor, directions: Tensor) -> Tensor:
        """States with the anomalies A (I + U^T U)^(1/2), for the tapered `directions` U.

        Those are `(*batch, k, M)`. This is what undoes a problem that has them as S, and d = 0.
        """
        ones = [torch.ones_like(maps.prior_weight) for maps in self.parts]
        zeros = torch.zeros_like(directions[..., :1]).mT
        narrowing = LocalMaps.solving(self.problems, directions, zeros, ones, stiff=False)
        return narrowing.undo(rows, self.problems.variables)

    def undo(self, rows: Tensor, table: Table) -> Tensor:
        moved = [maps.undo(table.gather(rows, index)) for index, maps in enumerate(self.parts)]
        return table.scatter(rows, moved)

    def apply_to_states(self, rows: Tensor) -> Tensor:
        """Parameters without a place get an average of all the maps, as in `update_locally`."""
        located, moved = self.problems.near.located, self.apply(rows, self.problems.variables)
        if located == rows.shape[-3]:
            return moved
        parameters = rows[..., located:, :, :].flatten(-3, -2)[..., None, :, :]
        anomalies = parameters - parameters.mean(-1, keepdim=True)
        moves, totals = [], []
        for maps in self.parts:
            weights = (anomalies @ maps.basis.mT).square().sum(-1, keepdim=True)
            moves.append((weights * (maps.apply(parameters) - parameters)).sum(-3))
            totals.append(weights.sum(-3))
        averaged = averaged_move(parameters[..., 0, :, :], moves, totals, self.problems.near)
        averaged = averaged.unflatten(-2, (-1, rows.shape[-2]))
        return torch.cat([moved[..., :located, :, :], averaged], -3)

    def by_variable(self, numbers: list[Tensor], default: Tensor) -> Tensor:
        """From one number `(*batch, G, 1, 1)` for each point to `(*batch, d, 1, 1)`."""
        table = self.problems.variables
        parts = [
            each.expand(*default.shape[:-3], *indices.shape, 1)
            for each, indices in zip(numbers, table.indices, strict=True)
        ]
        return table.scatter(default, parts)
