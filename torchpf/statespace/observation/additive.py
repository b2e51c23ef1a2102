"""Observations as an operator's readings plus errors: their sizes, and their wrapping for angles.

A subclass has errors of a fixed law. A value's own `sd`, or a function of the predicted values,
stretches each error by a factor. So the correlations between the errors stay as they are.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.angles import short_way
from torchpf.numerics.random import RandomStream
from torchpf.statespace.bounds import by_component
from torchpf.statespace.data.moments import When, sd_of
from torchpf.statespace.functions import UserFunction
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.operators import Operator, as_operator
from torchpf.support.errors import warn_caller

WIDEST_SHARE = 0.2  # of a period, for an error whose other turns can be ignored


class ErrorStretch(nn.Module, abc.ABC):
    """Factors `(..., k)` on the errors. Zero marks a state under which they have no density."""

    follows_prediction: bool

    @abc.abstractmethod
    def forward(self, predicted: Tensor, when: When) -> Tensor: ...


class VarianceFunction(ErrorStretch):
    follows_prediction = True

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = UserFunction("cov", function, None)

    def forward(self, predicted: Tensor, when: When) -> Tensor:
        variance = self.function(predicted)
        if variance.shape != predicted.shape:
            raise ValueError(
                f"cov must return a variance for each predicted value, {tuple(predicted.shape)}, "
                f"but returned {tuple(variance.shape)}"
            )
        return root_or_zero(variance)


def root_or_zero(variance: Tensor) -> Tensor:
    """The square root, or zero with a finite gradient where there is no positive one."""
    invalid = variance <= 0
    return variance.masked_fill(invalid, 1).sqrt().masked_fill(invalid, 0)


class AdditiveObservation(ObservationModel):
    """y = operator(x) + error."""

    error_period: Tensor | None  # () or (k,)
    error_stretch: ErrorStretch | None

    def __init__(
        self,
        operator: Any,
        indices: Any,
        with_time: bool,
        locations: Any,
        with_inputs: bool | int = False,
        period: Any = None,
    ) -> None:
        wrapped = as_operator(operator, indices, with_time, with_inputs, locations)
        super().__init__()
        self.operator: Operator = wrapped
        self.error_stretch = None
        periods = by_component("period", period, math.inf)
        if periods.ndim > 1 or not (periods > 0).all():
            raise ValueError(
                f"period must be a positive number, or one or None for each value, got {period!r}"
            )
        if periods.isinf().all():
            self.error_period = None
        else:
            self.hold("error_period", periods, plain=True)

    @abc.abstractmethod
    def error_size(self) -> tuple[str, int | None]:
        """The argument that sets the errors, and its size; None for a scalar."""

    @abc.abstractmethod
    def fixed_deviations(self, like: Tensor) -> Tensor:
        """The standard deviations or scales of the errors before any stretch: `()` or `(k,)`."""

    @abc.abstractmethod
    def draw_errors(self, predicted: Tensor, stream: RandomStream, position: int) -> Tensor:
        """Errors of the fixed law, in the shape of `predicted`."""

    @property
    def with_inputs(self) -> bool | int:  # type: ignore[override]
        return self.operator.with_inputs

    @property
    def has_own_likelihood(self) -> bool:
        """Whether a user's subclass has replaced the methods that wrap and stretch the errors."""
        methods = type(self).misfit, type(self).curvature_terms, type(self).log_prob
        return not all(each.__module__.startswith("torchpf.") for each in methods)

    @property
    def takes_sd(self) -> bool:  # type: ignore[override]
        return not self.has_own_likelihood

    @property
    def errors_follow_prediction(self) -> bool:
        return self.error_stretch is not None and self.error_stretch.follows_prediction

    @property
    def has_linear_residuals(self) -> bool:
        plain = self.error_period is None and not self.errors_follow_prediction
        return plain and self.operator.linear

    def sensors(self) -> Operator:
        return self.operator

    def factors_over_values(self) -> bool:
        return not self.has_own_likelihood

    def value_periods(self, state: Tensor, step: When) -> Tensor | None:
        return self.error_period

    def check_values(self, values: Tensor, step: int) -> None:
        self.operator.check_values(values, step)

    def assumed_dt(self) -> float | None:
        return self.operator.dt if self.operator.with_time else None

    def width(self, state: Tensor, step: When) -> int:
        width = self.operator.width(state, step)
        period = self.error_period
        angles = len(period) if period is not None and period.ndim else None
        for name, size in self.error_size(), ("period", angles):
            if size not in (None, width):
                raise ValueError(f"{name} is for {size} components, but {width} are observed")
        return width

    def expected_values(self, state: Tensor, step: When) -> Tensor:
        return self.operator.at(state, step)

    def error_factors(self, predicted: Tensor, when: When, constant: bool = False) -> Tensor | None:
        """The factors on the errors, if any. With `constant`, none follows the state's gradient."""
        factors, sd = None, sd_of(when)
        if self.error_stretch is not None:
            factors = self.error_stretch(predicted, when)
            factors = factors.detach() if constant and self.errors_follow_prediction else factors
        if sd is None:
            return factors
        return torch.where(sd.isnan(), 1 if factors is None else factors, self._ratios(sd))

    def _ratios(self, sd: Tensor) -> Tensor:
        return sd.masked_fill(sd.isnan(), 1) / self.fixed_deviations(sd)

    def scaled_residuals(self, predicted: Tensor, values: Tensor, stretch: Tensor | None) -> Tensor:
        """y - prediction as an error of the fixed law. It is arbitrary where y is missing."""
        return unstretched(short_way(values - predicted, self.error_period), values, stretch)

    def log_constant(self, values: Tensor, step: When) -> Tensor:
        if self.errors_follow_prediction:  # then their size is a part of the misfit
            return self.log_normalizer(values)
        return self.log_constant_at_fixed_errors(values, step)

    def log_constant_at_fixed_errors(self, values: Tensor, when: When) -> Tensor:
        """For errors that do not follow the prediction, or whose `sd` is given instead."""
        constant = self.log_normalizer(values)
        if (sd := sd_of(when)) is None and self.error_stretch is None:
            return constant
        if self.errors_follow_prediction:
            assert sd is not None
            return constant - log_volume(self._ratios(sd), values)
        return constant - log_volume(self.error_factors(torch.zeros_like(values), when), values)

    def sample(self, state: Tensor, step: When, stream: RandomStream, position: int) -> Tensor:
        return self.with_errors(self.operator.at(state, step), step, stream, position)

    def with_errors(
        self, predicted: Tensor, when: When, stream: RandomStream, position: int
    ) -> Tensor:
        """The predicted values `(..., k)` plus a draw of their errors."""
        errors = self.draw_errors(predicted, stream, position)
        stretch = self.error_factors(predicted, when)
        return predicted + (errors if stretch is None else stretch * errors)

    def warn_of_wide_angles(self) -> None:
        period = self.error_period
        if period is None or self.error_stretch is not None:
            return
        deviations = self.fixed_deviations(period).detach()
        comparable = deviations.shape == period.shape or 0 in (deviations.ndim, period.ndim)
        if comparable and (deviations > WIDEST_SHARE * period).any():
            warn_caller(
                f"an angle's error is over {WIDEST_SHARE:g} of its period, where the likelihood of "
                "the nearest turn alone is inexact. Check that both have the same unit, or use a "
                "DistributionObservation of VonMises"
            )


def unstretched(residuals: Tensor, values: Tensor, stretch: Tensor | None) -> Tensor:
    if stretch is None:
        return residuals
    # NaN and zero are taken out before the division, or they would reach the gradient.
    impossible, known = stretch == 0, residuals.masked_fill(values.isnan(), 0)
    return (known / stretch.masked_fill(impossible, 1)).masked_fill(impossible, math.inf)


def log_volume(stretch: Tensor | None, values: Tensor) -> Tensor:
    """`(...)`: by how much the stretch of the observed values lowers their log-density."""
    return log_stretches(stretch, values).sum(-1)


def log_stretches(stretch: Tensor | None, values: Tensor) -> Tensor:
    """`(..., k)`: each value's part of `log_volume`."""
    assert stretch is not None
    return torch.where(values.isnan() | (stretch == 0), 1, stretch).log()
