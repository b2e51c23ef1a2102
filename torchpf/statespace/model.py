"""A state-space model: where the state starts, how it moves, and how it is observed."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.generators import preserving_global_generators
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.forcing import NO_INPUTS, Needs
from torchpf.statespace.data.moments import When, with_data
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.data.trial_inputs import declared_width, trial_inputs
from torchpf.statespace.data.validation import as_names
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.external.trial_runs import standing_in
from torchpf.statespace.functions import formats_in_failure
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.parameters.extended import DynamicsWithParameters
from torchpf.statespace.parameters.table import ParameterTable
from torchpf.statespace.priors import Prior, as_prior, batch_of
from torchpf.statespace.probe import Trial, probe_dynamics, probe_observation, warn_of
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.labelled import is_xarray
from torchpf.statespace.space.sensors import SensorTables
from torchpf.support.checks import check_type
from torchpf.support.modules import Part, common_format, evaluating, shallow_copy, with_children

PARTS = ("prior", "dynamics", "observation")


class StateSpaceModel(Part):
    """The one description of a problem that every method runs on.

    Each of the three parts is an attribute, and may be replaced between runs.

    Args:
        prior: the law of x_0: a `Gaussian`, a `torch.distributions` object or samples `(N, d)`. If
            it depends on parameters, give a function that returns such an object or one state. With
            a `grid`, the samples may be an xarray ensemble.
        dynamics: a `Stepper`, an `SDE` or a subclass of `Dynamics`.
        observation: an observation model, such as `GaussianObservation`.
        names: of the d components of the state, for results, tables and plots.
        grid: how the components are laid out as fields. It gives the dynamics its `locations`,
            unless that has some, and the results their axes and maps.

    Example:
        >>> model = pf.StateSpaceModel(
        ...     prior=pf.Gaussian(mean=0.0, cov=1.0),
        ...     dynamics=pf.Stepper(lambda level: 0.9 * level, dim=1, noise_cov=0.1),
        ...     observation=pf.GaussianObservation(cov=0.04),
        ...     names=["level"],
        ... )
    """

    prior: Prior
    dynamics: Dynamics
    observation: ObservationModel
    names: tuple[str, ...] | None = None
    grid: Grid | None = None  # of the leading components, if parameters have been appended
    experiment_parameters: ParameterTable | None  # see `by_experiment`

    def __init__(
        self,
        prior: Any,
        dynamics: Dynamics,
        observation: ObservationModel,
        *,
        names: Sequence[str] | None = None,
        grid: Grid | None = None,
    ) -> None:
        super().__init__()
        self.experiment_parameters = None
        if grid is not None:
            check_type("grid", grid, Grid, "a Grid")
            self.grid = grid
        for name, part in _checked_parts(prior, dynamics, observation, grid=grid).items():
            self.add_module(name, part)
        if names is not None:
            self.names = as_names("names", names, dynamics.state_dim)
        self.unify_dtype_and_device()
        warn_of(_probe(self, "dynamics") + _probe(self, "observation"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in PARTS:
            super().__setattr__(name, value)
            return
        # The new part is tried on a copy, so that the model stays as it was if the part is refused.
        parts = (value if part == name else getattr(self, part) for part in PARTS)
        twin = with_children(self, _checked_parts(*parts, grid=self.grid))
        twin.unify_dtype_and_device()
        warn_of(_probe(twin, name))
        self._modules = self._modules | dict(twin.named_children())

    @property
    def dtype(self) -> torch.dtype:
        return common_format(self)[0]

    @property
    def device(self) -> torch.device:
        return common_format(self)[1]

    def __repr__(self) -> str:
        dynamics, names = self.dynamics, self.names
        sizes = [f"state_dim={dynamics.state_dim}", f"noise_dim={dynamics.noise_dim}"]
        with contextlib.suppress(Exception), self._trying():  # a broken model has a repr too
            sizes.append(f"observed_dim={self.observed_width(self._trial_states()[0], 1)}")
        sizes += [f"dt={dynamics.dt:g}", str(self.dtype), str(self.device)]
        if self.with_inputs:
            sizes.append(f"with_inputs={self.with_inputs}")
        if names is not None:
            shown = names if len(names) <= 12 else (*names[:6], "...", *names[-5:])
            sizes.append(f"names=[{', '.join(shown)}]")
        lines = [", ".join(sizes), *(f"{x}: {type(getattr(self, x)).__name__}" for x in PARTS)]
        return "StateSpaceModel(\n" + "".join(f"  {line}\n" for line in lines) + ")"

    @property
    def with_inputs(self) -> bool | int:
        """Whether a part takes inputs; or their number, if it has declared one."""
        flags = self.dynamics.with_inputs, self.observation.with_inputs
        return next(filter(None, map(declared_width, flags)), any(flags))

    def needs(self) -> Needs:
        dynamics, table = self.dynamics, self.experiment_parameters
        takes_inputs = bool(dynamics.with_inputs), bool(self.observation.with_inputs)
        return Needs(*takes_inputs, dynamics.counter_mask is not None, table)

    def initial_states(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        """Draws `(*shape, d)` from the prior, within the bounds."""
        return self.dynamics.put_within_bounds(self.prior.sample(stream, shape))

    def check_reading(self, reading: Reading) -> None:
        self.check_record_kind(reading)
        self.observation.check_values(reading.values, reading.step)

    def check_record_kind(self, reading: Reading) -> None:
        """Raise if the model cannot make use of the reading's own errors or its time."""
        dynamics, observation = self.dynamics, self.observation
        if reading.sd is not None and not observation.takes_sd:
            raise ValueError(
                "the observations have an sd, which only additive errors can take, such as those "
                "of GaussianObservation. Give it to a likelihood of your own among the inputs"
            )
        if reading.time is not None:
            if not dynamics.takes_any_step_length:
                raise ValueError(
                    f"at= needs an SDE, which can take steps of any length, but the model has a "
                    f"{type(dynamics).__name__} with its own step. Put the observations on steps"
                )
            if any(isinstance(each, SensorTables) for each in observation.modules()):
                raise ValueError("MovingSensors lists its positions by step, so it cannot take at=")

    def check_inputs(self, inputs: Tensor | None) -> None:
        """Raise unless the model can run on inputs `(..., u)`. It may leave them unused."""
        if self.with_inputs and inputs is None:
            raise ValueError(NO_INPUTS)
        for part in self.dynamics, self.observation:
            width = declared_width(part.with_inputs)
            if inputs is not None and width not in (None, inputs.shape[-1]):
                raise ValueError(
                    f"the model takes {width} inputs, but inputs has {inputs.shape[-1]} columns"
                )

    def trial_moment(self, step: Tensor, inputs: Tensor | None) -> When:
        """For calls outside a run: with one row `(u,)` of inputs, as in the first experiment."""
        table = self.experiment_parameters
        parameters = None if table is None else table.columns(table.batch).flatten(0, -2)[0]
        return with_data(step, inputs=inputs if self.with_inputs else None, parameters=parameters)

    def made_up_inputs(self) -> Tensor | None:
        """A row `(u,)` with which the model can be tried before there is a record."""
        if not self.with_inputs:
            return None

        def call(inputs: Tensor) -> None:
            when = self.trial_moment(states.new_ones((), dtype=torch.long), inputs)
            noise = states.new_zeros(len(states), self.dynamics.noise_dim)
            self.dynamics.advance(states, noise, when)
            self.observation.width(states, when)

        with self._trying(), standing_in(self):
            states = self._trial_states()
            return trial_inputs(self.with_inputs, call, states)

    def _trial_states(self) -> Tensor:
        stream = RandomStream("trial", *common_format(self))
        return self.initial_states(stream, (*batch_of(self.prior), 2)).flatten(0, -2)[:2]

    @contextlib.contextmanager
    def _trying(self) -> Iterator[None]:
        with torch.no_grad(), evaluating(self), preserving_global_generators(self.device):
            yield

    def observed_width(self, state: Tensor, step: int, inputs: Tensor | None = None) -> int:
        """The number k of observed components, found by observing one state `(d,)`."""
        assumed = self.observation.assumed_dt()
        if assumed is not None and assumed != self.dynamics.dt:
            raise ValueError(
                f"the observation counts time in steps of {assumed:g}, but dt has been changed to "
                f"{self.dynamics.dt:g}. Build the StateSpaceModel again"
            )
        rows = state.detach().expand(2 if len(state) != 2 else 3, -1)
        if inputs is None and self.observation.with_inputs:
            inputs = self.made_up_inputs()
        when = self.trial_moment(torch.full((), step, device=state.device), inputs)
        return self.observation.width(rows, when)


