"""What a result takes over from its record and its model: labels, observed and predicted values."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.angles import short_way
from torchpf.results.labels import names_or_numbers
from torchpf.results.result import Result
from torchpf.run.preparation import PreparedRun
from torchpf.statespace.data.moments import When, at_row, with_data
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.operators import Selection
from torchpf.statespace.observations import Observations
from torchpf.statespace.parameters.extended import OperatorWithParameters
from torchpf.support.modules import evaluating

AT_ONCE = 2**22  # numbers in the states that are observed in one call


class Seen(NamedTuple):
    """A record as the observation model meets it, with a row for each of T observations."""

    values: Tensor  # (*batch, T, k)
    inputs: Tensor | None = None  # (*batch, T, u), or (T, u)
    sd: Tensor | None = None  # (*batch, T, k)
    at: Tensor | None = None  # (T,)

    @staticmethod
    def in_record(observations: Observations, like: Tensor) -> "Seen":
        inputs, sd = observations.inputs, observations.sd
        if inputs is not None:
            inputs = inputs[..., (observations.steps - 1).clamp_min(0), :].detach().to(like)
        values = observations.values.detach().to(like, copy=True)
        return Seen(values, inputs, None if sd is None else sd.detach().to(like), observations.at)

    @staticmethod
    def in_reading(reading: Reading) -> "Seen":
        values, inputs, time = reading.values.detach(), reading.inputs, reading.time
        if inputs is not None:
            inputs = inputs.detach()[..., -1, :].expand(*values.shape[:-1], -1).clone()
        at = None if time is None else torch.tensor([time], dtype=torch.float64, device="cpu")
        return Seen(values, inputs, None if reading.sd is None else reading.sd.detach(), at)

    @staticmethod
    def joined(parts: Sequence["Seen"]) -> "Seen":
        """Of consecutive stretches. Only some may have an `sd`."""
        inputs = [each.inputs for each in parts if each.inputs is not None]
        times, sd = [each.at for each in parts if each.at is not None], None
        if any(each.sd is not None for each in parts):
            sd = torch.cat([x.values * math.nan if x.sd is None else x.sd for x in parts], -2)
        return Seen(
            torch.cat([each.values for each in parts], -2),
            torch.cat(inputs, -2) if len(inputs) == len(parts) else None,
            sd,
            torch.cat(times) if times else None,
        )

    def moments(self, model: StateSpaceModel, steps: Tensor) -> When:
        """For states `(*batch, M, T, d)`."""
        device, table = self.values.device, model.experiment_parameters
        inputs = self.inputs if model.observation.with_inputs else None
        batch = tuple(self.values.shape[:-2])
        return with_data(
            steps.to(device),
            inputs=None if inputs is None else inputs[..., None, :, :],
            parameters=None if table is None else table.columns(batch).detach()[..., None, :],
            sd=None if self.sd is None else self.sd[..., None, :, :],
            time=None if self.at is None else self.at.to(device),
        )


class Predicted(NamedTuple):
    values: Tensor | None  # (*batch, T, k)
    variance: Tensor | None


def attach_labels(result: Result, model: StateSpaceModel, seen: Seen | None) -> None:
    dim, bounds = result.mean.shape[-1], model.dynamics.declared_bounds
    result.state_names = None if model.names is None else model.names[:dim]
    result.grid = model.grid if model.grid and model.grid.size <= dim else None
    if bounds is not None:
        result.bounds = torch.stack([bounds.lowest[:dim], bounds.highest[:dim]])
    if seen is not None:
        result.observed, result.at = seen.values, seen.at
        if seen.inputs is not None:
            result.input_names = tuple(names_or_numbers(None, "u", seen.inputs.shape[-1]))
        result.period = _periods(result, model, seen)


@torch.no_grad()
def _periods(result: Result, model: StateSpaceModel, seen: Seen) -> Tensor | None:
    state = _padded(result.mean[..., :1, :], model)
    with contextlib.suppress(Exception), evaluating(model):  # as in `_observed`
        period = model.observation.value_periods(
            state, at_row(seen.moments(model, result.steps), 0)
        )
        return None if period is None else period.expand(seen.values.shape[-1]).clone()
    return None


@torch.no_grad()
def predict(result: Result, run: PreparedRun, seen: Seen, first: int = 0) -> Predicted:
    """The values that the estimates imply, from observation `first` on."""
    model, history = run.model, result.particle_history if run.population.whole else None
    when, means = seen.moments(model, result.steps), result.mean[..., None, :, :]
    if (values := _observed(model, means, when, first)) is None:
        return Predicted(None, None)
    observation, variance = model.observation, None
    if (selection := _selection(model)) is not None and result.variance is not None:
        variances = _padded(result.variance[..., first:, :], model)
        variance = selection(variances, result.steps).detach()
    elif history is not None and result.log_weight_history is not None:
        particles = history.transpose(-3, -2)
        if (each := _observed(model, particles, when, first)) is not None:
            offsets = each - values
            if isinstance(observation, AdditiveObservation):
                offsets = short_way(offsets, observation.error_period)
            weights = result.log_weight_history[..., first:, :].exp().mT[..., None]
            offsets = offsets.masked_fill(weights == 0, 0)
            centred = offsets - (weights * offsets).sum(-3, keepdim=True)
            variance = (weights * centred.square()).sum(-3)
    return Predicted(values[..., 0, :, :], variance)


def _observed(model: StateSpaceModel, states: Tensor, when: When, first: int) -> Tensor | None:
    """Of states `(*batch, M, T, d)`; None on failure, as the model may refuse a mean."""
    count, parts = states.shape[-2], []
    length = max(1, AT_ONCE * count // max(1, states.numel()))
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        for start in range(first, count, length):
            rows = slice(start, start + length)
            own = _padded(states[..., rows, :], model)
            if (values := model.observation.expected_values(own, at_row(when, rows))) is None:
                return None
            parts.append(values)
        return torch.cat(parts, -2)
    return None


def _padded(states: Tensor, model: StateSpaceModel) -> Tensor:
    """NaN for the components that the method has not estimated."""
    missing = model.dynamics.state_dim - states.shape[-1]
    return torch.nn.functional.pad(states, (0, missing), value=math.nan) if missing else states


def _selection(model: StateSpaceModel) -> Selection | None:
    """The operator, if it only picks components of the whole state."""
    observation = model.observation
    operator = observation.operator if isinstance(observation, AdditiveObservation) else None
    if isinstance(operator, OperatorWithParameters) and isinstance(operator.inner, Selection):
        places = torch.arange(operator.dim, device=model.device)
        return Selection(operator.inner(places, places)).to(model.device)
    return operator if isinstance(operator, Selection) else None
