"""Additive errors with a Gaussian, Student-t or Cauchy law."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.angles import circular_mean, short_way
from torchpf.numerics.linalg.covariance import Covariance, DiagonalCovariance, as_covariance
from torchpf.numerics.masks import surely_no_nan
from torchpf.numerics.population import ONE_PROCESS, Population
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When
from torchpf.statespace.observation.additive import (
    AdditiveObservation,
    VarianceFunction,
    log_stretches,
    log_volume,
    unstretched,
)
from torchpf.statespace.observation.base import LOG_TWO_PI, ObservationModel
from torchpf.support.checks import as_floats, check_positive


class GaussianObservation(AdditiveObservation):
    """Observations with Gaussian errors: y = h(x) + N(0, cov).

    Args:
        cov: a scalar, a vector of variances, or a positive definite matrix. Or a function from the
            predicted values h(x) `(..., k)` to their variances; a state for which one is not
            positive has zero likelihood.
        operator: h, as a matrix `(k, d)` or a function from `(..., d)` to `(..., k)`.
        indices: instead, the components that are observed. With neither, all are.
        with_time: call `operator(x, t)`, where t = step * dt.
        locations: where the k values are measured, for localised methods. With `indices`, or all
            components, they follow from the locations of the dynamics.
        with_inputs: call `operator(x, u)`, or `operator(x, t, u)`, with the record's inputs.
        period: for angles, such as 360: one number, or one or None for each value. A residual is
            then taken the short way round.

    Example:
        >>> first_and_third = pf.GaussianObservation(0.2**2, indices=[0, 2])
        >>> total = pf.GaussianObservation(0.2**2, operator=lambda x: x.sum(-1, keepdim=True))
        >>> ten_percent = pf.GaussianObservation(lambda y: 0.01 + (0.1 * y) ** 2)
    """

    def __init__(
        self,
        cov: Any,
        operator: Any = None,
        indices: Any = None,
        *,
        with_time: bool = False,
        locations: Any = None,
        with_inputs: bool | int = False,
        period: Any = None,
    ) -> None:
        is_function = callable(cov) and not isinstance(cov, Covariance)
        stretch = VarianceFunction(cov) if is_function else None
        super().__init__(operator, indices, with_time, locations, with_inputs, period)
        self.cov = as_covariance("cov", 1.0 if is_function else cov, None)
        self.error_stretch = stretch
        if self.cov.condition == math.inf:
            raise ValueError(
                "cov must be positive definite: an observation without error has no density. "
                "Give a nearly exact one a small positive variance"
            )
        self.unify_dtype_and_device()
        self.warn_of_wide_angles()

    def fixed_deviations(self, like: Tensor) -> Tensor:
        if isinstance(self.cov, DiagonalCovariance):
            return self.cov.variance.sqrt()
        return torch.linalg.vector_norm(self.cov.factor(like), dim=-1)

    def error_size(self) -> tuple[str, int | None]:
        scalar = isinstance(self.cov, DiagonalCovariance) and self.cov.variance.ndim == 0
        return "cov", None if scalar else self.cov.dim

    def _observed_root(self, values: Tensor) -> Tensor:
        """The Cholesky factor `(..., k, k)`, with the identity in the place of missing values."""
        missing = values.isnan()
        factor = self.cov.factor(values).double().masked_fill(missing[..., None], 0)
        root = torch.linalg.cholesky_ex(factor @ factor.mT + missing.diag_embed()).L
        return root.to(values.dtype)  # factored in float64, as G G^T loses half the digits

    def whiten(self, vectors: Tensor, values: Tensor) -> Tensor:
        """R^(-1/2) times vectors `(..., k)`, over the components where `values` is not NaN."""
        vectors = vectors if surely_no_nan(values) else vectors.masked_fill(values.isnan(), 0)
        if isinstance(self.cov, DiagonalCovariance):
            return self.cov.whiten(vectors)
        root = self._observed_root(values)
        identity = torch.eye(self.cov.dim, dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return torch.einsum("...ij,...j->...i", inverse, vectors)

    def whitened_residuals(self, predicted: Tensor, values: Tensor, when: When) -> Tensor:
        """R^(-1/2) (y - prediction), with an R that takes no part in derivatives by the state."""
        stretch = self.error_factors(predicted, when, constant=True)
        return self.whiten(self.scaled_residuals(predicted, values, stretch), values)

    def curvature_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """The whitened residuals R^(-1/2) (y - h(x))."""
        return self.whitened_residuals(self.operator.at(state, step), values, step)

    def ensemble_residuals(
        self, members: Tensor, values: Tensor, when: When, ranks: Population = ONE_PROCESS
    ) -> Tensor:
        """`curvature_terms` of members `(..., M, d)`, with all their angles on one branch."""
        if self.error_period is None or self.has_own_likelihood:
            return self.curvature_terms(members, values, when)
        # Members on both sides of the point opposite to y would otherwise seem a period apart.
        predicted, period = self.operator.at(members, when), self.error_period
        centre = circular_mean(predicted.detach(), period, ranks=ranks)[..., None, :]
        residuals = short_way(values - centre, period) - short_way(predicted - centre, period)
        stretch = self.error_factors(predicted, when, constant=True)
        return self.whiten(unstretched(residuals, values, stretch), values)

    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        if not self.errors_follow_prediction:
            return self.curvature_terms(state, values, step).square().sum(-1) / 2
        predicted = self.operator.at(state, step)
        stretch = self.error_factors(predicted, step)
        whitened = self.whiten(self.scaled_residuals(predicted, values, stretch), values)
        return whitened.square().sum(-1) / 2 + log_volume(stretch, values)

    def misfit_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """Correlated errors count as independent once they are whitened."""
        predicted = self.operator.at(state, step)
        terms = self.whitened_residuals(predicted, values, step).square() / 2
        if not self.errors_follow_prediction:
            return terms
        return terms + log_stretches(self.error_factors(predicted, step), values)

    def standard_misfits(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        return self.curvature_terms(state, values, step).square()

    def log_normalizer(self, values: Tensor) -> Tensor:
        if isinstance(self.cov, DiagonalCovariance):
            log_variance = self.cov.variance.log()
        else:
            log_variance = 2 * self._observed_root(values).diagonal(dim1=-2, dim2=-1).log()
        return torch.where(values.isnan(), 0, log_variance + LOG_TWO_PI).sum(-1) / -2

    def draw_errors(self, predicted: Tensor, stream: RandomStream, position: int) -> Tensor:
        rank = predicted.shape[-1] if self.error_size()[1] is None else self.cov.rank
        return self.cov.color(stream.normal(position, (*predicted.shape[:-1], rank)))


def has_squared_misfit(observation: ObservationModel) -> bool:
    """Whether the misfit is half the sum of the squares of `curvature_terms`."""
    return isinstance(observation, GaussianObservation) and not observation.errors_follow_prediction


class StudentTObservation(AdditiveObservation):
    """Observations with independent Student-t errors, which forgive outliers: y = h(x) + scale * t.

    Args:
        df: the degrees of freedom. Fewer give heavier tails, and 4 is a common choice.
        scale: a scalar or `(k,)`. It is like a standard deviation, not a variance.
        operator, indices, with_time, locations, with_inputs, period: as for `GaussianObservation`.

    Example:
        >>> observation = pf.StudentTObservation(df=4, scale=0.2, indices=[0])
    """

    scale: Tensor

    def __init__(
        self,
        df: float,
        scale: Any,
        operator: Any = None,
        indices: Any = None,
        *,
        with_time: bool = False,
        locations: Any = None,
        with_inputs: bool | int = False,
        period: Any = None,
    ) -> None:
        super().__init__(operator, indices, with_time, locations, with_inputs, period)
        check_positive("df", df)
        scales = as_floats("scale", scale)
        if scales.ndim > 1 or not ((scales > 0) & scales.isfinite()).all():
            raise ValueError(f"scale must be a positive number or a vector of them, got {scale!r}")
        self.df = float(df)
        self.hold("scale", scale)
        self.unify_dtype_and_device()
        self.warn_of_wide_angles()

    def fixed_deviations(self, like: Tensor) -> Tensor:
        return self.scale

    def error_size(self) -> tuple[str, int | None]:
        return "scale", len(self.scale) if self.scale.ndim else None

    def _standardized(self, state: Tensor, values: Tensor, when: When) -> Tensor:
        """The residuals over their scales, and zero where y is missing."""
        predicted = self.operator.at(state, when)
        residuals = self.scaled_residuals(predicted, values, self.error_factors(predicted, when))
        return residuals.masked_fill(values.isnan(), 0) / self.scale

    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        scaled = self._standardized(state, values, step)
        return (scaled.square() / self.df).log1p().sum(-1) * ((self.df + 1) / 2)

    def misfit_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        scaled = self._standardized(state, values, step)
        return (scaled.square() / self.df).log1p() * ((self.df + 1) / 2)

    def standard_misfits(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        from scipy.special import digamma

        average = (self.df + 1) / 2 * (digamma((self.df + 1) / 2) - digamma(self.df / 2))
        return self.misfit_terms(state, values, step) / float(average)

    def log_normalizer(self, values: Tensor) -> Tensor:
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return torch.where(values.isnan(), 0, constant - self.scale.log()).sum(-1)

    def curvature_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        # Iteratively reweighted least squares: the quadratic majoriser of the misfit.
        scaled = self._standardized(state, values, step)
        return scaled * ((self.df + 1) / (self.df + scaled.detach().square())).sqrt()

    def draw_errors(self, predicted: Tensor, stream: RandomStream, position: int) -> Tensor:
        # Bailey's polar formula turns two uniforms into a Student-t variate.
        radial, angular = stream.uniform(position, (2, *predicted.shape))
        radius = (self.df * (-2 / self.df * (-radial).log1p()).expm1()).sqrt()
        return self.scale * (radius * (2 * math.pi * angular).cos()).to(predicted.dtype)


class CauchyObservation(StudentTObservation):
    """y = h(x) + Cauchy errors, whose density is proportional to 1 / (1 + (error / scale)^2).

    Its tails are so heavy that a wild value hardly moves the estimate. It is a
    `StudentTObservation` with one degree of freedom.

    Args:
        scale: half the width of the density at half its height: a scalar or `(k,)`.
        operator, indices, with_time, locations, with_inputs, period: as for `GaussianObservation`.

    Example:
        >>> observation = pf.CauchyObservation(0.5, indices=[0, 2])
    """

    def __init__(
        self,
        scale: Any,
        operator: Any = None,
        indices: Any = None,
        *,
        with_time: bool = False,
        locations: Any = None,
        with_inputs: bool | int = False,
        period: Any = None,
    ) -> None:
        options = {"locations": locations, "with_inputs": with_inputs, "period": period}
        super().__init__(1.0, scale, operator, indices, with_time=with_time, **options)