def _checked_parts(
    prior: Any, dynamics: Dynamics, observation: ObservationModel, *, grid: Grid | None
) -> dict[str, nn.Module]:
    """The three parts by name, as the model holds them. Raises if they do not fit together."""
    check_type("dynamics", dynamics, Dynamics, "a Stepper, an SDE or another Dynamics")
    check_type("observation", observation, ObservationModel, "an observation model")
    if grid is not None:
        prior, dynamics = grid.pack(prior) if is_xarray(prior) else prior, _on(grid, dynamics)
    elif is_xarray(prior):
        raise TypeError("an xarray prior needs grid=, such as pf.Grid.from_xarray(prior)")
    parts = as_prior(prior, dynamics.state_dim), dynamics, _with_dt(observation, dynamics.dt)
    if isinstance(observation, AdditiveObservation):
        observation.operator.check(dynamics.state_dim)
    return dict(zip(PARTS, parts, strict=True))


def _on(grid: Grid, dynamics: Dynamics) -> Dynamics:
    """The dynamics, or a copy with the grid's locations if it has none."""
    # One with parameters at its end has the grid's locations already, and perhaps some for those.
    extended = dynamics.locations is not None and isinstance(dynamics, DynamicsWithParameters)
    if dynamics.state_dim != grid.size and not extended:
        raise ValueError(
            f"grid has {grid.size} components, but the dynamics has {dynamics.state_dim}"
        )
    if dynamics.locations is None:
        dynamics = shallow_copy(dynamics)
        dynamics.locations = grid.locations
    return dynamics


