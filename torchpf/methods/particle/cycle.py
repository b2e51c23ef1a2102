"""The steps that every particle method shares: draw, resample, weigh."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context
from torchpf.methods.particle.lineage import Lineage, count_lineage
from torchpf.numerics.resampling import RESAMPLERS, Uniform, take
from torchpf.numerics.weights import Weighted, weigh, weighted_sum
from torchpf.statespace.observation.likelihoods import GaussianObservation, ObservationModel
from torchpf.statespace.observations import Reading
from torchpf.statespace.propagation import LoneArguments, lone_step
from torchpf.support.checks import check_choice, check_integer, check_number
from torchpf.support.memory import check_fits


class Ensemble(NamedTuple):
    particles: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M), normalised
    ess: Tensor  # (*batch)
    ancestors: Tensor | None = None  # as in `Lineage`
    parents: Tensor | None = None  # only between a resampling and the next analysis

    @property
    def lineage(self) -> Lineage:
        return Lineage(self.ancestors, self.parents)


# What to try when a filter's particles, which cannot be moved far, miss the observations.
UNSTEERED_REMEDIES = {
    "collapse": "more particles, ImplicitFilter or LETKF; for outliers, StudentTObservation",
    "ancestors": "more particles, ImplicitFilter with a kernel, or an ensemble Kalman filter",
    "breakdown": "more particles, or errors with heavier tails",
}


def check_resampling(particles: int, resample_below: float, resampler: str) -> None:
    check_integer("particles", particles)
    check_number("resample_below", resample_below, 0, 1)
    check_choice("resampler", resampler, RESAMPLERS)


def relaxed_by_kernel(limits: dict[str, float], kernel: float) -> dict[str, float]:
    """With a kernel of width h, a child inherits only 1 - h^2 of the variance from its parent."""
    return limits | {
        name: limits[name] * (1 - kernel**2) for name in ("parent_ess", "ancestor_ess")
    }


def draw_prior(context: Context, particles: int, boost: int = 1) -> Ensemble:
    shape = (*context.batch, context.population.share(particles) * boost)
    particles *= boost
    numbers = math.prod(shape) * (2 * context.model.prior.dim + 4)
    check_fits(f"an ensemble of shape {shape}", numbers, context.like, "Lower particles.")
    states = context.model.prior.sample(context.stream.child("prior"), shape)
    log_weights = states.new_full(shape, -math.log(particles))
    return Ensemble(states, log_weights, states.new_full(context.batch, particles))


def uniform_source(context: Context, purpose: str, position: int) -> Uniform:
    return functools.partial(context.stream.child(purpose).uniform, position)


def resample(
    context: Context,
    ensemble: Ensemble,
    count: int,
    below: float,
    resampler: str,
    position: int,
    jitter: float = 0.0,
) -> Ensemble:
    """Resample the experiments whose ESS is under `below * count`; with `below=1`, all of them."""
    where = ensemble.ess < below * count if below < 1 and context.batch else None
    if below < 1 and not (ensemble.ess.item() < below * count if where is None else where.any()):
        return ensemble
    ess = torch.full_like(ensemble.ess, count)
    ess = ess if where is None else torch.where(where, ess, ensemble.ess)
    uniform = uniform_source(context, "resampling", position)
    carried = [ensemble.particles, *ensemble.lineage.labels(context, ensemble.log_weights)]
    (particles, *labels), log_weights = context.population.resample(
        carried, ensemble.log_weights, count, resampler, uniform, where
    )
    if jitter:
        _, factor = context.population.factor(ensemble.particles, ensemble.log_weights.exp())
        bandwidth = jitter * count ** (-1 / (particles.shape[-1] + 4))
        shape = (*particles.shape[:-1], factor.shape[-1])
        kicks = bandwidth * context.stream.child("jitter").normal(position, shape) @ factor.mT
        copied = (
            _duplicated(particles) if where is None else _duplicated(particles) & where[..., None]
        )
        particles = torch.where(copied[..., None], particles + kicks, particles)
    return Ensemble(particles, log_weights, ess, *labels)


def sorted_along_principal_axis(ensemble: Ensemble) -> Ensemble:
    """The ensemble in order along its longest axis, so that a few systematic draws span it."""
    particles, weights = ensemble.particles.detach(), ensemble.log_weights.detach().exp()
    anomalies = particles - weighted_sum(weights, particles)[..., None, :]
    places = anomalies.square().sum(-1)
    places = (weights * places == (weights * places).amax(-1, keepdim=True)).to(weights.dtype)
    for _ in range(4):  # power iteration, from the particle that adds most to the variance
        axis = torch.nn.functional.normalize(weighted_sum(weights * places, anomalies), dim=-1)
        places = (anomalies @ axis[..., None])[..., 0]
    order = places.argsort(dim=-1, stable=True)
    log_weights = ensemble.log_weights.gather(-1, order)
    ancestors = None if ensemble.ancestors is None else ensemble.ancestors.gather(-1, order)
    return Ensemble(take(ensemble.particles, order), log_weights, ensemble.ess, ancestors)


def repeats_previous(particles: Tensor) -> Tensor:
    """`(*batch, M)`: which particles equal the one before them, as copies do after resampling."""
    same = (particles[..., 1:, :] == particles[..., :-1, :]).all(-1)
    return torch.cat([same.new_zeros(*same.shape[:-1], 1), same], -1)


def _duplicated(particles: Tensor) -> Tensor:
    repeated = repeats_previous(particles)
    return repeated | repeated.roll(-1, -1)


def _weigh_by_likelihood(
    observation: ObservationModel, particles: Tensor, prior: Tensor, values: Tensor, step: Tensor
) -> tuple[Weighted, Tensor]:
    misfit = observation.misfit(particles, values, step)
    return weigh(particles, prior + (observation.log_normalizer(values) - misfit)), misfit


def _step_and_weigh(
    observation: ObservationModel, move: LoneArguments, prior: Tensor, values: Tensor
) -> tuple[Weighted, Tensor]:
    return _weigh_by_likelihood(observation, lone_step(*move), prior, values, move[-1] + 1)


def advance_and_observe(
    context: Context, parents: Ensemble, reading: Reading
) -> tuple[Ensemble, Analysis]:
    """Run the model freely up to the reading, and `observe` it."""
    propagator, stretch = context.propagator, (parents.particles, reading.start, reading.step)
    move = propagator.lone_arguments(_step_and_weigh, *stretch)
    if move is None:
        forecast = propagator.advance(*stretch)
        return observe(context, forecast, parents.log_weights, reading, parents.lineage)
    # One kernel for both, since calling one costs more than a step of a small ensemble.
    arguments = context.model.observation, move, parents.log_weights, reading.values
    own, misfit = context.compiler(_step_and_weigh, *arguments)
    return _analysed(context, own, misfit, reading, parents.lineage)


def observe(
    context: Context,
    particles: Tensor,
    log_weights: Tensor,
    reading: Reading,
    lineage: Lineage = Lineage(),  # noqa: B008
) -> tuple[Ensemble, Analysis]:
    """Multiply the weights by the likelihood of the reading, and summarise."""
    observation, step = context.model.observation, context.step(reading.step)
    own, misfit = context.compiler(
        _weigh_by_likelihood, observation, particles, log_weights, reading.values, step
    )
    return _analysed(context, own, misfit, reading, lineage)


def _analysed(
    context: Context, own: Weighted, misfit: Tensor, reading: Reading, lineage: Lineage
) -> tuple[Ensemble, Analysis]:
    ensemble, analysis = summarize(context, context.population.merge(own), lineage)
    if isinstance(context.model.observation, GaussianObservation):
        # If the model is right, the posterior's squared residual is 1 for each component.
        squares = context.population.total((ensemble.log_weights.exp() * misfit).nansum(-1)) * 2
        observed = (~reading.values.isnan()).sum((-2, -1)).clamp_min(1)
        analysis.diagnostics["misfit"] = squares.detach() / observed
    return ensemble, analysis


def summarize(context: Context, weighted: Weighted, lineage: Lineage) -> tuple[Ensemble, Analysis]:
    ancestors, counts = count_lineage(context, weighted, lineage)
    analysis = Analysis(
        mean=weighted.mean,
        variance=weighted.variance,
        ess=weighted.ess,
        log_likelihood=weighted.log_total,
        particles=weighted.particles,
        log_weights=weighted.log_weights,
        diagnostics={"lost": weighted.lost} | counts,
    )
    ess = weighted.ess.detach()
    return Ensemble(weighted.particles, weighted.log_weights, ess, ancestors), analysis


def replay_mean(
    context: Context, parents: Tensor, log_weights: Tensor, start: int, stop: int
) -> Tensor:
    """The mean `(*batch, steps + 1, d)` of the free paths from `parents`, under later weights."""
    partial_sum = context.propagator.path_mean(parents, log_weights.exp(), start, stop)
    return context.population.total(partial_sum)
