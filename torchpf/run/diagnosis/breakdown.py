"""Why a run broke down, found afterwards by taking a few states through the failed window."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.methods.base import Method, State
from torchpf.methods.context import Context
from torchpf.numerics.autodiff import gradient
from torchpf.numerics.resampling import draw_ancestors, take
from torchpf.numerics.weights import normalize, overflowed
from torchpf.statespace.data.forcing import (
    Forcing,
    moment_for_problems,
    moment_of_step,
    moments_of,
    select_problems,
)
from torchpf.statespace.data.moments import When, at_row
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.propagation import Propagator
from torchpf.support.errors import AssimilationError

MOST_STATES, MOST_NUMBERS = 256, 2**22
MOST_EXTERNAL = 4  # states, each of which costs a run of the model


def breakdown_message(
    context: Context, method: Method, state: State, readings: Sequence[Reading], failed: Tensor
) -> str:
    """For the first of the `failed` experiments `(*batch)`, given the method's `state` before."""
    index = tuple(failed.nonzero()[0].tolist())
    name = f"experiment {index[0] if len(index) == 1 else index}" if index else "the run"
    with torch.no_grad():
        found = _first_fault(context, method, state, readings, index)
    reading, cause = found or (readings[-1], f"{_UNKNOWN}. Try {method.remedy('breakdown')}")
    place = f"at observation {reading.number} (step {reading.step})"
    if found is None and len(readings) > 1:
        place = f"in the window of observations {readings[0].number} to {reading.number}"
    others = '. With on_failure="mask" the other experiments go on' if index else ""
    return f"{name} broke down {place}: {cause}{others}"


_UNKNOWN = (
    "every weight vanished or the estimate is not finite, although some free runs of the model "
    "stay finite and can explain the values"
)
_OVERFLOW = (
    "the dynamics overflowed or returned NaN on the way there. Check the model's stability; a "
    "shorter dt may help"
)
_UNDEFINED = (
    "the observation model returned NaN for every state tried. Check that its function is defined "
    "wherever the state can go"
)
_IMPOSSIBLE = (
    "its values have zero likelihood in every state tried. Check them against the support of the "
    "observation model, and mark a missing value with NaN"
)
_DERIVATIVE = (
    "the derivative of the {} is NaN or infinite where its value is finite. A torch.where does not "
    "shield the gradient from its unused branch: clamp the argument of sqrt, log or a division "
    "too. Or use SIR or EnKF, which need no derivatives"
)


def _first_fault(
    context: Context,
    method: Method,
    state: State,
    readings: Sequence[Reading],
    index: tuple[int, ...],
) -> tuple[Reading, str] | None:
    """Run a small bootstrap filter, up to the first reading that it cannot pass."""
    model, stream = context.model, context.stream.at("breakdown")
    states = _trial_states(context, state)[index]
    propagator, experiment = Propagator(model.dynamics, stream), _flat_index(index, context.batch)
    needs_derivatives = method.capabilities().needs_derivatives
    for reading in readings if states.shape[-1] == model.dynamics.state_dim else ():
        values = reading.values[index]
        now, forcing = _of_one_experiment(context, reading, experiment)
        if needs_derivatives and _steps_lack_derivatives(propagator, states, reading, forcing):
            return reading, _DERIVATIVE.format("dynamics")
        try:
            states = propagator.advance(states, reading.start, reading.step, forcing=forcing)
        except AssimilationError as error:  # an External model's own message
            return reading, str(error)
        if len(states := states[~overflowed(states)]) == 0:
            return reading, _OVERFLOW
        misfit = model.observation.misfit(states, values, now)
        if not (misfit < math.inf).any():
            return reading, _UNDEFINED if misfit.isnan().all() else _IMPOSSIBLE
        if needs_derivatives and _lacks_derivative(model.observation.misfit, states, values, now):
            return reading, _DERIVATIVE.format("observation model")
        uniform = stream.at(reading.number).uniform
        log_weights = normalize(-misfit)[0]
        chosen = draw_ancestors(log_weights, len(states), "systematic", partial(uniform, 0))
        states = take(states, chosen)
    return None


def _flat_index(index: tuple[int, ...], batch: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(index, batch)) if batch else 0


def _of_one_experiment(
    context: Context, reading: Reading, experiment: int
) -> tuple[When, Forcing | None]:
    """The reading's moment and forcing, for states `(S, d)`."""
    count, moments = math.prod(context.batch), moments_of(context.needs, [reading])
    now = at_row(select_problems(moment_for_problems(moments, count), experiment), 0)
    forcing = context.forcing(reading)
    return now, None if forcing is None else forcing.repeated(count).select(experiment)


def _trial_states(context: Context, state: State) -> Tensor:
    """`(*batch, S, d)`, from the method's state, or else from the prior."""
    numbers = math.prod(context.batch) * context.model.dynamics.state_dim
    most = MOST_EXTERNAL if is_external(context.model) else MOST_STATES
    count = max(2, min(most, MOST_NUMBERS // numbers))
    stream = context.stream.at("trial states")
    states = state.typical_states(count, stream)
    if states is None:
        return context.model.initial_states(stream, (*context.batch, count))
    whole = states.shape[-1] == context.model.dynamics.state_dim
    return context.model.dynamics.put_within_bounds(states) if whole else states


def _steps_lack_derivatives(
    propagator: Propagator, states: Tensor, reading: Reading, forcing: Forcing | None
) -> bool:
    dynamics = propagator.dynamics
    no_noise = states.new_zeros(len(states), dynamics.noise_dim)
    for step in range(reading.start, reading.step):
        if _lacks_derivative(
            dynamics.advance, states, no_noise, moment_of_step(forcing, step, states.device)
        ):
            return True
        states = propagator.advance(states, step, step + 1, forcing=forcing)
    return False


def _lacks_derivative(function: Callable[..., Tensor], states: Tensor, *others: Any) -> bool:
    """Whether, for some of the states `(S, d)`, the value is finite and the gradient is not."""
    with torch.enable_grad():
        states = states.detach().requires_grad_()
        output = function(states, *others).reshape(len(states), -1)
        slope = gradient(output, states)
    return bool((~overflowed(output) & ~slope.isfinite().all(-1)).any())
