"""Estimate the model noise that makes a surrogate's ensemble spread match its errors.

A filter that treats a surrogate as exact grows overconfident and diverges. The errors of short
forecasts on held-out data give the shape of the missing noise. They are correlated in time, which
white noise is not, so its size is then set by comparing spread and error after a longer forecast.
"""

import torch
from torch import Tensor

from torchpf.learn.windows import Windows
from torchpf.numerics.linalg.covariance import Covariance, as_covariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.support.errors import AssimilationError
from torchpf.support.modules import evaluating, shallow_copy

FORMS = ("auto", "full", "diagonal", None)
MOST_VALUES = 2**21  # in the states that are forecast at once
SAMPLES_PER_COMPONENT = 20  # with fewer, "auto" estimates only the diagonal


def with_noise(dynamics: AdditiveDynamics, noise_cov: Covariance) -> AdditiveDynamics:
    """The same dynamics, sharing its weights, with other noise."""
    copied = shallow_copy(dynamics)
    copied.noise_cov, copied.noise_dim = noise_cov, noise_cov.rank
    return copied


@torch.no_grad()
def calibrated(
    dynamics: AdditiveDynamics, held_out: Windows, form: str, stream: RandomStream
) -> AdditiveDynamics:
    """`dynamics` with the noise that matches its errors at the end of the held-out windows."""
    dim = dynamics.state_dim
    chosen = held_out.thinned(max(64, MOST_VALUES // (dim * held_out.length)))
    with evaluating(dynamics):
        errors = held_out.errors(dynamics, chosen)
        if not errors.isfinite().all():
            raise AssimilationError(
                "the surrogate's forecasts of held-out data are not finite, so its noise cannot be "
                "estimated. Train with a longer rollout, or calibrate at a shorter horizon"
            )
        # Uncentred second moments, so that the noise also covers the bias.
        first = errors[:, 0].double() / (dynamics.noise_scale * held_out.gap**0.5)
        variances = first.square().mean(0)
        full = form == "full" or (form == "auto" and len(first) >= SAMPLES_PER_COMPONENT * dim)
        moment = first.mT @ first / len(first) if full else variances
        noisy = with_noise(dynamics, _covariance(moment, errors))
        if held_out.length * held_out.gap == 1 or noisy.noise_dim == 0:
            return noisy
        spread = held_out.errors(noisy, chosen, stream)[:, -1] - errors[:, -1]
        forced = variances > 0
        error_size, spread_size = (
            (each.double().square().mean(0) / variances)[forced].sum()
            for each in (errors[:, -1], spread)
        )
        return with_noise(dynamics, _covariance(moment * error_size / spread_size, errors))


def _covariance(moment: Tensor, like: Tensor) -> Covariance:
    return as_covariance("the estimated noise_cov", moment, like.shape[-1]).to(like.dtype)
