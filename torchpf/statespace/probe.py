"""Trial calls that detect whether a user's function draws random numbers or mixes particles.

Code written for a single state, such as `x[0]` or `roll(x, 1)`, often runs on an ensemble too and
returns the right shape, while it reads the other particles in the place of other components.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpf.numerics.generators import (
    drawn_by_other_threads,
    global_states,
    held_generators,
    states_of,
)
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import Moment, When
from torchpf.statespace.dynamics import Dynamics, unbounded
from torchpf.statespace.external.external_dynamics import External
from torchpf.statespace.external.trial_runs import draws_of, is_external
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.operators import FunctionOperator
from torchpf.statespace.priors import Prior, batch_of
from torchpf.statespace.steppers import SDE, Stepper
from torchpf.support.errors import AssimilationWarning
from torchpf.support.modules import evaluating

INDEXED = 64  # a state up to this size gets more rows than components, so that `x[i]` runs
SLACK = 1e-2  # an adaptive solver chooses its steps by all the rows, which moves each a little
SOLVER_TOLERANCE = 1e-4  # a warm-started solver repeats its answer only to about this share

SEEDS = 3  # calls in the F test for a draw that all particles share
CRITICAL_F = 40.0  # independent draws exceed this ratio of variances once in 10^10

Function = Callable[[Tensor, When], Tensor]  # from states `(N, d)` and a step to `(N, k)`

MIXES = (
    "the {name} mixes particles: its answer for one state changes with the other states in the "
    "call. Work on the last axis alone, as in x[..., 0], x.roll(1, -1) and x.sum(-1, keepdim=True)"
)
SHARES = (
    "the step adds one random draw to all particles, so the ensemble's spread will be too small. "
    "Draw for each state, as in torch.randn_like(x) or np.random.normal(size=x.shape)"
)
UNREPEATABLE = (
    "the step does not repeat its answers: it has a random generator of its own, such as "
    "np.random.default_rng() or a torch.Generator, or it keeps a state between calls. SIR and the "
    "ensemble Kalman filters stay valid with such a generator, but a seed will not repeat and "
    "paths cannot be replayed. Draw with torch.randn_like or np.random.normal, which torchpf "
    "seeds. A recurrent network must keep its hidden state in components of the model's state"
)


class Findings(NamedTuple):
    draws: bool = False  # from a global generator, or from a private one that could be found
    repeatable: bool = True  # whether seeding the global generators fixes the answer
    mixes: bool = False  # whether one row's answer depends on the other rows
    shares: bool = False  # whether all rows get the same draw


class Trial(NamedTuple):
    """What the calls are made from."""

    prior: Prior
    within_bounds: Callable[[Tensor], Tensor]
    inputs: Tensor | None  # (u,)
    stream: RandomStream
    failures: list[Callable[[], Any]]  # gets the calls that raise

    def moment(self, states: Tensor) -> When:
        """Inputs that differ with the states, so that reading another row's shows as mixing."""
        step = torch.ones((), dtype=torch.long, device=states.device)
        if self.inputs is None:
            return step
        return Moment(step, self.inputs * (1 + (7 * states.sum(-1, keepdim=True)).sin() / 4))


def probe_dynamics(dynamics: Dynamics, trial: Trial) -> list[str]:
    """Set `dynamics.random` if the step draws, and return what the user should be warned of."""
    inner = [each for each in dynamics.modules() if isinstance(each, Dynamics)]
    wraps_function = isinstance(dynamics, Stepper | SDE)
    found = Findings()
    if is_external(dynamics):
        found = _examine_external(dynamics, trial) if isinstance(dynamics, External) else found
    # The package's other classes are fixed physics, or wrap a dynamics that was probed before.
    elif wraps_function or not type(dynamics).__module__.startswith("torchpf."):

        def move(states: Tensor, step: When) -> Tensor:
            noise = trial.stream.child("noise").normal(0, (1, dynamics.noise_dim))
            return unbounded(dynamics).advance(states, noise.repeat(len(states), 1), step) - states

        found = _examine(move, dynamics, trial)
    messages = [MIXES.format(name="dynamics")] if found.mixes and wraps_function else []
    messages += [SHARES] if found.shares else []
    repeatable = found.repeatable and all(each.repeatable for each in inner)
    if found.draws or not repeatable or any(each.random for each in inner):
        if dynamics.random is False:
            return [
                *messages,
                "the dynamics has random=False, but its step draws random numbers or does not "
                "repeat its answers. A seed will not repeat, and replayed paths and the results of "
                "methods that need derivatives will be wrong. Pass random=True",
            ]
        dynamics.random, dynamics.repeatable = dynamics.random or True, repeatable
    return messages if repeatable else [*messages, UNREPEATABLE]


def probe_observation(observation: ObservationModel, trial: Trial) -> list[str]:
    """Refuse a function that draws, and return what the user should be warned of."""
    operator = observation.operator if isinstance(observation, AdditiveObservation) else None
    if isinstance(operator, FunctionOperator):
        found = _examine(operator, observation, trial)
    elif isinstance(observation, DistributionObservation):
        found = _examine(lambda x, n: 0 * x + observation.width(x, n), observation, trial)
    else:
        return []
    advice = (
        "It must be a fixed function of the state: put the randomness into the law of the errors, "
        "or into the step as a further component of the state"
    )
    if found.draws:
        raise ValueError(f"the function of observation draws random numbers. {advice}")
    if not found.repeatable:
        return [f"the observation operator does not repeat its answers. {advice}"]
    return [MIXES.format(name="observation operator")] if found.mixes else []


