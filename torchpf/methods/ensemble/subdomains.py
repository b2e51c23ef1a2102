"""The part of an analysis that falls to one rank of a sharded ensemble.

1. The points of the state are cut into slabs, one for each rank. A rank takes all the members of
   its own variables, and of the values whose nearest point is its own.
2. A local problem near the edge of a slab also needs values of other ranks: its halo.
3. A global problem needs every value, but only through S^T S, S^T d and d^T d. Each rank reduces
   its rows of [S d] to a triangle with the same products, and the ranks pool those (tall-skinny
   QR; Demmel, Grigori, Hoemmen & Langou 2012).

In one process, the subdomain is the whole domain, and nothing is moved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.ensemble.localization import Localizer, nearest_variables, strongest_tapers
from torchpf.numerics.division import Division, RankDivision
from torchpf.numerics.linalg.orthogonal import triangular_factor
from torchpf.numerics.population import Population
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.space.half_widths import HalfWidth
from torchpf.statespace.space.neighbourhoods import Neighbourhoods, Patches


class Halo:
    """Fetches the `needed` values of other ranks, to follow those that this rank holds.

    Attributes:
        numbers: `(k,)`, the place of each value in that order.
    """

    def __init__(self, values: RankDivision, needed: Tensor) -> None:
        ranks = self._population = values.population
        foreign = (needed & (values.owners != ranks.rank)).nonzero()[:, 0]
        foreign = foreign[values.owners[foreign].argsort(stable=True)]
        wanted = torch.bincount(values.owners[foreign], minlength=ranks.size)
        ones = [1] * ranks.size
        self._incoming, self._outgoing = wanted.tolist(), ranks.swap(wanted, ones, ones).tolist()
        places = torch.arange(len(values.columns) + len(foreign), device=needed.device)
        self.numbers = torch.zeros_like(values.owners)
        self.numbers[values.columns] = places[: len(values.columns)]
        self.numbers[foreign] = places[len(values.columns) :]
        self._sent = self.numbers[ranks.swap(foreign, self._incoming, self._outgoing)]

    def __call__(self, rows: Tensor) -> Tensor:
        """From `(k', ...)` to `(k' + h, ...)`."""
        fetched = self._population.swap(rows[self._sent], self._outgoing, self._incoming)
        return torch.cat([rows, fetched])


class Subdomain(NamedTuple):
    ranks: Population
    variables: Division
    values: Division
    near: Neighbourhoods | None  # None if global. Its indices count what this rank has
    halo: Halo | None = None

    def least_squares(self, spread: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
        """From the S `(k', M)` and d `(1, k')` of this rank's values to those of its problems."""
        if not isinstance(self.values, RankDivision):
            return spread, innovation
        rows = torch.cat([spread, innovation.mT], -1)
        rows = _pooled(rows, self.values) if self.halo is None else self.halo(rows)
        return rows[:, :-1], rows[:, -1:].mT

    def around(self, per_value: Tensor) -> Tensor:
        """From `(*batch, k')` to the values of this rank's problems; to all, if it is global."""
        return self.values.whole(per_value) if self.halo is None else self.halo(per_value)


class Subdomains:
    """This rank's subdomain at each reading. Its variables are always the same."""

    def __init__(self, context: Context, half_width: HalfWidth | None, members: int) -> None:
        self._population, self._members = context.population, members
        self.localizer = None if half_width is None else Localizer(context, half_width, members)
        dim, device = context.model.dynamics.state_dim, context.like.device
        if self.localizer is None:
            self.variables = self._evenly(dim, device)
        else:
            self.variables = self.localizer.variables
        self._known: tuple[Neighbourhoods | None, Subdomain] | None = None

    def __call__(self, reading: Reading) -> Subdomain:
        near = None if self.localizer is None else self.localizer.neighbourhoods(reading)
        if self._known is None or self._known[0] is not near:
            self._known = near, self._divided(near, reading.values)
        return self._known[1]

    def _divided(self, near: Neighbourhoods | None, values: Tensor) -> Subdomain:
        variables, ranks, count = self.variables, self._population, values.shape[-1]
        if near is None or not isinstance(variables, RankDivision):
            return Subdomain(ranks, variables, self._evenly(count, values.device), near)
        # Of equally near points, the one with the lowest variable owns a value, as in one process.
        firsts = nearest_variables(near, ranks.largest(strongest_tapers(near, count)))
        labels = torch.nn.functional.pad(variables.columns, (0, 1), value=len(variables.owners))
        lowest = -ranks.largest(-labels[firsts])
        owners = torch.nn.functional.pad(variables.owners, (0, 1))[lowest]
        reached = lowest < len(variables.owners)
        owners = owners.where(reached, _even_owners(ranks, count, values.device))
        boxes = [_selected(x, owners[x.observations[:, 0]] == ranks.rank) for x in near.boxes]
        boxes = [each for each in boxes if len(each.observations)]
        needed = torch.zeros_like(owners, dtype=torch.bool)
        for patches in *near.patches, *boxes:
            needed[patches.observations] = True
        halo = Halo(division := RankDivision(ranks, owners, self._members), needed)
        own = near._replace(patches=_renumbered(near.patches, halo), boxes=_renumbered(boxes, halo))
        return Subdomain(ranks, variables, division, own, halo)

    def _evenly(self, count: int, device: torch.device) -> Division:
        if (ranks := self._population).whole:
            return Division()
        return RankDivision(ranks, _even_owners(ranks, count, device), self._members)


def _even_owners(ranks: Population, count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device) * ranks.size // count


def _selected(patches: Patches, mask: Tensor) -> Patches:
    return Patches(*(table[mask] for table in patches))


def _renumbered(tables: list[Patches], halo: Halo) -> list[Patches]:
    return [each._replace(observations=halo.numbers[each.observations]) for each in tables]


def _pooled(rows: Tensor, values: RankDivision) -> Tensor:
    """At most M + 1 rows, the same on every rank, with the products of the rows of all ranks."""
    ranks, width = values.population, rows.shape[-1]
    counts = torch.bincount(values.owners, minlength=ranks.size).clamp_max(width).tolist()
    own = _reduced(rows[: values.owned])
    return _reduced(ranks.swap(own.repeat(ranks.size, 1), [len(own)] * ranks.size, counts))


def _reduced(rows: Tensor) -> Tensor:
    return triangular_factor(rows) if len(rows) > rows.shape[-1] else rows
