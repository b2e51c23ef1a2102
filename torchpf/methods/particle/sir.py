"""Sequential importance resampling: the bootstrap filter (Gordon, Salmond & Smith 1993).

For each observation y:

1. Resample the particles, if their weights have become uneven.
2. Move each one to the time of y, with the model and its noise.
3. Multiply each weight by the likelihood p(y | x). Their sum estimates p(y | earlier observations).
"""

import dataclasses
from collections.abc import Sequence

from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle import stretches
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    ParticleFilter,
    move_and_weigh,
    uneven_experiments,
)
from torchpf.methods.particle.kernel_smoothing import jittered
from torchpf.methods.particle.paths import Stretch, path_mean
from torchpf.statespace.data.readings import Reading
from torchpf.support.checks import check_number


@dataclasses.dataclass(frozen=True)
class SIR(ParticleFilter):
    """Sequential importance resampling: the plain, or bootstrap, particle filter.

    It needs nothing of the model, and converges to the posterior. Pick it when the model is cheap
    and the observations are few or vague. Its particles ignore the coming observation, so sharp or
    numerous ones leave all the weight on a few.

    Args:
        particles: the ensemble size.
        resample_below: resample when the ESS falls under this share of the particles.
        resampler: "systematic", "stratified", "multinomial" or "residual".
        jitter: c, to add noise of covariance (c M^(-1/(d+4)))^2 times the ensemble's to the copies
            after resampling. A model without noise needs it. It widens the posterior slightly.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.SIR(1000), seed=0)
    """

    particles: int
    resample_below: float = 0.5
    resampler: str = "systematic"
    jitter: float = 0.0

    default_capabilities = Capabilities(shardable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("jitter", self.jitter, low=0)

    def remedies(self) -> dict[str, str]:
        jitter = "more jitter" if self.jitter else "jitter"
        ancestors = f"more particles, {jitter}, or an ensemble Kalman filter"
        return UNSTEERED_REMEDIES | {"ancestors": ancestors}

    def longest_stretch(self, context: Context) -> int:
        return stretches.longest_stretch(context, self.particles)

    def update_stretch(
        self, context: Context, state: Ensemble, readings: Sequence[Reading]
    ) -> tuple[Ensemble, Analysis]:
        return stretches.filter_stretch(context, state, readings, self.parents)

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        if self.longest_stretch(context):
            return stretches.filter_reading(context, state, reading, self.parents)
        parents = self.parents(context, state, reading)
        state, analysis = move_and_weigh(context, parents, reading)
        stretch = Stretch(parents.particles, reading.start, reading.step)
        analysis.path_mean = path_mean(
            context, [reading], analysis, [stretch]
        )  # only with keep="path"
        return state, analysis

    def parents(self, context: Context, state: Ensemble, reading: Reading) -> Ensemble:
        # The draws from the prior have equal weights already.
        parents = self.resample_if_uneven(context, state, reading) if reading.number else state
        if parents is not state and self.jitter:
            return self.jittered(context, parents, state, reading)
        return parents

    def jittered(
        self, context: Context, parents: Ensemble, before: Ensemble, reading: Reading
    ) -> Ensemble:
        """The `parents` that were just drawn from `before`, with noise on their copies."""
        bandwidth = self.jitter * self.particles ** (-1 / (parents.particles.shape[-1] + 4))
        where = uneven_experiments(context, before, self.particles, self.resample_below)
        return jittered(context, parents, before, bandwidth, reading.number, where)
