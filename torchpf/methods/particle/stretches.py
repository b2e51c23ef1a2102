"""The bootstrap filter over a stretch of readings, for an ensemble so small that overhead counts.

Only the weights and the resampling have to wait for the reading before. The moments and most
diagnostics are left to the end, where one operation serves the whole stretch. Each is summed
along rows of its own, so on a CPU no digit depends on the length of the stretch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import Ensemble, misfits
from torchpf.methods.particle.lineage import count_lineage
from torchpf.numerics.layout import by_columns
from torchpf.numerics.weights import moments, reweigh, sum_along_rows, weigh
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.base import ObservationModel

MOST_PARTICLES = 2**15 - 1  # torch would share a longer sum among its threads
MOST_NUMBERS = 2**16  # in the ensembles of a batch
HELD = 2**18  # numbers in the ensembles of a stretch, which should stay in the processor's cache

Resample = Callable[[Context, Ensemble, Reading], Ensemble]


def longest_stretch(context: Context, particles: int) -> int:
    """Zero if `filter_stretch` does not suit the run."""
    numbers = math.prod(context.batch) * particles * context.model.dynamics.state_dim
    plain = context.population.whole and not (context.keep_path or torch.is_grad_enabled())
    small = particles <= MOST_PARTICLES and numbers <= MOST_NUMBERS
    return HELD // numbers if plain and small else 0


class Step(NamedTuple):
    """What is kept of each reading until the end of the stretch."""

    particles: Tensor  # (*batch, M, d)
    weights: Tensor  # (*batch, M)
    log_total: Tensor  # (*batch)
    ess: Tensor  # (*batch)
    squares: Tensor | None  # (*batch, M), as from `misfits`
    lost: Tensor | None = None  # (*batch); None for none
    ancestors: Tensor | None = None  # (*batch, M)
    counts: dict[str, Tensor] | None = None  # from `count_lineage`, after a resampling


def filter_stretch(
    context: Context, state: Ensemble, readings: Sequence[Reading], resample: Resample
) -> tuple[Ensemble, Analysis]:
    """As `Filter.update_stretch`."""
    steps, observation = [], context.model.observation
    advance_then = context.propagator.advance_then
    prefers_columns = context.propagator.prefers_columns()
    for reading in readings:
        parents = resample(context, state, reading)
        arguments = context.moment(reading), observation, reading.values, parents.log_weights
        columns = prefers_columns and reading.step > reading.start + 1
        move = by_columns(parents.particles) if columns else parents.particles
        *fields, log_weights, raw = advance_then(
            _reweigh, move, reading.start, reading.step, arguments, context.forcing(reading)
        )
        step, ancestors, counts = Step(*fields), parents.ancestors, None
        if not (step.ess.amin() if context.batch else step.ess).item() > 0:
            step = _without_lost(step, raw)
        if parents.parents is not None:
            weighted = step.particles, step.weights, step.ess
            ancestors, counts = count_lineage(context, *weighted, parents.lineage)
        state = Ensemble(step.particles, log_weights, step.ess, ancestors)
        steps.append(Step(*step[:6], ancestors, counts))
    analysis = _summaries(context, steps, readings)
    analysis.particles, analysis.log_weights = state.particles.contiguous(), state.log_weights
    analysis.parents = parents.parents
    return state, analysis


def _reweigh(
    particles: Tensor,
    when: When,
    observation: ObservationModel,
    values: Tensor,
    log_weights: Tensor,
) -> tuple[Any, ...]:
    """The first fields of a `Step`, and the log-weights after and before they are normalised."""
    misfit, squares = misfits(observation, particles, values, when)
    raw = log_weights + (observation.log_constant(values, when) - misfit)
    weights, log_weights, log_total, ess = reweigh(particles, raw)
    return particles, weights, log_total, ess, squares, log_weights, raw


def _without_lost(step: Step, raw: Tensor) -> Step:
    """With the overflowed particles moved to the mean, and counted."""
    mended = weigh(step.particles, raw)
    ess = torch.where(step.ess > 0, step.ess, mended.ess)
    return step._replace(particles=mended.particles, ess=ess, lost=mended.lost)


def _summaries(context: Context, steps: list[Step], readings: Sequence[Reading]) -> Analysis:
    particles, weights, log_total, ess, squares, lost, ancestors, counts = zip(*steps, strict=True)
    shares, ess_series = _stack(weights), _stack(ess)
    columns = _stack([each.mT for each in particles]).contiguous()
    mean, variance = moments(columns.mT, shares, sum_along_rows)
    diagnostics = {
        "lost": torch.zeros_like(ess_series, dtype=torch.long),
        "parent_ess": ess_series.clone(),
        "ancestor_ess": ess_series.clone(),
    }
    if (first := sum(each is None for each in ancestors)) < len(steps):  # before any resampling
        labels, count = _stack(ancestors[first:]), context.population.effective_families
        diagnostics["ancestor_ess"][first:] = count(labels, shares[first:])
    for row, (own, count_of_lost) in enumerate(zip(counts, lost, strict=True)):
        for name, value in own.items() if own else ():
            diagnostics[name][row] = value
        if count_of_lost is not None:
            diagnostics["lost"][row] = count_of_lost
    if squares[0] is not None:
        observed = (~_stack([each.values for each in readings]).isnan()).sum((-2, -1))
        diagnostics["misfit"] = (shares * _stack(squares)).nansum(-1) * 2 / observed.clamp_min(1)
    return Analysis(mean, variance, ess_series, _stack(log_total), diagnostics=diagnostics)


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))
