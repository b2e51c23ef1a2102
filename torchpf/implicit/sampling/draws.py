"""The step that turns a minimiser into a sampler: draw around the minima, and weigh.

A sample's weight is its parent's weight times exp(-F), over the density of its parent's mixture.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.cost.window import Evaluation, WindowCost
from torchpf.implicit.free_runs import FreeRuns, normals_for
from torchpf.implicit.maps import Map, Placement
from torchpf.implicit.sampling.allocation import Allocation
from torchpf.implicit.sampling.groups import Group, groups_of
from torchpf.implicit.sampling.mixture import Mixture
from torchpf.numerics.random import RandomStream
from torchpf.numerics.summation import add_rows
from torchpf.numerics.weights import normalize, overflowed
from torchpf.optimize.minimizer import Minimum
from torchpf.statespace.observation.base import LOG_TWO_PI


class GroupPaths(NamedTuple):
    """The paths of a group, reduced to a weighted mean for each of its N problems."""

    experiments: Tensor  # (N,)
    log_weights: Tensor  # (N,)
    means: Tensor  # (N, steps + 1, d)


@dataclasses.dataclass
class Samples:
    """`count` weighted samples for each of E experiments."""

    states: Tensor  # (E, count, T, d)
    log_weights: Tensor  # (E, count); their sum estimates the likelihood
    parents: Tensor  # (E, count)
    folded: Tensor  # (E, count): as in `Placement`
    paths: list[GroupPaths]

    def path_mean(self, log_total: Tensor) -> Tensor | None:
        """`(*batch, steps + 1, d)`, given the log `(*batch)` of the sum of the weights, if kept."""
        if not self.paths:
            return None
        total = self.states.new_zeros(log_total.numel(), *self.paths[0].means.shape[1:])
        for experiments, log_weights, means in self.paths:
            shares = (log_weights - log_total.reshape(-1)[experiments]).exp().nan_to_num(0)
            add_rows(total, experiments, shares[:, None, None] * means)
        return total.view(*log_total.shape, *total.shape[1:])


def draw_samples(
    cost: WindowCost,
    minima: list[Minimum],
    runs: FreeRuns | None,
    allocation: Allocation,
    map: Map,
    log_weights: Tensor,
    stream: RandomStream,
    keep_path: bool = False,
) -> Samples:
    """Sample the E x P problems of `cost`, whose parents have the `log_weights` `(E, P)`."""
    shape, parents = allocation.parents.shape, log_weights.shape[-1]
    slots, dim = shape.numel(), cost.start.centre.shape[-1]
    states = log_weights.new_zeros(slots + 1, len(cost.steps), dim)  # one more, for the padding
    sample_log_weights = log_weights.new_zeros(slots + 1)
    folded, paths = torch.zeros_like(sample_log_weights, dtype=torch.bool), []
    # What a problem's samples share: the parent's weight, the likelihood's constant, and 1 / count.
    log_factors = log_weights.reshape(-1, 1) + cost.log_normalizer() - math.log(shape[-1])

    path_size = (cost.length_in_steps + 1) * dim if keep_path else 0
    room = max(1, cost.workspace() // max(cost.footprint().value, path_size))
    defensive_points = None if runs is None else runs.points
    for group in groups_of(allocation, room, defensive_points, stream.compiler.enabled):
        mixture = _mixture_of(group, cost, minima, allocation, map)
        placed, evaluation, log_prior, log_proposal = _draw_group(group, mixture, stream, keep_path)
        # Up to a constant, log_prior - misfit is -F.
        log_weight = log_factors[group.problems] + log_prior - evaluation.misfit - log_proposal
        states[group.slots], sample_log_weights[group.slots] = evaluation.states, log_weight
        if placed.folded is not None:
            folded[group.slots] = placed.folded
        if evaluation.path is not None:
            used = log_weight.masked_fill(group.slots == slots, -math.inf)
            paths.append(_reduced(evaluation.path, used, group.problems // parents))

    states, sample_log_weights, folded = (
        each[:slots].unflatten(0, shape) for each in (states, sample_log_weights, folded)
    )
    samples = Samples(states, sample_log_weights, allocation.parents, folded, paths)
    return samples if runs is None else _without_overflowed_runs(samples, runs.parents.shape[-1])


def _mixture_of(
    group: Group, cost: WindowCost, minima: list[Minimum], allocation: Allocation, map: Map
) -> Mixture:
    problems, active, free = group.problems, group.active_components, len(minima)
    own = {each: minima[each].select(problems) for each in active if each != free}
    return Mixture(cost.select(problems), own, allocation.log_shares[problems], map, free in active)


def _draw_group(
    group: Group, mixture: Mixture, stream: RandomStream, keep_path: bool
) -> tuple[Placement, Evaluation, Tensor, Tensor]:
    """The samples, F there, and their log-densities `(N, S)` under the model and the proposal.

    Both densities lack the constant -n/2 log(2 pi).
    """
    cost, placed, point = mixture.cost, None, group.points
    if point is None:
        with torch.no_grad():
            noise = normals_for(stream.child("samples"), group.slots, cost.size)
            if (minimum := mixture.minima.get(group.component)) is not None:
                placed = mixture.map.place(cost, minimum, noise)
            point = placed.point if placed else cost.from_noise(noise.to(cost.values.dtype))
    evaluation = cost.evaluate(point, keep_path)
    log_prior = cost.log_prior_constant() + cost.size * LOG_TWO_PI / 2 - evaluation.prior
    with torch.no_grad():
        placed = placed or Placement(
            point, log_prior.detach()
        )  # a free run's proposal is the model
        log_proposal = mixture.log_density(group.component, placed, log_prior, evaluation)
    return placed, evaluation, log_prior, log_proposal


def _reduced(paths: Tensor, log_weights: Tensor, experiments: Tensor) -> GroupPaths:
    """From paths `(N, S, steps + 1, d)` and their log-weights `(N, S)`."""
    log_weights, log_total = normalize(log_weights)
    means = log_weights.exp().nan_to_num(0)[:, None] @ paths.flatten(2).nan_to_num(0, 0, 0)
    return GroupPaths(experiments, log_total, means.view(len(paths), *paths.shape[2:]))


def _without_overflowed_runs(samples: Samples, runs: int) -> Samples:
    """Free runs from a vague prior often overflow. They get no weight, and do not count as lost."""
    states, log_weights, count = samples.states, samples.log_weights, samples.parents.shape[-1]
    defensive = torch.arange(count, device=states.device) >= count - runs
    dropped = defensive & (overflowed(states.flatten(2)) | log_weights.isnan())
    samples.states = states.masked_fill(dropped[..., None, None], 0)
    samples.log_weights = log_weights.masked_fill(dropped, -math.inf)
    return samples
