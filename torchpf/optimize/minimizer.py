"""The interface of the minimisers, which solve N independent problems in one batch.

Points have the shape `(N, S, n)`: for each problem, S points of n variables.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpf.numerics.autodiff import value_and_gradient
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.support.checks import check_integer, check_positive


class Expansion(NamedTuple):
    """N costs around a point each."""

    point: Tensor  # (N, 1, n)
    value: Tensor  # (N, 1)
    gradient: Tensor  # (N, 1, n)
    curvature: Curvature | None = None  # if it comes with the gradient for little more


class Cost(abc.ABC):
    """N functions F, each the negative logarithm of a density."""

    curved: bool  # whether `curvature` is more than the identity
    rivals: Tensor | None = None  # (N,): equal labels mark starts for one and the same F
    opening_steps = 1  # of Gauss-Newton, which a minimiser of another kind should take first

    @abc.abstractmethod
    def value(self, point: Tensor) -> Tensor:
        """The costs `(N, S)` at the points `(N, S, n)`."""

    @abc.abstractmethod
    def curvature(self, point: Tensor) -> Curvature:
        """Positive definite approximations of the Hessians at `(N, 1, n)`."""

    @abc.abstractmethod
    def select(self, problems: Tensor) -> Self:
        """The costs of some problems."""

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.value, point)

    def expanded(self, point: Tensor) -> Expansion:
        return Expansion(point, *self.value_and_gradient(point))

    def after_step(self, point: Tensor, step: Tensor, curvature: Curvature) -> Expansion:
        """At `point + step`, or at a likely better point that agrees with it to first order."""
        return self.expanded(point + step)


@dataclasses.dataclass
class Minimum:
    """The best point so far of each problem."""

    point: Tensor  # (N, 1, n)
    value: Tensor  # (N, 1)
    gradient: Tensor  # (N, 1, n)
    curvature: Curvature  # at the point, or at the last one before it
    iterations: Tensor  # (N,)
    converged: Tensor  # (N,)

    @classmethod
    def at(cls, cost: Cost, guess: Tensor, curvature: Curvature | None = None) -> Self:
        """Before the first iteration. The curvature is the cost's own, unless one is given."""
        if curvature is None:
            _, value, gradient, curvature = cost.expanded(guess)
            curvature = curvature or cost.curvature(guess)
        else:
            value, gradient = cost.value_and_gradient(guess)
        zeros = torch.zeros_like(value[:, 0])
        return cls(guess.clone(), value, gradient, curvature, zeros, zeros.bool())

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def select(self, problems: Tensor) -> Self:
        tensors = {name: picked(tensor, problems) for name, tensor in self._tensors().items()}
        return type(self)(curvature=self.curvature.select(problems), **tensors)

    def split(self, sizes: list[int]) -> list[Self]:
        """Consecutive groups of problems, which share this one's memory but not each other's."""
        tensors = {name: tensor.split(sizes) for name, tensor in self._tensors().items()}
        return [
            type(self)(curvature=curvature, **{name: x[group] for name, x in tensors.items()})
            for group, curvature in enumerate(self.curvature.split(sizes))
        ]

    def copy(self) -> Self:
        return self.select(torch.arange(len(self.value), device=self.value.device))

    def only_for(self, problems: Tensor, other: "Minimum") -> Self:
        """A copy with the minima of `other` for these `problems`, and the value inf elsewhere."""
        minimum = self.copy()
        minimum.value.fill_(torch.inf)
        minimum.put(problems, other)
        return minimum

    def put(self, problems: Tensor, other: "Minimum") -> None:
        """Overwrite these `problems` with those of `other`, in place."""
        self.curvature.put(problems, other.curvature)
        for name, tensor in self._tensors().items():
            tensor[problems] = getattr(other, name)

    def accept(self, where: Tensor, point: Tensor, value: Tensor, gradient: Tensor) -> None:
        """Move the problems marked in `where` `(N, 1)`."""
        self.point = torch.where(where[..., None], point, self.point)
        self.gradient = torch.where(where[..., None], gradient, self.gradient)
        self.value = torch.where(where, value, self.value)


class Minimizer(abc.ABC):
    """The base class. Each problem of a batch converges, or fails to, independently."""

    tolerance: float
    max_iterations: int
    uses_curvature = True

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_integer("max_iterations", self.max_iterations)

    @abc.abstractmethod
    def minimize(self, cost: Cost, guess: Tensor) -> Minimum:
        """Descend from `guess` `(N, 1, n)`."""


def rounding(value: Tensor) -> Tensor:
    """The rounding error of a cost: a smaller change of `value` is not significant."""
    return 64 * torch.finfo(value.dtype).eps * (1 + value.abs())


def is_flat(whitened_gradient: Tensor, value: Tensor, tolerance: float) -> Tensor:
    """Whether a Newton step would lower the cost by less than `tolerance`: `(N, 1)`."""
    remaining = whitened_gradient.square().sum(-1) / 2
    return (remaining <= tolerance + rounding(value)) & value.isfinite()


def picked(tensor: Tensor, problems: Tensor | slice) -> Tensor:
    """`tensor[problems]`, by the quicker operation where that keeps the layout."""
    if isinstance(problems, Tensor) and problems.ndim == 1 and tensor.is_contiguous():
        return tensor.index_select(0, problems)
    return tensor[problems]


def indices(mask: Tensor) -> Tensor:
    """The problems for which `mask` is true. This synchronises with the device."""
    return mask.flatten().nonzero()[:, 0]
