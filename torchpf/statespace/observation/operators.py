"""Observation operators: what the sensors would read, without error, in a given state."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.statespace.data.moments import When, extra_arguments, step_of
from torchpf.statespace.data.trial_inputs import check_with_inputs
from torchpf.statespace.functions import UserFunction
from torchpf.statespace.space.locations import Locations, as_locations
from torchpf.support.checks import as_floats
from torchpf.support.modules import Part, shallow_copy


class Operator(Part, abc.ABC):
    """A map from states `(..., d)` to readings `(..., k)` that may change with the step."""

    linear = False
    with_time = False
    with_inputs: bool | int = False
    takes_moment = False  # whether `forward` wants the record's data along with the step
    dt = 1.0  # set by the model, from its dynamics
    locations: Locations | None

    def __init__(self, locations: Any = None) -> None:
        super().__init__()
        self.locations = as_locations(locations, None)

    @abc.abstractmethod
    def forward(self, state: Tensor, step: Tensor) -> Tensor: ...

    def at(self, state: Tensor, when: When) -> Tensor:
        return self(state, when if self.takes_moment else step_of(when))

    def width(self, state: Tensor, when: When) -> int:
        width = self.at(state, when).shape[-1]
        as_locations(self.locations, width)
        return width

    def check(self, dim: int) -> None:
        """Raise if the operator cannot act on a state of this size."""

    def check_values(self, values: Tensor, step: int) -> None:
        """Raise if some of the values `(..., k)` cannot have been observed at this step."""

    def points(self, grid: Locations, step: int) -> Tensor | None:
        """Where the readings are taken at a step, `(k, D)`, given where the state lies."""
        return None if self.locations is None else self.locations.points

    @property
    def is_located(self) -> bool:
        """Whether `points` has an answer."""
        return self.locations is not None or type(self).points is not Operator.points

    @property
    def is_fixed(self) -> bool:
        """Whether `points` is known to be the same at every step."""
        return type(self).points in (Operator.points, Selection.points)


class Selection(Operator):
    """Some components of the state, or all of them."""

    linear = True
    indices: Tensor | None

    def __init__(self, indices: Any, locations: Any = None) -> None:
        super().__init__(locations)
        if indices is not None:
            given = np.atleast_1d(indices.cpu() if isinstance(indices, Tensor) else indices)
            if given.ndim != 1 or given.dtype.kind not in "iu" or len(given) == 0:
                raise ValueError(f"indices must be a non-empty list of integers, got {indices!r}")
            indices = torch.from_numpy(given.astype(np.int64))
        self.register_buffer("indices", indices)

    def check(self, dim: int) -> None:
        if self.indices is not None and ((self.indices >= dim) | (self.indices < -dim)).any():
            low, high = int(self.indices.min()), int(self.indices.max())
            raise ValueError(f"indices run from {low} to {high}, in a state of {dim} components")

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return state if self.indices is None else state[..., self.indices]

    def points(self, grid: Locations, step: int) -> Tensor | None:
        if self.locations is not None:
            return self.locations.points
        return grid.points if self.indices is None else grid.points[self.indices]


class MatrixOperator(Operator):
    linear = True
    matrix: Tensor

    def __init__(self, matrix: Any, locations: Any = None) -> None:
        super().__init__(locations)
        numbers = as_floats("operator", matrix)
        if numbers.ndim != 2 or not numbers.isfinite().all():
            raise ValueError(f"operator must be a finite matrix (k, d), got {tuple(numbers.shape)}")
        self.hold("matrix", matrix)

    def check(self, dim: int) -> None:
        if self.matrix.shape[1] != dim:
            raise ValueError(f"operator must be (k, {dim}), got {tuple(self.matrix.shape)}")

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return state @ self.matrix.mT


class FunctionOperator(Operator):
    takes_moment = True

    def __init__(
        self, function: Callable[..., Any], with_time: bool, with_inputs: bool | int, locations: Any
    ) -> None:
        super().__init__(locations)
        self.function = UserFunction("operator", function, None)
        self.with_time, self.with_inputs = with_time, with_inputs

    def forward(self, state: Tensor, step: When) -> Tensor:
        extras = extra_arguments(step, state, self.dt, self.with_time, self.with_inputs)
        return self.function(state, *extras)


def as_operator(
    operator: Any, indices: Any, with_time: bool, with_inputs: bool | int, locations: Any
) -> Operator:
    check_with_inputs(with_inputs)
    if operator is not None and indices is not None:
        raise ValueError("give either operator or indices, not both")
    if isinstance(operator, Operator):
        if locations is not None:
            operator = shallow_copy(operator)
            operator.locations = as_locations(locations, None)
        return operator
    if callable(operator):
        return FunctionOperator(operator, with_time, with_inputs, locations)
    if with_time:
        raise ValueError("with_time=True needs an operator that is a function of (x, t)")
    if with_inputs:
        raise ValueError("with_inputs=True needs an operator that is a function of (x, u)")
    if operator is None:
        return Selection(indices, locations)
    return MatrixOperator(operator, locations)
