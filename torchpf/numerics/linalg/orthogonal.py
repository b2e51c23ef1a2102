"""Orthogonal factorisations, for matrices whose products J^T J would lose too many digits."""

import torch
from torch import Tensor


def stiffness_limit(dtype: torch.dtype) -> float:
    """The largest J^T J that can be added to the identity while half the digits survive."""
    return torch.finfo(dtype).eps ** -0.5


def amplified_rounding(dtype: torch.dtype) -> float:
    """The relative error of an update, with a fifth of the digits as a margin for later growth."""
    return torch.finfo(dtype).eps ** 0.8


def largest_rows_first(matrix: Tensor) -> Tensor:
    """The order `(..., m)` of the rows of `(..., m, n)` in which QR keeps small ones exact."""
    return matrix.detach().square().sum(-1).argsort(dim=-1, descending=True, stable=True)


def triangular_factor(matrix: Tensor) -> Tensor:
    """The upper triangular R `(..., n, n)` with R^T R = A^T A and no negative diagonal entry.

    A is `(..., m, n)` with m >= n. R carries no gradients.
    """
    matrix = matrix.detach()
    rows = matrix.take_along_dim(largest_rows_first(matrix)[..., None], -2)
    upper = torch.linalg.qr(rows, mode="r").R
    return torch.where(upper.diagonal(dim1=-2, dim2=-1)[..., None] < 0, -upper, upper)


def singular_values_and_vectors(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin U, s and V^T of `(..., m, n)`. A matrix that is not finite gets NaN for s."""
    finite = matrix.isfinite().all(-1).all(-1, keepdim=True)
    left, values, right = torch.linalg.svd(
        torch.where(finite[..., None], matrix, 0), full_matrices=False
    )
    return left, torch.where(finite, values, torch.nan), right
