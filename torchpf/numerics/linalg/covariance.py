"""Covariances as linear maps, from `rank` standard normals to a vector of size `dim`.

Diagonal and low-rank ones are never made dense.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.linalg.orthogonal import qr
from torchpf.support.checks import as_floats
from torchpf.support.memory import check_fits
from torchpf.support.modules import Part, is_plain, shallow_copy


class Covariance(Part, abc.ABC):
    """A covariance C = G G^T, held by the way in which it turns standard normals into noise.

    Wherever a covariance is wanted, a variance, a vector of variances or a matrix serves too. Use
    `from_factor` for a low rank, and `learned` for one to be fitted. For noise that is made by a
    transform, write a subclass with its own `color`.

    Args:
        dim: the size d of the vectors.
        rank: the number p of standard normals that `color` takes.
        condition: the condition number of the correlation matrix; infinite if it has no inverse.

    Example:
        >>> together = pf.Covariance.from_factor([[1.0], [2.0]])  # one normal moves both components
        >>> together.dim, together.rank
        (2, 1)
    """

    def __init__(self, dim: int, rank: int, condition: float = math.inf) -> None:
        super().__init__()
        self.dim, self.rank, self.condition = dim, rank, condition

    @staticmethod
    def from_factor(factor: Any) -> "Covariance":
        """Return the covariance G G^T of a `factor` G `(d, p)`. It is never made dense."""
        return FactorCovariance(factor)

    @staticmethod
    def learned(start: Any) -> "Covariance":
        """Return a covariance to be learned, which stays positive definite under any optimiser.

        `start` is a variance, a vector of them or a matrix. Its parameters are logarithms, in the
        dtype of `start` if that is a tensor, and else in float64. The present value is its
        `.variance` or, for a matrix, its `.matrix`.

        Example:
            >>> dynamics = pf.Stepper(torch.tanh, dim=3, noise_cov=pf.Covariance.learned(0.1))
        """
        numbers = as_floats("start", start).detach()
        if (fixed := _from_numbers("start", numbers, None)).condition == math.inf:
            raise ValueError("start must be positive definite, since a zero would stay zero")
        if numbers.ndim < 2:
            return LogVariances(numbers, fixed.dim)
        return LogCholesky(fixed.cholesky(numbers), fixed.condition)

    @abc.abstractmethod
    def color(self, noise: Tensor) -> Tensor:
        """Return G times the standard normals `noise`: from `(..., p)` to `(..., d)`."""

    def factor(self, like: Tensor) -> Tensor:
        """G as a matrix `(d, p)`, in the dtype and on the device of `like`."""
        remedy = "Use an ensemble method, which never forms it."
        check_fits(f"a {self.dim} x {self.rank} covariance", 3 * self.dim * self.rank, like, remedy)
        return self.color(torch.eye(self.rank, dtype=like.dtype, device=like.device)).mT

    def cholesky(self, like: Tensor) -> Tensor:
        """The lower triangular root `(d, d)` of an invertible covariance."""
        factor = self.factor(like).double()  # forming G G^T squares the condition number
        return torch.linalg.cholesky_ex(factor @ factor.mT).L.to(like.dtype)

    def whiten(self, vectors: Tensor) -> Tensor:
        """Turn vectors `(..., d)` with this (invertible) covariance into standard normals."""
        rows = vectors.reshape(-1, self.dim)
        upper = self.cholesky(vectors).mT
        return torch.linalg.solve_triangular(upper, rows, upper=True, left=False).view(
            vectors.shape
        )

    def log_det(self, like: Tensor) -> Tensor:
        return 2 * self.cholesky(like).diagonal().log().sum()


class DiagonalCovariance(Covariance):
    """Independent components. `variance` is `()` or `(d,)`; a variance of zero takes no noise."""

    variance: Tensor
    forced: Tensor | None

    def __init__(self, variance: Any, dim: int) -> None:
        positive = as_floats("variance", variance).detach().expand(dim) > 0
        rank = int(positive.sum())
        super().__init__(dim, rank, 1.0 if rank == dim else math.inf)
        self.hold("variance", variance)
        forced = None if rank == dim else positive.nonzero()[:, 0]
        self.register_buffer("forced", forced, persistent=False)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """The rank is fixed at construction, so new noise in a component would be ignored."""
        loaded, held = state_dict.get(f"{prefix}variance"), self.variance
        fits = loaded is not None and loaded.shape == held.shape
        if fits and ((loaded.to(held.device) > 0) & (held == 0)).any():
            raise ValueError(
                f"state_dict has a positive {prefix}variance where this model's is zero. "
                "Build the model with positive variances there, then load"
            )
        super()._load_from_state_dict(state_dict, prefix, *others)

    def color(self, noise: Tensor) -> Tensor:
        if self.forced is None:
            return noise * self.variance.sqrt()
        scaled = noise * self.variance.expand(self.dim)[self.forced].sqrt()
        return noise.new_zeros(*noise.shape[:-1], self.dim).index_copy(-1, self.forced, scaled)

    def whiten(self, vectors: Tensor) -> Tensor:
        return vectors * self.variance.rsqrt()

    def log_det(self, like: Tensor) -> Tensor:
        return self.variance.log().expand(self.dim).sum()


class FactorCovariance(Covariance):
    """G G^T for a given factor G `(d, p)`, which is held as `root`."""

    root: Tensor

    def __init__(self, factor: Any, plain: bool | None = None) -> None:
        matrix = as_floats("factor", factor).detach()
        if matrix.ndim != 2 or not matrix.isfinite().all():
            raise ValueError(f"factor must be a finite matrix (d, p), got {tuple(matrix.shape)}")
        dim, rank = matrix.shape
        condition = math.inf
        if rank >= dim:
            wide = matrix.double()
            values = _correlation_spectrum(wide @ wide.mT)[0]
            if values[0] > _negligible(values, torch.float64):
                condition = float(values[-1] / values[0])
        super().__init__(dim, rank, condition)
        self.hold("root", factor, plain)

    def color(self, noise: Tensor) -> Tensor:
        return noise @ self.root.mT

    def factor(self, like: Tensor) -> Tensor:
        return self.root


class LearnedCovariance(Covariance):
    """A positive definite matrix that is a parameter, and so is factored at every use."""

    def __init__(self, matrix: nn.Parameter, condition: float) -> None:
        super().__init__(len(matrix), len(matrix), condition)
        self.matrix = matrix

    def color(self, noise: Tensor) -> Tensor:
        return noise @ self.cholesky(noise).mT

    def cholesky(self, like: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex((self.matrix + self.matrix.mT) / 2).L


class LogVariances(DiagonalCovariance):
    """Independent components, with the parameter `log_variance`, `()` or `(d,)`."""

    def __init__(self, variance: Tensor, dim: int) -> None:
        Covariance.__init__(self, dim, dim, 1.0)
        self.log_variance = nn.Parameter(variance.detach().log())
        self.register_buffer("forced", None, persistent=False)

    @property
    def variance(self) -> Tensor:  # type: ignore[override]
        return self.log_variance.exp()


class LogCholesky(Covariance):
    """A matrix whose Cholesky factor is diag(exp(log_variance / 2)) (I + lower).

    `lower` is `(d, d)`, and counts below the diagonal. It has no units, so one learning rate suits
    components of every size.
    """

    def __init__(self, root: Tensor, condition: float) -> None:
        super().__init__(len(root), len(root), condition)
        scales = root.detach().diagonal()
        self.log_variance = nn.Parameter(2 * scales.log())
        self.lower = nn.Parameter((root.detach() / scales[:, None]).tril(-1))

    @property
    def matrix(self) -> Tensor:
        root = self.cholesky(self.lower)
        return root @ root.mT

    def color(self, noise: Tensor) -> Tensor:
        return noise @ self.cholesky(noise).mT

    def cholesky(self, like: Tensor) -> Tensor:
        identity = torch.eye(self.dim, dtype=self.lower.dtype, device=self.lower.device)
        return (self.log_variance / 2).exp()[:, None] * (identity + self.lower.tril(-1))


class StackedCovariance(Covariance):
    """Block diagonal: the covariance of independent vectors that are concatenated."""

    def __init__(self, parts: Sequence[Covariance]) -> None:
        dim, rank = sum(part.dim for part in parts), sum(part.rank for part in parts)
        super().__init__(dim, rank, max(part.condition for part in parts))
        self.parts: Any = nn.ModuleList(parts)

    def color(self, noise: Tensor) -> Tensor:
        pieces = zip(self.parts, noise.split([part.rank for part in self.parts], -1), strict=True)
        return torch.cat([part.color(piece) for part, piece in pieces], -1)


def as_covariance(name: str, value: Any, dim: int | None) -> Covariance:
    """A scalar, a vector of variances, a matrix or a `Covariance`, checked against `dim`."""
    covariance = value if isinstance(value, Covariance) else _from_numbers(name, value, dim)
    if isinstance(covariance, LogVariances) and dim is not None and covariance.dim != dim:
        covariance = resized(covariance, dim) or covariance
    if dim is not None and covariance.dim != dim:
        raise ValueError(f"{name} must be for {dim} components, but is for {covariance.dim}")
    return covariance


def resized(covariance: Covariance, dim: int) -> Covariance | None:
    """A covariance that was given as one scalar, for `dim` components; otherwise None."""
    if not isinstance(covariance, DiagonalCovariance) or covariance.variance.ndim:
        return None
    twin = shallow_copy(covariance)
    twin.dim, twin.rank = dim, dim if covariance.rank else 0
    return twin


def _from_numbers(name: str, value: Any, dim: int | None) -> Covariance:
    numbers = as_floats(name, value)
    if not numbers.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    shape = tuple(numbers.shape)
    if len(shape) > 2 or len(set(shape)) > 1 or 0 in shape:
        raise ValueError(f"{name} must be a scalar, a vector or a square matrix, got shape {shape}")
    variances = numbers.diagonal() if len(shape) == 2 else numbers
    if (variances < 0).any():
        raise ValueError(f"{name} has a negative variance, {float(variances.detach().min()):g}")
    if len(shape) < 2:
        return DiagonalCovariance(value, shape[0] if shape else dim or 1)
    if not numbers.requires_grad and numbers.count_nonzero() == variances.count_nonzero():
        return DiagonalCovariance(variances.numpy() if is_plain(value) else variances, shape[0])
    return _from_matrix(name, numbers, is_plain(value))


def _from_matrix(name: str, matrix: Tensor, plain: bool) -> Covariance:
    wide = matrix.detach().double()
    scale = wide.diagonal().sqrt()
    slack = torch.finfo(matrix.dtype).eps ** 0.5
    if ((wide - wide.mT).abs() > slack * scale * scale[:, None]).any():
        raise ValueError(f"{name} is not symmetric")
    values, vectors = _correlation_spectrum(wide)
    if values[0] < -slack * values[-1]:
        raise ValueError(f"{name} is not positive semi-definite: it has a negative eigenvalue")
    kept = values > _negligible(values, matrix.dtype)
    if kept.all() and isinstance(matrix, nn.Parameter):
        return LearnedCovariance(matrix, float(values[-1] / values[0]))
    if kept.all():
        factor = torch.linalg.cholesky((matrix.double() + matrix.double().mT) / 2)
    elif matrix.requires_grad:
        raise ValueError(f"{name} is singular; to learn it, use Covariance.from_factor(parameter)")
    else:
        factor = scale[:, None] * vectors[:, kept] * values[kept].sqrt()
    return FactorCovariance(factor.to(matrix.dtype), plain)


def _correlation_spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    # Correlations, so that a component in small units is not mistaken for rounding error.
    scale = matrix.diagonal().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    return torch.linalg.eigh(matrix / scale / scale[:, None])


def _negligible(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Eigenvalues up to this are dropped: 1e-12 of the largest in float64, 1e-6 in float32."""
    return values[-1] * (1e-12 if dtype == torch.float64 else 1e-6)


def weighted_factor(particles: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `(..., d)` of particles `(..., M, d)`, and a factor of their covariance.

    The factor is `(..., d, min(M, d))`. The covariance is the unbiased one, divided by one minus
    the sum of the squared weights `(..., M)`, so that it does not vanish as they concentrate.
    """
    mean = weights[..., None, :] @ particles
    freedom = (1 - weights.square().sum(-1, keepdim=True)).clamp_min(1e-6)
    anomalies = (particles - mean) * (weights / freedom).sqrt()[..., None]
    return mean[..., 0, :], compress_factor(anomalies.mT)


def compress_factor(factor: Tensor) -> Tensor:
    """A factor `(..., d, q)` with the same G G^T and at most d columns."""
    if factor.shape[-1] <= factor.shape[-2]:
        return factor
    # Holding the rotation fixed leaves the derivative of G G^T exact, even where G is singular.
    return factor @ qr(factor.detach().mT)[0]
