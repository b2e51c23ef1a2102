"""Orthogonal factorisations, for matrices whose products J^T J would lose too many digits."""

import math

import torch
from torch import Tensor

SMALLEST_BATCH = 4  # of matrices, for which the ten kernels of `batched_qr` are fewer than a loop's


def stiffness_limit(dtype: torch.dtype) -> float:
    """The largest J^T J that can be added to the identity while half the digits survive."""
    return torch.finfo(dtype).eps ** -0.5


def amplified_rounding(dtype: torch.dtype) -> float:
    """The relative error of an update, with a fifth of the digits as a margin for later growth."""
    return torch.finfo(dtype).eps ** 0.8


def largest_rows_first(matrix: Tensor) -> Tensor:
    """The order `(..., m)` of the rows of `(..., m, n)` in which QR keeps small ones exact."""
    return matrix.detach().square().sum(-1).argsort(dim=-1, descending=True, stable=True)


def qr(matrix: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr`, which on CUDA forms the Q of a batch one matrix after another."""
    if matrix.is_cpu or matrix.requires_grad or math.prod(matrix.shape[:-2]) < SMALLEST_BATCH:
        return torch.linalg.qr(matrix, mode)
    return batched_qr(matrix, mode)


def batched_qr(matrix: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """Q is I - V T V^T for the Householder vectors V, and the inverse of T is part of V^T V.

    That is the UT transform (Joffrain, Low, Quintana-Orti, van de Geijn & Van Zee 2006).
    """
    packed, scales = torch.geqrf(matrix)
    rows, count = matrix.shape[-2], scales.shape[-1]
    width = rows if mode == "complete" else count
    identity = torch.eye(rows, width, dtype=matrix.dtype, device=matrix.device)
    vectors = packed[..., :count].tril(-1) + identity[:, :count]
    # Each row of the inverse is multiplied by its scale, which is 0 for a skipped reflection.
    scaled = (vectors * scales[..., None, :]).mT
    right = torch.linalg.solve_triangular(
        scaled @ vectors, scaled[..., :width], upper=True, unitriangular=True
    )
    return identity - vectors @ right, packed[..., :width, :].triu()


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
