"""From readings to the moments at which a model's parts are called."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.statespace.data.moments import Moment, When, step_of
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.parameters.table import ParameterTable

NO_INPUTS = (
    "the model has with_inputs=True, but there are no inputs: pass inputs= along with the "
    "observations, or with the steps to simulate. A forecast needs its own, as inputs_ahead="
)


class Forcing(NamedTuple):
    """What the dynamics needs of a record over n steps.

    The leading axes of `inputs` and `parameters` stand for equal groups of consecutive states,
    such as `(*batch, 1)` for experiments. Without any, all states share them.
    """

    first: int  # the step of row 0
    inputs: Tensor | None = None  # (*groups, n, u)
    parameters: Tensor | None = None  # (*groups, q)
    times: Tensor | None = None  # (n + 1,), in float64
    restarts: Tensor | None = None  # (n,)

    def at(self, step: Tensor, rows: int | slice) -> Moment:
        """For states `(..., d)` at the step of one row, or `(..., r, d)` at those of a slice."""
        parameters, times = self.parameters, self.times
        if parameters is not None and isinstance(rows, slice):
            parameters = parameters[..., None, :]
        return Moment(
            step,
            inputs=None if self.inputs is None else self.inputs[..., rows, :],
            parameters=parameters,
            time=None if times is None else times[:-1][rows],
            dt=None if times is None else times[1:][rows] - times[:-1][rows],
            restarts=None if self.restarts is None else self.restarts[rows],
        )

    def for_rows(self, rows: range, total: int) -> tuple["Forcing", int]:
        """With one axis of the groups that hold these of `total` states, and a group's size.

        That size is 0 if all states share the forcing.
        """
        inputs, parameters = self.inputs, self.parameters
        grouped = inputs is not None and inputs.ndim > 2
        if inputs is not None and grouped:
            parameters = None if parameters is None else parameters.expand(*inputs.shape[:-2], -1)
            count = len(inputs := inputs.flatten(0, -3))
        if parameters is not None:
            count = len(parameters := parameters.flatten(0, -2))
        elif not grouped:
            return self, 0
        flat, size = (
            Forcing(self.first, inputs, parameters, self.times, self.restarts),
            total // count,
        )
        if len(rows) == total:
            return flat, size
        return flat.select(slice(rows.start // size, (rows.stop - 1) // size + 1)), size

    def repeated(self, count: int) -> "Forcing":
        """With the groups `(count, 1)`, in which each experiment has equally many."""
        inputs, parameters = repeated(self.inputs, count, 2), repeated(self.parameters, count, 1)
        return self._replace(inputs=inputs, parameters=parameters)

    def select(self, groups: Tensor | slice | int) -> "Forcing":
        inputs, parameters = selected(self.inputs, groups, 2), selected(self.parameters, groups, 1)
        return self._replace(inputs=inputs, parameters=parameters)


def repeated(table: Tensor | None, count: int, own_axes: int) -> Tensor | None:
    """A table `(*batch, 1, ...)` as `(count, 1, ...)`. One without groups stays as it is."""
    if table is None or table.ndim == own_axes:
        return table
    rows = table.flatten(0, -own_axes - 1)[:, None]
    return rows.repeat_interleave(count // len(rows), 0)


def selected(table: Tensor | None, groups: Tensor | slice | int, own_axes: int) -> Tensor | None:
    return table if table is None or table.ndim == own_axes else table[groups]


def moment_of_step(forcing: Forcing | None, step: int, device: torch.device) -> When:
    """For the model's step from `step` to the next."""
    number = torch.full((), step, device=device)
    return number if forcing is None else forcing.at(number, step - forcing.first)


class Needs(NamedTuple):
    """What a model takes from a record, beyond the values."""

    dynamics_inputs: bool
    observation_inputs: bool
    restarts: bool
    parameters: ParameterTable | None


