"""Keeping learned variances positive under a user's own optimiser.

An optimiser knows nothing of ranges. So a parameter that it has carried past zero is reflected
back before the model next runs. Setting it to zero instead would make its gradient infinite.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.extended import SPREADS
from torchpf.statespace.parameters.replaced import experiment_tensors
from torchpf.support.errors import warn_caller


def restore_positivity(model: StateSpaceModel) -> None:
    """Reflect, in place, each negative variance, scale or eigenvalue among its parameters."""
    for name, spread, is_matrix in _learned_spreads(model):
        if (reflected := _reflected(spread.detach(), is_matrix)) is not None:
            with torch.no_grad():
                spread.copy_(reflected)
            warn_caller(
                f"{name} must be positive, but an update has carried it past zero, so it was "
                "reflected back. To converge near zero it needs a lower learning rate, or to be "
                "held by its logarithm, as a covariance from Covariance.learned(start) is"
            )


def _learned_spreads(model: StateSpaceModel) -> Iterator[tuple[str, Tensor, bool]]:
    """The name and the tensor of each, and whether it holds matrices."""
    for path, part in model.named_modules():
        for slot, parameter in part.named_parameters(recurse=False):
            if _is_spread(part, slot):
                yield f"{path}.{slot}", parameter, slot == "matrix"
    if (table := model.experiment_parameters) is not None:
        for original, values in zip(experiment_tensors(model), table.tensors(), strict=False):
            if isinstance(values, nn.Parameter) and _is_spread(*original.holders[0]):
                yield f"{original.name} by experiment", values, len(original.shape) == 2


def _is_spread(part: nn.Module, slot: str) -> bool:
    return any(isinstance(part, kind) and slot == name for kind, name in SPREADS)


def _reflected(spread: Tensor, is_matrix: bool) -> Tensor | None:
    """None if there is nothing to repair."""
    if not is_matrix:
        return spread.abs() if (spread < 0).any() else None
    symmetric = (spread + spread.mT) / 2
    if not (torch.linalg.cholesky_ex(symmetric).info.any() and spread.isfinite().all()):
        return None
    values, vectors = torch.linalg.eigh(symmetric)
    return (vectors * values.abs()[..., None, :]) @ vectors.mT
