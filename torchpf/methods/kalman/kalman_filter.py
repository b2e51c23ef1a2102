"""The Kalman filter (Kalman 1960) in square-root form, linearised by autograd.

The state is mean + S u, for standard normal coordinates u. For each observation:

1. `predict`: take the mean through the model, and push S and the noise through its Jacobian.
2. `correct`: solve for u by least squares on the whitened residuals and the prior |u|^2.

The covariance S S^T stays positive in float32, and may be singular. The update works in the columns
of S, so its cost is linear in the observation's size.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Capabilities, Filter
from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.errors import sigma_points, with_fixed_errors
from torchpf.methods.kalman.gaussianity import prior_nonlinearity
from torchpf.methods.kalman.linearization import (
    KalmanWorkspace,
    Probes,
    advance_probes,
    draw_probes,
    error_variation,
    forecast_nonlinearity,
    sensor_nonlinearity,
)
from torchpf.methods.screening import Screening, check_screen, screened
from torchpf.numerics.autodiff import push_forward
from torchpf.numerics.linalg.orthogonal import amplified_rounding, largest_rows_first, qr
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.forcing import moment_of_step
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import unbounded
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.support.memory import check_fits


class Belief(NamedTuple):
    """The state is mean + factor @ u, for standard normal coordinates u."""

    mean: Tensor  # (*batch, d)
    factor: Tensor  # (*batch, d, q)

    def typical_states(self, count: int, stream: RandomStream) -> Tensor | None:
        if self.mean.numel() == 0:
            return None
        noise = stream.normal(0, (count, self.factor.shape[-1]))
        noise[0] = 0  # the mean is where an extended Kalman filter takes its derivatives
        return (self.mean[..., None, :] + noise @ self.factor.mT).detach()


class Prediction(NamedTuple):
    belief: Belief
    probes: Probes | None
    history: list[tuple[Belief, Tensor]]  # if recorded: each earlier belief, and its `_step` link


class Correction(NamedTuple):
    """After an observation, the old coordinates are shift + root @ (the new ones)."""

    shift: Tensor  # (*batch, q)
    root: Tensor  # (*batch, q, q)
    log_likelihood: Tensor  # (*batch)
    diagnostics: dict[str, Tensor]  # each (*batch)


@dataclasses.dataclass(frozen=True)
class KalmanFilter(Filter):
    """The Kalman filter: exact for a linear model with Gaussian errors, and extended otherwise.

    Pick it for a small, nearly linear model, or as the truth to test another method against.

    Args:
        screen: as in `ETKF`.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.KalmanFilter())
        >>> round(result.log_likelihood.item(), 2)
        -640.38
    """

    screen: float | None = dataclasses.field(default=None, kw_only=True)

    default_capabilities = Capabilities(
        needs_derivatives=True, needs_gaussian_errors=True, suits_line_search=True
    )

    def __post_init__(self) -> None:
        check_screen(self.screen)

    def make_workspace(self, context: Context[None]) -> KalmanWorkspace:
        return KalmanWorkspace.of(context)

    def start(self, context: Context) -> Belief:
        return prior_belief(context)

    def update(
        self, context: Context[KalmanWorkspace], state: Belief, reading: Reading
    ) -> tuple[Belief, Analysis]:
        prediction = predict(context, state, reading, record=context.keep_path)
        screening = Screening(reading)
        if self.screen is not None:
            points = sigma_points(context, *prediction.belief)
            screening = screened(context, reading, points, self.screen, correction=0)
        state, correction = correct(context, prediction, screening.reading)
        analysis = screening.report(describe(state, correction))
        if context.keep_path:
            analysis.path_mean = _smoothed_means(prediction, correction, state.mean)
        return state, analysis


def _smoothed_means(prediction: Prediction, correction: Correction, last: Tensor) -> Tensor:
    """`(*batch, steps + 1, d)`: carry the correction back through the steps before it."""
    shift, means = correction.shift[..., None], [last]
    for earlier, link in reversed(prediction.history):
        shift = link[..., : shift.shape[-2]] @ shift
        means.append(shifted_mean(earlier, shift))
    return torch.stack(means[::-1], -2)


def shifted_mean(belief: Belief, shift: Tensor) -> Tensor:
    """The mean `(*batch, d)` if that of the coordinates is `shift` `(*batch, q, 1)`."""
    return belief.mean + (belief.factor @ shift)[..., 0]


def gaussian_prior(context: Context) -> Gaussian:
    """Any fit takes the same draws in every run, so estimates do not depend on the seed."""
    stream = RandomStream("fitted prior", context.like.dtype, context.like.device)
    return context.model.prior.as_gaussian(stream)


def prior_belief(context: Context, remedy: str = "Use LETKF.") -> Belief:
    prior = gaussian_prior(context)
    dim, noise_dim = prior.dim, context.model.dynamics.noise_dim
    columns = max(prior.cov.rank, dim if noise_dim else 0) + noise_dim
    numbers = 8 * math.prod(context.batch) * dim * columns
    check_fits(f"a dense covariance of {dim:,} variables", numbers, context.like, remedy)
    factor = prior.cov.factor(context.like)
    mean = context.model.dynamics.put_within_bounds(prior.centre(context.batch))
    return Belief(mean, factor.expand(*context.batch, -1, -1))


def predict(
    context: Context[KalmanWorkspace],
    belief: Belief,
    reading: Reading,
    record: bool = False,
    probed: bool = True,
) -> Prediction:
    """The belief at a reading, before its values are taken in."""
    history, probes = [], draw_probes(context, *belief, reading.number) if probed else None
    forcing = context.forcing(reading)
    for step in range(reading.start, reading.step):
        when = moment_of_step(forcing, step, context.like.device)
        forecast, basis = _step(context, belief, when, record)
        if probes is not None:
            rotation = basis[..., : forecast.factor.shape[-1]]
            probes = advance_probes(context, probes, rotation, step, when)
        if record:
            history.append((belief, basis[..., : belief.factor.shape[-1], :]))
        belief = forecast
    return Prediction(belief, probes, history)


def _step(context: Context, belief: Belief, when: When, complete: bool) -> tuple[Belief, Tensor]:
    """The belief one step later, and an orthogonal basis of the old coordinates and the noise.

    Its first q' columns are the new coordinates. If `complete`, those that leave no trace in the
    new state follow. Its first q rows, the link, then give the old coordinates from all of these.
    """
    # A step that ends on a bound has no slope, and the filter would take its state as known.
    dynamics, (mean, factor) = unbounded(context.model.dynamics), belief
    columns, noise_dim = factor.shape[-1], dynamics.noise_dim
    basis = torch.eye(columns + noise_dim, dtype=mean.dtype, device=mean.device)
    basis = basis.expand(*context.batch, -1, -1)
    mean, spread = push_forward(
        lambda state, noise: dynamics.advance(state, noise, when),
        [mean[..., None, :], mean.new_zeros(*context.batch, 1, noise_dim)],
        [basis[..., :columns] @ factor.mT, basis[..., columns:]],
    )
    if columns + noise_dim > dynamics.state_dim:
        # Holding the rotation fixed leaves the covariance's derivative exact, even if singular.
        basis = _rotation(spread.detach(), "complete" if complete else "reduced")[0]
        spread = basis[..., : dynamics.state_dim].mT @ spread
    return Belief(dynamics.put_within_bounds(mean[..., 0, :]), spread.mT), basis


def _rotation(matrix: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """Q and R, with the small rows of Q right to their own last digits."""
    order = largest_rows_first(matrix)[..., None]
    rotation, triangle = qr(matrix.take_along_dim(order, -2), mode)
    return rotation.take_along_dim(order.argsort(-2), -2), triangle


def correct(
    context: Context[KalmanWorkspace], prediction: Prediction, reading: Reading
) -> tuple[Belief, Correction]:
    observation, (mean, factor) = context.model.observation, prediction.belief
    assert isinstance(observation, GaussianObservation)
    given = reading
    if observation.errors_follow_prediction:
        reading = with_fixed_errors(context, given, sigma_points(context, mean, factor))
    when = context.moment(reading)
    residual, slope = push_forward(
        lambda state: observation.curvature_terms(state, reading.values, when),
        [mean[..., None, :]],
        [factor.mT],
    )
    columns = factor.shape[-1]
    identity = torch.eye(columns, dtype=mean.dtype, device=mean.device)
    identity = identity.expand(*context.batch, -1, -1)
    # Least squares for |slope^T u + residual|^2 + |u|^2. The lower part of Q is the inverse of R.
    rotation, triangle = _rotation(torch.cat([slope.mT, identity], -2), "reduced")
    upper, root = rotation.split([slope.shape[-1], columns], -2)
    shift = -(residual @ upper) @ root.mT
    misfit = (residual + shift @ slope).square().sum((-2, -1)) + shift.square().sum((-2, -1))
    half_log_det = triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
    log_likelihood = observation.log_constant_at_fixed_errors(reading.values, when)[..., 0]
    log_likelihood = log_likelihood - misfit / 2 - half_log_det
    moved = context.model.dynamics.put_within_bounds(mean + (shift @ factor.mT)[..., 0, :])
    posterior = Belief(moved, factor @ root)
    if prediction.probes is None:
        return posterior, Correction(shift[..., 0, :], root, log_likelihood, {})
    with torch.no_grad():
        observed = reading.observed_count()
        predicted = 1 + slope.square().sum(-2)
        nonlinearity = forecast_nonlinearity(prediction.probes, mean, factor)
        if reading.number == 0:
            moments = posterior.mean, posterior.factor.square().sum(-1), log_likelihood
            nonlinearity = nonlinearity.maximum(prior_nonlinearity(context, given, *moments))
        if not observation.has_linear_residuals:
            # A sharp sensor must be linear to within its own error where the posterior lies.
            after = draw_probes(context, *posterior, reading.number)
            after = after._replace(coordinates=shift + after.coordinates @ root.mT)
            error = sensor_nonlinearity(context, reading, after, residual, slope, context.like + 1)
            nonlinearity = torch.maximum(nonlinearity, error)
        if observation.errors_follow_prediction:
            nonlinearity = nonlinearity.maximum(error_variation(context, given, prediction.probes))
        error = sensor_nonlinearity(context, reading, prediction.probes, residual, slope, predicted)
        diagnostics = {
            "innovation": misfit / observed,
            "nonlinearity": torch.maximum(nonlinearity, error),
            "rounding": amplified_rounding(mean.dtype) * predicted.amax(-1).sqrt(),
        }
    return posterior, Correction(shift[..., 0, :], root, log_likelihood, diagnostics)


def describe(belief: Belief, correction: Correction) -> Analysis:
    return Analysis(
        mean=belief.mean,
        variance=belief.factor.square().sum(-1),
        log_likelihood=correction.log_likelihood,
        covariance_factor=belief.factor,
        diagnostics=dict(correction.diagnostics),
    )
