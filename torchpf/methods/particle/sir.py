"""Sequential importance resampling, the bootstrap filter: run the model, weigh, resample."""

import dataclasses

from torchpf.methods.base import Analysis, Context, Filter
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    advance_and_observe,
    check_resampling,
    draw_prior,
    replay_mean,
    resample,
)
from torchpf.statespace.observations import Reading
from torchpf.support.checks import check_number


@dataclasses.dataclass(frozen=True)
class SIR(Filter):
    """The plain particle filter. It needs nothing of the model, and converges to the posterior.

    Pick it when the model is cheap and the observations are few or vague. Its particles ignore the
    coming observation, so sharp or numerous ones leave all the weight on a few.

    Args:
        particles: the ensemble size.
        resample_below: resample when the ESS falls under this share of the particles.
        resampler: "systematic", "stratified", "multinomial" or "residual".
        jitter: c, to add noise of covariance (c M^(-1/(d+4)))^2 times the ensemble's to the copies
            after resampling. A model without noise needs it. It widens the posterior slightly.
    """

    particles: int
    resample_below: float = 0.5
    resampler: str = "systematic"
    jitter: float = 0.0

    shardable = True

    def __post_init__(self) -> None:
        check_resampling(self.particles, self.resample_below, self.resampler)
        check_number("jitter", self.jitter, low=0)

    def remedies(self) -> dict[str, str]:
        jitter = "more jitter" if self.jitter else "jitter"
        ancestors = f"more particles, {jitter}, or an ensemble Kalman filter"
        return UNSTEERED_REMEDIES | {"ancestors": ancestors}

    def start(self, context: Context) -> Ensemble:
        return draw_prior(context, self.particles)

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        parents = state
        if reading.number:
            settings = self.particles, self.resample_below, self.resampler
            parents = resample(context, state, *settings, reading.number, self.jitter)
        state, analysis = advance_and_observe(context, parents, reading)
        if "path" in context.keep:
            analysis.path_mean = replay_mean(
                context, parents.particles, state.log_weights, reading.start, reading.step
            )
        return state, analysis
