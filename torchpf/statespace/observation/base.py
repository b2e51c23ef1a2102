"""What every observation model offers: the law of the observed values, given the state.

States are `(..., d)`, and values `(..., k)` broadcast against them. A NaN value is missing and is
integrated out. The step is 0-dim, or `(T,)` for states `(..., T, d)`.
"""

import abc
import math

from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When
from torchpf.statespace.observation.operators import Operator
from torchpf.support.modules import Part

LOG_TWO_PI = math.log(2 * math.pi)


class ObservationModel(Part, abc.ABC):
    """log p(y | x) = log_constant(y) - misfit(x, y)."""

    with_inputs: bool | int = False
    takes_sd = False  # whether a value can bring its own standard deviation

    @abc.abstractmethod
    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """The part of -log p(y | x) that depends on the state, `(...)`."""

    @abc.abstractmethod
    def log_normalizer(self, values: Tensor) -> Tensor:
        """The rest of log p(y | x) under the model's own errors, in the leading shape of y."""

    @abc.abstractmethod
    def curvature_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """A vector `(..., K)` with a Jacobian B such that B^T B is about the misfit's Hessian."""

    @abc.abstractmethod
    def sample(self, state: Tensor, step: When, stream: RandomStream, position: int) -> Tensor:
        """Observed values `(..., k)`."""

    @abc.abstractmethod
    def width(self, state: Tensor, step: When) -> int:
        """The number k of observed components, after checking the shapes of the parts."""

    def sensors(self) -> Operator | None:
        """What knows where the values are measured, if anything does."""
        return None

    def factors_over_values(self) -> bool:
        """Whether the next two methods are there."""
        return False

    def misfit_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """Each value's part `(..., k)` of the misfit, and zero if it is missing."""
        raise NotImplementedError

    def standard_misfits(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """`(..., k)`: how badly each value fits, on a scale where the true state averages 1."""
        raise NotImplementedError

    def expected_values(self, state: Tensor, step: When) -> Tensor | None:
        """The predicted values `(..., k)` without their errors; None if the law has no mean."""
        return None

    def value_periods(self, state: Tensor, step: When) -> Tensor | None:
        """`()` or `(k,)`, if some values are angles. It is infinite for the others."""
        return None

    def check_values(self, values: Tensor, step: int) -> None:
        """Raise if some of the values cannot have been observed at this step."""

    def assumed_dt(self) -> float | None:
        """The length of a step by which the model computes the time, or None if it needs none."""
        return None

    def log_constant(self, values: Tensor, step: When) -> Tensor:
        """`log_normalizer`, under the errors of this moment."""
        return self.log_normalizer(values)

    def log_prob(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        return self.log_constant(values, step) - self.misfit(state, values, step)
