"""The Kalman filter in square-root form, linearised by autograd.

The covariance is held as a factor S with P = S S^T, so it stays positive in float32 and may be
singular. The update works in the columns of S, so its cost is linear in the observation's size.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context, Filter, gaussian_observation
from torchpf.numerics.autodiff import push_forward
from torchpf.numerics.checks import check_fits
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Reading


class Belief(NamedTuple):
    """The state is mean + factor @ u, for standard normal coordinates u."""

    mean: Tensor  # (*batch, d)
    factor: Tensor  # (*batch, d, q)


class Correction(NamedTuple):
    """After an observation, the old coordinates are shift + root @ (the new ones)."""

    shift: Tensor  # (*batch, q)
    root: Tensor  # (*batch, q, q)
    log_likelihood: Tensor  # (*batch)
    innovation: Tensor  # (*batch): its square over its predicted variance, per component


@dataclasses.dataclass(frozen=True)
class KalmanFilter(Filter):
    """Exact for a linear model with Gaussian errors; the extended Kalman filter otherwise.

    Pick it for a small, nearly linear model, or as the truth to test another method against.
    """

    def check(self, model: StateSpaceModel) -> None:
        gaussian_observation(self, model)

    def start(self, context: Context) -> Belief:
        return prior_belief(context)

    def update(self, context: Context, state: Belief, reading: Reading) -> tuple[Belief, Analysis]:
        state, history = predict(context, state, reading, "path" in context.keep)
        state, correction = correct(context, state, reading)
        analysis = describe(state, correction)
        if "path" in context.keep:
            shift, means = correction.shift[..., None], [state.mean]
            for earlier, link in reversed(history):
                shift = link @ shift
                means.append(earlier.mean + (earlier.factor @ shift)[..., 0])
            analysis.path_mean = torch.stack(means[::-1], -2)
        return state, analysis


def prior_belief(context: Context, remedy: str = "Use LETKF.") -> Belief:
    prior = context.model.prior.as_gaussian(context.stream.child("prior"))
    dim, noise_dim = prior.dim, context.model.dynamics.noise_dim
    columns = max(prior.cov.rank, dim if noise_dim else 0) + noise_dim
    numbers = 8 * math.prod(context.batch) * dim * columns
    check_fits(f"a dense covariance of {dim:,} variables", numbers, context.like, remedy)
    factor = prior.cov.factor(context.like)
    return Belief(prior.centre(context.batch), factor.expand(*context.batch, -1, -1))


def predict(
    context: Context, belief: Belief, reading: Reading, record: bool = False
) -> tuple[Belief, list[tuple[Belief, Tensor]]]:
    """The belief at a reading and, with `record`, each earlier one with its link to the next."""
    history = []
    for step in range(reading.start, reading.step):
        forecast, link = _step(context, belief, step)
        if record:
            history.append((belief, link))
        belief = forecast
    return belief, history


def _step(context: Context, belief: Belief, step: int) -> tuple[Belief, Tensor]:
    """The belief one step later, and the link `(*batch, q, q')` between the two.

    Given the new coordinates u', the old ones have the mean link @ u' and the covariance
    I - link @ link^T.
    """
    dynamics, (mean, factor) = context.model.dynamics, belief
    columns, noise_dim = factor.shape[-1], dynamics.noise_dim
    basis = torch.eye(columns + noise_dim, dtype=mean.dtype, device=mean.device)
    basis = basis.expand(*context.batch, -1, -1)
    mean, spread = push_forward(
        lambda state, noise: dynamics.advance(state, noise, context.step(step)),
        [mean[..., None, :], mean.new_zeros(*context.batch, 1, noise_dim)],
        [basis[..., :columns] @ factor.mT, basis[..., columns:]],
    )
    if columns + noise_dim > dynamics.state_dim:
        # Holding the rotation fixed leaves the covariance's derivative exact, even if singular.
        basis = torch.linalg.qr(spread.detach()).Q
        spread = basis.mT @ spread
    return Belief(mean[..., 0, :], spread.mT), basis[..., :columns, :]


def correct(context: Context, belief: Belief, reading: Reading) -> tuple[Belief, Correction]:
    observation, (mean, factor) = context.model.observation, belief
    residual, slope = push_forward(
        lambda state: observation.curvature_terms(
            state, reading.values, context.step(reading.step)
        ),
        [mean[..., None, :]],
        [factor.mT],
    )
    columns = factor.shape[-1]
    identity = torch.eye(columns, dtype=mean.dtype, device=mean.device)
    identity = identity.expand(*context.batch, -1, -1)
    # Least squares for |slope^T u + residual|^2 + |u|^2. The lower part of Q is the inverse of R.
    rotation, triangle = torch.linalg.qr(torch.cat([slope.mT, identity], -2))
    upper, root = rotation.split([slope.shape[-1], columns], -2)
    shift = -(residual @ upper) @ root.mT
    misfit = (residual + shift @ slope).square().sum((-2, -1)) + shift.square().sum((-2, -1))
    log_det = triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
    log_likelihood = observation.log_normalizer(reading.values)[..., 0] - misfit / 2 - log_det
    observed = (~reading.values.isnan()).sum((-2, -1)).clamp_min(1)
    posterior = Belief(mean + (shift @ factor.mT)[..., 0, :], factor @ root)
    return posterior, Correction(shift[..., 0, :], root, log_likelihood, misfit / observed)


def describe(belief: Belief, correction: Correction) -> Analysis:
    return Analysis(
        mean=belief.mean,
        variance=belief.factor.square().sum(-1),
        log_likelihood=correction.log_likelihood,
        covariance_factor=belief.factor,
        diagnostics={"innovation": correction.innovation},
    )
