"""Unconstrained coordinates of a model's parameters, in which an optimiser can move freely.

Variances and scales move by their logarithms, and a covariance matrix by its Cholesky factor with a
logarithmic diagonal (log-Cholesky). So they stay positive, and cross orders of magnitude quickly.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpf.learn.trainer import trainable
from torchpf.numerics.linalg.covariance import DiagonalCovariance, LearnedCovariance
from torchpf.statespace.observation.likelihoods import StudentTObservation
from torchpf.statespace.parameters.table import ParameterTable

Chart = Callable[[Tensor], Tensor]


class Coordinates(nn.Module):
    """A tensor for each trainable parameter of a model. Zero stands for its starting value."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.targets = trainable("model", model)  # a plain dict, so they are not registered here
        self.charts = [_chart(model, name, each) for name, each in self.targets.items()]
        self.offsets = nn.ParameterList(torch.zeros_like(each) for each in self.targets.values())

    def values(self) -> list[Tensor]:
        return [chart(offset) for chart, offset in zip(self.charts, self.offsets, strict=True)]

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
        if isinstance(part, LearnedCovariance) and part.matrix is parameter:
            root = part.cholesky(start).detach()
            return lambda offset: _positive_definite(root.to(offset), offset)
        if (isinstance(part, DiagonalCovariance) and part.variance is parameter) or (
            isinstance(part, StudentTObservation) and part.scale is parameter
        ):
            if not start.any():
                raise ValueError(f"{name} starts at zero, where it would stay; start it above zero")
            return lambda offset: start.to(offset) * offset.exp()
        if isinstance(part, ParameterTable) and any(x is parameter for x in part.positive()):
            return lambda offset: start.to(offset) * offset.exp()
    unit = max(1.0, float(start.abs().max())) if start.numel() else 1.0
    return lambda offset: start.to(offset) + unit * offset


def _positive_definite(root: Tensor, offset: Tensor) -> Tensor:
    factor = root @ (offset.tril(-1) + (offset.diagonal() / 2).exp().diag())
    return factor @ factor.mT
