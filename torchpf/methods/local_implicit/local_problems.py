"""The local problems of one observation: for each point, its variables and the values near it.

A value also has an owner, the point nearest to it. What the members predict for the value is taken
to follow from the way in which they were combined there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.statespace.space.neighbourhoods import Neighbourhoods, Patches


class Table(NamedTuple):
    """The variables, or the owned values, of each local problem."""

    indices: list[Tensor]  # (G, n) for each `Patches`. Short rows are padded with 0
    sources: Tensor  # the entries that are no padding, among all of those in a row
    targets: Tensor  # what these entries hold

    def gather(self, rows: Tensor, part: int) -> Tensor:
        """From `(*batch, N, L, M)` to `(*batch, G, n L, M)`, for the `Patches` number `part`."""
        indices = self.indices[part]
        picked = rows.index_select(-3, indices.view(-1))
        return picked.view(*rows.shape[:-3], len(indices), -1, rows.shape[-1])

    def scatter(self, rows: Tensor, parts: list[Tensor]) -> Tensor:
        """The inverse of `gather`. What belongs to no problem stays as it is in `rows`."""
        if not parts:
            return rows
        joined = torch.cat([x.reshape(*rows.shape[:-3], -1, *rows.shape[-2:]) for x in parts], -3)
        if len(self.sources) < joined.shape[-3]:
            joined = joined.index_select(-3, self.sources)
        return rows.index_copy(-3, self.targets, joined)


class LocalProblems(NamedTuple):
    near: Neighbourhoods
    variables: Table
    values: Table
    own_taper: Tensor  # (k,): of each value at its owner, and 0 if it is out of range


def whole_domain(variables: int, values: int, device: torch.device) -> Neighbourhoods:
    """One problem that holds everything, without a taper."""
    every_variable, every_value = (torch.arange(n, device=device) for n in (variables, values))
    taper = torch.ones(1, values, dtype=torch.float64, device=device)
    patches = [Patches(every_variable[None], every_value[None], taper)]
    return Neighbourhoods(
        patches, every_variable, patches, variables, every_value[:0], taper[0, :0]
    )


def local_problems(near: Neighbourhoods, values: int) -> LocalProblems:
    """Find the owners of so many `values`."""
    device = near.variables.device
    strongest = torch.zeros(values, dtype=torch.float64, device=device)
    for patches in near.patches:
        places, tapers = patches.observations.view(-1), patches.root_taper.view(-1)
        strongest.scatter_reduce_(0, places, tapers, "amax")
    unowned, tables, filled = strongest > 0, [], []
    for patches in near.patches:
        table, entries = _claim(patches, strongest, unowned)
        unowned[table[entries]] = False
        tables.append(table)
        filled.append(entries.view(-1))
    sources = torch.cat([unowned[:0], *filled]).nonzero()[:, 0]
    targets = torch.cat([sources[:0], *(table.view(-1) for table in tables)])[sources]
    everything = torch.arange(len(near.variables), device=device)
    variables = Table([each.variables for each in near.patches], everything, near.variables)
    return LocalProblems(near, variables, Table(tables, sources, targets), strongest.square())


def _claim(patches: Patches, strongest: Tensor, unowned: Tensor) -> tuple[Tensor, Tensor]:
    """The values `(G, n)` that these points own, and a mask of the entries that are no padding."""
    values = patches.observations
    nearest = (patches.root_taper == strongest[values]) & unowned[values]
    points = torch.arange(len(values), device=values.device)[:, None].expand_as(values)
    first = torch.full_like(unowned, len(values), dtype=torch.long)  # of equally near points
    first.scatter_reduce_(0, values[nearest], points[nearest], "amin")
    owned = nearest & (first[values] == points)
    order = owned.byte().argsort(dim=-1, descending=True, stable=True)
    order = order[:, : max(1, int(owned.sum(-1).max()))]
    entries = owned.gather(-1, order)
    return values.gather(-1, order).masked_fill(~entries, 0), entries


def at_points(per_value: Tensor, patches: Patches) -> Tensor:
    """From `(*batch, k)` to `(*batch, G, K)`."""
    picked = per_value.index_select(-1, patches.observations.view(-1))
    return picked.view(*per_value.shape[:-1], *patches.observations.shape)
