"""Estimate the model noise that makes a surrogate's ensemble spread match its errors.

A filter that treats a surrogate as exact grows overconfident and diverges. The errors of short
forecasts on held-out data give the shape of the missing noise. They are correlated in time, which
white noise is not, so its size is then set by comparing spread and error after a longer forecast.
"""

import torch
from torch import Tensor

from torchpf.learn.rollouts.censoring import Errors
from torchpf.learn.rollouts.windows import Windows
from torchpf.numerics.linalg.covariance import as_covariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.parameters.extended import AdditiveDynamicsWithParameters
from torchpf.statespace.parameters.replaced import original_dynamics
from torchpf.support.errors import AssimilationError
from torchpf.support.modules import evaluating, shallow_copy

FORMS = ("auto", "full", "diagonal", None)
MOST_VALUES = 2**21  # in the states that are forecast at once
SAMPLES_PER_COMPONENT = 20  # with fewer, "auto" estimates only the diagonal
BOUNDED_RESCALINGS = 4  # between bounds the spread grows more slowly than the noise


def with_noise(dynamics: AdditiveDynamics, moment: Tensor, dtype: torch.dtype) -> AdditiveDynamics:
    """The same dynamics, sharing its weights, with the noise covariance `(d,)` or `(d, d)`."""
    copied = shallow_copy(dynamics)
    if isinstance(copied, AdditiveDynamicsWithParameters):  # the parameters take no noise
        own = (slice(copied.inner.state_dim),) * moment.ndim
        copied.inner = with_noise(copied.inner, moment[own], dtype)
        copied.noise_dim = copied.inner.noise_dim
    else:
        covariance = as_covariance("the estimated noise_cov", moment, dynamics.state_dim).to(dtype)
        copied.noise_cov, copied.noise_dim = covariance, covariance.rank
    return copied


@torch.no_grad()
def calibrated(
    dynamics: AdditiveDynamics, held_out: Windows, form: str, stream: RandomStream
) -> AdditiveDynamics:
    """`dynamics` with the noise that matches its errors at the end of the held-out windows."""
    dim, bounds, bounded = dynamics.state_dim, dynamics.declared_bounds, dynamics.put_within_bounds
    chosen = held_out.thinned(max(64, MOST_VALUES // (dim * held_out.length)))
    with evaluating(dynamics):
        data, forecasts = held_out.states(chosen)[:, 1:], held_out.forecasts(dynamics, chosen)
        if not forecasts.isfinite().all():
            raise AssimilationError(
                "the surrogate's forecasts of held-out data are not finite, so its noise cannot be "
                "estimated. Train with a longer rollout, or calibrate at a shorter horizon"
            )
        # Uncentred second moments, so that the noise also covers the bias.
        raw, side = Errors.of(data[:, 0], forecasts[:, 0], bounds)
        scale = dynamics.noise_scale * held_out.gap**0.5
        first, variances = Errors(raw.double() / scale, side).completed()
        moment = variances
        if form == "full" or (form == "auto" and len(first) >= SAMPLES_PER_COMPONENT * dim):
            moment = (first.mT @ first / len(first)).diagonal_scatter(variances)
        noisy = with_noise(dynamics, moment, data.dtype)
        if held_out.length * held_out.gap == 1 or noisy.noise_dim == 0:
            return noisy

        forced = variances > 0
        forced[original_dynamics(dynamics).state_dim :] = False

        def size(states: Tensor) -> Tensor:
            """How far the last of `(B, length, d)` lie from the forecasts without noise."""
            distances = (bounded(states[:, -1]) - bounded(forecasts[:, -1])).double()
            return (distances.square().mean(0) / variances)[forced].sum()

        for _ in range(1 if bounds is None else BOUNDED_RESCALINGS):
            if (spread := size(held_out.forecasts(noisy, chosen, stream))) == 0:
                break  # every forecast ends on a bound, with noise or without
            moment = moment * size(data) / spread
            noisy = with_noise(dynamics, moment, data.dtype)
        return noisy
