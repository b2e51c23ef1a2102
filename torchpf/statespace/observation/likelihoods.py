"""Observation models: the law of the observed values, given the state.

States are `(..., d)`, and values `(..., k)` broadcast against them. A NaN value is missing and is
integrated out. `step` is 0-dim, or `(T,)` for states `(..., T, d)`.
"""

import abc
import math
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.linalg.covariance import DiagonalCovariance, as_covariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.observation.operators import Operator, as_operator
from torchpf.support.checks import as_floats, check_positive
from torchpf.support.modules import Part

LOG_TWO_PI = math.log(2 * math.pi)


class ObservationModel(Part, abc.ABC):
    """log p(y | x) = log_normalizer(y) - misfit(x, y)."""

    @abc.abstractmethod
    def misfit(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        """The part of -log p(y | x) that depends on the state, `(...)`."""

    @abc.abstractmethod
    def log_normalizer(self, values: Tensor) -> Tensor:
        """The rest of log p(y | x), with the leading shape of `values`."""

    @abc.abstractmethod
    def curvature_terms(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        """A vector `(..., K)` with a Jacobian B such that B^T B is about the misfit's Hessian."""

    @abc.abstractmethod
    def sample(self, state: Tensor, step: Tensor, stream: RandomStream, position: int) -> Tensor:
        """Observed values `(..., k)`."""

    @abc.abstractmethod
    def width(self, state: Tensor, step: Tensor) -> int:
        """The number k of observed components, after checking the shapes of the parts."""

    def expected(self, state: Tensor, step: Tensor) -> Tensor | None:
        """The predicted values `(..., k)` without their errors; None if the law has no mean."""
        return None

    def check_values(self, values: Tensor, step: int) -> None:
        """Raise if some of the values cannot have been observed at this step."""

    def assumed_dt(self) -> float | None:
        """The length of a step by which the model computes the time, or None if it needs none."""
        return None

    def log_prob(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        return self.log_normalizer(values) - self.misfit(state, values, step)


class AdditiveObservation(ObservationModel):
    """y = operator(x) + error."""

    def __init__(self, operator: Any, indices: Any, with_time: bool, locations: Any) -> None:
        wrapped = as_operator(operator, indices, with_time, locations)
        super().__init__()
        self.operator: Operator = wrapped

    @abc.abstractmethod
    def error_size(self) -> tuple[str, int | None]:
        """The argument that sets the errors, and its size; None for a scalar."""

    def check_values(self, values: Tensor, step: int) -> None:
        self.operator.check_values(values, step)

    def assumed_dt(self) -> float | None:
        return self.operator.dt if self.operator.with_time else None

    def expected(self, state: Tensor, step: Tensor) -> Tensor:
        return self.operator(state, step)

    def deviations(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        """y - operator(x), and zero where y is missing."""
        return (values - self.operator(state, step)).masked_fill(values.isnan(), 0)

    def width(self, state: Tensor, step: Tensor) -> int:
        width = self.operator.width(state, step)
        name, size = self.error_size()
        if size not in (None, width):
            raise ValueError(f"{name} is for {size} components, but {width} are observed")
        return width


class GaussianObservation(AdditiveObservation):
    """y = h(x) + N(0, cov).

    Args:
        cov: a scalar, a vector of variances, or a positive definite matrix.
        operator: h, as a matrix `(k, d)` or a function from `(..., d)` to `(..., k)`.
        indices: instead, the components that are observed. With neither, all are.
        with_time: call `operator(x, t)`, where t = step * dt.
        locations: where the k values are measured, for localised methods. With `indices`, or all
            components, they follow from the locations of the dynamics.
    """

    def __init__(
        self,
        cov: Any,
        operator: Any = None,
        indices: Any = None,
        *,
        with_time: bool = False,
        locations: Any = None,
    ) -> None:
        super().__init__(operator, indices, with_time, locations)
        self.cov = as_covariance("cov", cov, None)
        if self.cov.condition == math.inf:
            raise ValueError(
                "cov must be positive definite: an observation without error has no density. "
                "Give a nearly exact one a small positive variance"
            )
        self.unify_dtype_and_device()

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
        vectors = vectors.masked_fill(values.isnan(), 0)
        if isinstance(self.cov, DiagonalCovariance):
            return self.cov.whiten(vectors)
        root = self._observed_root(values)
        identity = torch.eye(self.cov.dim, dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return torch.einsum("...ij,...j->...i", inverse, vectors)

    def curvature_terms(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        """The whitened residuals R^(-1/2) (y - h(x))."""
        return self.whiten(values - self.operator(state, step), values)

    def misfit(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        return self.curvature_terms(state, values, step).square().sum(-1) / 2

    def log_normalizer(self, values: Tensor) -> Tensor:
        if isinstance(self.cov, DiagonalCovariance):
            log_variance = self.cov.variance.log()
        else:
            log_variance = 2 * self._observed_root(values).diagonal(dim1=-2, dim2=-1).log()
        return torch.where(values.isnan(), 0, log_variance + LOG_TWO_PI).sum(-1) / -2

    def sample(self, state: Tensor, step: Tensor, stream: RandomStream, position: int) -> Tensor:
        predicted = self.operator(state, step)
        rank = predicted.shape[-1] if self.error_size()[1] is None else self.cov.rank
        return predicted + self.cov.color(stream.normal(position, (*state.shape[:-1], rank)))


class StudentTObservation(AdditiveObservation):
    """y = h(x) + scale * t, with independent Student-t errors that are robust to outliers.

    `scale` is a scalar or `(k,)`. The other arguments are those of `GaussianObservation`.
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
    ) -> None:
        super().__init__(operator, indices, with_time, locations)
        check_positive("df", df)
        scales = as_floats("scale", scale)
        if scales.ndim > 1 or not ((scales > 0) & scales.isfinite()).all():
            raise ValueError(f"scale must be a positive number or a vector of them, got {scale!r}")
        self.df = float(df)
        self.hold("scale", scale)
        self.unify_dtype_and_device()

    def error_size(self) -> tuple[str, int | None]:
        return "scale", len(self.scale) if self.scale.ndim else None

    def misfit(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        scaled = self.deviations(state, values, step) / self.scale
        return (scaled.square() / self.df).log1p().sum(-1) * ((self.df + 1) / 2)

    def log_normalizer(self, values: Tensor) -> Tensor:
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return torch.where(values.isnan(), 0, constant - self.scale.log()).sum(-1)

    def curvature_terms(self, state: Tensor, values: Tensor, step: Tensor) -> Tensor:
        # Iteratively reweighted least squares: the quadratic majoriser of the misfit.
        scaled = self.deviations(state, values, step) / self.scale
        return scaled * ((self.df + 1) / (self.df + scaled.detach().square())).sqrt()

    def sample(self, state: Tensor, step: Tensor, stream: RandomStream, position: int) -> Tensor:
        predicted = self.operator(state, step)
        # Bailey's polar formula turns two uniforms into a Student-t variate.
        radial, angular = stream.uniform(position, (2, *predicted.shape))
        radius = (self.df * (-2 / self.df * (-radial).log1p()).expm1()).sqrt()
        return predicted + self.scale * (radius * (2 * math.pi * angular).cos()).to(state.dtype)


class CauchyObservation(StudentTObservation):
    """y = h(x) + Cauchy errors, whose density is proportional to 1 / (1 + (error / scale)^2)."""

    def __init__(
        self,
        scale: Any,
        operator: Any = None,
        indices: Any = None,
        *,
        with_time: bool = False,
        locations: Any = None,
    ) -> None:
        super().__init__(1.0, scale, operator, indices, with_time=with_time, locations=locations)