def warn_of(messages: list[str]) -> None:
    """Warn at the line that builds the model or replaces a part of it."""
    for message in messages:
        warnings.warn(message, AssimilationWarning, stacklevel=3)


class _Call(NamedTuple):
    answer: Tensor
    drew: bool
    ending: list[Any]  # the states in which it left the global generators


def _examine(function: Function, owner: nn.Module, trial: Trial) -> Findings:
    """Try `function`, which belongs to `owner`, on draws from the prior."""
    prior, stream = trial.prior, trial.stream

    def call(states: Tensor, seed: int = 0) -> _Call:
        with stream.as_global_generator(seed):
            start = global_states(stream.device)
            answer = function(trial.within_bounds(states), trial.moment(states))
            ending = global_states(stream.device)
        return _Call(answer, ending != start, ending)

    private = held_generators(owner)
    before, found = states_of(private), Findings()
    # The run reports a function that fails, with its own shapes.
    with contextlib.suppress(Exception), torch.no_grad(), evaluating(owner):
        count = prior.dim + 1 if prior.dim <= INDEXED else 2
        states = prior.sample(stream.child("prior"), (*batch_of(prior), count)).flatten(0, -2)
        trial.failures.append(lambda: call(states[:count]))
        found = _compare_calls(call, states[:count], stream)
        trial.failures.pop()
        if found.draws and drawn_by_other_threads(lambda: global_states(stream.device)):
            # The states of the generators prove nothing then, so two seeds must differ in effect.
            found = found._replace(draws=not _same(call(states[:count]), call(states[:count], 1)))
        if found.draws or not found.repeatable or states_of(private) != before:
            found = found._replace(shares=_shares_draws(call, states[0]))
    if states_of(private) == before:
        return found
    return Findings(draws=True, repeatable=False, shares=found.shares)


def _examine_external(dynamics: External, trial: Trial) -> Findings:
    """Two runs of one state. Each member runs alone and has its own seed, so none can mix."""
    if dynamics.random is not None:
        return Findings()
    if dynamics.with_inputs is True:  # made-up inputs may be too few, so assume the worse case
        return Findings(draws=True)
    with contextlib.suppress(Exception), torch.no_grad(), trial.stream.as_global_generator(0):
        draws = trial.prior.sample(trial.stream.child("prior"), (*batch_of(trial.prior), 1))
        state = trial.within_bounds(draws.flatten(0, -2)[0])
        step = state.new_zeros((), dtype=torch.long)
        return Findings(*draws_of(dynamics, state, Moment(step, trial.inputs)))
    return Findings()


def _shares_draws(call: Callable[..., _Call], state: Tensor) -> bool:
    """Whether copies of one state differ far more between calls than within one, by an F test."""
    copies = state.repeat(64 if len(state) <= INDEXED else 16, 1)
    answers = torch.stack([call(copies, seed).answer for seed in range(SEEDS)]).double()
    between, within = answers.mean(1).var(0), answers.var(1).mean(0)
    rounding = SOLVER_TOLERANCE * (answers.abs().amax((0, 1)) + state.abs())
    return bool(((len(copies) * between > CRITICAL_F * within) & (between.sqrt() > rounding)).any())


def _same(one: _Call, other: _Call) -> bool:
    return one.answer.nan_to_num().equal(other.answer.nan_to_num())


def _compare_calls(call: Callable[..., _Call], states: Tensor, stream: RandomStream) -> Findings:
    """Change every row but the first, under one seed. If that row's answer moves, ask again."""
    first, eps = call(states), torch.finfo(states.dtype).eps
    shifts = (1 + states.abs()) * stream.normal(0, states.shape)
    # How many numbers a sampler such as binomial takes depends on its parameters. After a small
    # change it takes the same ones, and after one upwards the counts still round down alike.
    others = states + (eps ** (1 / 3) * shifts.abs() if first.drew else 0.1 * shifts)
    others[0] = states[0]
    size = (first.answer[0].abs().max() + states.abs().max()).nan_to_num(0, 0, 0)
    mixes = False
    with contextlib.suppress(Exception):  # the changed states may be impossible ones
        second = call(others)
        if second.ending == first.ending or not first.drew:
            change = (second.answer - first.answer).abs().amax(-1)
            if not change[0] > 64 * eps * size:
                return Findings(draws=first.drew)
            # How far the other rows' answers moved is the scale for the first one's change.
            mixes = bool(change[0] > SLACK * change.max() + 64 * eps * size)
    again = call(states)
    difference = (again.answer - first.answer).abs().nan_to_num(0, 0, 0).max()
    scale = first.answer.abs().nan_to_num(0, 0, 0).max()
    repeatable = bool(difference <= SOLVER_TOLERANCE * scale + 64 * eps * size)
    # If the generators end in other states each time but the answer stays, another thread drew.
    draws = first.drew and (
        again.ending == first.ending or not repeatable or not _same(call(states, 1), first)
    )
    return Findings(draws, repeatable, mixes and again.answer[0].equal(first.answer[0]))
