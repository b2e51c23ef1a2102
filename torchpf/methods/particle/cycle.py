"""The steps that every particle filter shares.

`draw_prior` starts an ensemble. Then, for each observation: `resample`, and `move_and_weigh`. A
method that moves the particles in its own way calls `observe`, which only weighs them.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import EnsembleMethod, Filter
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.lineage import Lineage, count_lineage
from torchpf.numerics.random import RandomStream, ShareOfStream
from torchpf.numerics.resampling import RESAMPLERS, Uniform, take
from torchpf.numerics.weights import Weighted, weigh, weighted_sum
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.support.checks import check_choice, check_integer, check_number
from torchpf.support.memory import check_fits


class Ensemble(NamedTuple):
    particles: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M), normalised
    ess: Tensor  # (*batch)
    ancestors: Tensor | None = None  # (*batch, M): labels, as in `Lineage`
    parents: Tensor | None = None  # likewise, but only from a resampling to the next analysis

    @property
    def lineage(self) -> Lineage:
        return Lineage(self.ancestors, self.parents)

    def typical_states(self, count: int, stream: RandomStream) -> Tensor:
        return evenly_spaced(self.particles, count)


# What to try when a filter's particles, which cannot be moved far, miss the observations.
UNSTEERED_REMEDIES = {
    "collapse": "more particles, ImplicitFilter or LETKF; for outliers, StudentTObservation",
    "ancestors": "more particles, ImplicitFilter with a kernel, or an ensemble Kalman filter",
    "breakdown": "more particles, or errors with heavier tails",
}


class ParticleFilter(EnsembleMethod, Filter):
    """A filter on a weighted `Ensemble`, with the settings that `SIR` explains."""

    resample_below: float
    resampler: str

    def __post_init__(self) -> None:
        check_integer("particles", self.particles)
        check_number("resample_below", self.resample_below, 0, 1)
        check_choice("resampler", self.resampler, RESAMPLERS)

    def start(self, context: Context) -> Ensemble:
        return draw_prior(context, self.particles)

    def resample_if_uneven(self, context: Context, state: Ensemble, reading: Reading) -> Ensemble:
        """The parents of the particles that go on to the reading."""
        settings = self.particles, self.resample_below, self.resampler
        return resample(context, state, *settings, reading.number)


def draw_prior(context: Context, particles: int, boost: int = 1) -> Ensemble:
    shape = (*context.batch, context.population.share(particles) * boost)
    particles *= boost
    check_ensemble_fits(context, shape)
    stream = context.stream.child("prior")
    if context.first_member is not None:
        stream = ShareOfStream(stream, context.first_member, particles)
    states = context.model.initial_states(stream, shape)
    log_weights = states.new_full(shape, -math.log(particles))
    return Ensemble(states, log_weights, states.new_full(context.batch, particles))


def check_ensemble_fits(context: Context, shape: tuple[int, ...]) -> None:
    numbers = math.prod(shape) * (2 * context.model.prior.dim + 4)
    check_fits(f"an ensemble of shape {shape}", numbers, context.like, "Lower particles.")


def resample(
    context: Context, ensemble: Ensemble, count: int, below: float, resampler: str, position: int
) -> Ensemble:
    """Resample the experiments whose ESS is under `below * count`; with `below=1`, all of them.

    If none is, `ensemble` itself is returned. `position` chooses the random numbers.
    """
    uneven = uneven_experiments(context, ensemble, count, below)
    if not any_uneven(ensemble, uneven, count, below):
        return ensemble
    ess = torch.full_like(ensemble.ess, count)
    ess = ess if uneven is None else torch.where(uneven, ess, ensemble.ess)
    uniform = uniform_source(context, "resampling", position)
    carried = [ensemble.particles, *ensemble.lineage.labels(context, ensemble.log_weights)]
    (particles, ancestors, parents), log_weights = context.population.resample(
        carried, ensemble.log_weights, count, resampler, uniform, uneven, context.compiler.builds
    )
    return Ensemble(particles, log_weights, ess, ancestors, parents)


def uneven_experiments(
    context: Context, ensemble: Ensemble, count: int, below: float
) -> Tensor | None:
    """The mask `(*batch)` of those that `resample` takes; None if it takes all of them or none."""
    return ensemble.ess < below * count if below < 1 and context.batch else None


def any_uneven(ensemble: Ensemble, uneven: Tensor | None, count: int, below: float) -> bool:
    """Whether `resample` takes any experiment, given the mask from `uneven_experiments`."""
    if uneven is not None:
        return bool(uneven.any())
    return below >= 1 or ensemble.ess.item() < below * count


def move_and_weigh(
    context: Context, parents: Ensemble, reading: Reading
) -> tuple[Ensemble, Analysis]:
    """Run the model freely up to the reading, multiply the weights by its likelihood, summarise."""
    # This is `_weigh_by_likelihood(moved particles, *arguments)`, in one kernel if possible.
    arguments = (
        context.moment(reading),
        context.model.observation,
        reading.values,
        parents.log_weights,
    )
    weighted, misfit = context.propagator.advance_then(
        _weigh_by_likelihood,
        parents.particles,
        reading.start,
        reading.step,
        arguments,
        context.forcing(reading),
    )
    return _summarize_fit(context, weighted, misfit, reading, parents.lineage)


def _weigh_by_likelihood(
    particles: Tensor,
    step: When,
    observation: ObservationModel,
    values: Tensor,
    log_weights: Tensor,
) -> tuple[Weighted, Tensor | None]:
    """The particles with their new weights and moments, and the second of their `misfits`."""
    misfit, squares = misfits(observation, particles, values, step)
    weighted = weigh(particles, log_weights + (observation.log_constant(values, step) - misfit))
    return weighted, squares


def misfits(
    observation: ObservationModel, particles: Tensor, values: Tensor, step: When
) -> tuple[Tensor, Tensor | None]:
    """Each particle's `(*batch, M)`, and under Gaussian errors half its squared residuals."""
    misfit = observation.misfit(particles, values, step)
    if not isinstance(observation, GaussianObservation):
        return misfit, None
    if observation.errors_follow_prediction:
        return misfit, observation.curvature_terms(particles, values, step).square().sum(-1) / 2
    return misfit, misfit


