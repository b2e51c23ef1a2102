"""Training data: trajectories of states on the surrogate's steps, with what drove them."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchpf.results.result import Result
from torchpf.run.simulate import Twin
from torchpf.statespace.data.frames import without_labels
from torchpf.statespace.data.trial_inputs import declared_width
from torchpf.statespace.data.validation import as_inputs
from torchpf.statespace.dynamics import Dynamics
from torchpf.support.checks import as_floats, check_integer, check_number


@dataclasses.dataclass(frozen=True)
class Trajectories:
    """States `(N, T, d)` that lie `gap` steps of the surrogate apart, from its step `first`.

    Attributes:
        inputs: `(N, S, u)`, or `(1, S, u)` for all, for each step of the surrogate from step 0.
        restarts: `(S,)`, whether the counters start from zero in each of those steps.
    """

    states: Tensor
    first: int
    gap: int
    inputs: Tensor | None = None
    restarts: Tensor | None = None

    @staticmethod
    def of(data: Any, inputs: Any, stride: int, dynamics: Dynamics) -> "Trajectories":
        """Take the states of a twin, a result or an array at every `stride`-th step."""
        check_integer("stride", stride)
        (states, steps, observed), dim = _states_and_steps(data), dynamics.state_dim
        if states.ndim < 2 or states.shape[-1] != dim:
            raise ValueError(
                f"data must hold states (*batch, T, {dim}), got {tuple(states.shape)}. To learn "
                f"some components only, pass them as a tensor, such as twin.truth[..., :{dim}]"
            )
        steps = torch.arange(states.shape[-2], device="cpu") if steps is None else steps.cpu()
        kept = steps % stride == 0
        states, steps = states.detach()[..., kept, :], steps[kept] // stride
        if len(steps) < 2:
            raise ValueError(f"data has fewer than two states at multiples of stride={stride}")
        if len(gaps := steps.diff().unique()) > 1:
            raise ValueError(
                "data must be evenly spaced in time; keep=('path',) gives every step of a run"
            )
        first, last, table, restarts = int(steps[0]), int(steps[-1]), None, None
        if dynamics.with_inputs:
            if inputs is None and isinstance(data, Twin):
                inputs = data.observations.inputs
            batch, needed = tuple(states.shape[:-2]), range(first * stride, last * stride)
            table = _mean_inputs(inputs, batch, needed, stride, dynamics.with_inputs)
        elif inputs is not None:
            raise ValueError("inputs is given, but the surrogate takes none: give it with_inputs")
        if dynamics.counter_mask is not None:
            restarts = _restarts(observed, stride, last)
        states = states.reshape(-1, *states.shape[-2:])
        return Trajectories(states, first, int(gaps), table, restarts)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Trajectories":
        return dataclasses.replace(
            self,
            states=self.states.to(device, dtype),
            inputs=None if self.inputs is None else self.inputs.to(device, dtype),
            restarts=None if self.restarts is None else self.restarts.to(device),
        )

    def split(self, validation: float) -> tuple["Trajectories", "Trajectories"]:
        """Hold out the last trajectories or, where they are too few, the end of each."""
        check_number("validation", validation)
        if not 0 < validation < 1:
            raise ValueError(f"validation must be a share between 0 and 1, got {validation}")
        count, length = self.states.shape[:2]
        if 1 <= (held := int(validation * count)) < count:
            return self._rows(slice(-held)), self._rows(slice(-held, None))
        cut = length - round(validation * length)
        return (
            dataclasses.replace(self, states=self.states[:, :cut]),
            dataclasses.replace(
                self, states=self.states[:, cut:], first=self.first + cut * self.gap
            ),
        )

    def _rows(self, rows: slice) -> "Trajectories":
        inputs = self.inputs if self.inputs is None or len(self.inputs) == 1 else self.inputs[rows]
        return dataclasses.replace(self, states=self.states[rows], inputs=inputs)


def _states_and_steps(data: Any) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The states, their steps unless they are at each from 0, and the observed steps if known."""
    if isinstance(data, Twin):
        states, path = data.truth, data.path
        observed, at = data.observations.steps, data.observations.at
    elif isinstance(data, Result):
        states, path, observed, at = data.mean, data.path_mean, data.steps, data.at
    else:
        return as_floats("data", data), None, None
    if at is not None:
        raise ValueError(
            "data is on the times of at=, whose steps may differ in length, and training needs "
            "steps of one dt. Simulate or assimilate on steps, or fit the surrogate to the "
            "observations with learn.fit"
        )
    return (states, observed, observed) if path is None else (path, None, observed)


def _mean_inputs(
    inputs: Any, batch: tuple[int, ...], needed: range, stride: int, with_inputs: bool | int
) -> Tensor:
    """`(N, S, u)` or `(1, S, u)`: the mean of the rows that each step of the surrogate covers."""
    if inputs is None:
        raise ValueError(
            "the surrogate has with_inputs=True, but data holds no inputs: pass inputs=, whose row "
            "n drives the data from step n to step n + 1"
        )
    given = without_labels(inputs)
    table = as_inputs(given.numbers, batch, needed, given.names).detach()
    if (width := declared_width(with_inputs)) not in (None, table.shape[-1]):
        raise ValueError(
            f"the surrogate takes {width} inputs, but inputs has {table.shape[-1]} columns"
        )
    rows = table[..., : needed.stop, :]
    return rows.reshape(-1, needed.stop // stride, stride, table.shape[-1]).mean(2)


def _restarts(observed: Tensor | None, stride: int, count: int) -> Tensor:
    """`(count,)`: which steps of the surrogate start at an observation, or from the prior."""
    if observed is None:
        raise ValueError(
            "the surrogate has counters (reset=), which restart after each observation, and an "
            "array does not tell when those fall. Pass a Twin or a Result as data"
        )
    if (between := observed % stride != 0).any():
        raise ValueError(
            f"the counters restart at step {int(observed[between][0])}, inside a step of the "
            f"surrogate. Every observed step must be a multiple of stride={stride}"
        )
    steps = torch.arange(count, device="cpu")
    return torch.isin(steps, observed.cpu() // stride) | (steps == 0)
