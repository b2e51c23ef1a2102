"""Covariances of low rank, held as rows `(N, m, d)` whose outer products add up to them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.numerics.linalg.orthogonal import qr
from torchpf.numerics.summation import running_totals

FULL_RANK_UP_TO = 32  # so few rows cost little, and all of them are kept


def leading_rotation(rows: Tensor, tolerance: float) -> Tensor:
    """Orthonormal combinations `(N, rank, m)` of the rows, which hold nearly all of their variance.

    No component loses more than the share `tolerance` of its own variance, so units do not matter.
    Each problem has its own rank, and zeros beyond it. One that is not finite gets NaN.
    """
    count, dim = rows.shape[-2:]
    if count <= min(dim, FULL_RANK_UP_TO):
        return torch.eye(count, dtype=rows.dtype, device=rows.device).expand(len(rows), -1, -1)
    precise = rows.double()
    deviations = precise.square().sum(-2, keepdim=True).sqrt()
    finite = deviations.isfinite().all(-1, keepdim=True)
    scaled = (precise / deviations).nan_to_num_(0, 0, 0)
    if dim <= FULL_RANK_UP_TO:
        return qr(scaled)[0].mT.where(finite, torch.nan).to(rows.dtype)
    if count > dim:  # the eigenproblem is then smaller after a QR factorisation
        rotation = qr(scaled)[0].mT
        rotation = torch.linalg.eigh(_gram(rotation @ scaled)).eigenvectors.mT @ rotation
    else:
        rotation = torch.linalg.eigh(_gram(scaled)).eigenvectors.mT
    # The eigenvalues rise, so these sums are what is lost with a row and all the smaller ones.
    needed = running_totals((rotation @ scaled).square_().mT).amax(-2) > tolerance
    needed[:, -FULL_RANK_UP_TO:] = True
    rotation = (rotation * needed[..., None]).flip(-2)[:, : int(needed.sum(-1).max())]
    return rotation.where(finite, torch.nan).to(rows.dtype)


def _gram(rows: Tensor) -> Tensor:
    return rows @ rows.mT


def padded(rows: Tensor, count: int) -> Tensor:
    """With rows of zeros added, up to `count`."""
    missing = count - rows.shape[-2]
    return torch.nn.functional.pad(rows, (0, 0, 0, missing)) if missing > 0 else rows


def joined(groups: Sequence[Tensor]) -> Tensor:
    """The problems of all the groups, at the highest of their ranks."""
    count = max(rows.shape[-2] for rows in groups)
    return torch.cat([padded(rows, count) for rows in groups])
