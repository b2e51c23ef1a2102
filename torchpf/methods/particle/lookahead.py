"""Look-ahead resampling, as in the auxiliary particle filter.

Parents are drawn by their weight times a guess of the coming likelihood, so that a good parent gets
many different children. Dividing the guess out again keeps the weights exact for any guess.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.particle.cycle import ParticleFilter
from torchpf.methods.particle.lineage import Lineage
from torchpf.numerics.resampling import Uniform
from torchpf.numerics.weights import Weighted


class ChosenParents(NamedTuple):
    candidates: Weighted  # the ensemble before resampling, weighted with the guess
    particles: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M), normalised, with the guess still in them
    lookahead_log_likelihood: Tensor  # (*batch, M): the guess
    lineage: Lineage
    carried: list[Tensor]

    def corrected_log_weights(self) -> Tensor:
        """Without the guess, and on the scale of the weights that were given."""
        log_total = self.candidates.log_total[..., None]
        return self.log_weights + (log_total - self.lookahead_log_likelihood)


def resample_by_lookahead(
    context: Context,
    method: ParticleFilter,
    particles: Tensor,
    log_weights: Tensor,
    lookahead_log_likelihood: Tensor,
    *,
    lineage: Lineage,
    uniform: Uniform,
    always: bool = False,
    carried: Sequence[Tensor] = (),
) -> ChosenParents:
    """Resample the experiments whose weights, with the guess, are too uneven for `method`.

    Args:
        always: resample every experiment.
        carried: further tensors `(*batch, M, ...)` that belong to the particles.
    """
    candidates = context.population.weigh(particles, log_weights + lookahead_log_likelihood)
    uneven = None if always else candidates.ess < method.resample_below * method.particles
    labels = lineage.labels(context, log_weights)
    (particles, guess, ancestors, parents, *others), log_weights = context.population.resample(
        [candidates.particles, lookahead_log_likelihood, *labels, *carried],
        candidates.log_weights,
        method.particles,
        method.resampler,
        uniform,
        uneven,
    )
    lineage = Lineage(ancestors, parents)
    return ChosenParents(candidates, particles, log_weights, guess, lineage, others)
