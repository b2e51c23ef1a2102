"""Algebra on many small matrices at once.

Blocks are `(r, d, d, N)` and vectors `(r, d, N, S)`. The N problems lie innermost, so that for a
tiny d each entry is one long vectorised operation; LAPACK would spend its time between the calls.
"""

import torch
from torch import Tensor

TINY = 4  # blocks up to this size are computed entry by entry


def transposed(blocks: Tensor) -> Tensor:
    return blocks.transpose(1, 2)


def _contract(rows: Tensor, columns: Tensor) -> Tensor:
    total = rows[:, :, 0] * columns[:, :, 0]
    for index in range(1, rows.shape[2]):
        total.addcmul_(rows[:, :, index], columns[:, :, index])
    return total


def product(first: Tensor, second: Tensor) -> Tensor:
    if first.shape[2] > TINY:
        return torch.einsum("rijn,rjkn->rikn", first, second)
    return _contract(first[:, :, :, None], second[:, None])


def apply(blocks: Tensor, vectors: Tensor) -> Tensor:
    if blocks.shape[2] > TINY:
        return torch.einsum("rijn,rjns->rins", blocks, vectors)
    return _contract(vectors[:, None], blocks[..., None])


def solve_transposed(lower: Tensor, vectors: Tensor) -> Tensor:
    """The x for which `apply(transposed(lower), x)` is `vectors`, for lower triangular blocks."""
    size = lower.shape[1]
    if size > TINY:
        upper = lower.movedim(3, 1).mT
        return torch.linalg.solve_triangular(upper, vectors.transpose(1, 2), upper=True).transpose(
            1, 2
        )
    solved: dict[int, Tensor] = {}
    for row in reversed(range(size)):
        rest = vectors[:, row]
        for later, entry in solved.items():
            rest = torch.addcmul(rest, lower[:, later, row, :, None], entry, value=-1)
        solved[row] = rest / lower[:, row, row, :, None]
    return torch.stack([solved[row] for row in range(size)], 1)


def inverse_root(blocks: Tensor) -> Tensor:
    """The inverse of the lower Cholesky factor. NaN where a block is not positive definite."""
    size = blocks.shape[1]
    identity = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    if size > TINY:
        lower, failed = torch.linalg.cholesky_ex(blocks.movedim(3, 1))
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        return inverse.masked_fill(failed[..., None, None] > 0, torch.nan).movedim(1, 3)
    # Gram-Schmidt on the unit vectors, in the inner product that each block defines.
    rows: list[Tensor] = []
    for index in range(size):
        row, square = identity[index, :, None], blocks[:, index, index, None]
        for earlier in rows:
            overlap = _contract(earlier[:, None], blocks[:, None, index])
            row, square = row - overlap * earlier, square - overlap * overlap
        rows.append(row * square.rsqrt())
    return torch.stack(rows, 1)
