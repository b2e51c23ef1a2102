"""A particle filter whose proposal is the user's, often a network (as in Gu et al. 2015).

For each observation y:

1. Resample the particles, if their weights have become uneven.
2. In each step up to y, ask the proposal for a shift and a scale, and take the model's step with
   the noise shift + scale * N(0, I). A share of the particles keeps the plain N(0, I) throughout.
3. Multiply each weight by p(y | x), and by the model's density of the whole interval's noise over
   that of this mixture (defensive importance sampling, Hesterberg 1995).
"""

import copy
import dataclasses
import functools
from collections.abc import Callable

import torch
from torch import nn

from torchpf.implicit.free_runs import DEFENSIVE_SHARE
from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.guided.steering import Proposal, Steered, SteeredDynamics, with_targets
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    ParticleFilter,
    observe,
    uniform_source,
)
from torchpf.methods.particle.optimal_proposal import defensive_log_ratio
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.functions import owner_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.propagation import Propagator
from torchpf.support.checks import check_number, check_type
from torchpf.support.modules import evaluating

Workspace = Callable[[int], Propagator]  # the steered one, for so many observed values


@dataclasses.dataclass(frozen=True)
class GuidedProposal(ParticleFilter):
    """A particle filter steered by a module of your own, or by one from `learn.train_proposal`.

    Pick it when observations are sharp and one model is filtered many times, so that training pays.
    It needs no derivatives. The weights are exact, so it converges to the posterior however poor
    the proposal is.

    Args:
        particles, resample_below, resampler: as in `SIR`.
        proposal: is called in each step as `proposal(state, values, steps_left)`, with the states
            `(N, d)`, the coming observation `(N, k)`, NaN where missing, and the steps to it
            `(N, 1)`, which are 1 in the last. It returns the shift and the positive scale, each
            `(N, p)`, of the step's standard normal noise.
        with_inputs: give it the step's inputs `(N, u)` as a fourth argument.
        free_share: of the particles, drawn anew for each interval, that are not steered. No weight
            is then more than `1 / free_share` times what `SIR` would give that particle.

    Example:
        >>> def pull(state, values, steps_left):
        ...     return (values - state) / 400, 1.0
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.GuidedProposal(500, pull), seed=0)
    """

    particles: int
    proposal: Proposal
    _: dataclasses.KW_ONLY
    with_inputs: bool = False
    free_share: float = DEFENSIVE_SHARE
    resample_below: float = 0.5
    resampler: str = "systematic"

    default_capabilities = Capabilities(shardable=True, needs_noise=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        owner_of("proposal", self.proposal)  # checks that it can be called
        check_type("with_inputs", self.with_inputs, bool, "True or False")
        check_number("free_share", self.free_share, 0, 1)

    def check(self, model: StateSpaceModel) -> None:
        if self.with_inputs and not model.dynamics.with_inputs:
            raise ValueError("GuidedProposal has with_inputs=True, but the dynamics takes none")

    def remedies(self) -> dict[str, str]:
        return UNSTEERED_REMEDIES | {
            "collapse": "more particles, a proposal trained for longer, or ImplicitFilter"
        }

    def make_workspace(self, context: Context[None]) -> Workspace:
        proposal, free = _on_device(self.proposal, context.like.device), context.propagator

        @functools.cache
        def propagator(width: int) -> Propagator:
            steered = SteeredDynamics(free.dynamics, proposal, width, self.with_inputs)
            return type(free)(steered, free.stream)

        return propagator

    def update(
        self, context: Context[Workspace], state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        parents = self.resample_if_uneven(context, state, reading) if reading.number else state
        propagator = context.workspace(reading.values.shape[-1])
        zeros = torch.zeros_like(parents.log_weights)[..., None]
        free = uniform_source(context, "free", reading.number)(zeros.shape) < self.free_share
        origins = Steered(parents.particles, free.to(zeros.dtype), zeros, zeros).joined()
        leg, forcing = (reading.start, reading.step), None
        if reading.step > reading.start:
            forcing = with_targets(context.forcing(reading), reading)
        with evaluating(propagator.dynamics):
            moved = Steered.of(propagator.advance(origins, *leg, forcing=forcing))
            share = context.like + self.free_share
            log_weights = parents.log_weights + defensive_log_ratio(moved.log_ratio[..., 0], share)
            particles = moved.state.contiguous()
            state, analysis = observe(context, particles, log_weights, reading, parents.lineage)
            if context.keep_path:
                mean = propagator.path_mean(origins, state.log_weights.exp(), *leg, forcing)
                analysis.path_mean = Steered.of(context.population.total(mean)).state
        unguided = (moved.ignored > 0).sum((-2, -1))
        analysis.diagnostics["unguided"] = context.population.total(unguided)
        return state, analysis


def _on_device(proposal: Proposal, device: torch.device) -> Proposal:
    """The proposal itself if it is there already, so that gradients reach its parameters."""
    if not isinstance(proposal, nn.Module):
        return proposal
    there = all(each.device == device for each in (*proposal.parameters(), *proposal.buffers()))
    return proposal if there else copy.deepcopy(proposal).to(device)
