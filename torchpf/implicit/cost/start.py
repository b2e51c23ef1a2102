"""The first state of a window, as a function of q variables that are about standard normal.

A filter knows that state (q = 0). Smoothers, 4D-Var and the kernel variant solve for it too.
"""

import dataclasses
import math
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from torchpf.numerics.linalg.covariance import Covariance, compress_factor
from torchpf.numerics.random import RandomStream
from torchpf.optimize.minimizer import picked
from torchpf.statespace.densities import never_validating, unvalidated
from torchpf.statespace.priors import DistributionPrior, JointPrior, Prior


@dataclasses.dataclass(frozen=True)
class Start:
    """centre + G u, where G is a covariance that all problems share or a factor `(N, d, q)`."""

    centre: Tensor  # (N, d)
    spread: Covariance | Tensor | None = None

    @classmethod
    def of(cls, centre: Tensor, covariance: Covariance) -> "Start":
        if covariance.rank <= covariance.dim:
            return cls(centre, covariance)
        return cls(centre, compress_factor(covariance.factor(centre)).expand(len(centre), -1, -1))

    @property
    def size(self) -> int:
        if self.spread is None:
            return 0
        return self.spread.shape[-1] if isinstance(self.spread, Tensor) else self.spread.rank

    def state(self, variables: Tensor) -> Tensor:
        """`(N, S, q)` to `(N, S, d)`."""
        centre = self.centre[:, None]
        if self.spread is None or self.size == 0:
            return centre.expand(-1, variables.shape[1], -1)
        if isinstance(self.spread, Tensor):
            return centre + variables @ self.spread.mT
        return centre + self.spread.color(variables)

    def excess(self, variables: Tensor) -> Tensor | float:
        """How far their negative log-density lies above a standard normal's, `(N, S)`."""
        return 0.0

    def by_state_density(self) -> Self:
        """A start whose cost is least where the state's density peaks, not the variables'."""
        return self

    def select(self, problems: Tensor | slice) -> Self:
        spread = picked(self.spread, problems) if isinstance(self.spread, Tensor) else self.spread
        return dataclasses.replace(self, centre=picked(self.centre, problems), spread=spread)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TransformedStart(Start):
    """Any continuous prior: centre + G u is mapped onto its support."""

    prior: DistributionPrior
    transform: Transform
    with_jacobian: bool = True

    def state(self, variables: Tensor) -> Tensor:
        return self.transform(super().state(variables))

    def excess(self, variables: Tensor) -> Tensor:
        assert isinstance(self.spread, Tensor)
        free = super().state(variables)
        state = self.transform(free)
        stretch = self.transform.log_abs_det_jacobian(free, state)
        stretch = stretch.sum(-1) if stretch.ndim == free.ndim else stretch
        stretch = stretch + self.spread.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        with unvalidated():
            log_density = self.prior.log_prob(state) + (stretch if self.with_jacobian else 0)
        return -log_density - (variables.square().sum(-1) + self.size * math.log(2 * math.pi)) / 2

    def by_state_density(self) -> Self:
        return dataclasses.replace(self, with_jacobian=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class JointStart(Start):
    parts: tuple[Start, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def _pieces(self, variables: Tensor) -> list[tuple[Start, Tensor]]:
        pieces = variables.split([part.size for part in self.parts], -1)
        return list(zip(self.parts, pieces, strict=True))

    def state(self, variables: Tensor) -> Tensor:
        return torch.cat([part.state(piece) for part, piece in self._pieces(variables)], -1)

    def excess(self, variables: Tensor) -> Tensor | float:
        return sum(part.excess(piece) for part, piece in self._pieces(variables))

    def by_state_density(self) -> Self:
        parts = tuple(part.by_state_density() for part in self.parts)
        return dataclasses.replace(self, parts=parts)

    def select(self, problems: Tensor | slice) -> Self:
        parts = tuple(part.select(problems) for part in self.parts)
        return dataclasses.replace(self, centre=self.centre[problems], parts=parts)


def is_transformed(start: Start) -> bool:
    """Whether the state is anything but an affine function of standard normal variables."""
    return isinstance(start, TransformedStart | JointStart)


def needs_transform(prior: Prior, stream: RandomStream) -> bool:
    """Whether the prior, or a part of it, is a law other than the Gaussian."""
    if isinstance(prior := prior.current(stream), JointPrior):
        return any(needs_transform(part, stream) for part in prior.parts)
    return isinstance(prior, DistributionPrior) and not prior.is_gaussian


def prior_start(prior: Prior, stream: RandomStream, batch: tuple[int, ...]) -> Start:
    """The model's prior, for each experiment. Samples are replaced by a Gaussian fitted to them."""
    count, prior = math.prod(batch), prior.current(stream)
    if isinstance(prior, JointPrior) and needs_transform(prior, stream):
        parts = tuple(
            prior_start(part, stream.child(index), batch) for index, part in enumerate(prior.parts)
        )
        return JointStart(torch.cat([part.centre for part in parts], -1), parts=parts)
    if not isinstance(prior, DistributionPrior) or prior.is_gaussian:
        gaussian = prior.as_gaussian(stream)
        return Start.of(gaussian.centre(batch).reshape(count, -1), gaussian.cov)
    law = never_validating(prior.distribution)
    try:
        transform = biject_to(law.support)
        free = transform.inv(prior.sample(stream, (2048,)).detach())
    except NotImplementedError:
        free = None
    if free is None or free.shape[-1] != prior.dim:
        raise ValueError(
            f"prior is a {type(law).__name__}, which has no density to minimise over all "
            f"{prior.dim} components. BootstrapSmoother works with any prior"
        )
    # Quantiles rather than moments, which a heavy tail may lack.
    low, middle, high = free.quantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
    spread = torch.diag((high - low) / 2).expand(count, -1, -1)
    return TransformedStart(middle.expand(count, -1), spread, prior=prior, transform=transform)
