"""Forecasts: a result's last ensemble, carried forward by the model with its weights unchanged."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.compilation.policy import as_compiler
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.numerics.resampling import draw_ancestors, take
from torchpf.numerics.weights import weigh
from torchpf.results.forecast import Forecast
from torchpf.results.labels import names_or_numbers
from torchpf.results.later_times import later_labels
from torchpf.results.marginals import as_levels, weighted_quantile
from torchpf.results.result import Result
from torchpf.run.positivity import restore_positivity
from torchpf.run.preparation import as_keep
from torchpf.statespace.data.forcing import forcing_of, moment_of
from torchpf.statespace.data.frames import aligned
from torchpf.statespace.data.readings import Reading, held_for, steps_between, with_particle_axis
from torchpf.statespace.data.validation import as_inputs, as_model_times, as_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.propagation import Propagator
from torchpf.statespace.randomness import DrawWatch, warn_of_eager_step
from torchpf.support.checks import as_floats, check_integer, check_type
from torchpf.support.errors import warn_caller
from torchpf.support.memory import check_fits
from torchpf.support.modules import common_format, evaluating


@torch.no_grad()
def forecast(
    model: StateSpaceModel,
    result: Result,
    steps: Iterable[int] | None = None,
    *,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    particles: int = 1000,
    seed: int | None = None,
    keep: Collection[str] = (),
    compile: bool | str = "auto",
    inputs: Any = None,
    at: Any = None,
    inputs_ahead: Any = None,
    observe: bool = False,
) -> Forecast:
    """Run the model on from the last observation of a result.

    Counters start from zero at the last observation, and after each step that is reported.

    Args:
        model: the model of the result, or another with the same state.
        result: from any method. Its last ensemble is carried forward with its weights.
        steps: the increasing steps to report, counted from step 0 like those of the observations.
        levels: of the quantiles.
        particles: for a result without particles, how many to draw from its last mean and
            covariance. Where it has no covariance either, all start at the mean.
        seed, compile: as for `assimilate`.
        keep: "particles" for the ensemble at every reported step.
        inputs: the rows from step 0, `(*batch, N, u)` or `(N, u)`, of which those that lie ahead
            are used. `(*batch, K, N, u)` is an ensemble of K equally likely series. Each then
            drives as many of the M particles, which are copied up to a common multiple of M and K.
        at: instead of `steps`, later model times that need fit no grid. `inputs` then has a row for
            each.
        inputs_ahead: instead of `inputs`, only the rows from the last observation on.
        observe: forecast the values that the sensors will read, with their errors, and not the
            state.

    Returns:
        A `Forecast` of the state, or with `observe` of the k observed values.

    Example:
        >>> model = pf.problems.nile()
        >>> result = pf.assimilate(model, pf.problems.nile_observations(), pf.SIR(500), seed=0)
        >>> low, median, high = pf.forecast(model, result, range(101, 111), seed=0).quantiles
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("result", result, Result, "the Result of assimilate")
    check_integer("particles", particles)
    check_type("observe", observe, bool, "True or False")
    shares = as_levels(levels).reshape(-1)
    seed, legs = resolve_seed(seed), _legs(model, result, steps, at)
    stream = RandomStream(seed, *common_format(model)).child("forecast")
    state, log_weights = _last_ensemble(result, particles, stream)
    if state.shape[-1] != model.dynamics.state_dim:
        raise ValueError(
            f"result has {state.shape[-1]} components and model has {model.dynamics.state_dim}: "
            "pass the model that the result's particles belong to"
        )
    state, scenarios = model.dynamics.put_within_bounds(state), 1
    if (table := _table_of_inputs(inputs, inputs_ahead, result, legs)) is not None:
        legs, scenarios = _with_inputs(legs, table, state)
    state, log_weights = _by_scenario(state, log_weights, scenarios, stream.child("scenarios"))
    model.check_record_kind(legs[0])
    if model.with_inputs if observe else model.dynamics.with_inputs:
        model.check_inputs(legs[0].inputs)
    length, needs = legs[-1].step - legs[0].start, model.needs()
    chosen = as_compiler(compile, state.device, state.numel(), length)
    stream.compiler.enabled, stream.compiler.builds = chosen.enabled, chosen.builds
    propagator, history = Propagator(model.dynamics, stream.child("dynamics")), []
    keep_all, axis = "particles" in as_keep(keep, ("particles",)), state.ndim - 2
    series: list[tuple[Tensor, Tensor, Tensor]] = []
    alive = log_weights > -math.inf
    warn_of_eager_step(model.dynamics, compile)
    restore_positivity(model)
    with evaluating(model), DrawWatch(model, stream.device):
        for leg in legs:
            moved = propagator.advance(state, leg.start, leg.step, True, forcing_of(needs, [leg]))
            weighted = weigh(moved, log_weights)
            state, log_weights = weighted.particles, weighted.log_weights
            if observe:
                weighted = weigh(_observed(model, state, leg, stream.child("errors")), log_weights)
            mean = weighted.mean if observe else model.dynamics.put_within_bounds(weighted.mean)
            quantiles = weighted_quantile(weighted.particles, weighted.log_weights, shares)
            series.append((mean, weighted.variance, quantiles))
            history += [(weighted.particles, weighted.log_weights)] * keep_all
    mean, variance, quantiles = (torch.stack(each, -2) for each in zip(*series, strict=True))
    if lost := int((alive & ~(log_weights > -math.inf)).sum()):
        warn_caller(
            f"{lost:,} of {int(alive.sum()):,} particles overflowed and were left out of the "
            "forecast. Check the model's stability; a shorter dt may help"
        )
    kept = [torch.stack(each, axis) for each in zip(*history, strict=True)]
    return Forecast(
        steps=torch.tensor([leg.step for leg in legs], device="cpu"),
        mean=mean,
        variance=variance,
        levels=tuple(shares.tolist()),
        quantiles=quantiles,
        particles=weighted.particles,
        log_weights=weighted.log_weights,
        seed=seed,
        particle_history=kept[0] if kept else None,
        log_weight_history=kept[1] if kept else None,
        state_names=tuple(names_or_numbers(result.names, "y", mean.shape[-1]))
        if observe
        else model.names,
        grid=None if observe else model.grid,
        times=later_labels(result, legs),
        at=None
        if at is None
        else torch.tensor([x.time for x in legs], dtype=torch.float64, device="cpu"),
    )


