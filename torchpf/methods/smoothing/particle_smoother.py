"""Particle smoothing: run a filter over the record, and then follow M lines back through it.

1. Draw the last particles by their weights. Each starts a line.
2. Step back: a line goes to its particle's parent.
3. Where the step has a density f, propose another particle x' by the filter's weights, and take it
   in the place of the parent x with the probability f(next state | x') / f(next state | x).
4. Weigh each particle by the share of the lines that pass through it.

Step 3 is backward sampling by one Metropolis move, which keeps the cost linear in the particles
(Dau & Chopin 2023). With a `lag`, each time has its own lines, which start so many observations
later.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import (
    Capabilities,
    Smoother,
    State,
    collapse_threshold,
)
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import Ensemble, ParticleFilter, uniform_source
from torchpf.methods.particle.hhpf import HHPF
from torchpf.methods.particle.sir import SIR
from torchpf.methods.smoothing.transitions import log_transition, may_have_density
from torchpf.numerics.resampling import draw_ancestors, draw_independently, take
from torchpf.numerics.summation import sums_by_label
from torchpf.numerics.weights import weigh
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import check_integer, check_type
from torchpf.support.memory import check_fits


class Generation(NamedTuple):
    """The filter's ensemble at step 0, or at one observation."""

    particles: Tensor  # (*batch, M, d)
    log_weights: Tensor  # (*batch, M)
    parents: Tensor  # (*batch, M): places in the generation before


@dataclasses.dataclass(frozen=True)
class ParticleSmoother(Smoother):
    """The states given the whole record, and whole paths, from any particle filter.

    Pick it for a long record on which the filter works. Time and memory are linear in the particles
    and in the record. It samples backwards where the model's step has a density, and otherwise
    follows the particles' ancestors, of which a long record leaves few unless there is a `lag`.

    Args:
        filter: a particle filter, such as `SIR(1000)`, but not one that carries covariances.
        lag: condition each state on only so many later observations, by following ancestors.
        paths: how many whole paths the result keeps, at most one for each particle.

    Example:
        >>> record, method = pf.problems.nile_observations()[:10], pf.ParticleSmoother(pf.SIR(1000))
        >>> pf.assimilate(pf.problems.nile(), record, method, seed=0).paths.shape
        torch.Size([100, 10, 1])
    """

    filter: ParticleFilter
    lag: int | None = None
    paths: int = dataclasses.field(default=100, kw_only=True)

    window = None

    def __post_init__(self) -> None:
        check_type("filter", self.filter, ParticleFilter, "a particle filter, such as SIR(1000)")
        if getattr(self.filter, "carry_covariance", False):
            raise ValueError("filter must carry particles, so drop carry_covariance")
        if self.lag is not None:
            check_integer("lag", self.lag, minimum=0)
        check_integer("paths", self.paths)

    @property
    def most_modes(self) -> float:
        return self.filter.most_modes

    def capabilities(self) -> Capabilities:
        return dataclasses.replace(self.filter.capabilities(), shardable=False)

    def check(self, model: StateSpaceModel) -> None:
        self.filter.check(model)

    def ensemble_size(self) -> int:
        return self.filter.ensemble_size()

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        return self.filter.working_size(model, gap)

    def fewest_particles(self) -> dict[str, float]:
        least = collapse_threshold(self.ensemble_size())
        return self.filter.fewest_particles() | {"smoothing_ess": least}

    def remedies(self) -> dict[str, str]:
        lag = "a lag" if self.lag is None else "a shorter lag"
        return self.filter.remedies() | {"paths": f"more particles, or {lag}"}

    def make_workspace(self, context: Context[None]) -> Any:
        return self.filter.make_workspace(context)

    def start(self, context: Context) -> Ensemble:
        return self.filter.start(context)

    def update_window(
        self, context: Context, state: Ensemble, readings: Sequence[Reading]
    ) -> tuple[State, list[Analysis]]:
        self._check_record(context, state, readings)
        forward = dataclasses.replace(context, keep_path=False)
        last, analyses = self.filter.update_window(forward, state, readings)
        own = context.population.labels(state.log_weights)
        history = [Generation(state.particles, state.log_weights, own)]
        for each in analyses:
            assert each.particles is not None and each.log_weights is not None
            parents = own if each.parents is None else each.parents
            history.append(Generation(each.particles, each.log_weights, parents))
        with torch.no_grad():
            lines = self._lines(context, history, readings)
            weights = _by_lines(history, lines) if self.lag is None else _by_lag(history, self.lag)
            smoothed = [weigh(x.particles, w) for x, w in zip(history, weights, strict=True)]
            for analysis, weighted in zip(analyses, smoothed[1:], strict=True):
                analysis.mean, analysis.variance = weighted.mean, weighted.variance
                analysis.log_weights = weighted.log_weights
                analysis.diagnostics["smoothing_ess"] = weighted.ess
            pairs = zip(history[1:], lines[1:], strict=True)
            states = [take(each.particles, line[..., : self.paths]) for each, line in pairs]
            analyses[-1].paths = torch.stack(states, -2)
            if context.keep_path:
                first = smoothed[0].mean[..., : states[0].shape[-1]]
                _add_path_means(context, readings, analyses, history, first)
        return last, analyses

    def _check_record(self, context: Context, state: Ensemble, readings: Sequence[Reading]) -> None:
        numbers = len(readings) * (state.particles.numel() + 8 * state.log_weights.numel())
        remedy = "Lower particles, or run fewer experiments at a time."
        check_fits("the filter's history", 2 * numbers, context.like, remedy)
        gaps = any(each.step > each.start + 1 for each in readings)
        if context.keep_path and gaps and not self._moves_freely():
            raise ValueError(
                'keep="path" replays the steps between observations, which ParticleSmoother can do '
                "only for SIR without jitter. Add rows of missing values at the steps that you want"
            )

    def _moves_freely(self) -> bool:
        return type(self.filter) is SIR and not self.filter.jitter

    def _lines(
        self, context: Context, history: Sequence[Generation], readings: Sequence[Reading]
    ) -> list[Tensor]:
        """For each generation, the places `(*batch, M)` of equally likely paths in random order."""
        final = history[-1].log_weights
        line = draw_ancestors(
            final, final.shape[-1], "systematic", uniform_source(context, "end", 0)
        )
        lines = [line.gather(-1, uniform_source(context, "order", 0)(line.shape).argsort(-1))]
        moves = may_have_density(context.model.dynamics) and not isinstance(self.filter, HHPF)
        for reading, before, after in reversed(
            list(zip(readings, history, history[1:], strict=False))
        ):
            parents, gap = after.parents.gather(-1, lines[-1]), reading.step - reading.start
            if moves and (gap == 1 or (gap > 1 and self._moves_freely())):
                states = after.particles
                if gap > 1:  # only the first step depends on the parent
                    origins = take(before.particles, after.parents)
                    states = context.advance(origins, reading, stop=reading.start + 1)
                parents = _moved(context, reading, before, parents, take(states, lines[-1]))
            lines.append(parents)
        return lines[::-1]


