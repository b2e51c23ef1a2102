"""Guided SIR (van Leeuwen 2003): resample on the way, by how well each particle is heading.

The interval up to an observation is cut into stages. At each:

1. Score every particle by a tempered likelihood of the coming observation.
2. Multiply its weight by that score, divide by the score of the stage before, and resample.
3. Run the model to the next stage.

The last score is the true likelihood, so the others cancel: a poor guide wastes particles, but does
not change the posterior.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    ParticleFilter,
    observe,
    uniform_source,
)
from torchpf.methods.particle.lookahead import resample_by_lookahead
from torchpf.methods.particle.paths import Choice, Stretch, path_mean, places_in_ensemble
from torchpf.statespace.data.readings import Reading
from torchpf.support.checks import check_choice, check_number, check_positive, check_type

SCHEDULES = {
    "forecast": ((0.0, 1 / 3, 2 / 3), (3.0, 2.0, 1.5)),
    "present": ((1 / 3, 2 / 3), (100.0, 10.0)),
}


@dataclasses.dataclass(frozen=True)
class GuidedSIR(ParticleFilter):
    """A particle filter that drops unpromising particles on the way to each observation.

    Pick it when observations lie many steps apart, the model has noise, and derivatives are not to
    be had. It converges to the posterior. Like `SIR` it only selects, so it collapses under many
    independent observations.

    The diagnostic "guide_ess" is the least ESS of an interval's stages. Look at it beside `.ess`,
    which counts the copies made at a stage as different particles.

    Args:
        particles: the ensemble size.
        fractions: where in each interval the stages fall: increasing, from 0 to under 1. They are
            rounded down to whole steps, and of several at one step the first counts.
        inflations: for each stage, the log-likelihood is divided by this. For Gaussian errors that
            multiplies their variance.
        guide: "forecast" scores where a particle would end without further noise; by default at 0,
            1/3 and 2/3 with 3, 2 and 1.5, for three times the cost of `SIR`. "present" scores where
            it is now, as in the paper, which suits flows that change little in an interval; by
            default at 1/3 and 2/3 with 100 and 10, at almost no cost.
        resample_below, resampler: as in `SIR`, at every stage.
        free_share: the share of the weight that ignores the guide, which bounds what a poor guide
            can cost. The paper has none.

    Example:
        >>> model = pf.problems.lorenz63_weak()
        >>> twin = pf.simulate(model, [60, 120], seed=0)
        >>> result = pf.assimilate(model, twin.observations, pf.GuidedSIR(100), seed=0)
    """

    particles: int
    fractions: Sequence[float] | None = None
    inflations: Sequence[float] | None = None
    guide: str = "forecast"
    _: dataclasses.KW_ONLY
    resample_below: float = 0.5
    resampler: str = "systematic"
    free_share: float = 0.05

    default_capabilities = Capabilities(shardable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("guide", self.guide, SCHEDULES)
        check_number("free_share", self.free_share, 0, 1)
        for name, given in {"fractions": self.fractions, "inflations": self.inflations}.items():
            if given is not None:
                check_type(name, given, Iterable, "a list of numbers")
                listed = given.tolist() if hasattr(given, "tolist") else given
                object.__setattr__(self, name, tuple(listed))
        fractions, inflations = self._schedule()
        if len(fractions) != len(inflations):
            raise ValueError(
                f"fractions and inflations must be equally long, got {fractions} and {inflations}"
            )
        for fraction, inflation in zip(fractions, inflations, strict=True):
            check_number("fractions", fraction, 0, 1)
            check_positive("inflations", inflation)
        if list(fractions) != sorted(set(fractions) - {1}):
            raise ValueError(f"fractions must increase and stay under 1, got {fractions}")

    def _schedule(self) -> tuple[Sequence[float], Sequence[float]]:
        fractions, inflations = SCHEDULES[self.guide]
        return (
            fractions if self.fractions is None else self.fractions,
            inflations if self.inflations is None else self.inflations,
        )

    def _stages(self, reading: Reading) -> list[tuple[int, float]]:
        """Steps and inflations. One always lies at the start, if only to resample unguided."""
        stages: dict[int, float] = {}
        gap = reading.step - reading.start
        for fraction, inflation in zip(*self._schedule(), strict=True):
            if (offset := int(fraction * gap + 1e-6)) < gap:
                stages.setdefault(reading.start + offset, inflation)
        stages.setdefault(reading.start, math.inf)
        return sorted(stages.items())

    def remedies(self) -> dict[str, str]:
        return UNSTEERED_REMEDIES

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        stages = self._stages(reading)
        stops = [step for step, _ in stages[1:]] + [reading.step]
        particles, log_weights, lineage = state.particles, state.log_weights, state.lineage
        score, log_total = torch.zeros_like(log_weights), torch.zeros_like(state.ess)
        sizes, losses = [], []
        stretches: list[Stretch] = []
        for stage, ((step, inflation), stop) in enumerate(zip(stages, stops, strict=True)):
            if inflation < math.inf:
                expected = self._log_likelihood(context, particles, step, reading)
                score = self._floored(context, expected / inflation, log_weights.detach())
            chosen = resample_by_lookahead(
                context,
                self,
                particles,
                log_weights,
                score,
                lineage=lineage,
                uniform=uniform_source(context, f"resampling at stage {stage}", reading.number),
                always=self.resample_below == 1,
                carried=[places_in_ensemble(context, self.particles)],
            )
            log_weights = chosen.log_weights - chosen.lookahead_log_likelihood
            lineage, log_total = chosen.lineage, log_total + chosen.candidates.log_total
            sizes.append(chosen.candidates.ess.detach())
            losses.append(chosen.candidates.lost)
            if context.keep_path:  # each stretch holds an ensemble
                if stretches:
                    stretches[-1] = stretches[-1]._replace(
                        choice=Choice(chosen.carried[0], self.particles)
                    )
                stretches.append(Stretch(chosen.particles, step, stop))
            particles = chosen.particles
            del chosen  # it holds the ensemble from before the resampling too
            particles = context.advance(particles, reading, step, stop)
        state, analysis = observe(context, particles, log_weights, reading, lineage)
        assert analysis.log_likelihood is not None
        analysis.log_likelihood = analysis.log_likelihood + log_total
        analysis.diagnostics["lost"] = sum(losses, analysis.diagnostics["lost"])
        analysis.diagnostics["guide_ess"] = torch.stack(sizes).amin(0)
        analysis.path_mean = path_mean(context, [reading], analysis, stretches)
        return state, analysis

    @torch.no_grad()  # the scores cancel, and so would their gradients
    def _log_likelihood(
        self, context: Context, particles: Tensor, step: int, reading: Reading
    ) -> Tensor:
        """That of the coming reading `(*batch, M)`, as the guide expects it."""
        if self.guide == "forecast":
            particles = context.advance(particles, reading, step, noisy=False)
        observation = context.model.observation
        return observation.log_prob(particles, reading.values, context.moment(reading))

    def _floored(self, context: Context, score: Tensor, log_weights: Tensor) -> Tensor:
        """A defensive mixture of the scores, scaled to mean one, with a constant. In logs."""
        unused = torch.zeros_like(score)[..., None]
        before, after = (
            context.population.weigh(unused, each).log_total[..., None]
            for each in (log_weights, log_weights + score)
        )
        relative = (score - after + before).nan_to_num(-math.inf, -math.inf, -math.inf)
        # A score of zero could not be divided out again.
        tiny = torch.finfo(score.dtype).tiny
        guided, free = (math.log(max(x, tiny)) for x in (1 - self.free_share, self.free_share))
        return torch.logaddexp(relative + guided, score.new_full((), free))