def _observed(model: StateSpaceModel, state: Tensor, leg: Reading, stream: RandomStream) -> Tensor:
    """A draw `(*batch, M, k)` of the values that each particle would give."""
    if leg.inputs is not None and leg.inputs.shape[-3:-2] > (1,):  # an ensemble of inputs
        shares = state.shape[-2] // leg.inputs.shape[-3]
        leg = leg._replace(inputs=leg.inputs[..., -1:, :].repeat_interleave(shares, -3))
    values = model.observation.sample(state, moment_of(model.needs(), leg), stream, leg.number)
    if (values.isnan().all(-2) & state.isfinite().all(-1).any(-1, keepdim=True)).any():
        raise ValueError(
            f"observe=True needs every sensor, but some give no value at step {leg.step}, as "
            "sensors that move do where they have no position"
        )
    return values


def _legs(model: StateSpaceModel, result: Result, steps: Any, at: Any) -> list[Reading]:
    """A reading without values for each time to report."""
    if (steps is None) == (at is None):
        raise ValueError("give either steps or at")
    now, dt = int(result.steps[-1]), model.dynamics.dt
    nothing = torch.zeros(*result.failed.shape, 1, 0, device=model.device)
    if at is None:
        wanted = as_steps(steps).tolist()
        if result.at is not None:
            raise ValueError(
                "the result's times fit no grid of steps, so give at= as for its record"
            )
        if wanted[0] < now:
            raise ValueError(
                f"steps are counted from step 0, and the result ends at step {now}, but steps[0] "
                f"is {wanted[0]}. For the next ten steps pass range({now + 1}, {now + 11})"
            )
        pairs = enumerate(itertools.pairwise([now, *wanted]))
        return [Reading(nothing, start, stop, number) for number, (start, stop) in pairs]
    time, legs = now * dt if result.at is None else float(result.at[-1]), []
    for number, later in enumerate(as_model_times(at).tolist()):
        if later < time * (1 - 1e-12):
            raise ValueError(
                f"at counts from the prior, and the result ends at {time:g}, not {later:g}"
            )
        stop = now + steps_between(time, max(time, later), dt)
        legs.append(Reading(nothing, now, stop, number, None, None, time, later))
        now, time = stop, later
    return legs


