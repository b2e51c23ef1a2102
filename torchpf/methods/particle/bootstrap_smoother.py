"""The bootstrap smoother: run the model from the prior, and weigh each path by all observations."""

import dataclasses
from collections.abc import Sequence

import torch

from torchpf.methods.base import Analysis, Context, Smoother, check_window, spread_over_window
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    draw_prior,
    replay_mean,
    resample,
    summarize,
)
from torchpf.methods.particle.lineage import Lineage
from torchpf.numerics.weights import overflowed
from torchpf.statespace.observations import Reading
from torchpf.support.checks import check_integer


@dataclasses.dataclass(frozen=True)
class BootstrapSmoother(Smoother):
    """Plain importance sampling of whole paths. It needs nothing of the model, and converges.

    Pick it as a check on short windows: every further observation thins its weights.

    Args:
        window: the number of observations between resamplings. By default, the whole record.
    """

    particles: int
    window: int | None = None

    def __post_init__(self) -> None:
        check_integer("particles", self.particles)
        check_window(self.window)

    def remedies(self) -> dict[str, str]:
        shorter = "more particles, a shorter window, or ImplicitSmoother"
        return UNSTEERED_REMEDIES | {"collapse": shorter, "breakdown": shorter}

    def start(self, context: Context) -> Ensemble:
        return draw_prior(context, self.particles)

    def update(
        self, context: Context, state: Ensemble, readings: Sequence[Reading]
    ) -> tuple[Ensemble, list[Analysis]]:
        parents = resample(context, state, self.particles, 0.5, "systematic", readings[0].number)
        particles, log_weights, ensembles = parents.particles, parents.log_weights, []
        for reading in readings:
            particles = context.propagator.advance(particles, reading.start, reading.step)
            step = context.step(reading.step)
            log_likelihood = context.model.observation.log_prob(particles, reading.values, step)
            log_weights = (log_weights + log_likelihood).masked_fill(
                overflowed(particles), torch.nan
            )
            ensembles.append(particles)
        weigh = context.population.weigh
        state, last = summarize(context, weigh(ensembles.pop(), log_weights), parents.lineage)
        analyses = []
        while ensembles:  # the whole window has one set of weights, and so of relatives
            analyses.append(summarize(context, weigh(ensembles.pop(0), log_weights), Lineage())[1])
            analyses[-1].diagnostics = dict(last.diagnostics)
        analyses.append(last)
        path = None
        if "path" in context.keep:
            span = readings[0].start, readings[-1].step
            path = replay_mean(context, parents.particles, state.log_weights, *span)
        return state, spread_over_window(analyses, readings, path)
