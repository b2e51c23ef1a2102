"""The operations that need every particle of an ensemble at once.

Methods reach them through a `Population`, so that the same method runs unchanged when the ensemble
is spread over several processes and a subclass does the communication.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.numerics.linalg.covariance import weighted_factor
from torchpf.numerics.resampling import Uniform, draw_ancestors, take
from torchpf.numerics.summation import sums_by_label
from torchpf.numerics.weights import Weighted, weigh


class Population:
    """An ensemble that lives whole in this process."""

    whole = True
    rank, size = 0, 1

    def shares(self, particles: int) -> list[int]:
        """How many of an ensemble's particles each process holds."""
        if particles < self.size:
            raise ValueError(f"particles must be at least the {self.size} ranks, got {particles}")
        even, rest = divmod(particles, self.size)
        return [even + (rank < rest) for rank in range(self.size)]

    def share(self, particles: int) -> int:
        """How many of them are held here."""
        return self.shares(particles)[self.rank]

    def offset(self, particles: int) -> int:
        """The place in the whole ensemble of the first particle that is held here."""
        return sum(self.shares(particles)[: self.rank])

    def agreed(self, number: int) -> int:
        """One value, for all processes, of a number that each has drawn for itself."""
        return number

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of a tensor over the processes that hold the ensemble."""
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over the processes of a tensor without NaN."""
        return tensor

    def anywhere(self, mask: Tensor) -> Tensor:
        """Where any process's mask is set."""
        return mask

    def swap(self, rows: Tensor, outgoing: list[int], incoming: list[int]) -> Tensor:
        """Send so many `rows` to each process in turn, and return those that come here."""
        return rows

    def average(self, values: Tensor) -> Tensor:
        """`(*batch, 1, n)`: over all the members of `values` `(*batch, M, n)`, leaving out NaN."""
        return values.nanmean(-2, keepdim=True)

    def variance_and_mean(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """Each `(*batch, d)`, of equally weighted members `(*batch, M, d)`."""
        return torch.var_mean(members, -2)

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's value of a tensor."""
        return tensor

    def labels(self, like: Tensor) -> Tensor:
        """Integers `(*batch, M)`, a different one for each particle of the whole ensemble."""
        own = torch.arange(like.shape[-1], device=like.device)
        return (own if self.whole else own * self.size + self.rank).expand_as(like)

    def family_sums(self, labels: Tensor, values: Tensor) -> Tensor:
        """The sums `(*batch, F, q)` of `values` `(*batch, M, q)` that have the same label."""
        columns = values.mT.contiguous()  # a scatter along the last axis is several times quicker
        places = labels[..., None, :].expand_as(columns)
        return sums_by_label(places, columns).mT

    def effective_families(self, labels: Tensor, weights: Tensor) -> Tensor:
        """The ESS `(*batch)` if particles with the same label count as one."""
        masses = sums_by_label(labels, weights)
        return torch.linalg.vector_norm(masses, dim=-1).pow_(-2)

    def weigh(self, particles: Tensor, log_weights: Tensor) -> Weighted:
        return self.merge(weigh(particles, log_weights))

    def merge(self, own: Weighted) -> Weighted:
        """Combine this process's weighted particles into the statistics of the whole ensemble."""
        return own

    def factor(self, particles: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean `(*batch, d)` and a factor `(*batch, d, q)` of the covariance."""
        return weighted_factor(particles, weights)

    def resample(
        self,
        tensors: Sequence[Tensor],
        log_weights: Tensor,
        count: int,
        resampler: str,
        uniform: Uniform,
        where: Tensor | None = None,
        native: bool = False,
    ) -> tuple[list[Tensor], Tensor]:
        """Draw `count` particles, and return their rows of each tensor and their log-weights.

        Args:
            tensors: each `(*batch, M, ...)`. Copies of one particle come out side by side.
            log_weights: normalised, `(*batch, M)`.
            where: `(*batch)`, the experiments to resample. If given, `count` must equal M.
            native: as for `draw_ancestors`.
        """
        ancestors = draw_ancestors(log_weights, count, resampler, uniform, native)
        equal = log_weights.new_full(ancestors.shape, -math.log(count))
        if log_weights.requires_grad:
            # Stop-gradient resampling (Scibior & Wood 2021): zero, with the ancestor's gradient.
            inherited = log_weights.gather(-1, ancestors)
            equal = equal + (inherited - inherited.detach())
        if where is not None:
            unmoved = torch.arange(count, device=ancestors.device)
            ancestors = torch.where(where[..., None], ancestors, unmoved)
            equal = torch.where(where[..., None], equal, log_weights)
        return [take(tensor, ancestors) for tensor in tensors], equal


ONE_PROCESS = Population()
