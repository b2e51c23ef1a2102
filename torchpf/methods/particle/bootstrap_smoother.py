"""The bootstrap smoother: importance sampling of whole paths, with the model as the proposal.

For each window:

1. Resample the particles, if their weights have become uneven.
2. Run each one through the window, with the model and its noise.
3. Weigh each path by the likelihood of all the window's observations.
"""

import dataclasses
from collections.abc import Sequence

import torch

from torchpf.methods.base import EnsembleMethod, Smoother, spread_over_window
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    draw_prior,
    resample,
    summarize,
)
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.particle.paths import Stretch, path_mean
from torchpf.numerics.weights import overflowed
from torchpf.statespace.data.readings import Reading
from torchpf.support.checks import check_integer


@dataclasses.dataclass(frozen=True)
class BootstrapSmoother(EnsembleMethod, Smoother):
    """Plain importance sampling of whole paths. It needs nothing of the model, and converges.

    Pick it as a check on short windows: every further observation thins its weights.

    Args:
        particles: the number of paths.
        window: the number of observations between resamplings. By default, the whole record.

    Example:
        >>> record = pf.problems.nile_observations()[:3]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.BootstrapSmoother(5000), seed=0)
    """

    particles: int
    window: int | None = None

    def __post_init__(self) -> None:
        check_integer("particles", self.particles)
        self.check_window()

    def remedies(self) -> dict[str, str]:
        shorter = "more particles, a shorter window, or ImplicitSmoother"
        return UNSTEERED_REMEDIES | {"collapse": shorter, "breakdown": shorter}

    def start(self, context: Context) -> Ensemble:
        return draw_prior(context, self.particles)

    def update_window(
        self, context: Context, state: Ensemble, readings: Sequence[Reading]
    ) -> tuple[Ensemble, list[Analysis]]:
        parents = resample(context, state, self.particles, 0.5, "systematic", readings[0].number)
        particles, log_weights, ensembles = parents.particles, parents.log_weights, []
        for reading in readings:
            particles = context.advance(particles, reading)
            step = context.moment(reading)
            log_likelihood = context.model.observation.log_prob(particles, reading.values, step)
            log_weights = (log_weights + log_likelihood).masked_fill(
                overflowed(particles), torch.nan
            )
            ensembles.append(particles)
        weigh = context.population.weigh
        state, last = summarize(context, weigh(ensembles.pop(), log_weights), parents.lineage)
        analyses = []
        while ensembles:  # the window has one set of weights, so its diagnostics are shared
            analyses.append(summarize(context, weigh(ensembles.pop(0), log_weights), Lineage())[1])
            analyses[-1].diagnostics = dict(last.diagnostics)
        analyses.append(last)
        last.parents, analyses[0].parents = None, parents.parents  # they were chosen at its start
        stretch = Stretch(parents.particles, readings[0].start, readings[-1].step)
        path = path_mean(context, readings, last, [stretch])
        return state, spread_over_window(analyses, readings, path)
