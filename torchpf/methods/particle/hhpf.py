"""The homogenized hybrid particle filter (Lingala, Sri Namachchivaya, Perkowski & Yeong 2012).

Its particles follow the homogenized dynamics of a slow/fast model, and are weighed against the real
observations. Each carries its fast variables along, only to average over them. In each macro step:

1. Forecast the slow variables without noise, with the drift averaged over the last burst.
2. Near the observation, find the law of the slow noise given it, and resample by look-ahead.
3. Draw that noise, and multiply the weight by the model's density of it over the proposal's.
4. Run a burst of the fast variables at the new slow state.
"""

import dataclasses
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    Ensemble,
    ParticleFilter,
    observe,
    uniform_source,
)
from torchpf.methods.particle.kernel_smoothing import relaxed_by_kernel
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.particle.lookahead import resample_by_lookahead
from torchpf.methods.particle.macro_proposal import MacroStep
from torchpf.multiscale.averaging import Homogenized
from torchpf.multiscale.homogenization import homogenize
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.numerics.weights import weighted_sum
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.support.checks import check_choice, check_integer, check_number


class Workspace(NamedTuple):
    homogenized: StateSpaceModel
    observing: Context  # of the model whose likelihood weighs the particles


@dataclasses.dataclass(frozen=True)
class HHPF(ParticleFilter):
    """The homogenized hybrid particle filter, for the slow variables of a `SlowFast` model.

    Pick it when resolving the fast variables costs too much. Steps count micro steps, and results
    cover the slow variables. It converges to the posterior of the homogenized model, which nears
    that of the full one as the scales separate.

    Args:
        particles, resample_below, resampler: as in `SIR`.
        proposal: "optimal" draws the slow noise given the observation. It needs Gaussian errors and
            a differentiable operator. "control" shifts the noise's mean likewise, but keeps its
            spread. "direct" ignores the observation, and works with any observation model; a
            `DistributionObservation` then sees the last fast state of the burst.
        lookahead: how many macro steps before each observation are steered towards it. More than
            one needs autograd through the slow drift.
        kernel: h, to widen each particle into a Gaussian with h^2 times the ensemble's covariance.
            That lets observed variables correct unobserved ones. It pulls the posterior towards a
            Gaussian, and at 1 it is an ensemble Kalman filter.

    Example:
        >>> model = pf.problems.two_scale_lorenz96(skip=0, window=4)
        >>> twin = pf.simulate(model, [128], seed=0)
        >>> pf.assimilate(model, twin.observations, pf.HHPF(50, kernel=0.9), seed=0).mean.shape
        torch.Size([1, 36])
    """

    particles: int
    proposal: str = "optimal"
    _: dataclasses.KW_ONLY
    lookahead: int = 4
    kernel: float = 0.0
    resample_below: float = 0.5
    resampler: str = "systematic"

    default_capabilities = Capabilities(needs_slow_fast=True, shardable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("proposal", self.proposal, ("optimal", "control", "direct"))
        check_integer("lookahead", self.lookahead)
        check_number("kernel", self.kernel, 0, 1)

    def check(self, model: StateSpaceModel) -> None:
        if self.proposal != "direct" and not isinstance(model.observation, GaussianObservation):
            raise ValueError(
                f"the {self.proposal} proposal needs a GaussianObservation, but the model has a "
                f'{type(model.observation).__name__}. HHPF(proposal="direct") works with any'
            )

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        assert isinstance(model.dynamics, SlowFast)
        return super().working_size(model, gap) * model.dynamics.replicas

    def fewest_particles(self) -> dict[str, float]:
        return relaxed_by_kernel(super().fewest_particles(), self.kernel)

    def remedies(self) -> dict[str, str]:
        wider = "more particles, a larger kernel, or a larger assumed_noise_cov"
        return {"collapse": wider, "ancestors": wider, "breakdown": wider}

    def make_workspace(self, context: Context[None]) -> Workspace:
        homogenized = homogenize(context.model)
        # Sensors are averaged over a burst. A law without any sees the first replica.
        averaged = isinstance(context.model.observation, AdditiveObservation)
        model = homogenized if averaged else context.model
        # Weighing is a small part of the work, and the slowest to compile.
        return Workspace(
            homogenized, dataclasses.replace(context, model=model, compiler=Compiler())
        )

    def start(self, context: Context[Workspace]) -> Ensemble:
        return super().start(dataclasses.replace(context, model=context.workspace.homogenized))

    def update(
        self, context: Context[Workspace], state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        dynamics = context.workspace.homogenized.dynamics
        states, log_weights = state.particles, state.log_weights
        lineage = Lineage(*state.lineage.labels(context, log_weights))
        assert isinstance(dynamics, Homogenized)
        # A gap that is no multiple of the macro step is cut into slightly shorter ones.
        gap, dim = reading.step - reading.start, dynamics.system.slow_dim
        count = -(-gap // dynamics.system.macro_steps)
        edges = [reading.start + gap * index // max(count, 1) for index in range(count + 1)]
        if reading.number == 0 and dynamics.with_inputs:
            states = MacroStep(context, dynamics, reading, edges).relax(states)
        path = states[..., None, : dim if context.keep_path else 0]
        first_steered = 0 if self.proposal == "direct" else max(0, count - self.lookahead)
        lost = torch.zeros_like(state.ess, dtype=torch.long)

        for index, stop in enumerate(edges[1:]):
            step = MacroStep(context, dynamics, reading, edges[index:])
            forecast, kernel = step.forecast(states), None
            if self.kernel and index == first_steered:
                forecast, kernel = step.smooth(forecast, log_weights, self.kernel)
            steered = self.proposal != "direct" and index >= first_steered
            proposal = (
                step.steer(states, forecast, kernel) if steered else step.free(forecast, kernel)
            )
            if steered or index == 0:
                chosen = resample_by_lookahead(
                    context,
                    self,
                    forecast,
                    log_weights,
                    proposal.lookahead_log_likelihood,
                    lineage=lineage,
                    uniform=uniform_source(context, "resampling", stop),
                    carried=[states, forecast, path, proposal.mean],
                )
                states, forecast, path, mean = chosen.carried
                proposal, lineage = proposal._replace(mean=mean), chosen.lineage
                log_weights = chosen.corrected_log_weights()
                lost = torch.maximum(lost, chosen.candidates.lost)
            noise, log_ratio = step.draw(proposal, narrowed=self.proposal == "optimal")
            states = step.finish(states, forecast, kernel, noise)
            log_weights = log_weights + log_ratio
            path = torch.cat([path, states[..., None, : path.shape[-1]]], -2)

        observing = context.workspace.observing
        ensemble, analysis = _observe_slow(observing, states, log_weights, reading, lineage, dim)
        analysis.diagnostics["lost"] = torch.maximum(lost, analysis.diagnostics["lost"])
        if context.keep_path:
            analysis.path_mean = _interpolated_mean(context, path, ensemble.log_weights, edges)
        return ensemble._replace(particles=states), analysis


def _observe_slow(
    context: Context,
    states: Tensor,
    log_weights: Tensor,
    reading: Reading,
    lineage: Lineage,
    dim: int,
) -> tuple[Ensemble, Analysis]:
    """`observe`, with the analysis cut down to the `dim` slow variables."""
    seen = states[..., : context.model.dynamics.state_dim]
    ensemble, analysis = observe(context, seen, log_weights, reading, lineage)
    assert analysis.variance is not None
    analysis.mean, analysis.variance, analysis.particles = (
        each[..., :dim].clone() for each in (analysis.mean, analysis.variance, ensemble.particles)
    )
    return ensemble, analysis


def _interpolated_mean(
    context: Context, path: Tensor, log_weights: Tensor, edges: list[int]
) -> Tensor:
    """The mean of paths `(*batch, M, edges, d)`, interpolated linearly to every micro step."""
    sums = weighted_sum(log_weights.exp(), path.flatten(-2).nan_to_num(0, 0, 0))
    means = context.population.total(sums).unflatten(-1, path.shape[-2:]).split(1, -2)
    pieces = [means[0]]
    for index, (start, stop) in enumerate(itertools.pairwise(edges)):
        shares = torch.arange(1, stop - start + 1, dtype=sums.dtype, device=sums.device)
        pieces.append(means[index].lerp(means[index + 1], shares[:, None] / (stop - start)))
    return torch.cat(pieces, -2)
