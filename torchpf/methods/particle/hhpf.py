"""The homogenized hybrid particle filter (Lingala, Sri Namachchivaya, Perkowski & Yeong 2012).

Its particles follow the homogenized dynamics of a slow/fast model, and are weighed against the real
observations. Each carries its fast variables along, only to average over them.
"""

import copy
import dataclasses
import itertools

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.methods.base import Analysis, Context, Filter
from torchpf.methods.particle.cycle import (
    Ensemble,
    check_resampling,
    draw_prior,
    observe,
    relaxed_by_kernel,
    uniform_source,
)
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.particle.macro_proposal import MacroStep, Proposal
from torchpf.multiscale.averaging import Homogenized
from torchpf.multiscale.homogenization import homogenize
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.numerics.weights import weighted_sum
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import AdditiveObservation, GaussianObservation
from torchpf.statespace.observations import Reading
from torchpf.support.checks import check_choice, check_integer, check_number


@dataclasses.dataclass(frozen=True)
class HHPF(Filter):
    """A particle filter for the slow variables of a `SlowFast` model, which sets the averaging.

    Pick it when resolving the fast variables costs too much. Steps count micro steps, and results
    cover the slow variables. It converges to the posterior of the homogenized model, which nears
    that of the full one as the scales separate.

    Args:
        particles, resample_below, resampler: as in `SIR`.
        proposal: "optimal" draws the slow noise given the observation; "control" shifts its mean
            likewise but keeps its spread; "direct" ignores the observation, and works with any
            observation model.
        lookahead: how many macro steps before each observation are steered towards it.
        kernel: h, to widen each particle into a Gaussian with h^2 times the ensemble's covariance.
            That lets observed variables correct unobserved ones. It pulls the posterior towards a
            Gaussian, and at 1 it is an ensemble Kalman filter.
    """

    particles: int
    proposal: str = "optimal"
    _: dataclasses.KW_ONLY
    lookahead: int = 4
    kernel: float = 0.0
    resample_below: float = 0.5
    resampler: str = "systematic"

    shardable = True

    def __post_init__(self) -> None:
        check_resampling(self.particles, self.resample_below, self.resampler)
        check_choice("proposal", self.proposal, ("optimal", "control", "direct"))
        check_integer("lookahead", self.lookahead)
        check_number("kernel", self.kernel, 0, 1)

    def check(self, model: StateSpaceModel) -> None:
        if not isinstance(model.dynamics, SlowFast):
            raise ValueError(
                f"HHPF needs SlowFast dynamics, but the model has {type(model.dynamics).__name__}. "
                "SIR and ImplicitFilter work with any"
            )
        if self.proposal != "direct" and not isinstance(model.observation, GaussianObservation):
            raise ValueError(
                f"the {self.proposal} proposal needs a GaussianObservation, but the model has a "
                f'{type(model.observation).__name__}. HHPF(proposal="direct") and SIR work with any'
            )

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        return super().working_size(model, gap) * getattr(model.dynamics, "replicas", 1)

    def fewest_particles(self) -> dict[str, float]:
        return relaxed_by_kernel(super().fewest_particles(), self.kernel)

    def remedies(self) -> dict[str, str]:
        wider = "more particles, a larger kernel, or a larger assumed_noise_cov"
        return {"collapse": wider, "ancestors": wider, "breakdown": wider}

    def start(self, context: Context) -> Ensemble:
        model = context.cache["homogenized"] = homogenize(context.model)
        return draw_prior(dataclasses.replace(context, model=model), self.particles)

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        model: StateSpaceModel = context.cache["homogenized"]
        dynamics, states, log_weights = model.dynamics, state.particles, state.log_weights
        assert isinstance(dynamics, Homogenized)
        # A gap that is no multiple of the macro step is cut into slightly shorter ones.
        gap, dim = reading.step - reading.start, dynamics.system.slow_dim
        count = -(-gap // dynamics.system.macro_steps)
        edges = [reading.start + gap * index // max(count, 1) for index in range(count + 1)]
        path = states[..., None, : dim if "path" in context.keep else 0]
        first_steered = 0 if self.proposal == "direct" else max(0, count - self.lookahead)
        lost = torch.zeros_like(state.ess, dtype=torch.long)
        labels = state.lineage.labels(context, log_weights)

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
                # Parents are chosen by how well they will explain the reading, so that each good
                # one has many different children. The weights divide that choice out again.
                ahead = context.population.weigh(forecast, log_weights + proposal.promise)
                carried = [states, forecast, path, proposal.mean, proposal.promise, *labels]
                carried, log_weights = context.population.resample(
                    carried,
                    ahead.log_weights,
                    self.particles,
                    self.resampler,
                    uniform_source(context, "resampling", stop),
                    ahead.ess < self.resample_below * self.particles,
                )
                states, forecast, path, mean, promise, *labels = carried
                proposal = Proposal(mean, promise, proposal.curvature)
                log_weights = log_weights + (ahead.log_total[..., None] - promise)
                lost = torch.maximum(lost, ahead.lost)
            noise, log_ratio = step.draw(proposal, narrowed=self.proposal == "optimal")
            states = step.finish(states, forecast, kernel, noise)
            log_weights = log_weights + log_ratio
            if "path" in context.keep:
                path = torch.cat([path, states[..., None, :dim]], -2)

        lineage = Lineage(*labels)
        ensemble, analysis = _observe_slow(context, states, log_weights, reading, lineage, dim)
        analysis.diagnostics["lost"] = torch.maximum(lost, analysis.diagnostics["lost"])
        if "path" in context.keep:
            analysis.path_mean = _path_mean(context, path, ensemble.log_weights, edges)
        return ensemble._replace(particles=states), analysis


def _observe_slow(
    context: Context,
    states: Tensor,
    log_weights: Tensor,
    reading: Reading,
    lineage: Lineage,
    dim: int,
) -> tuple[Ensemble, Analysis]:
    """Weigh by the averaged sensors or, for a law without any, at the first replica."""
    context = copy.copy(context)
    context.compiler = Compiler()  # this small part of the work is the slowest to compile
    if isinstance(context.model.observation, AdditiveObservation):
        context.model = context.cache["homogenized"]
    seen = states[..., : context.model.dynamics.state_dim]
    ensemble, analysis = observe(context, seen, log_weights, reading, lineage)
    for name in ("mean", "variance", "particles"):
        setattr(analysis, name, getattr(analysis, name)[..., :dim].clone())
    return ensemble, analysis


def _path_mean(context: Context, path: Tensor, log_weights: Tensor, edges: list[int]) -> Tensor:
    """The mean of paths `(*batch, M, edges, d)`, interpolated linearly to every micro step."""
    sums = weighted_sum(log_weights.exp(), path.flatten(-2).nan_to_num(0, 0, 0))
    means = context.population.total(sums).unflatten(-1, path.shape[-2:]).split(1, -2)
    pieces = [means[0]]
    for index, (start, stop) in enumerate(itertools.pairwise(edges)):
        shares = torch.arange(1, stop - start + 1, dtype=sums.dtype, device=sums.device)
        pieces.append(means[index].lerp(means[index + 1], shares[:, None] / (stop - start)))
    return torch.cat(pieces, -2)
