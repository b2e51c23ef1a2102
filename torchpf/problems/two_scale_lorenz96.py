"""The multiscale filtering problem of Lingala, Sri Namachchivaya, Perkowski & Yeong (2012)."""

import functools

import numpy as np
import torch

from torchpf.models.two_scale_lorenz96 import NeighbourCovariance, fast_drift, slow_drift
from torchpf.multiscale.averaging import Homogenized
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.numerics.random import RandomStream
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.space.locations import Locations
from torchpf.support.checks import check_choice, check_integer, check_positive

DT, EPSILON, MACRO_STEPS = 2.0**-11, 2.0**-7, 128


def two_scale_lorenz96(
    observed: str = "all",
    *,
    slow_dim: int = 36,
    fast_per_slow: int = 10,
    skip: int = 32,
    window: int = 64,
    replicas: int = 1,
    noise_inflation: float = 4.0,
) -> StateSpaceModel:
    """Return Lorenz-96 with slow variables, and then fast ones (Lingala et al. 2012).

    Observe every 128 steps, up to step 40,960.

    Args:
        observed: "all" the slow variables, or the "odd" ones (the first, the third, ...).
        slow_dim, fast_per_slow: the number of slow variables, and of fast ones for each of them.
        skip, window, replicas: the averaging of `SlowFast`; the defaults are the paper's.
        noise_inflation: the slow noise that the homogenized forms assume, over the true one. A
            particle filter needs more than 1; the paper's equations, read literally, have 16.

    Example:
        >>> pf.problems.two_scale_lorenz96().dynamics.state_dim
        396
    """
    check_choice("observed", observed, ("all", "odd"))
    check_integer("slow_dim", slow_dim, minimum=4)
    check_integer("fast_per_slow", fast_per_slow)
    check_positive("noise_inflation", noise_inflation)
    fast_dim, sites = slow_dim * fast_per_slow, np.arange(slow_dim)
    dynamics = SlowFast(
        slow_drift,
        fast_drift,
        slow_dim,
        fast_dim,
        DT,
        EPSILON,
        NeighbourCovariance(slow_dim),
        NeighbourCovariance(fast_dim),
        macro_steps=MACRO_STEPS,
        skip=skip,
        window=window,
        replicas=replicas,
        assumed_noise_cov=NeighbourCovariance(slow_dim, noise_inflation),
        locations=Locations(np.concatenate([sites, sites.repeat(fast_per_slow)]), period=slow_dim),
    )
    return StateSpaceModel(
        prior=Gaussian(_spun_up(slow_dim, fast_dim), 1.0),
        dynamics=dynamics,
        observation=GaussianObservation(1.0, indices=sites[:: 1 if observed == "all" else 2]),
    )


@functools.cache
@torch.no_grad()
def _spun_up(slow_dim: int, fast_dim: int) -> list[float]:
    """A state near the attractor: two time units of cheap macro steps from a fixed random start."""
    sizes = slow_dim, fast_dim, DT, EPSILON
    system = SlowFast(slow_drift, fast_drift, *sizes, macro_steps=MACRO_STEPS, window=8)
    dynamics = Homogenized(system, None, 0, None)
    stream = RandomStream("spin-up", torch.float64, torch.device("cpu"))
    state = (stream.uniform(0, (dynamics.state_dim,)) - 0.25) * 8
    for step in torch.arange(32, device="cpu"):
        state = dynamics(state, state[:0], step)
    return state[: system.state_dim].tolist()
