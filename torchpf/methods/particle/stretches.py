"""The bootstrap filter over a stretch of readings, for an ensemble so small that overhead counts.

Only the weights and the resampling have to wait for the reading before. The moments and most
diagnostics are left to the end, where one operation serves the whole stretch, unless a compiled
kernel gives them for next to nothing. Each is summed along rows of its own, so on a CPU no digit
depends on the length of the stretch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import Ensemble, misfits
from torchpf.methods.particle.lineage import Lineage, count_lineage
from torchpf.numerics.layout import by_columns
from torchpf.numerics.weights import hastily_reweigh, moments, reweigh, sum_along_rows, weigh
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading, count_observed
from torchpf.statespace.observation.base import ObservationModel
from torchpf.support.memory import device_kind

# On a CPU, torch would share a longer sum among its threads, and a stretch should fit the cache.
MOST_PARTICLES = {"cpu": 2**15 - 1, "cuda": 2**19}
MOST_NUMBERS = {"cpu": 2**16, "cuda": 2**19}  # in the ensembles of a batch
HELD = {"cpu": 2**18, "cuda": 2**20}  # numbers in the ensembles of a stretch

Resample = Callable[[Context, Ensemble, Reading], Ensemble]


def longest_stretch(context: Context, particles: int) -> int:
    """Zero if the functions here do not suit the run."""
    if not context.population.whole or context.keep_path or torch.is_grad_enabled():
        return 0
    numbers = math.prod(context.batch) * particles * context.model.dynamics.state_dim
    kind = device_kind(context.like.device)
    small = particles <= MOST_PARTICLES[kind] and numbers <= MOST_NUMBERS[kind]
    return HELD[kind] // numbers if small else int(context.compiler.enabled)


class Step(NamedTuple):
    """What is kept of each reading until the end of the stretch."""

    particles: Tensor  # (*batch, M, d)
    weights: Tensor  # (*batch, M)
    log_total: Tensor  # (*batch)
    ess: Tensor  # (*batch)
    squares: Tensor | None  # (*batch, M), as from `misfits`
    summary: tuple[Tensor, ...] | None  # from `_summary`, in a compiled run
    lost: Tensor | None = None  # (*batch); None for none
    ancestors: Tensor | None = None  # (*batch, M)
    parents: Tensor | None = None  # (*batch, M), after a resampling
    counts: dict[str, Tensor] | None = None  # likewise, from `count_lineage`


def filter_stretch(
    context: Context, state: Ensemble, readings: Sequence[Reading], resample: Resample
) -> tuple[Ensemble, Analysis]:
    """As `Filter.update_stretch`."""
    steps = []
    for reading in readings:
        state, step = _take(context, resample(context, state, reading), reading)
        steps.append(step)
    weights, ess = torch.stack([x.weights for x in steps]), torch.stack([x.ess for x in steps])
    if summaries := [x.summary for x in steps if x.summary is not None]:
        summary = tuple(map(torch.stack, zip(*summaries, strict=True)))
    else:
        particles = torch.stack([x.particles.mT for x in steps]).contiguous().mT
        squares = values = None
        if known := [x.squares for x in steps if x.squares is not None]:
            squares, values = torch.stack(known), torch.stack([x.values for x in readings])
        summary = _summary(particles, weights, squares, values)
    log_total = torch.stack([x.log_total for x in steps])
    counts = _counts(context, steps, weights, ess)
    return state, _analysis(state, step, summary, ess, log_total, counts)


def filter_reading(
    context: Context, state: Ensemble, reading: Reading, resample: Resample
) -> tuple[Ensemble, Analysis]:
    """As `Filter.update`, with the very numbers of a stretch."""
    state, step = _take(context, resample(context, state, reading), reading)
    particles, weights, log_total, ess, squares, summary, lost, ancestors, _, counts = step
    summary = summary or _summary(particles.mT.contiguous().mT, weights, squares, reading.values)
    counts = counts or count_lineage(context, particles, weights, ess, Lineage(ancestors))[1]
    lost = torch.zeros_like(ess, dtype=torch.long) if lost is None else lost
    return state, _analysis(state, step, summary, ess, log_total, {"lost": lost} | counts)


def _take(context: Context, parents: Ensemble, reading: Reading) -> tuple[Ensemble, Step]:
    """Move the parents to the reading, and weigh them."""
    propagator, states = context.propagator, parents.particles
    if reading.step > reading.start + 1 and propagator.prefers_columns():
        states = by_columns(states)
    sensing = context.moment(reading), context.model.observation, reading.values
    arguments = *sensing, parents.log_weights, context.compiler.enabled
    *fields, log_weights, raw = propagator.advance_then(
        _reweigh, states, reading.start, reading.step, arguments, context.forcing(reading)
    )
    step, ancestors, counts = Step(*fields), parents.ancestors, None
    if not (step.ess.amin() if context.batch else step.ess).item() > 0:
        if _is_hasty(raw, context.compiler.enabled):
            weights, log_weights, log_total, ess = reweigh(step.particles, raw)
            step = step._replace(weights=weights, log_total=log_total, ess=ess)
        step = _without_lost(step, raw, reading)
    if parents.parents is not None:
        weighted = step.particles, step.weights, step.ess
        ancestors, counts = count_lineage(context, *weighted, parents.lineage)
    state = Ensemble(step.particles, log_weights, step.ess, ancestors)
    return state, Step(*step[:7], ancestors, parents.parents, counts)


def _reweigh(
    particles: Tensor,
    when: When,
    observation: ObservationModel,
    values: Tensor,
    log_weights: Tensor,
    summarized: bool,
) -> tuple[Any, ...]:
    """The first fields of a `Step`, and the log-weights after and before they are normalised."""
    misfit, squares = misfits(observation, particles, values, when)
    raw = log_weights + (observation.log_constant(values, when) - misfit)
    normalize = hastily_reweigh if _is_hasty(raw, summarized) else reweigh
    weights, log_weights, log_total, ess = normalize(particles, raw)
    summary = _summary(particles, weights, squares, values) if summarized else None
    return particles, weights, log_total, ess, squares, summary, log_weights, raw


def _is_hasty(log_weights: Tensor, compiled: bool) -> bool:
    """Marking the lost particles costs kernels only in an eager run on a device."""
    return not (compiled or log_weights.is_cpu)


def _without_lost(step: Step, raw: Tensor, reading: Reading) -> Step:
    """With the overflowed particles moved to the mean, and counted."""
    mended = weigh(step.particles, raw)
    summary = step.summary and _summary(
        mended.particles, step.weights, step.squares, reading.values
    )
    ess = torch.where(step.ess > 0, step.ess, mended.ess)
    return step._replace(particles=mended.particles, ess=ess, summary=summary, lost=mended.lost)


def _summary(
    particles: Tensor, weights: Tensor, squares: Tensor | None, values: Tensor | None
) -> tuple[Tensor, ...]:
    """The mean and variance, and under Gaussian errors the diagnostic "misfit"."""
    mean, variance = moments(particles, weights, sum_along_rows)
    if squares is None or values is None:
        return mean, variance
    return mean, variance, (weights * squares).nansum(-1) * 2 / count_observed(values)


def _counts(context: Context, steps: list[Step], weights: Tensor, ess: Tensor) -> dict[str, Tensor]:
    """The diagnostics that count particles, given the stacked `weights` and `ess`."""
    lost = torch.zeros_like(ess, dtype=torch.long)
    counts = {"lost": lost, "parent_ess": ess.clone(), "ancestor_ess": ess.clone()}
    if labels := [step.ancestors for step in steps if step.ancestors is not None]:
        since = len(steps) - len(labels)  # the first resampling
        families = context.population.effective_families(torch.stack(labels), weights[since:])
        counts["ancestor_ess"][since:] = families
    for row, step in enumerate(steps):
        for name, value in step.counts.items() if step.counts else ():
            counts[name][row] = value
        if step.lost is not None:
            lost[row] = step.lost
    return counts


def _analysis(
    state: Ensemble,
    last: Step,
    summary: tuple[Tensor, ...],
    ess: Tensor,
    log_total: Tensor,
    counts: dict[str, Tensor],
) -> Analysis:
    mean, variance, *misfit = summary
    diagnostics = counts | dict(zip(["misfit"], misfit, strict=False))
    ensemble = state.particles.contiguous(), state.log_weights, last.parents
    return Analysis(mean, variance, ess, log_total, *ensemble, diagnostics=diagnostics)
