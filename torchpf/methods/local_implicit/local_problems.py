"""The local problems of one observation: for each point, its variables and the values near it.

A value also has an owner, the point nearest to it. What the members predict for the value is taken
to follow from the way in which they were combined there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.ensemble.localization import nearest_variables, strongest_tapers
from torchpf.methods.ensemble.subdomains import Subdomain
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
    """Those of one subdomain. `values` and `own_taper` are of the values that it holds."""

    subdomain: Subdomain
    near: Neighbourhoods  # for what `subdomain.around` returns
    variables: Table
    values: Table
    own_taper: Tensor  # (k,): of each value at its owner, and 0 if it is out of range

    def least_squares(
        self, spread: Tensor, innovation: Tensor
    ) -> tuple[Neighbourhoods, Tensor, Tensor]:
        """`Subdomain.least_squares`, after the tables for them."""
        near, (spread, innovation) = self.near, self.subdomain.least_squares(spread, innovation)
        if self.subdomain.near is None and not self.subdomain.ranks.whole:
            near = whole_domain(near.located, spread.shape[-2], spread.device)
        return near, spread.contiguous(), innovation


def whole_domain(variables: int, values: int, device: torch.device) -> Neighbourhoods:
    """One problem that holds everything, without a taper."""
    every_variable, every_value = (torch.arange(n, device=device) for n in (variables, values))
    taper = torch.ones(1, values, dtype=torch.float64, device=device)
    patches = [Patches(every_variable[None], every_value[None], taper)]
    return Neighbourhoods(
        patches, every_variable, patches, variables, every_value[:0], taper[0, :0]
    )


def local_problems(subdomain: Subdomain, variables: int, values: Tensor) -> LocalProblems:
    """Find the owners of the `values` `(..., k)`, in a subdomain of so many `variables`."""
    own, device = subdomain.values.own(values).shape[-1], values.device
    near = subdomain.near or whole_domain(variables, values.shape[-1], device)
    # The tables count this rank's values first, and then at most all the others.
    strongest = strongest_tapers(near, own + values.shape[-1])
    strongest, owners = strongest[:own], nearest_variables(near, strongest)[:own]
    firsts = torch.cat([owners[:0], *(each.variables[:, 0] for each in near.patches)])
    # The problems are numbered through all the patches. The last number stands for none.
    numbers = owners.new_full((near.located + 1,), len(firsts))
    numbers[firsts] = torch.arange(len(firsts), device=device)
    order = numbers[owners].argsort(stable=True)
    counts = torch.bincount(numbers[owners], minlength=len(firsts) + 1)[:-1]
    sizes, tables, filled = [len(each.variables) for each in near.patches], [], []
    starts = counts.cumsum(0) - counts
    for start, count in zip(starts.split(sizes), counts.split(sizes), strict=True) if sizes else ():
        ranks = torch.arange(max(1, int(count.max())), device=device)
        entries = ranks < count[:, None]
        tables.append(order[(start[:, None] + ranks) * entries] * entries)
        filled.append(entries.view(-1))
    sources = torch.cat([owners[:0] > 0, *filled]).nonzero()[:, 0]
    everything = torch.arange(len(near.variables), device=device)
    return LocalProblems(
        subdomain,
        near,
        variables=Table([each.variables for each in near.patches], everything, near.variables),
        values=Table(tables, sources, order[: len(sources)]),
        own_taper=strongest.square(),
    )


def at_points(per_value: Tensor, patches: Patches) -> Tensor:
    """From `(*batch, k)` to `(*batch, G, K)`."""
    picked = per_value.index_select(-1, patches.observations.view(-1))
    return picked.view(*per_value.shape[:-1], *patches.observations.shape)
