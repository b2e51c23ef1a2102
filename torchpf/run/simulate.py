"""Twin experiments: a truth drawn from the model, and observations of it."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.compilation.policy import as_compiler
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.run.positivity import restore_positivity
from torchpf.run.preparation import as_keep
from torchpf.statespace.data.forcing import forcing_of, moment_of
from torchpf.statespace.data.readings import model_steps, readings_of
from torchpf.statespace.data.validation import as_model_times, as_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.propagation import Propagator
from torchpf.statespace.randomness import DrawWatch, warn_of_eager_step
from torchpf.statespace.step_noise import StepNoise
from torchpf.support.checks import check_integer, check_type
from torchpf.support.errors import AssimilationError
from torchpf.support.memory import check_fits
from torchpf.support.modules import common_format, evaluating


@dataclasses.dataclass(frozen=True, eq=False)
class Twin:
    """A simulated truth with its observations, as `simulate` returns it.

    Attributes:
        truth: `(*batch, T, d)`, the state at each observation.
        path: `(*batch, last step + 1, d)`, the state at every step, with `keep=("path",)`.
        observations: the record, for `assimilate`.
        seed: the seed that repeats the simulation.

    Example:
        >>> twin = pf.simulate(pf.problems.nile(), range(1, 11), batch=4, seed=0)
        >>> twin.truth.shape
        torch.Size([4, 10, 1])
    """

    observations: Observations
    truth: Tensor = dataclasses.field(repr=False)
    path: Tensor | None = dataclasses.field(repr=False)
    seed: int


@torch.no_grad()
def simulate(
    model: StateSpaceModel,
    steps: Iterable[int] | None = None,
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    keep: Collection[str] = (),
    *,
    compile: bool | str = "auto",
    inputs: Any = None,
    sd: Any = None,
    at: Any = None,
) -> Twin:
    """Draw a truth from a model, and observe it: a twin experiment.

    Args:
        model: a `StateSpaceModel`.
        steps: the increasing steps at which to observe.
        batch: the number of experiments, or their shape. By default there is one, without an axis.
        seed, compile: as for `assimilate`, which draws other numbers from the same seed.
        keep: "path" for the state at every step.
        inputs, sd, at: as for `Observations`, which the twin's record keeps.

    Returns:
        A `Twin`.

    Example:
        >>> model = pf.problems.nile()
        >>> twin = pf.simulate(model, range(1, 21), batch=100, seed=0)
        >>> result = pf.assimilate(model, twin.observations, pf.KalmanFilter(), truth=twin.truth)
        >>> result.error.shape
        torch.Size([100, 20])
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    batch = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    for size in batch:
        check_integer("batch", size)
    record, seed = _without_values(batch, steps, at, inputs), resolve_seed(seed)
    observed = model_steps(record, model.dynamics.dt)
    keep_path = "path" in as_keep(keep, ("path",))
    numbers = math.prod(batch) * model.dynamics.state_dim
    compiler = as_compiler(compile, model.device, numbers, observed[-1])
    stream = RandomStream(seed, *common_format(model), compiler).child("simulate")
    held = 2 * numbers * (len(observed) + keep_path * observed[-1])
    like = torch.zeros((), dtype=stream.dtype, device=stream.device)
    check_fits("this simulation", held, like, "Lower batch or the number of steps.")
    propagator = Propagator(model.dynamics, stream.child("dynamics"))
    warn_of_eager_step(model.dynamics, compile)
    restore_positivity(model)
    with evaluating(model), DrawWatch(model, stream.device):
        state = model.initial_states(stream.child("prior"), (*batch, 1))
        model.check_inputs(record.inputs)
        row = None if record.inputs is None else record.inputs.flatten(0, -2)[0].to(like)
        width = model.observed_width(state.flatten(0, -2)[0], observed[0], row)
        if sd is not None:
            record = record.replace(values=like.new_zeros(*batch, len(record), width), sd=sd)
        truth, values, path, needs = [], [], [state], model.needs()
        for reading in readings_of(record, like, model.dynamics.dt):
            model.check_record_kind(reading)
            leg = reading.start, reading.step, True, forcing_of(needs, [reading])
            if keep_path:
                stretch = propagator.path(state, *leg)[..., 0, :, :]
                path.append(stretch[..., 1:, :])
                state = stretch[..., -1:, :]
            else:
                state = propagator.advance(state, *leg)
            truth.append(state)
            try:
                now, errors = moment_of(needs, reading), stream.child("errors")
                values.append(model.observation.sample(state, now, errors, reading.number))
            except ValueError:  # a law's invalid parameter may come from a state that overflowed
                _check_finite(torch.cat(truth, -2), observed)
                raise
    states = torch.cat(truth, -2)
    _check_finite(states, observed)
    observations = record.replace(values=torch.cat(values, -2))
    return Twin(observations, states, torch.cat(path, -2) if keep_path else None, seed)


def simulated_noise(model: StateSpaceModel, twin: Twin) -> Tensor:
    """The standard normals `(*batch, steps, p)` that drove the truth of a twin of this model."""
    batch, width = twin.observations.batch, model.dynamics.noise_dim
    stream = RandomStream(twin.seed, *common_format(model)).child("simulate").child("dynamics")
    last = model_steps(twin.observations, model.dynamics.dt)[-1]
    noise = StepNoise(stream, range(math.prod(batch)), width, False, last).take(range(last))
    return noise.transpose(0, 1).reshape(*batch, last, width).to(stream.dtype)


def _without_values(batch: tuple[int, ...], steps: Any, at: Any, inputs: Any) -> Observations:
    if (steps is None) == (at is None):
        raise ValueError("give either steps or at")
    steps, at = (as_steps(steps), None) if at is None else (None, as_model_times(at))
    zeros = torch.zeros(*batch, len(steps if at is None else at), 1, device="cpu")
    return Observations(zeros, steps=steps, at=at, inputs=inputs)


def _check_finite(states: Tensor, steps: Sequence[int]) -> None:
    """`states` is `(*batch, T, d)`, at the first T of the steps."""
    if not (finite := states.isfinite().all(-1).reshape(-1, states.shape[-2]).all(0)).all():
        raise AssimilationError(
            f"the simulated state is not finite at step {steps[int((~finite).nonzero()[0])]}. "
            "Check the model's stability; a shorter dt may help"
        )