def _table_of_inputs(inputs: Any, ahead: Any, result: Result, legs: list[Reading]) -> Tensor | None:
    """The rows from step 0, or with `at` one for each leg."""
    if inputs is not None and ahead is not None:
        raise ValueError("give either inputs or inputs_ahead, not both")
    if inputs is None and ahead is None:
        return None
    on_grid, first, last = legs[0].time is None, legs[0].start, legs[-1].step
    rows = result.steps.numpy() - 1 if on_grid and ahead is None else np.full(len(result.steps), -1)
    table = _like_the_record(inputs if ahead is None else ahead, rows, result)
    if not on_grid or table.ndim == 0:
        return table
    table = table[:, None] if table.ndim == 1 else table
    if ahead is not None:
        if table.shape[-2] < last - first:
            raise ValueError(f"inputs_ahead has {table.shape[-2]} rows for {last - first} steps")
        return torch.nn.functional.pad(table, (0, 0, first, 0))
    if table.shape[-2] < last:
        raise ValueError(
            f"inputs has {table.shape[-2]} rows, but {last} are needed, since they count from step "
            "0. If they start at the last observation, pass them as inputs_ahead="
        )
    return table


def _like_the_record(inputs: Any, rows: np.ndarray, result: Result) -> Tensor:
    """The numbers of the inputs, after checking their columns and dates against the result's."""
    numbers, _, names = aligned("inputs", inputs, rows, result.times)
    table, before = as_floats("inputs", numbers), result.input_names
    width = table.shape[-1] if table.ndim > 1 else 1
    if before is not None and width != len(before):
        raise ValueError(
            f"inputs has the shape {tuple(table.shape)}, but its last axis must hold the record's "
            f"{len(before)} columns"
        )
    if before is not None and names is not None and names != before and set(names) == set(before):
        raise ValueError(f"inputs must have its columns in the record's order, {before}")
    return table


def _with_inputs(legs: list[Reading], table: Tensor, state: Tensor) -> tuple[list[Reading], int]:
    """The legs with their rows of the inputs, and the size K of these if they are an ensemble."""
    batch = tuple(state.shape[:-2])
    groups = (*batch, table.shape[-3]) if table.ndim == len(batch) + 3 else batch
    on_grid = legs[0].time is None
    needed = range(legs[0].start, legs[-1].step) if on_grid else range(len(legs))
    table = as_inputs(table, groups, needed).to(state)
    if not on_grid and table.shape[-2] != len(legs):
        raise ValueError(f"with at, inputs must have {len(legs)} rows, one for each time")
    table = with_particle_axis(table) if groups == batch else table

    def rows(leg: Reading) -> Tensor:
        if on_grid:
            return table[..., leg.start : leg.step, :]
        return held_for(table.narrow(-2, leg.number, 1), leg.step - leg.start)

    return [leg._replace(inputs=rows(leg)) for leg in legs], 1 if groups == batch else groups[-1]


def _by_scenario(
    state: Tensor, log_weights: Tensor, count: int, stream: RandomStream
) -> tuple[Tensor, Tensor]:
    """The particles dealt out to `count` equal groups in turn, with as few copies as that takes."""
    if count == 1:
        return state, log_weights
    copies = count // math.gcd(count, state.shape[-2])
    remedy = "Give the ensemble of inputs a size that divides the number of particles."
    check_fits("this forecast", 4 * copies * state.numel(), state, remedy)
    size = copies * state.shape[-2]
    if (log_weights == log_weights[..., :1]).all():
        chosen = (torch.arange(size, device=state.device) // copies).expand(*state.shape[:-2], -1)
    else:  # or each series would inherit the weight of its own few particles
        chosen = draw_ancestors(log_weights, size, "systematic", partial(stream.uniform, 0))
    dealt = chosen.unflatten(-1, (-1, count)).mT.flatten(-2)
    failed = log_weights.isnan().any(-1, keepdim=True)
    equal = log_weights.new_full(dealt.shape, -math.log(size)).masked_fill(failed, math.nan)
    return take(state, dealt), equal


def _last_ensemble(result: Result, count: int, stream: RandomStream) -> tuple[Tensor, Tensor]:
    def held(tensor: Tensor) -> Tensor:
        return tensor.detach().to(stream.device, stream.dtype)

    if result.particles is not None and result.log_weights is not None:
        return held(result.particles), held(result.log_weights)
    mean = held(result.mean[..., -1:, :])
    check_fits("this forecast", 4 * count * mean.numel(), mean, "Lower particles.")
    state = mean.expand(*mean.shape[:-2], count, -1)
    if result.covariance_factor is not None:
        factor = held(result.covariance_factor)
        noise = stream.child("start").normal(0, (*state.shape[:-1], factor.shape[-1]))
        state = state + noise @ factor.mT
    return state, torch.full_like(state[..., 0], -math.log(count))
