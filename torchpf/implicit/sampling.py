"""The step that turns a minimiser into a sampler: draw around the minima, and weigh.

The proposal of an experiment is a mixture. Each of its P parents contributes one component for each
distinct minimum, and one of free model runs, which bounds the weights where the tails are heavy and
stands in where a minimisation broke down. A sample is weighed against all of its parent's mixture.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpf.implicit.maps import Map, Placement, QuadraticMap
from torchpf.implicit.modes import log_masses, normals_for
from torchpf.implicit.start import Start
from torchpf.implicit.window import WindowCost
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import draw_ancestors
from torchpf.numerics.weights import normalize
from torchpf.optimize.base import Minimum
from torchpf.statespace.likelihoods import LOG_TWO_PI, GaussianObservation, ObservationModel

LANES = 8  # a compiled loop over samples is slow unless they fill its vector registers
FREE_SHARE = 0.1
UNADAPTED_SHARE = 0.02  # a parent whose minimum is a poor one may deserve more than it seems to


def is_least_squares(observation: ObservationModel) -> bool:
    """Whether the misfit is a parabola in the state, with one minimum and no heavy tail."""
    return isinstance(observation, GaussianObservation) and observation.operator.linear


@dataclasses.dataclass
class Samples:
    """`count` weighted samples for each of E experiments."""

    states: Tensor  # (E, count, T, d)
    log_weights: Tensor  # (E, count); their sum estimates the likelihood
    parents: Tensor  # (E, count), sorted
    folded: Tensor  # (E, count)
    paths: list[tuple[Tensor, Tensor, Tensor]]  # groups: experiment, log-weight and mean path

    def path_mean(self, log_total: Tensor) -> Tensor:
        """`(E, steps + 1, d)`, given the log `(E,)` of the sum of all weights."""
        total = self.states.new_zeros(len(log_total), *self.paths[0][2].shape[1:])
        for experiments, log_weights, means in self.paths:
            shares = (log_weights - log_total[experiments]).exp().nan_to_num(0)
            total.index_add_(0, experiments, shares[:, None, None] * means)
        return total


def mixture_shares(
    cost: WindowCost, minima: list[Minimum], log_weights: Tensor, adapted: bool
) -> Tensor:
    """The log of each component's share of the samples: `(E, P, starts + 1)`, free runs last.

    Args:
        log_weights: of the parents, `(E, P)`.
        adapted: favour the parents that explain the observations, rather than all alike.
    """
    masses = log_masses(cost, minima).unflatten(0, log_weights.shape)
    totals = masses.logsumexp(-1)
    broken = totals == -math.inf
    parents = normalize(log_weights)[0].nan_to_num(0, 0, -math.inf)
    parents = parents if adapted else torch.zeros_like(parents)
    plain = is_least_squares(cost.observation) and type(cost.start) is Start
    free_share = 0.0 if plain or not cost.curved else FREE_SHARE
    guided = parents
    if adapted:
        favoured = normalize(parents + totals)[0] + math.log1p(-UNADAPTED_SHARE)
        guided = torch.logaddexp(favoured, parents + math.log(UNADAPTED_SHARE))
    guided = (masses + (guided - totals)[..., None]).nan_to_num(-math.inf, -math.inf, -math.inf)
    free = parents + torch.where(broken, 1.0, torch.full_like(parents, free_share)).log()
    shares = torch.cat([guided + math.log1p(-free_share), free[..., None]], -1)
    return normalize(shares.flatten(1))[0].view_as(shares)


def draw_samples(
    cost: WindowCost,
    minima: list[Minimum],
    map: Map,
    log_weights: Tensor,
    count: int,
    stream: RandomStream,
    *,
    adapted: bool = False,
    resampler: str = "stratified",
    keep_path: bool = False,
) -> Samples:
    """Sample the E x P problems of `cost`, whose parents have the `log_weights` `(E, P)`."""
    (experiments, parents), kinds = log_weights.shape, len(minima) + 1
    with torch.no_grad():
        shares = mixture_shares(cost, minima, log_weights, adapted)
        # Systematic draws would make all parents choose the same kind of component.
        scheme = resampler if adapted and is_least_squares(cost.observation) else "stratified"
        uniform = stream.child("components").uniform
        chosen = draw_ancestors(shares.flatten(1), count, scheme, lambda shape: uniform(0, shape))
        counts = chosen.new_zeros(experiments, parents * kinds)
        counts = counts.scatter_add_(1, chosen, torch.ones_like(chosen)).flatten()
        offsets, shares = (counts.cumsum(0) - counts).view(-1, kinds), shares.flatten(0, 1)
        counts = counts.view(-1, kinds)
        present = torch.cat([(shares > -math.inf).any(0)[None].long(), counts]).cpu().numpy()
    rivals = [kind for kind in range(kinds) if present[0, kind]]
    spare = experiments * count  # padding is written to one slot past the end
    states = log_weights.new_zeros(spare + 1, len(cost.steps), cost.start.centre.shape[-1])
    weights, folded = log_weights.new_zeros(spare + 1), chosen.new_zeros(spare + 1).bool()
    offset, paths = log_weights.reshape(-1, 1) + cost.log_normalizer() - math.log(count), []
    length = cost.steps[-1] - cost.first + 1
    room = cost.workspace() // max(cost.footprint()[0], keep_path * length * states.shape[-1])
    for kind in rivals:
        for group, columns in _groups(present[1:, kind], max(room, 1), stream):
            used = columns < counts[group, kind, None]
            slots = torch.where(used, offsets[group, kind, None] + columns, spare)
            noise = normals_for(stream.child("samples"), slots, cost.size)
            part = cost.select(group)
            local = {each: minima[each].select(group) for each in rivals if each < len(minima)}
            with torch.no_grad():
                placed = _place(part, local.get(kind), map, noise)
            evaluation = part.evaluate(placed.point, keep_path)
            log_prior = part.log_prior_constant() + cost.size * LOG_TWO_PI / 2 - evaluation.prior
            with torch.no_grad():
                mixture = _log_mixture(placed, log_prior, local, shares[group], kind, rivals, map)
            log_ratio = offset[group] + log_prior - evaluation.misfit - mixture
            states[slots], weights[slots] = evaluation.states, log_ratio
            if placed.folded is not None:
                folded[slots] = placed.folded
            if evaluation.path is not None:
                paths.append((group // parents, *_mean_path(evaluation.path, log_ratio, used)))
    shape = (experiments, count)
    states, weights, folded = (each[:-1].unflatten(0, shape) for each in (states, weights, folded))
    return Samples(states, weights, chosen // kinds, folded, paths)


def _groups(counts: np.ndarray, room: int, stream: RandomStream) -> Iterator[tuple[Tensor, Tensor]]:
    """Problems that want about as many samples, and which of them to draw: `room` at a time."""
    device, lanes = stream.device, LANES if stream.compiler.enabled and room > 4 * LANES else 1
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    wanted, problems, first = -counts[order], torch.from_numpy(order).to(device), 0
    while first < len(order):
        most = -int(wanted[first])
        most += -most % lanes if most > 1 else 0
        alike = max(int(np.searchsorted(wanted, -0.8 * most, "right")) - first, room // 16 // most)
        size = max(1, min(alike, room // most))
        for column in range(0, most, room):
            columns = torch.arange(column, min(column + room, most), device=device)
            yield problems[first : first + size], columns
        first += size


def _place(cost: WindowCost, minimum: Minimum | None, map: Map, noise: Tensor) -> Placement:
    if minimum is not None:
        return map.place(cost, minimum, noise)
    noise = noise.to(cost.values.dtype)
    log_constant = cost.log_prior_constant() + cost.size * LOG_TWO_PI / 2
    return Placement(cost.from_noise(noise), log_constant - noise.square().sum(-1) / 2)


def _log_mixture(
    placed: Placement,
    log_prior: Tensor,
    minima: dict[int, Minimum],
    shares: Tensor,
    kind: int,
    rivals: list[int],
    map: Map,
) -> Tensor:
    """The log of the proposal's density `(N, S)` at samples from the component `kind`.

    The components divide space among themselves as their Gaussians would. For the quadratic map
    that gives the mixture's density; for any other it is just as exact, and needs no inverse map.
    """
    own = shares[:, kind, None] + placed.log_density
    if len(rivals) == 1:
        return own
    claims = {}
    for each in rivals:
        if each not in minima:
            density = log_prior
        elif each == kind and isinstance(map, QuadraticMap):
            density = placed.log_density
        else:
            curvature, shift = minima[each].curvature, placed.point - minima[each].point
            density = curvature.log_det[:, None] - curvature.energy(shift) / 2
        claims[each] = (shares[:, each, None] + density).nan_to_num(-math.inf, None, -math.inf)
    return own + torch.stack(list(claims.values())).logsumexp(0) - claims[kind]


def _mean_path(path: Tensor, log_weights: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    log_weights, log_total = normalize(log_weights.masked_fill(~used, -math.inf))
    weights = log_weights.exp().nan_to_num(0)
    mean = weights[:, None] @ path.flatten(2).nan_to_num(0, 0, 0)
    return log_total, mean.view(len(path), *path.shape[2:])
