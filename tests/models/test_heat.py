"""The heat equation of Morzfeld & Chorin (2012, equations 26 to 31), in orthonormal sine modes.

The paper leaves the reaction, the sizes, the prior and the sensors open: those are the package's.
"""

import numpy as np
import pytest
from models.laws import (
    assert_close,
    assert_observed,
    assert_prior,
    noise_covariance,
    normal,
    stepped,
)
from scipy import integrate, special

import torchpf as pf

DEFAULTS = {"modes": 32, "forced": 4, "dt": 0.01, "sensors": 5}
OTHERS = {"modes": 7, "forced": 7, "dt": 0.003, "sensors": 2}


def sines(x, modes):
    return np.array([np.sqrt(2) * np.sin(k * np.pi * x) for k in range(1, modes + 1)])


def diffused(k, time):
    """What u_t = u_xx leaves of sin(k pi x)."""
    return np.exp(-(k**2) * np.pi**2 * time)


def over_a_step(function, dt):
    return integrate.quad_vec(function, 0, dt, epsabs=0, epsrel=1e-13)[0]


@pytest.fixture(params=[{}, OTHERS], ids=["defaults", "others"])
def case(request):
    return pf.problems.heat(**request.param), *(DEFAULTS | request.param).values()


def test_without_a_reaction_each_mode_decays_at_its_own_rate():
    model = pf.problems.heat(reaction=lambda u: 0 * u)
    assert_close(stepped(model, np.eye(32)), np.diag(diffused(np.arange(1, 33), 0.01)))


def test_the_reaction_is_projected_exactly_and_held_over_a_step(case):
    model, modes, _, dt, _ = case
    states, k = 0.3 * normal(3, modes), np.arange(1, modes + 1)
    x, weights = special.roots_sh_legendre(200)
    u = states @ sines(x, modes)
    source = (12 * (u - u**3) * weights) @ sines(x, modes).T
    expected = states * diffused(k, dt) + source * over_a_step(lambda age: diffused(k, age), dt)
    assert model.dynamics.dt == dt
    assert_close(stepped(model, states), expected)


def test_the_noise_is_that_of_the_exact_solution(case):
    model, modes, forced, dt, _ = case
    k = np.arange(1, forced + 1)
    variances = np.exp(-2 * k) * over_a_step(lambda age: diffused(k, age) ** 2, dt)
    assert model.dynamics.noise_dim == forced
    assert_close(noise_covariance(model), np.diag(np.pad(variances, (0, modes - forced))))


def test_prior_and_observations(case):
    model, modes, _, _, sensors = case
    assert_prior(model, np.zeros(modes), np.diag(0.02 * np.exp(-np.arange(1, modes + 1)) ** 2))
    states, places = normal(3, modes), np.arange(1, sensors + 1) / (sensors + 1)
    assert_observed(model, states, states @ sines(places, modes), variance=0.01**2)
