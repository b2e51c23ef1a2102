"""The step that turns a minimiser into a sampler: draw around the minima, and weigh.

The proposal of an experiment is a mixture. Each of its P parents contributes one component for each
distinct minimum, and one of free model runs. Those are the defensive runs, and they also stand in
where a minimisation broke down. A sample is weighed against all of its parent's mixture.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.implicit.cost.window import Evaluation, WindowCost
from torchpf.implicit.free_runs import FreeRuns, normals_for
from torchpf.implicit.maps import UNEVEN, Map, Placement, QuadraticMap
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import draw_ancestors
from torchpf.numerics.weights import normalize, overflowed
from torchpf.optimize.minimizer import Minimum
from torchpf.statespace.observation.likelihoods import LOG_TWO_PI

LANES = 8  # a compiled loop over samples is slow unless they fill its vector registers
UNADAPTED_SHARE = 0.02  # a parent whose minimum is a poor one may deserve more than it seems to
LARGER_FREE_GROUPS = 8  # free runs are made step by step, which pays only for many at once


@dataclasses.dataclass
class Samples:
    """`count` weighted samples for each of E experiments."""

    states: Tensor  # (E, count, T, d)
    log_weights: Tensor  # (E, count); their sum estimates the likelihood
    parents: Tensor  # (E, count)
    folded: Tensor  # (E, count)
    paths: list[tuple[Tensor, Tensor, Tensor]]  # groups: experiment, log-weight and mean path

    def path_mean(self, log_total: Tensor) -> Tensor:
        """`(E, steps + 1, d)`, given the log `(E,)` of the sum of all weights."""
        total = self.states.new_zeros(len(log_total), *self.paths[0][2].shape[1:])
        for experiments, log_weights, means in self.paths:
            shares = (log_weights - log_total[experiments]).exp().nan_to_num(0)
            total.index_add_(0, experiments, shares[:, None, None] * means)
        return total


class Plan(NamedTuple):
    """Which samples each component draws. A problem's K components are its minima, then free runs.

    Free runs have two columns in `counts` and `slots`: for a broken minimisation, and defensive.
    """

    shares: Tensor  # (N, K): the log of each component's share of its experiment's samples
    counts: Tensor  # (N, K + 1)
    slots: Tensor  # (N, K + 1): the place of the first sample among those of all experiments
    parents: Tensor  # (E, count)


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


@torch.no_grad()
def plan_samples(
    masses: Tensor,
    log_weights: Tensor,
    runs: FreeRuns | None,
    count: int,
    stream: RandomStream,
    adapted: bool = False,
    resampler: str = "stratified",
) -> Plan:
    """Share `count` samples out among the components of each experiment.

    Args:
        masses: the `log_masses` of the minima, `(E * P, K - 1)`.
        log_weights: of the parents, `(E, P)`.
        adapted: favour the parents that explain the observations, rather than all alike.
    """
    (experiments, parents), kinds = log_weights.shape, masses.shape[-1] + 1
    shares = _guided_shares(masses.unflatten(0, log_weights.shape), log_weights, adapted)
    guided = count - (0 if runs is None else runs.parents.shape[-1])
    # With several minima, systematic draws would make all parents choose the same one.
    scheme = "stratified" if kinds > 2 else resampler if adapted else "systematic"
    uniform = stream.child("components").uniform
    chosen = draw_ancestors(shares.flatten(1), guided, scheme, lambda shape: uniform(0, shape))
    defensive = chosen[:, :0] if runs is None else runs.parents
    if guided < count:
        shares = shares + math.log(guided / count)
        free = normalize(log_weights)[0] + math.log(1 - guided / count)
        shares[..., -1] = torch.logaddexp(shares[..., -1], free)

    def tally(picks: Tensor, width: int, first: int) -> Tensor:
        counts = picks.new_zeros(experiments, parents * width)
        counts.scatter_add_(1, picks, torch.ones_like(picks))
        origins = torch.arange(experiments, device=picks.device)[:, None] * count + first
        return torch.stack([counts, origins + counts.cumsum(1) - counts]).view(2, -1, width)

    counts, slots = torch.cat([tally(chosen, kinds, 0), tally(defensive, 1, guided)], -1)
    return Plan(shares.flatten(0, 1), counts, slots, torch.cat([chosen // kinds, defensive], 1))


def draw_samples(
    cost: WindowCost,
    minima: list[Minimum],
    runs: FreeRuns | None,
    plan: Plan,
    map: Map,
    log_weights: Tensor,
    stream: RandomStream,
    keep_path: bool = False,
) -> Samples:
    """Sample the E x P problems of `cost`, whose parents have the `log_weights` `(E, P)`."""
    (experiments, count), parents = plan.parents.shape, log_weights.shape[-1]
    spare = experiments * count  # padding is written to one slot past the end
    states = log_weights.new_zeros(spare + 1, len(cost.steps), cost.start.centre.shape[-1])
    weights, folded = log_weights.new_zeros(spare + 1), plan.counts.new_zeros(spare + 1).bool()
    offset, paths = log_weights.reshape(-1, 1) + cost.log_normalizer() - math.log(count), []
    length = cost.steps[-1] - cost.first + 1
    room = cost.workspace() // max(cost.footprint()[0], keep_path * length * states.shape[-1])
    ahead = None if runs is None else runs.points
    for kind, active_components, group, slots, point in _batches(plan, max(room, 1), ahead, stream):
        part, placed = cost.select(group), None
        local = {
            each: minima[each].select(group) for each in active_components if each < len(minima)
        }
        if point is None:
            with torch.no_grad():
                noise = normals_for(stream.child("samples"), slots, cost.size)
                placed = map.place(part, local[kind], noise) if kind in local else None
                point = placed.point if placed else part.from_noise(noise.to(states.dtype))
        evaluation = part.evaluate(point, keep_path)
        log_prior = part.log_prior_constant() + cost.size * LOG_TWO_PI / 2 - evaluation.prior
        with torch.no_grad():
            placed = placed or Placement(point, log_prior.detach())
            mixture = _Mixture(
                part, local, plan.shares[group], map, len(minima) in active_components
            )
            log_proposal = mixture.log_density(kind, placed, log_prior, evaluation)
        log_ratio = offset[group] + log_prior - evaluation.misfit - log_proposal
        states[slots], weights[slots] = evaluation.states, log_ratio
        if placed.folded is not None:
            folded[slots] = placed.folded
        if evaluation.path is not None:
            paths.append((group // parents, *_mean_path(evaluation.path, log_ratio, slots < spare)))
    shape = (experiments, count)
    states, weights, folded = (each[:-1].unflatten(0, shape) for each in (states, weights, folded))
    if runs is not None:
        # Blind runs from a vague prior often overflow. They weigh nothing, and are not `lost`.
        blind = torch.arange(count, device=weights.device) >= count - runs.parents.shape[-1]
        void = blind & (overflowed(states.flatten(2)) | weights.isnan())
        states, weights = (
            states.masked_fill(void[..., None, None], 0),
            weights.masked_fill(void, -math.inf),
        )
    return Samples(states, weights, plan.parents, folded, paths)


class _Batch(NamedTuple):
    """Samples that are drawn and weighed at once."""

    kind: int  # their component
    active_components: list[int]  # the components that any of their problems has
    problems: Tensor  # (N,)
    slots: Tensor  # (N, S); padding has the slot past the end
    points: Tensor | None = None  # (N, S, n), if they were drawn ahead


def _batches(plan: Plan, room: int, ahead: Tensor | None, stream: RandomStream) -> Iterator[_Batch]:
    """All the samples of a plan, about `room` at a time. `ahead` holds the defensive runs."""
    kinds, (experiments, count) = plan.shares.shape[-1], plan.parents.shape
    table = torch.cat([(plan.shares > -math.inf).long(), plan.counts], -1).cpu().numpy()
    live, counts, free = table[:, :kinds].astype(bool), table[:, kinds:], kinds - 1
    several = live[:, :free].sum(1) > 1  # these go apart, since their samples cost more to weigh
    for column in range(kinds + (ahead is None)):
        space = room * (LARGER_FREE_GROUPS if column >= free else 1)
        for wanted in counts[:, column] * ~several, counts[:, column] * several:
            active_components = np.flatnonzero(live[wanted > 0].any(0)).tolist()
            for group, columns in _groups(wanted, space, stream):
                slots = plan.slots[group, column, None] + columns
                unused = columns >= plan.counts[group, column, None]
                yield _Batch(
                    min(column, free),
                    active_components,
                    group,
                    slots.masked_fill(unused, experiments * count),
                )
    if ahead is None:
        return
    owners, each = np.repeat(np.arange(len(counts)), counts[:, -1]), len(ahead) // experiments
    problems = torch.from_numpy(owners).to(stream.device)
    slots = torch.arange(experiments * count, device=stream.device).view(-1, count)
    slots = slots[:, count - each :].reshape(-1, 1)
    for rows in (slice(first, first + room) for first in range(0, len(owners), room)):
        active_components = np.flatnonzero(live[owners[rows]].any(0)).tolist()
        yield _Batch(free, active_components, problems[rows], slots[rows], ahead[rows, None])


def _groups(counts: np.ndarray, room: int, stream: RandomStream) -> Iterator[tuple[Tensor, Tensor]]:
    """Problems that want about as many samples, and which of them to draw: `room` at a time."""
    device, lanes = stream.device, LANES if stream.compiler.enabled and room > 4 * LANES else 1
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    wanted, problems, first = -counts[order], torch.from_numpy(order).to(device), 0
    while first < len(order):
        most = -int(wanted[first])
        alike = int(np.searchsorted(wanted, -0.8 * most, "right")) - first
        most += -most % lanes if most > 1 else 0
        alike = max(alike, room // 16 // most)
        size = max(1, min(alike, room // most))
        for column in range(0, most, room):
            columns = torch.arange(column, min(column + room, most), device=device)
            yield problems[first : first + size], columns
        first += size


@dataclasses.dataclass(frozen=True)
class _Mixture:
    """The proposal of N problems, for multiple importance sampling.

    Each component claims a share of every point, in proportion to its Gaussian's density there: the
    balance heuristic. For the quadratic map that gives the mixture's density. For any other it is
    just as exact, and needs no inverse map.
    """

    cost: WindowCost
    minima: dict[int, Minimum]
    shares: Tensor  # (N, K)
    map: Map
    has_free_runs: bool

    def log_density(
        self, kind: int, placed: Placement, log_prior: Tensor, evaluation: Evaluation
    ) -> Tensor:
        """What the weights `(N, S)` of samples from the component `kind` are divided by."""
        own = self.shares[:, kind, None] + placed.log_density
        if len(self.minima) + self.has_free_runs <= 1:
            return own
        densities = {}
        for each, minimum in self.minima.items():
            if each == kind and isinstance(self.map, QuadraticMap):
                densities[each] = placed.log_density
            else:
                energy = minimum.curvature.energy(placed.point - minimum.point)
                densities[each] = minimum.curvature.half_log_det[:, None] - energy / 2
        if self.has_free_runs:
            free = self.shares.shape[-1] - 1
            densities[free] = log_prior
            if not self.cost.curved:
                hidden = self._behind_a_ridge(placed.point, evaluation.prior + evaluation.misfit)
                densities[free] = log_prior.masked_fill(~hidden, -math.inf)
                densities |= {k: densities[k].masked_fill(hidden, -math.inf) for k in self.minima}
        claims = {
            each: (self.shares[:, each, None] + density).nan_to_num(-math.inf, None, -math.inf)
            for each, density in densities.items()
        }
        log_share = claims[kind] - torch.stack(list(claims.values())).logsumexp(0)
        return own - log_share.nan_to_num(0, 0, -math.inf)

    def _behind_a_ridge(self, point: Tensor, value: Tensor) -> Tensor:
        """Whether F is higher halfway to every minimum, so that no ray can be trusted to get here.

        Without a curvature the Gaussians say nothing of the rays, and free runs claim just these.
        """
        hidden = torch.ones_like(value, dtype=torch.bool)
        for each, minimum in self.minima.items():
            halfway = self.cost.value((point + minimum.point) / 2)
            ridge = halfway > torch.maximum(value, minimum.value) + UNEVEN
            hidden &= ridge | (self.shares[:, each, None] == -math.inf)
        return hidden


def _mean_path(path: Tensor, log_weights: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    log_weights, log_total = normalize(log_weights.masked_fill(~used, -math.inf))
    weights = log_weights.exp().nan_to_num(0)
    mean = weights[:, None] @ path.flatten(2).nan_to_num(0, 0, 0)
    return log_total, mean.view(len(path), *path.shape[2:])
