"""How many samples each component of the proposal draws.

The proposal of an experiment is a mixture. Each of its P parents contributes one component for each
distinct minimum, and one of free model runs. Those are the defensive runs, and they also stand in
where a minimisation broke down.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.free_runs import FreeRuns
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import draw_ancestors
from torchpf.numerics.weights import normalize

UNADAPTED_SHARE = 0.02  # ignores the minima, which may underrate a parent


class Quota(NamedTuple):
    """The samples of one component, for each of N problems.

    A slot is a sample's place among the samples of all experiments. A problem's are adjacent.
    """

    counts: Tensor  # (N,)
    first_slots: Tensor  # (N,)


class Allocation(NamedTuple):
    """For N = E x P problems, whose K components are their minima and then the free runs."""

    log_shares: Tensor  # (N, K): each component's share of its experiment's samples
    guided: list[Quota]  # K of them; the free runs among these replace broken minimisations
    defensive: Quota  # further free runs, in the last slots of each experiment
    parents: Tensor  # (E, count): the parent of the sample in each slot


@torch.no_grad()
def allocate_samples(
    masses: Tensor,
    log_weights: Tensor,
    runs: FreeRuns | None,
    count: int,
    stream: RandomStream,
    adapted: bool = False,
    resampler: str = "stratified",
) -> Allocation:
    """Share `count` samples out among the components of each experiment.

    Args:
        masses: the `log_masses` of the minima, `(E * P, K - 1)`.
        log_weights: of the parents, `(E, P)`.
        adapted: favour the parents that explain the observations, rather than all alike.
    """
    parents, components = log_weights.shape[-1], masses.shape[-1] + 1
    shares = _guided_shares(masses.unflatten(0, log_weights.shape), log_weights, adapted)
    guided = count - (0 if runs is None else runs.parents.shape[-1])
    # With several minima, systematic draws would make all parents choose the same one.
    scheme = "stratified" if components > 2 else resampler if adapted else "systematic"
    uniform = functools.partial(stream.child("components").uniform, 0)
    chosen = draw_ancestors(shares.flatten(1), guided, scheme, uniform, stream.compiler.builds)
    defensive = chosen[:, :0] if runs is None else runs.parents
    if guided < count:
        shares = shares + math.log(guided / count)
        free = normalize(log_weights)[0] + math.log(1 - guided / count)
        shares[..., -1] = torch.logaddexp(shares[..., -1], free)

    starts = torch.arange(len(log_weights), device=chosen.device)[:, None] * count
    return Allocation(
        shares.flatten(0, 1),
        guided=_quotas(chosen, parents, components, starts),
        defensive=_quotas(defensive, parents, 1, starts + guided)[0],
        parents=torch.cat([chosen // components, defensive], 1),
    )


def _quotas(picks: Tensor, parents: int, components: int, starts: Tensor) -> list[Quota]:
    """Count sorted `picks` `(E, S)`, each parent * components + component, from slots `(E, 1)`."""
    counts = picks.new_zeros(len(picks), parents * components)
    counts.scatter_add_(1, picks, torch.ones_like(picks))
    first_slots = starts + counts.cumsum(1) - counts
    by_component = (each.view(-1, components).unbind(1) for each in (counts, first_slots))
    return list(map(Quota, *by_component))


def _guided_shares(masses: Tensor, log_weights: Tensor, adapted: bool) -> Tensor:
    """The log-shares `(E, P, K)` of the samples that are not defensive."""
    totals = masses.logsumexp(-1)
    parents = normalize(log_weights)[0].nan_to_num(0, 0, -math.inf)
    parents = guided = parents if adapted else torch.zeros_like(parents)
    if adapted:
        favoured = normalize(parents + totals)[0] + math.log1p(-UNADAPTED_SHARE)
        guided = torch.logaddexp(favoured, parents + math.log(UNADAPTED_SHARE))
    guided = (masses + (guided - totals)[..., None]).nan_to_num(-math.inf, -math.inf, -math.inf)
    broken = parents.masked_fill(totals > -math.inf, -math.inf)
    shares = torch.cat([guided, broken[..., None]], -1)
    return normalize(shares.flatten(1))[0].view_as(shares)
