"""A stochastic heat equation with smooth noise, as in Morzfeld & Chorin (2012)."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchpf.models.heat import Heat, sine_modes
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.support.checks import check_integer


def _bistable(temperature: Tensor) -> Tensor:
    return 12 * temperature * (1 - temperature**2)


def heat(
    modes: int = 32,
    forced: int = 4,
    *,
    reaction: Callable[[Tensor], Tensor] = _bistable,
    sensors: int = 5,
    dt: float = 0.01,
) -> StateSpaceModel:
    """Return the stochastic heat equation of Morzfeld & Chorin (2012), with noise in a few modes.

    The modes are orthonormal, so the noise in mode k has the size e^-k of the paper's equation 31,
    without the 1 / sqrt(2) of its equation 33. Diffusion is exact, where the paper suggests Euler.

    Args:
        modes: the number of sines whose amplitudes are the state.
        forced: how many of them have noise.
        reaction: the source term, applied to u point by point; by default 12 u (1 - u^2). If it is
            linear, `KalmanFilter` is exact.
        sensors: the number of evenly spaced points at which u is measured, with an error of 0.01.
        dt: the length of a step.

    Example:
        >>> twin = pf.simulate(pf.problems.heat(), range(5, 31, 5), seed=0)
    """
    check_integer("sensors", sensors)
    dynamics = Heat(modes, forced, dt, reaction)
    places = np.linspace(0, 1, sensors + 2)[1:-1]
    prior = Gaussian(np.zeros(modes), 0.02 * np.exp(-2.0 * np.arange(1, modes + 1)))
    return StateSpaceModel(prior, dynamics, GaussianObservation(1e-4, sine_modes(places, modes)))
