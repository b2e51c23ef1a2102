"""A table of members by columns, held either by its rows or by its columns.

The model needs whole rows, since it runs a member at a time. An analysis needs whole columns, since
it combines the members. So the ranks of a sharded ensemble transpose the table between the two.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchpf.numerics.population import Population

Output = TypeVar("Output", Tensor, Tensor | None)


class Division:
    """Of n columns, such as a state's variables. In one process, all of it is the identity."""

    def own(self, whole: Tensor) -> Tensor:
        """This rank's part `(..., n')` of numbers `(..., n)` that every rank has."""
        return whole

    def whole(self, part: Tensor) -> Tensor:
        """The inverse of `own`."""
        return part

    def by_columns(self, rows: Tensor, count: int | None = None) -> Tensor:
        """From this rank's rows `(..., m, n)` to `(..., count, n')`; by default, of the members."""
        return rows

    def by_rows(self, columns: Tensor) -> Tensor:
        """The inverse of `by_columns`."""
        return columns

    def through(
        self, function: Callable[[Tensor], Output], columns: Tensor, into: "Division | None" = None
    ) -> Output:
        """Apply a function of whole rows. Its columns are divided as these are, or as in `into`."""
        return function(columns)


class RankDivision(Division):
    """Each column has an owner. A rank holds its own columns in order, and then any copies.

    Args:
        owners: `(n,)`, the rank of each column.
        members: the size of the whole ensemble.
        common: so many of the last columns are copied to every rank. The first must own them.
    """

    def __init__(
        self, population: Population, owners: Tensor, members: int, common: int = 0
    ) -> None:
        self.population, self.owners, self.members = population, owners, members
        counts = torch.bincount(owners, minlength=population.size).tolist()
        owned, every = owners.argsort(stable=True), torch.arange(len(owners), device=owners.device)
        self._held = [
            torch.cat([own, every[len(owners) - common :]]) if rank else own
            for rank, own in enumerate(owned.split(counts))
        ]
        # A rank without columns gets a copy of the first, which spares its code empty tensors.
        self._held = [each if len(each) else every[:1] for each in self._held]
        self._widths = [len(each) for each in self._held]
        self.columns, self.owned = self._held[population.rank], counts[population.rank]
        self._owned = owned.split(counts)

    def own(self, whole: Tensor) -> Tensor:
        return whole.index_select(-1, self.columns)

    def whole(self, part: Tensor) -> Tensor:
        ranks = self.population.size
        parcel = part.reshape(-1).repeat(ranks)
        return self._joined(parcel, [part.numel()] * ranks, part.shape[:-1])

    def by_columns(self, rows: Tensor, count: int | None = None) -> Tensor:
        # With the members first, what arrives from the ranks is in order already.
        rows, shares = rows.movedim(-2, 0), self.population.shares(count or self.members)
        outgoing = [math.prod(rows.shape[:-1]) * width for width in self._widths]
        parcel = rows.new_empty(sum(outgoing))
        for piece, columns in zip(parcel.split(outgoing), self._held, strict=True):
            torch.index_select(rows, -1, columns, out=piece.view(*rows.shape[:-1], len(columns)))
        shape = *rows.shape[1:-1], len(self.columns)
        received = self.population.swap(parcel, outgoing, [x * math.prod(shape) for x in shares])
        return received.view(sum(shares), *shape).movedim(0, -2)

    def by_rows(self, columns: Tensor) -> Tensor:
        columns, shares = columns.movedim(-2, 0), self.population.shares(columns.shape[-2])
        outgoing = [share * math.prod(columns.shape[1:]) for share in shares]
        leading = shares[self.population.rank], *columns.shape[1:-1]
        return self._joined(columns.reshape(-1), outgoing, leading).movedim(0, -2)

    def through(
        self, function: Callable[[Tensor], Output], columns: Tensor, into: Division | None = None
    ) -> Output:
        count = columns.shape[-2]
        if count < self.population.size:  # every rank needs a row
            places = torch.arange(self.population.size, device=columns.device) % count
            columns = columns.index_select(-2, places)
        if (rows := function(self.by_rows(columns))) is None:
            return rows
        return (into or self).by_columns(rows, columns.shape[-2])[..., :count, :]

    def _joined(self, parcel: Tensor, outgoing: list[int], leading: Sequence[int]) -> Tensor:
        """Send the parcel out. Each rank returns its columns of the result `(*leading, n)`."""
        incoming = [math.prod(leading) * width for width in self._widths]
        pieces = self.population.swap(parcel, outgoing, incoming).split(incoming)
        joined = parcel.new_empty(*leading, len(self.owners))
        for piece, width, owned in zip(pieces, self._widths, self._owned, strict=True):
            joined.index_copy_(-1, owned, piece.view(*leading, width)[..., : len(owned)])
        return joined
