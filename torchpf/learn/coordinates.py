"""Unconstrained coordinates of a model's parameters, in which an optimiser can move freely.

Variances and scales move by their logarithms, and a covariance matrix by its Cholesky factor with a
logarithmic diagonal (log-Cholesky). So they stay positive, and cross orders of magnitude quickly.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpf.learn.trainer import trainable
from torchpf.numerics.linalg.covariance import (
    DiagonalCovariance,
    LearnedCovariance,
    LogCholesky,
    LogVariances,
)
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import StudentTObservation
from torchpf.statespace.parameters.replaced import experiment_tensors
from torchpf.statespace.parameters.substitution import Estimated

Chart = Callable[[Tensor], Tensor]

MOST_LOGGED = 16  # experiments whose own values are logged


class Coordinates(nn.Module):
    """A tensor for each trainable parameter of a model. Zero stands for its starting value."""

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.targets = trainable("model", model)  # a plain dict, so they are not registered here
        table = model.experiment_parameters
        pairs = zip(table.tensors(), experiment_tensors(model), strict=False) if table else ()
        originals = {id(values): original for values, original in pairs}
        # For each target that holds values by experiment, the tensor that they stand for.
        self.originals = {
            name: originals[id(each)]
            for name, each in self.targets.items()
            if id(each) in originals
        }
        self.charts = [
            _experiment_chart(model, self.originals[name], each)
            if name in self.originals
            else _chart(model, name, each)
            for name, each in self.targets.items()
        ]
        self.offsets = nn.ParameterList(torch.zeros_like(each) for each in self.targets.values())

    def values(self) -> list[Tensor]:
        return [chart(offset) for chart, offset in zip(self.charts, self.offsets, strict=True)]

    def scalars(self) -> dict[str, Tensor]:
        """Each parameter of one number by name, and as "name/i" in experiment i of a few."""
        found = {}
        for name, target in self.targets.items():
            if (original := self.originals.get(name)) is None:
                if target.numel() == 1:
                    found[name] = target.detach().squeeze()
            elif original.size == 1 and target.numel() <= MOST_LOGGED:
                values = enumerate(target.detach().flatten())
                found |= {f"{original.name}/{number}": value for number, value in values}
        return found

    @torch.no_grad()
    def write(self) -> None:
        """Set the model's parameters to the present point."""
        for target, value in zip(self.targets.values(), self.values(), strict=True):
            target.copy_(value)

    def pull_back(self, loss: Tensor, gradients: list[Tensor]) -> Tensor:
        """Return `loss` as a function of the coordinates, by the chain rule.

        `gradients` are those of the loss with respect to the model's parameters.
        """
        pairs = zip(self.values(), gradients, strict=True)
        slope = torch.stack([(value * gradient).sum() for value, gradient in pairs]).sum()
        return loss + (slope - slope.detach())


def _chart(model: nn.Module, name: str, parameter: nn.Parameter) -> Chart:
    start = parameter.detach().clone()
    for part in model.modules():
        if isinstance(part, LogVariances | LogCholesky) and part.log_variance is parameter:
            return lambda offset: start.to(offset) + offset
        if isinstance(part, LearnedCovariance) and part.matrix is parameter:
            root = part.cholesky(start).detach()
            return lambda offset: _positive_definite(root.to(offset), offset)
        if (isinstance(part, DiagonalCovariance) and part.variance is parameter) or (
            isinstance(part, StudentTObservation) and part.scale is parameter
        ):
            if not start.any():
                raise ValueError(f"{name} starts at zero, where it would stay; start it above zero")
            return lambda offset: start.to(offset) * offset.exp()
    unit = max(1.0, float(start.abs().max())) if start.numel() else 1.0
    return lambda offset: start.to(offset) + unit * offset


def _experiment_chart(model: StateSpaceModel, original: Estimated, values: nn.Parameter) -> Chart:
    """For values `(*batch, *shape)`. Each experiment moves as it would in a fit of its own."""
    start, table = values.detach().clone(), model.experiment_parameters
    assert table is not None
    if any(each is values for each in table.positive()):
        return lambda offset: start.to(offset) * offset.exp()
    if any(isinstance(holder, LearnedCovariance) for holder, _ in original.holders):
        root, failed = torch.linalg.cholesky_ex((start + start.mT) / 2)
        if failed.any():
            raise ValueError(f"{original.name} must start positive definite in every experiment")
        return lambda offset: _positive_definite(root.to(offset), offset)
    largest = start.abs().reshape(*table.batch, -1).amax(-1)
    unit = largest.clamp_min(1).reshape(*table.batch, *[1] * len(original.shape))
    return lambda offset: start.to(offset) + unit.to(offset) * offset


def _positive_definite(root: Tensor, offset: Tensor) -> Tensor:
    factor = root @ (offset.tril(-1) + (offset.diagonal(0, -2, -1) / 2).exp().diag_embed())
    return factor @ factor.mT