def _summarize_fit(
    context: Context, weighted: Weighted, misfit: Tensor | None, reading: Reading, lineage: Lineage
) -> tuple[Ensemble, Analysis]:
    """`summarize` what this rank has weighed, with the diagnostic "misfit"."""
    ensemble, analysis = summarize(context, context.population.merge(weighted), lineage)
    if misfit is not None:
        # If the model is right, the posterior's squared residual is 1 for each component.
        squares = context.population.total((ensemble.log_weights.exp() * misfit).nansum(-1)) * 2
        observed = reading.observed_count()
        analysis.diagnostics["misfit"] = squares.detach() / observed
    return ensemble, analysis


def summarize(context: Context, weighted: Weighted, lineage: Lineage) -> tuple[Ensemble, Analysis]:
    """The filter's next state, and the analysis that the engine records."""
    particles, weights = weighted.particles.detach(), weighted.log_weights.detach().exp()
    ess = weighted.ess.detach()
    ancestors, counts = count_lineage(context, particles, weights, ess, lineage)
    analysis = Analysis(
        mean=weighted.mean,
        variance=weighted.variance,
        ess=weighted.ess,
        log_likelihood=weighted.log_total,
        particles=weighted.particles,
        log_weights=weighted.log_weights,
        parents=lineage.parents,
        diagnostics={"lost": weighted.lost} | counts,
    )
    return Ensemble(weighted.particles, weighted.log_weights, ess, ancestors), analysis


def observe(
    context: Context, particles: Tensor, log_weights: Tensor, reading: Reading, lineage: Lineage
) -> tuple[Ensemble, Analysis]:
    """The same as `move_and_weigh`, for particles that a method has moved in its own way."""
    arguments = context.model.observation, reading.values, log_weights
    step = context.moment(reading)
    weighted, misfit = context.compiler(_weigh_by_likelihood, particles, step, *arguments)
    return _summarize_fit(context, weighted, misfit, reading, lineage)


def uniform_source(context: Context, purpose: str, position: int) -> Uniform:
    return functools.partial(context.stream.child(purpose).uniform, position)


def evenly_spaced(particles: Tensor, count: int) -> Tensor:
    """`count` of the particles `(*batch, M, d)`, from all along the ensemble."""
    places = torch.arange(count, device=particles.device) * particles.shape[-2] // count
    return particles.detach()[..., places, :]


def sorted_along_principal_axis(ensemble: Ensemble) -> tuple[Ensemble, Tensor]:
    """The sorted ensemble, which a few systematic draws span, and its order `(*batch, M)`."""
    particles, weights = ensemble.particles.detach(), ensemble.log_weights.detach().exp()
    anomalies = particles - weighted_sum(weights, particles)[..., None, :]
    # Power iteration, from the particle that adds most to the variance.
    contributions = weights * anomalies.square().sum(-1)
    scores = (contributions == contributions.amax(-1, keepdim=True)).to(weights.dtype)
    for _ in range(4):
        axis = torch.nn.functional.normalize(weighted_sum(weights * scores, anomalies), dim=-1)
        scores = (anomalies @ axis[..., None])[..., 0]
    order = scores.argsort(dim=-1, stable=True)
    log_weights = ensemble.log_weights.gather(-1, order)
    ancestors = None if ensemble.ancestors is None else ensemble.ancestors.gather(-1, order)
    return Ensemble(take(ensemble.particles, order), log_weights, ensemble.ess, ancestors), order


def repeats_previous(particles: Tensor) -> Tensor:
    """`(*batch, M)`: which particles equal the one before them, as copies do after resampling."""
    same = (particles[..., 1:, :] == particles[..., :-1, :]).all(-1)
    return torch.cat([same.new_zeros(*same.shape[:-1], 1), same], -1)
