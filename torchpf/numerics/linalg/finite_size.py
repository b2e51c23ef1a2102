"""The inflation of the finite-size ensemble Kalman filter (Bocquet 2011; Bocquet et al. 2015).

The covariance of M members is itself uncertain. Allowing for that amounts to multiplying the
forecast's anomalies by sqrt(t), where t minimises the dual cost

    J(t) = d^T (I + t S S^T)^-1 d / (M - 1)  +  c (t0 / t + ln t)

S and d are the `spread` and `innovation` of `ensemble_updates`. The second term is a prior on t,
with weight c and mode t0. With r = 1 - 1 / M^2, and g the mean eigenvalue of (I + S^T S)^-1,

    t0 = r^(1 - g)        c = confidence r^(g / 2) M / (M - 1)

so observations that tell nothing, for which g = 1, leave the ensemble as it is.
"""

import math

import torch
from torch import Tensor

from torchpf.numerics.linalg.orthogonal import singular_values_and_vectors

LARGEST_FACTOR = 100.0  # of the anomalies, in one analysis
GRID = 32  # values of ln t, 0.3 apart; no term of J bends within much less than 1
NEWTON_STEPS = 6


def finite_size_factor(
    spread: Tensor, innovation: Tensor, confidence: float, stiff: bool
) -> Tensor:
    """The factor sqrt(t), `(..., 1, 1)`, for `spread` `(..., k, M)` and `innovation` `(..., 1, k)`.

    It is NaN where they are not finite. `stiff` asks for singular values, which cost more.
    """
    if torch.compiler.is_compiling():
        return torch.ops.torchpf.finite_size_factor(spread, innovation, confidence, stiff)
    members = spread.shape[-1]
    spectrum = _by_singular_values if stiff else _by_eigenvalues
    variances, pulls = spectrum(spread.detach(), innovation.detach())
    kept = 1 - (variances / (1 + variances)).sum(-1, keepdim=True) / members
    log_t, curvature = _minimize(
        variances, pulls / (members - 1), *_prior(kept, members, confidence)
    )
    if torch.is_grad_enabled() and (spread.requires_grad or innovation.requires_grad):
        # The implicit function theorem, since eigenvectors have no derivative at repeated values.
        slope = _differentiable_slope(spread, innovation, log_t, confidence)
        log_t = log_t - (slope - slope.detach()) / curvature
    return (log_t / 2).exp()


# Unrolled, the search would take long to compile, so a graph calls it as one opaque operation.
_LIBRARY = torch.library.Library("torchpf", "FRAGMENT")
_LIBRARY.define(
    "finite_size_factor(Tensor spread, Tensor innovation, float confidence, bool stiff) -> Tensor"
)
_LIBRARY.impl("finite_size_factor", finite_size_factor, "CompositeExplicitAutograd")
_LIBRARY.impl(
    "finite_size_factor", lambda spread, *_: spread.new_empty(*spread.shape[:-2], 1, 1), "Meta"
)


def _by_eigenvalues(spread: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of S^T S, and the squares of S^T d along their vectors: `(..., 1, n)`."""
    wide = spread.shape[-2] < spread.shape[-1]
    gram = spread @ spread.mT if wide else spread.mT @ spread
    finite = gram.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(gram.where(finite, 0))  # eigh raises on NaN
    variances = values[..., None, :].clamp_min(0).where(finite, math.nan)
    if wide:  # these norms equal the eigenvalues, but have far less rounding in null directions
        norms = (spread.mT @ vectors).square().sum(-2, keepdim=True)
        return variances, (innovation @ vectors).square() * norms
    return variances, (innovation @ spread @ vectors).square()


def _by_singular_values(spread: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """The same without squaring the condition number."""
    left, values, _ = singular_values_and_vectors(spread)
    # No inflation reaches the innovation outside the members' span, so rounding must not seem to.
    noise = values[..., :1] * max(spread.shape[-2:]) * torch.finfo(values.dtype).eps
    rank = spread.shape[-1] - 1
    values = values.masked_fill(values < noise, 0)[..., None, :rank]
    return values.square(), (innovation @ left[..., :rank] * values).square()


def _prior(kept: Tensor, members: int, confidence: float) -> tuple[Tensor, Tensor]:
    """ln t0 and c, from g: the share of the variance that an analysis keeps."""
    log_ratio = math.log1p(-1 / members**2)
    weight = (kept * (log_ratio / 2)).exp() * (confidence * members / (members - 1))
    return (1 - kept) * log_ratio, weight


def _minimize(
    variances: Tensor, pulls: Tensor, mode: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The best ln t, and the second derivative of J in ln t there: `(..., 1, 1)` each.

    J can have several minima, so a grid picks one for Newton's method to refine. None lies below
    the prior's `mode`. The derivative is infinite at the upper limit, where the factor is constant.
    """
    top = 2 * math.log(LARGEST_FACTOR)
    spacing = (top - mode) / (GRID - 1)
    grid = mode + spacing * torch.arange(GRID, dtype=mode.dtype, device=mode.device)[:, None]
    t = grid.exp()
    # The change of the first term from t = 1, in which no large numbers cancel.
    misfit = (1 - t) * ((t * variances).add_(1).reciprocal_() @ (pulls / (1 + variances)).mT)
    best = (misfit + weight * ((mode - grid).exp() + grid)).argmin(-2, keepdim=True)
    log_t = grid.take_along_dim(best, -2)
    low, high = (log_t - spacing).maximum(mode), log_t + spacing
    for _ in range(NEWTON_STEPS):
        t, prior = log_t.exp(), weight * (mode - log_t).exp()
        shrinkage = (1 + t * variances).reciprocal()
        terms = t * pulls * shrinkage.square()
        slope = weight - prior - terms.sum(-1, keepdim=True)
        curvature = prior + (terms * (1 - 2 * shrinkage)).sum(-1, keepdim=True)
        low, high = low.where(slope > 0, log_t), high.where(slope < 0, log_t)
        newton = log_t - slope / curvature
        log_t = newton.where((low <= newton) & (newton <= high), (low + high) / 2)
    log_t = log_t.clamp_max(top).where(slope == slope, math.nan)
    return log_t, curvature.where((log_t < top) & (curvature > 0), math.inf)


def _differentiable_slope(
    spread: Tensor, innovation: Tensor, log_t: Tensor, confidence: float
) -> Tensor:
    """The derivative `(..., 1, 1)` of J in ln t, by linear solves."""
    members, t = spread.shape[-1], log_t.exp()
    wide = spread.shape[-2] < members
    gram = spread @ spread.mT if wide else spread.mT @ spread
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    removed = identity - torch.linalg.inv_ex(identity + gram).inverse
    kept = 1 - (removed * identity).sum((-2, -1), keepdim=True) / members
    mode, weight = _prior(kept, members, confidence)
    inverse = torch.linalg.inv_ex(identity + t * gram).inverse
    weights = innovation @ inverse @ spread if wide else innovation @ spread @ inverse
    pull = t * weights.square().sum(-1, keepdim=True) / (members - 1)
    return weight * (1 - (mode - log_t).exp()) - pull
