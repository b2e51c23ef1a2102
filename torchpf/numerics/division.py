"""A table of members by columns, held either by its rows or by its columns.

The model needs whole rows, since it runs a member at a time. An analysis needs whole columns, since
it combines the members. So the ranks of a sharded ensemble transpose the table between the two.
"""

import itertools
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
        starts = itertools.accumulate(self._widths, initial=0)
        places = [every[:count] + start for start, count in zip(starts, counts, strict=False)]
        self._sources = torch.empty_like(every).index_copy_(0, owned, torch.cat(places))

    def own(self, whole: Tensor) -> Tensor:
        return whole.index_select(-1, self.columns)

    def whole(self, part: Tensor) -> Tensor:
        shapes = [(*part.shape[:-1], width) for width in self._widths]
        pieces = self._swapped([part] * self.population.size, shapes)
        return torch.cat(pieces, -1).index_select(-1, self._sources)

    def by_columns(self, rows: Tensor, count: int | None = None) -> Tensor:
        shares = self.population.shares(count or self.members)
        shapes = [(*rows.shape[:-2], share, len(self.columns)) for share in shares]
        pieces = [rows.index_select(-1, columns) for columns in self._held]
        return torch.cat(self._swapped(pieces, shapes), -2)

    def by_rows(self, columns: Tensor) -> Tensor:
        shares = self.population.shares(columns.shape[-2])
        leading = *columns.shape[:-2], shares[self.population.rank]
        pieces = self._swapped(columns.split(shares, -2), [(*leading, n) for n in self._widths])
        return torch.cat(pieces, -1).index_select(-1, self._sources)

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

    def _swapped(self, pieces: Sequence[Tensor], shapes: list[tuple[int, ...]]) -> list[Tensor]:
        """Send each rank its piece, and return theirs, which have these shapes."""
        sizes = [math.prod(shape) for shape in shapes]
        parcel = torch.cat([piece.reshape(-1) for piece in pieces])
        received = self.population.swap(parcel, [piece.numel() for piece in pieces], sizes)
        return [x.view(shape) for x, shape in zip(received.split(sizes), shapes, strict=True)]