def _probe(model: StateSpaceModel, part: str, may_convert: bool = True) -> list[str]:
    """Try the user's functions in one part, and return what the user should be warned of."""
    if part == "prior":
        return []
    stream, bounds = RandomStream("mixing", *common_format(model)), model.dynamics.put_within_bounds
    trial = Trial(model.prior, bounds, model.made_up_inputs(), stream, failures=[])
    if part == "observation":
        messages = probe_observation(model.observation, trial)
    else:
        messages = probe_dynamics(model.dynamics, trial)
    if trial.failures and may_convert and (twin := _converted(model, trial.failures[0])):
        messages, dynamics = _probe(twin, part, may_convert=False), twin.dynamics
        if dynamics.random:
            model.dynamics.random, model.dynamics.repeatable = True, dynamics.repeatable
    return messages


def _converted(model: StateSpaceModel, failure: Callable[[], Any]) -> StateSpaceModel | None:
    """A copy for a function that closes over other tensors, and awaits the user's `.to(...)`."""
    with contextlib.suppress(Exception), torch.no_grad(), evaluating(model):
        dtype, device = next(x for x in formats_in_failure(failure) if x != common_format(model))
        return copy.deepcopy(model).to(device, dtype)
    return None


def _with_dt(observation: ObservationModel, dt: float) -> ObservationModel:
    """A copy that knows the length `dt` of a step, if the observation model depends on time."""
    if isinstance(observation, DistributionObservation) and observation.with_time:
        observation = shallow_copy(observation)
        observation.dt = dt
    elif isinstance(observation, AdditiveObservation) and observation.operator.with_time:
        observation = shallow_copy(observation)
        observation.operator = shallow_copy(observation.operator)
        observation.operator.dt = dt
    return observation
