"""`SIR` for its likelihood alone: the same particles and weights, but no moments or ancestry.

Inference runs the filter thousands of times, and those summaries cost more than a small model.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Filter
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import Ensemble, any_uneven, uneven_experiments, uniform_source
from torchpf.methods.particle.sir import SIR
from torchpf.numerics.layout import by_columns
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import reweigh
from torchpf.statespace.adjoint import replayed_log_prob
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import READINGS_AT_ONCE, Reading
from torchpf.statespace.observation.base import ObservationModel


class Swarm(NamedTuple):
    particles: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M)
    ess: Tensor  # (*batch)
    points: Tensor | None = None  # (*batch, M, r), if each particle has parameters of its own

    def typical_states(self, count: int, stream: RandomStream) -> None:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class BareSIR(Filter):
    filter: SIR

    def start(self, context: Context) -> Swarm:
        particles, log_weights, ess, *_ = self.filter.start(context)
        if context.propagator.prefers_columns():
            particles = by_columns(particles)
        return Swarm(particles, log_weights, ess)

    def longest_stretch(self, context: Context) -> int:
        return 1 if torch.is_grad_enabled() else READINGS_AT_ONCE

    def update(self, context: Context, state: Swarm, reading: Reading) -> tuple[Swarm, Analysis]:
        return self.moved_and_weighed(context, self.resampled(context, state, reading), reading)

    def resampled(self, context: Context, state: Swarm, reading: Reading) -> Swarm:
        """The experiments whose weights have become uneven."""
        own, before = self.filter, Ensemble(*state[:3])
        uneven = uneven_experiments(context, before, own.particles, own.resample_below)
        if not (reading.number and any_uneven(before, uneven, own.particles, own.resample_below)):
            return state
        carried = [each for each in (state.particles, state.points) if each is not None]
        uniform = uniform_source(context, "resampling", reading.number)
        (particles, *points), log_weights = context.population.resample(
            carried,
            state.log_weights,
            own.particles,
            own.resampler,
            uniform,
            uneven,
            context.compiler.builds,
        )
        if own.jitter:
            parents = Ensemble(particles, log_weights, state.ess)
            particles = own.jittered(context, parents, before, reading).particles
        return Swarm(particles, log_weights, state.ess, *points)

    def moved_and_weighed(
        self, context: Context, state: Swarm, reading: Reading
    ) -> tuple[Swarm, Analysis]:
        arguments = context.moment(reading), context.model.observation, reading.values
        if context.adjoint:
            particles = context.advance(state.particles, reading)
            terms = replayed_log_prob(context.compiler, particles, *arguments)
            weighed = reweigh(particles, state.log_weights + terms)[1:]
        else:
            particles, *weighed = context.propagator.advance_then(  # type: ignore[assignment]
                _weighed,
                state.particles,
                reading.start,
                reading.step,
                (*arguments, state.log_weights),
                context.forcing(reading),
            )
        log_weights, log_total, ess = weighed
        # A record must have a mean, and one without components costs nothing.
        analysis = Analysis(mean=log_total[..., None][..., :0], log_likelihood=log_total)
        return Swarm(particles, log_weights, ess, state.points), analysis


def _weighed(
    particles: Tensor,
    when: When,
    observation: ObservationModel,
    values: Tensor,
    log_weights: Tensor,
) -> tuple[Tensor, ...]:
    terms = observation.log_prob(particles, values, when)
    return particles, *reweigh(particles, log_weights + terms)[1:]
