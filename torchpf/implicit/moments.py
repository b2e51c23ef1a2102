"""The mean and covariance of the last state around a minimum of F: Laplace's, corrected by samples.

With the curvature H at the minimum z, and the derivative M of the last state x, Laplace's Gaussian
has the mean x(z) and the covariance M H^-1 M^T. Pairs of samples z + v and z - v, drawn by the
quadratic map, correct it in one of two ways:

- By their weights, if the pairs span the state and the weights are even. The v are first scaled so
  that M v has exactly Laplace's covariance.
- Otherwise by their errors, x(z + v) - M H^-1 grad F(z + v) - x(z): how far from x(z) a Newton step
  from the sample ends. Their mean is the leading term of the gap between the mode and the mean, and
  their covariance is added to Laplace's.

Neither changes anything on a linear Gaussian model. So the samples add noise only in proportion to
the nonlinearity, and a few are enough.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.chord import LinearizedMinimum
from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.start import is_transformed
from torchpf.implicit.cost.tangent import exact_tangent
from torchpf.implicit.cost.window import WindowCost
from torchpf.numerics.linalg.orthogonal import qr, singular_values_and_vectors
from torchpf.numerics.linalg.truncation import padded
from torchpf.numerics.weights import overflowed, weigh
from torchpf.optimize.minimizer import Minimum

EVEN = 0.25  # the least ESS, as a share of the samples, at which their weights are used


class Moments(NamedTuple):
    """Of N problems. The outer products of the `rows` add up to the covariance."""

    mean: Tensor  # (N, d)
    rows: Tensor  # (N, m, d)
    log_evidence: Tensor  # (N,)
    path: Tensor  # (N, steps + 1, d), the most probable; without `keep_path` only its last state
    nonlinearity: Tensor  # (N,): this and the rest are diagnostics
    rounding: Tensor
    lost: Tensor


class Correction(NamedTuple):
    shift: Tensor  # (N, d), of the mean
    rows: Tensor  # (N, m, d), of the whole covariance
    log_factor: Tensor  # (N,), of the evidence
    nonlinearity: Tensor  # (N,)


def sampled_moments(cost: WindowCost, minimum: Minimum, noise: Tensor, keep_path: bool) -> Moments:
    """From standard normals `noise` `(N, S, n)`, each of which gives a pair of samples."""
    if isinstance(minimum, LinearizedMinimum):
        curvature, (basis, responses) = minimum.curvature, minimum.tangent
    else:
        curvature = cost.exact_curvature(minimum.point)
        basis, responses = exact_tangent(cost, minimum.point)
    roots = curvature.whiten_gradient(basis)
    span = qr(roots.mT)[0]  # (N, n, m): the part of the noise that moves the state
    rows = (roots @ span).mT @ responses
    weighable = not isinstance(minimum, LinearizedMinimum) and span.shape[-1] <= noise.shape[1]
    noise = _with_exact_moments(noise, span) if weighable else noise
    noise = torch.cat([noise, -noise], 1)

    # One more Newton step makes a rough minimum exact on a linear model.
    remaining = curvature.whiten_gradient(minimum.gradient)
    remaining = remaining.where(minimum.converged[:, None, None], 0)
    points = minimum.point + curvature.color(torch.cat([-remaining, noise - remaining], 1))
    lowest = minimum.value - remaining.square().sum(-1) / 2
    evaluation = cost.evaluate(points, keep_path)
    centre, values = evaluation.states[:, :1, -1], (evaluation.prior + evaluation.misfit)[:, 1:]
    offsets = evaluation.states[:, 1:, -1] - centre
    epsilon = torch.finfo(centre.dtype).eps
    variance = rows.square().sum(1) + (64 * epsilon * centre[:, 0]).square()

    def by_errors() -> Correction:
        if isinstance(minimum, LinearizedMinimum):
            residuals = cost.curvature_terms(evaluation.states[:, 1:])[:, :, 0]
            gradients = minimum.gradient_at(points[:, 1:], residuals)
        else:
            gradients = cost.value_and_gradient(points[:, 1:])[1]
        errors = offsets - curvature.whiten_gradient(gradients) @ span @ rows
        return _by_errors(errors, offsets - noise @ span @ rows, rows, variance)

    # A straight line leaves the curved valley of a path's cost even where the states are Gaussian.
    # If nothing else is nonlinear, that would be most of a correction, and do harm.
    plain = cost.has_least_squares_misfit() and not is_transformed(cost.start)
    only_checked = plain and isinstance(cost, PathCost)
    if weighable:
        found, even = _by_weights(offsets, lowest + noise.square().sum(-1) / 2 - values, variance)
        found = found if only_checked or even.all() else _either(even, found, by_errors())
    else:
        found = by_errors()
    if only_checked:
        found = Correction(0 * centre[:, 0], rows, 0 * lowest[:, 0], found.nonlinearity)
    # A variance is what is left of the prior's, and keeps the rounding error of that.
    shrinkage = _largest((basis.square().sum(-1)[..., None] * responses.square()).sum(1) / variance)
    resolution = cost.resolution(minimum.point)[:, 0].nan_to_num(0, 0)
    return Moments(
        mean=centre[:, 0] + found.shift,
        rows=found.rows,
        log_evidence=cost.log_evidence(lowest, curvature)[:, 0] + found.log_factor,
        path=centre if evaluation.path is None else evaluation.path[:, 0],
        nonlinearity=found.nonlinearity,
        rounding=resolution.maximum(2 * epsilon * shrinkage.sqrt()),
        lost=(overflowed(offsets) | values.isnan()).sum(-1).to(centre.dtype),
    )


def _with_exact_moments(noise: Tensor, span: Tensor) -> Tensor:
    """The nearest noise `(N, S, n)` whose mean square along the `span` is the identity."""
    along = noise @ span
    left, _, right = singular_values_and_vectors(along)
    return noise + (noise.shape[1] ** 0.5 * left @ right - along) @ span.mT


def _by_weights(
    offsets: Tensor, log_weights: Tensor, variance: Tensor
) -> tuple[Correction, Tensor]:
    """For `offsets` `(N, 2 S, d)` from x(z). The mask `(N,)` tells where the weights are even."""
    count = offsets.shape[1]
    weighted = weigh(offsets, log_weights - math.log(count))
    # Uneven weights understate the variance by this share, and add as much to the mean's error.
    noisiness = (1 / weighted.ess - 1 / count).clamp_min(0)
    scales = (weighted.log_weights.exp() * (1 + 2 * noisiness[:, None])).sqrt()
    rows = scales[..., None] * (weighted.particles - weighted.mean[:, None])
    resolved = weighted.variance > 0
    stretch = _largest((rows.square().sum(1) / variance).where(resolved, 1).log().abs()) / 2
    shift = _largest(weighted.mean.square() / variance).sqrt() / 2
    unevenness = (count / weighted.ess).nan_to_num(count).log() / 4
    nonlinearity = stretch.maximum(shift).maximum(unevenness)
    found = Correction(weighted.mean, rows, weighted.log_total, nonlinearity)
    return found, weighted.ess >= EVEN * count


def _by_errors(errors: Tensor, bends: Tensor, rows: Tensor, variance: Tensor) -> Correction:
    """`bends` `(N, 2 S, d)` are the samples' states less their linear part, x(z) + M v."""
    lost = (overflowed(errors) | overflowed(bends))[..., None]
    errors, bends = errors.masked_fill(lost, 0), bends.masked_fill(lost, 0)
    squares = errors.square().mean(1)
    # A steep wall in F sends a Newton step far beyond the samples, which cannot be right.
    overshoot = _largest(squares / (variance + bends.square().mean(1))).sqrt().clamp_min(1)
    errors = errors / overshoot[:, None, None]
    shift = errors.mean(1)
    rows = torch.cat([rows, (errors - shift[:, None]) / errors.shape[1] ** 0.5], 1)
    nonlinearity = _largest(squares / variance).log1p() / 2
    return Correction(shift, rows, torch.zeros_like(nonlinearity), nonlinearity)


def _either(mask: Tensor, first: Correction, second: Correction) -> Correction:
    """The `first` where `mask` `(N,)` is true. The reason to reject it counts as nonlinearity."""
    return Correction(
        first.shift.where(mask[:, None], second.shift),
        padded(first.rows, second.rows.shape[1]).where(mask[:, None, None], second.rows),
        first.log_factor.where(mask, second.log_factor),
        first.nonlinearity.where(mask, second.nonlinearity.maximum(first.nonlinearity)),
    )


def _largest(ratios: Tensor) -> Tensor:
    """Over the components: `(N, d)` to `(N,)`. A component without any spread counts as zero."""
    return ratios.nan_to_num(0, 1e12).amax(-1)
