"""The Kalman update of an ensemble, in ensemble space or, if smaller, in observation space.

Members lie along the last axis, and observations are whitened:

    spread      (..., k, M)  S: the anomalies of the predicted observations, over sqrt(M - 1)
    innovation  (..., 1, k)  the observation minus the mean prediction
    anomalies   (..., n, M)  the members minus their mean, for the n variables to update

An update returns the new members minus the old mean, `(..., n, M)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.numerics.linalg.inverse_root import times_inverse_root
from torchpf.numerics.linalg.orthogonal import qr


class Evidence(NamedTuple):
    """An innovation's Gaussian log-density is a constant - squared_distance / 2 - half_log_det."""

    squared_distance: Tensor  # (...)
    half_log_det: Tensor  # (...)


def evidence(spread: Tensor, innovation: Tensor) -> Evidence:
    if spread.shape[-2] <= spread.shape[-1]:
        return _evidence(spread, innovation, GramCurvature.squared(spread))
    # With the innovation as one more column, the last pivot is sqrt(1 + squared_distance).
    pivots = _pivots(GramCurvature.squared(torch.cat([spread, innovation.mT], -1)))
    return Evidence(pivots[..., -1].square() - 1, pivots[..., :-1].log().sum(-1))


def _evidence(
    spread: Tensor, innovation: Tensor, curvature: GramCurvature, shift: Tensor | None = None
) -> Evidence:
    shift = curvature.fit(spread, innovation) if shift is None else shift
    squared_distance = (innovation - shift @ spread.mT).square().sum((-2, -1)) + shift.square().sum(
        (-2, -1)
    )
    return Evidence(squared_distance, _pivots(curvature).log().sum(-1))


def _pivots(curvature: GramCurvature) -> Tensor:
    lower = curvature.lower
    if not torch.compiler.is_compiling():  # where `diagonal` raises a FutureWarning in torch 2.13
        return lower.diagonal(0, -2, -1)
    return lower.mT.flatten(-2)[..., :: lower.shape[-1] + 1]


def inflated(
    spread: Tensor, innovation: Tensor, anomalies: Tensor, factor: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of an update, for a forecast that is wider by any `factor` `(..., 1, 1)`."""
    if factor is None:
        return spread, innovation, anomalies
    return spread * factor, innovation, anomalies * factor


def mean_weights(spread: Tensor, innovation: Tensor) -> Tensor:
    """Weights `(..., 1, M)` of the anomalies, whose sum under them is the change of the mean."""
    return GramCurvature.of(spread).fit(spread, innovation) / math.sqrt(spread.shape[-1] - 1)


def perturbed_update(
    spread: Tensor, innovation: Tensor, anomalies: Tensor, errors: Tensor
) -> Tensor:
    """Move each member towards the observation plus its own centred `errors` `(..., k, M)`."""
    return _perturbed(spread, innovation, anomalies, errors, GramCurvature.squared(spread))[0]


def perturbed_update_and_evidence(
    spread: Tensor, innovation: Tensor, anomalies: Tensor, errors: Tensor
) -> tuple[Tensor, Evidence]:
    """`perturbed_update` and `evidence`, from one factorisation."""
    curvature = GramCurvature.squared(spread)
    updated, shift = _perturbed(spread, innovation, anomalies, errors, curvature)
    return updated, _evidence(spread, innovation, curvature, shift)


def _perturbed(
    spread: Tensor, innovation: Tensor, anomalies: Tensor, errors: Tensor, curvature: GramCurvature
) -> tuple[Tensor, Tensor | None]:
    """The update, by the cheapest order of products, and the mean's shift if it is a by-product."""
    members, rows, shift = spread.shape[-1], anomalies.mT, None
    innovations = (innovation + errors.mT) / math.sqrt(members - 1) - spread.mT
    few = rows.shape[-1] < members
    if curvature.wide is not None:
        cross = spread @ rows
        if few:
            increments = innovations @ _solve(cross.mT, curvature.lower).mT
        else:
            increments = _solve(innovations, curvature.lower) @ cross
    elif few:
        increments = innovations @ (spread @ _solve(anomalies, curvature.lower).mT)
    else:
        weights = _solve(innovations @ spread, curvature.lower)
        increments, shift = weights @ rows, weights.mean(-2, keepdim=True) * math.sqrt(members - 1)
    return (rows + increments).mT, shift


def _solve(rows: Tensor, lower: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, rows.mT, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).mT


def square_root_update(spread: Tensor, innovation: Tensor, anomalies: Tensor) -> Tensor:
    """Shift the mean, and shrink the anomalies by the symmetric square root."""
    observed, members = spread.shape[-2:]
    scale = 1 / math.sqrt(members - 1)
    if 2 * observed >= members:
        rows = torch.cat([anomalies, innovation @ spread], -2)
        rooted = times_inverse_root(rows, spread.mT @ spread)
        shrunk, pull = rooted[..., :-1, :], rooted[..., -1:, :]
        return torch.add(shrunk, (shrunk * pull).sum(-1, keepdim=True), alpha=scale)
    # With W = (I + S S^T)^(-1/2), the same root is I - S^T W^2 (I + W)^-1 S.
    gram = spread @ spread.mT
    identity = torch.eye(observed, dtype=gram.dtype, device=gram.device).expand_as(gram)
    root = times_inverse_root(identity, gram)
    gain = anomalies @ spread.mT @ (root @ root)
    shrinkage = torch.linalg.solve_ex(identity + root, spread).result
    return anomalies + gain @ (innovation.mT * scale - shrinkage)


def mean_preserving_rotations(normals: Tensor) -> Tensor:
    """Uniformly random orthogonal matrices `(..., M, M)` that map the vector of ones to itself.

    `normals` are standard normals `(..., M - 1, M - 1)`.
    """
    size = normals.shape[-1] + 1
    orthogonal, triangle = qr(normals)
    orthogonal = orthogonal.copysign(orthogonal * triangle.diagonal(dim1=-2, dim2=-1)[..., None, :])
    # A Householder reflection maps the first axis to the ones; its other columns span the rest.
    identity = torch.eye(size, dtype=normals.dtype, device=normals.device)
    normal = identity[0] - size**-0.5
    basis = (identity - normal[:, None] * normal / normal[0])[:, 1:]
    return basis @ orthogonal @ basis.mT + 1 / size
