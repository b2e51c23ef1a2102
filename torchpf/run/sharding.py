"""One ensemble spread over the ranks of `torch.distributed`.

Each rank weighs its own particles, and the ranks exchange only totals. Resampling first divides the
copies among the ranks by their total weights, then each rank draws its own. A rank keeps as many as
it has room for, and sends the rest, each distinct particle once, to those that have too few.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from torchpf.numerics.population import Population
from torchpf.numerics.resampling import Uniform, draw_ancestors
from torchpf.numerics.summation import add_rows, running_totals, sums_by_label
from torchpf.numerics.weights import Weighted, normalize
from torchpf.support.memory import check_fits

FAMILIES = 251  # ranks exchange sums over so many groups of labels; a prime, as labels are strided


class ShardedPopulation(Population):
    """The part of an ensemble without a batch that this rank holds.

    Attributes:
        bytes_sent: what this rank has handed to the others so far.
    """

    whole = False

    def __init__(self, group: Any, device: torch.device) -> None:
        if not (distributed.is_available() and distributed.is_initialized()):
            raise ValueError(
                "shard needs a process group: launch with torchrun and call "
                "torch.distributed.init_process_group(), or call launch() of a Lightning Fabric"
            )
        if group is not True and not isinstance(group, distributed.ProcessGroup):
            raise TypeError(f"shard must be True, False or a process group, got {group!r}")
        self.group, self.device = None if group is True else group, device
        self.rank = distributed.get_rank(self.group)
        self.size = distributed.get_world_size(self.group)
        self.bytes_sent = 0

    def gathered(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor, `(ranks, ...)`."""
        pieces = [torch.empty_like(tensor) for _ in range(self.size)]
        distributed.all_gather(pieces, tensor.contiguous(), self.group)
        self.bytes_sent += tensor.nbytes * (self.size - 1)
        return torch.stack(pieces)

    def agreed(self, number: int) -> int:
        return int(self.gathered(torch.tensor([number], device=self.device))[0])

    def total(self, tensor: Tensor) -> Tensor:
        return self._reduced(tensor, distributed.ReduceOp.SUM)

    def largest(self, tensor: Tensor) -> Tensor:
        return self._reduced(tensor, distributed.ReduceOp.MAX)

    def anywhere(self, mask: Tensor) -> Tensor:
        return self.largest(mask.byte()).bool()

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(tensor, operation, self.group)
        self.bytes_sent += 2 * tensor.nbytes * (self.size - 1) // self.size
        return tensor

    def average(self, values: Tensor) -> Tensor:
        sums = torch.stack(
            [values.nansum(-2, True), (~values.isnan()).sum(-2, True, dtype=values.dtype)]
        )
        return torch.div(*self.total(sums))

    def variance_and_mean(self, members: Tensor) -> tuple[Tensor, Tensor]:
        count = self.total(members.new_full((), members.shape[-2]))
        mean = self.total(members.sum(-2)) / count
        return self.total((members - mean[..., None, :]).square().sum(-2)) / (count - 1), mean

    def first(self, tensor: Tensor) -> Tensor:
        return self.gathered(tensor)[0]

    def family_sums(self, labels: Tensor, values: Tensor) -> Tensor:
        sums = values.new_zeros(FAMILIES, values.shape[-1])
        return self.total(add_rows(sums, labels % FAMILIES, values))

    def effective_families(self, labels: Tensor, weights: Tensor) -> Tensor:
        # Groups undercount many families. Counting on each rank overcounts a few that span ranks.
        groups = self.family_sums(labels, weights[:, None].float()).square().sum().to(weights.dtype)
        apart = self.total(sums_by_label(labels, weights, int(labels.max()) + 1).square().sum())
        return 1 / torch.where(groups > 4 / FAMILIES, groups, apart)

    def merge(self, own: Weighted) -> Weighted:
        totals = torch.stack([own.log_total.double(), own.ess.double(), own.lost.double()])
        log_totals, sizes, lost = self.gathered(totals).unbind(1)
        log_shares, log_total = (each.to(own.mean.dtype) for each in normalize(log_totals))
        # A rank whose weights all vanished has NaN moments, and no share.
        shares, live = log_shares.exp(), log_shares[self.rank] > -math.inf
        mean = self.total(torch.where(live, shares[self.rank] * own.mean, 0))
        scatter = own.variance + (own.mean - mean).square()
        variance = self.total(torch.where(live, shares[self.rank] * scatter, 0))
        ess = 1 / (shares.square() / sizes.nan_to_num(1)).sum()
        return Weighted(
            torch.where(live, own.particles, mean),
            torch.where(live, own.log_weights + log_shares[self.rank], -math.inf),
            log_total,
            ess.to(mean.dtype),
            mean,
            variance,
            lost.sum().long(),
        )

    def factor(self, particles: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        dim, remedy = particles.shape[-1], "Run without jitter and kernel, or without shard."
        check_fits(f"a sharded covariance of {dim:,} variables", 8 * dim**2, particles, remedy)
        mean = self.total(weights @ particles)
        freedom = (1 - self.total(weights.square().sum())).clamp_min(1e-6)
        anomalies = ((particles - mean) * (weights / freedom).sqrt()[:, None]).double()
        sizes, axes = torch.linalg.eigh(self.total(anomalies.mT @ anomalies).nan_to_num(0, 0, 0))
        return mean, (axes * sizes.clamp_min(0).sqrt()).to(mean.dtype)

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
        if where is not None and not where:
            return list(tensors), log_weights
        local, log_total = normalize(log_weights)
        # The first of these numbers divides the copies, so it must play no part in drawing them.
        first, own = uniform((1,))[0], _skipping_first(uniform)
        totals = self.gathered(torch.stack([log_total.double(), first]))
        copies = _divide(totals[:, 0], count, totals[0, 1])
        shares = self.shares(count)
        ancestors = torch.zeros(0, dtype=torch.long, device=self.device)
        if copies[self.rank]:
            ancestors = draw_ancestors(local, copies[self.rank], resampler, own)
        leaving = _transfers(copies, shares)[self.rank]
        kept, *parcels = ancestors.split([len(ancestors) - sum(leaving), *leaving])
        drawn = [tensor.index_select(0, kept) for tensor in tensors]
        if copies != shares:
            arrived = self._exchange(tensors, parcels)
            drawn = [torch.cat(pair) for pair in zip(drawn, arrived, strict=True)]
        return drawn, log_weights.new_full((shares[self.rank],), -math.log(count))

    def _exchange(self, tensors: Sequence[Tensor], parcels: list[Tensor]) -> list[Tensor]:
        """Send each rank the rows that its parcel lists, and return those that come here."""
        rows, repeats = zip(
            *(parcel.unique_consecutive(return_counts=True) for parcel in parcels), strict=True
        )
        outgoing, ones = [len(each) for each in rows], [1] * self.size
        incoming = self.swap(torch.tensor(outgoing, device=self.device), ones, ones).tolist()
        copies, chosen = self.swap(torch.cat(repeats), outgoing, incoming), torch.cat(rows)
        return [
            self.swap(tensor[chosen], outgoing, incoming).repeat_interleave(copies, 0)
            for tensor in tensors
        ]

    def swap(self, rows: Tensor, outgoing: list[int], incoming: list[int]) -> Tensor:
        received = rows.new_empty(sum(incoming), *rows.shape[1:])
        if math.prod(rows.shape[1:]):
            distributed.all_to_all_single(
                received, rows.contiguous(), incoming, outgoing, self.group
            )
        self.bytes_sent += rows.nbytes * (len(rows) - outgoing[self.rank]) // max(1, len(rows))
        return received


def _skipping_first(uniform: Uniform) -> Uniform:
    return lambda shape: uniform((math.prod(shape) + 1,))[1:].view(tuple(shape))


def _divide(log_totals: Tensor, count: int, offset: Tensor) -> list[int]:
    """How many of `count` copies each rank draws: systematic resampling of the ranks."""
    sums = running_totals(normalize(log_totals)[0].exp().nan_to_num(1.0))
    scaled = sums / sums[-1] * count
    ends = scaled.long() + (scaled.frac() > offset)
    return ends.diff(prepend=ends.new_zeros(1)).tolist()


def _transfers(copies: list[int], shares: list[int]) -> list[list[int]]:
    """How many copies each rank sends to each other one, so that all end with their share."""
    room = [max(share - held, 0) for held, share in zip(copies, shares, strict=True)]
    table = []
    for held, share in zip(copies, shares, strict=True):
        surplus, row = max(held - share, 0), []
        for rank, free in enumerate(room):
            row.append(moved := min(surplus, free))
            surplus, room[rank] = surplus - moved, free - moved
        table.append(row)
    return table