def _moved(
    context: Context, reading: Reading, before: Generation, parents: Tensor, states: Tensor
) -> Tensor:
    """The `parents` of lines with the next `states`, after one Metropolis move."""
    uniform = uniform_source(context, "backward", reading.number)
    proposed = draw_independently(before.log_weights, parents.shape[-1], uniform)
    old, new = (
        log_transition(context, reading, take(before.particles, places), states)
        for places in (parents, proposed)
    )
    threshold = uniform_source(context, "acceptance", reading.number)(parents.shape).log()
    return proposed.where(threshold < new - old, parents)  # NaN keeps the parent


def _by_lines(history: Sequence[Generation], lines: Sequence[Tensor]) -> list[Tensor]:
    """The smoothed log-weights of each generation. The last keeps the filter's."""
    final = history[-1].log_weights
    equal = torch.ones_like(final).where(~final.isnan(), torch.nan)
    return [*(sums_by_label(line, equal).log() for line in lines[:-1]), final]


def _by_lag(history: Sequence[Generation], lag: int) -> list[Tensor]:
    """The same, as the weights of each particle's descendants `lag` observations later."""
    weights = torch.stack([each.log_weights for each in history]).exp()
    parents = torch.stack([each.parents for each in history[1:]])
    for _ in range(min(lag, len(parents))):
        weights = torch.cat([sums_by_label(parents, weights[1:]), weights[-1:]])
    return list(weights.log())


def _add_path_means(
    context: Context,
    readings: Sequence[Reading],
    analyses: Sequence[Analysis],
    history: Sequence[Generation],
    mean: Tensor,
) -> None:
    """`mean` is that of step 0."""
    for reading, analysis, before, after in zip(
        readings, analyses, history, history[1:], strict=False
    ):
        rows = [mean[..., None, :]] if reading.step > reading.start else []
        if reading.step > reading.start + 1:
            assert analysis.log_weights is not None
            origins, weights = take(before.particles, after.parents), analysis.log_weights.exp()
            leg = reading.start, reading.step - 1, context.forcing(reading)
            rows.append(context.propagator.path_mean(origins, weights, *leg)[..., 1:, :])
        mean = analysis.mean
        analysis.path_mean = torch.cat([*rows, mean[..., None, :]], -2)