def forcing_of(needs: Needs, readings: Sequence[Reading]) -> Forcing | None:
    """Over the steps that lead to consecutive readings; None if the steps alone will do."""
    head = readings[0]
    plain = not (needs.dynamics_inputs or needs.restarts) and needs.parameters is None
    if plain and head.time is None:
        return None
    # A reading at step 0 has a row of inputs, but no step.
    moving = readings[1:] if head.step == head.start and len(readings) > 1 else readings
    inputs = times = restarts = None
    if needs.dynamics_inputs:
        inputs = _inputs(head) if len(readings) == 1 else _joined([_inputs(x) for x in moving])
    if head.time is not None:
        first, *later = map(_step_times, moving)
        times = torch.cat([first, *(each[1:] for each in later)])
    if needs.restarts:
        device = head.values.device
        restarts = torch.cat([torch.arange(x.step - x.start, device=device) == 0 for x in moving])
    return Forcing(head.start, inputs, _parameters(needs, head), times, restarts)


def moment_of(needs: Needs, reading: Reading) -> When:
    """For the observation model, with states `(*batch, M, d)`."""
    device, time = reading.values.device, reading.time
    step = torch.full((), reading.step, device=device)
    plain = not needs.observation_inputs and needs.parameters is None
    if plain and reading.sd is None and time is None:
        return step
    return Moment(
        step,
        inputs=_last_row(_inputs(reading)) if needs.observation_inputs else None,
        parameters=_parameters(needs, reading),
        sd=reading.sd,
        time=None if time is None else torch.full((), time, dtype=torch.float64, device=device),
    )


def moments_of(needs: Needs, readings: Sequence[Reading]) -> When:
    """The same for T readings together, with states `(*batch, M, T, d)`."""
    each = [moment_of(needs, reading) for reading in readings]
    steps = torch.stack([step_of(moment) for moment in each])
    if not (moments := [moment for moment in each if isinstance(moment, Moment)]):
        return steps
    head, sd = moments[0], None
    if any(reading.sd is not None for reading in readings):
        unset = torch.full_like(readings[0].values, torch.nan)
        sd = torch.stack([unset if x.sd is None else x.sd for x in readings], -2)
    inputs = [x.inputs[..., None, :] for x in moments if x.inputs is not None]
    times = [x.time for x in moments if x.time is not None]
    return Moment(
        steps,
        inputs=_joined(inputs) if inputs else None,
        parameters=None if head.parameters is None else head.parameters[..., None, :],
        sd=sd,
        time=torch.stack(times) if times else None,
    )


def moment_for_problems(when: When, count: int) -> When:
    """`moments_of` for states `(count, S, T, d)`, of which each experiment has equally many."""
    return _with_tables(when, lambda table: repeated(table, count, 2))


def select_problems(when: When, problems: Tensor | slice | int) -> When:
    return _with_tables(when, lambda table: selected(table, problems, 2))


def _with_tables(when: When, change: Callable[[Tensor | None], Tensor | None]) -> When:
    if not isinstance(when, Moment):
        return when
    inputs, parameters, sd = map(change, (when.inputs, when.parameters, when.sd))
    return when._replace(inputs=inputs, parameters=parameters, sd=sd)


def _inputs(reading: Reading) -> Tensor:
    if reading.inputs is None:
        raise ValueError(NO_INPUTS)
    return reading.inputs


def _last_row(inputs: Tensor) -> Tensor:
    row = inputs[..., -1, :]
    # Kernels are specialised on strides, which here would follow the record's length.
    return row if row.ndim == 1 else row.clone(memory_format=torch.contiguous_format)


def _parameters(needs: Needs, reading: Reading) -> Tensor | None:
    if reading.parameters is not None:
        return reading.parameters
    table = needs.parameters
    return None if table is None else table.columns(tuple(reading.values.shape[:-2]))


def _joined(tables: list[Tensor]) -> Tensor:
    """Along the steps. Online, some may be shared by the experiments and others not."""
    if len(tables) == 1:
        return tables[0]
    groups = max((table.shape[:-2] for table in tables), key=len)
    return torch.cat([table.expand(*groups, -1, -1) for table in tables], -2)


def _step_times(reading: Reading) -> Tensor:
    assert reading.start_time is not None and reading.time is not None
    count, device = reading.step - reading.start + 1, reading.values.device
    return torch.linspace(
        reading.start_time, reading.time, count, dtype=torch.float64, device=device
    )
