"""Positive definite matrices H = L L^T, one for each of N problems, as linear operators.

H is the curvature of a cost, and so the precision of a Gaussian around its minimum. Vectors have
the shape `(N, S, n)`: S of them for each problem.
"""

import abc
import copy
import itertools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchpf.numerics.linalg.orthogonal import (
    singular_values_and_vectors,
    stiffness_limit,
    triangular_factor,
)
from torchpf.numerics.masks import surely_none


class Curvature(abc.ABC):
    """The base class. `parts` are the tensors of the factors, which are indexed by problem."""

    axis = 0  # the axis of each part that counts the problems

    def __init__(self, *parts: Tensor) -> None:
        self.parts = parts

    @property
    @abc.abstractmethod
    def half_log_det(self) -> Tensor:
        """`(N,)`: log det L, which is half of log det H. NaN where the factorisation failed."""

    @abc.abstractmethod
    def color(self, noise: Tensor) -> Tensor:
        """L^-T times standard normals: vectors whose covariance is the inverse of H."""

    @abc.abstractmethod
    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        """L^-1 times gradients: the transpose of `color`."""

    @abc.abstractmethod
    def energy(self, vectors: Tensor) -> Tensor:
        """v^T H v, `(N, S)`."""

    def sample(self, centre: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The coloured noise around `centre` `(N, 1, n)`, and the noise's squared norm `(N, S)`."""
        noise = noise.to(centre.dtype)
        return self.color(noise) + centre, noise.square().sum(-1)

    def solve(self, gradients: Tensor) -> Tensor:
        """H^-1 times gradients."""
        return self.color(self.whiten_gradient(gradients))

    def select(self, problems: Tensor) -> Self:
        """The matrices of some problems."""
        if self.axis != -1:
            return self._with_parts([part.index_select(self.axis, problems) for part in self.parts])
        # Along the last axis, `gather` is several times quicker than `index_select`.
        picks = (problems.expand(*part.shape[:-1], -1) for part in self.parts)
        return self._with_parts([*map(torch.gather, self.parts, itertools.repeat(-1), picks)])

    def split(self, sizes: list[int]) -> list[Self]:
        """Consecutive groups of problems."""
        groups = zip(*(part.split(sizes, self.axis) for part in self.parts), strict=True)
        return [self._with_parts([part.contiguous() for part in parts]) for parts in groups]

    def put(self, problems: Tensor, other: "Curvature") -> None:
        """Overwrite the matrices of some problems."""
        for part, new in zip(self.parts, other.parts, strict=True):
            part.index_copy_(self.axis, problems, new)

    def joined(self, others: Sequence["Curvature"]) -> Self:
        """These problems, followed by those of the others."""
        groups = zip(self.parts, *(other.parts for other in others), strict=True)
        return self._with_parts([torch.cat(group, self.axis) for group in groups])

    def _with_parts(self, parts: Sequence[Tensor]) -> Self:
        twin = copy.copy(self)
        twin.parts = tuple(parts)
        return twin


class IdentityCurvature(Curvature):
    """H = I. Its one part is `half_log_det`, a vector of N zeros."""

    @property
    def half_log_det(self) -> Tensor:
        return self.parts[0]

    def color(self, noise: Tensor) -> Tensor:
        return noise

    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        return gradients

    def energy(self, vectors: Tensor) -> Tensor:
        return vectors.square().sum(-1)


class GramCurvature(Curvature):
    """H = I + J^T J for a Jacobian J `(..., k, n)`, factored in the smaller of its two sizes.

    With k >= n, `lower` is L. With k < n, `lower` is the factor C of I + J J^T, and the root
    L^-T = I - J^T C^-T (C + I)^-1 J (Andrews 1968) costs only O(k n) a vector.
    """

    @property
    def lower(self) -> Tensor:
        return self.parts[0]

    @property
    def wide(self) -> Tensor | None:
        return self.parts[1] if len(self.parts) > 1 else None

    @property
    def half_log_det(self) -> Tensor:
        return self.lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @staticmethod
    def of(jacobian: Tensor) -> "GramCurvature":
        """Factor H, without forming it where that would cost digits. It synchronises once."""
        sizes = jacobian.detach().square().sum((-2, -1)).nan_to_num(0, 0)
        if (sizes > stiffness_limit(jacobian.dtype)).any():
            return StiffGramCurvature.orthogonally(jacobian)
        return GramCurvature.squared(jacobian)

    @classmethod
    def squared(cls, jacobian: Tensor) -> Self:
        """Factor H by Cholesky, which is quick, and accurate while J^T J is moderate."""
        is_wide = jacobian.shape[-2] < jacobian.shape[-1]
        tall = (jacobian.mT if is_wide else jacobian).double()  # J^T J loses half the digits
        if tall.shape[-1] == 1:  # LAPACK would be called once for each number
            lower = (
                (1 + tall.square().sum(-2, keepdim=True)).sqrt().nan_to_num(torch.nan, torch.nan)
            )
        else:
            identity = torch.eye(tall.shape[-1], dtype=tall.dtype, device=tall.device)
            lower, failed = torch.linalg.cholesky_ex(identity + tall.mT @ tall)
            if not surely_none(failed):
                # Column by column, as it was: another layout would round the solves otherwise.
                lower = lower.mT.masked_fill(failed[..., None, None] > 0, torch.nan).mT
        return cls(lower.to(jacobian.dtype), *([jacobian] if is_wide else []))

    def _shifted(self) -> Tensor:
        return self.lower + torch.diag_embed(torch.ones_like(self.lower[..., 0, :]))

    def color(self, noise: Tensor) -> Tensor:
        if self.wide is None:
            return _divide(noise, self.lower, upper=False)
        reduced = _divide(noise @ self.wide.mT, self._shifted().mT, upper=True)
        return noise - _divide(reduced, self.lower, upper=False) @ self.wide

    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        if self.wide is None:
            return _divide(gradients, self.lower.mT, upper=True)
        reduced = _divide(gradients @ self.wide.mT, self.lower.mT, upper=True)
        return gradients - _divide(reduced, self._shifted(), upper=False) @ self.wide

    def fit(self, jacobian: Tensor, residuals: Tensor) -> Tensor:
        """The u `(..., S, n)` that minimises |u|^2 + |J u - residuals|^2, without cancellation."""
        if self.wide is None:
            return self.solve(residuals @ jacobian)
        reduced = _divide(residuals, self.lower.mT, upper=True)
        return _divide(reduced, self.lower, upper=False) @ self.wide

    def energy(self, vectors: Tensor) -> Tensor:
        if self.wide is None:
            return (vectors @ self.lower).square().sum(-1)
        return vectors.square().sum(-1) + (vectors @ self.wide.mT).square().sum(-1)


class StiffGramCurvature(GramCurvature):
    """The same parts from orthogonal factorisations, which do not square J's condition number."""

    @classmethod
    def orthogonally(cls, jacobian: Tensor) -> Self:
        precise, (rows, columns) = jacobian.double(), jacobian.shape[-2:]
        if rows >= columns:
            identity = torch.diag_embed(torch.ones_like(precise[..., 0, :]))
            return cls(triangular_factor(torch.cat([precise, identity], -2)).mT.to(jacobian.dtype))
        # Rotating the rows of J leaves H as it is, and makes I + J J^T diagonal.
        _, values, right = singular_values_and_vectors(precise)
        parts = torch.diag_embed((1 + values.square()).sqrt()), values[..., None] * right
        return cls(*(part.to(jacobian.dtype) for part in parts))

    def fit(self, jacobian: Tensor, residuals: Tensor) -> Tensor:
        left, values, right = singular_values_and_vectors(jacobian.double())
        gains = (values / (1 + values.square()))[..., None, :]
        return ((residuals.double() @ left) * gains @ right).to(residuals.dtype)


def positive_root(matrices: Tensor) -> Tensor:
    """R `(..., d, d)` for which R^T R is a symmetric matrix, less its negative eigenvalues."""
    used = (matrices != 0).flatten(0, -2).any(0).nonzero()[:, 0]  # a sensor often sees a few
    if len(used) <= 1:
        return matrices.clamp_min(0).sqrt()
    sizes, axes = torch.linalg.eigh(matrices[..., used[:, None], used])
    root = torch.zeros_like(matrices)
    root[..., used[:, None], used] = axes.mT * sizes.clamp_min(0).sqrt()[..., None]
    return root


def _divide(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    if triangle.shape[-1] == 1:
        return rows / triangle
    return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)
