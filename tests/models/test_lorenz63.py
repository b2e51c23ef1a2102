"""The set-ups of Atkins, Morzfeld & Chorin (2013, section 5), and the ensemble benchmark."""

import numpy as np
import pytest
import torch
from models.laws import (
    assert_close,
    assert_observed,
    assert_prior,
    noise_covariance,
    normal,
    runge_kutta,
    stepped,
)

import torchpf as pf
from torchpf.models.lorenz63 import lorenz63_drift

SIGMA, RHO, BETA = 10, 28, 8 / 3
ATKINS_START = [4.3735, 6.9590, 15.4321]
STATES = [0, 0, 25] + 8 * normal(5, 3)


def drift(states):
    x, y, z = states.T
    return np.array([SIGMA * (y - x), RHO * x - y - x * z, x * y - BETA * z]).T


def test_the_drift_follows_the_equations_for_any_batch():
    states = 10 * normal(2, 4, 3)
    assert_close(lorenz63_drift(torch.tensor(states)), drift(states))


def test_the_weak_problem_takes_euler_maruyama_steps():
    model = pf.problems.lorenz63_weak()
    assert model.dynamics.dt == 0.001
    assert_close(stepped(model, STATES), STATES + 0.001 * drift(STATES))
    assert_close(noise_covariance(model), 0.5 * 0.001 * np.eye(3))


@pytest.mark.parametrize("name", ["lorenz63_strong", "lorenz63_sakov"])
def test_the_perfect_models_take_runge_kutta_steps(name):
    model = getattr(pf.problems, name)()
    assert model.dynamics.dt == 0.01 and model.dynamics.noise_dim == 0
    assert_close(stepped(model, STATES), runge_kutta(drift, STATES, 0.01))


@pytest.mark.parametrize(
    "name, mean, variance, observed",
    [
        ("lorenz63_weak", ATKINS_START, 0.5, [0, 1, 2]),
        ("lorenz63_strong", ATKINS_START, 0.5, [0, 2]),
        ("lorenz63_sakov", [1.509, -1.531, 25.46], 2, [0, 1, 2]),
    ],
)
def test_prior_and_observations(name, mean, variance, observed):
    model = getattr(pf.problems, name)()
    assert_prior(model, mean, variance * np.eye(3))
    assert_observed(model, STATES, STATES[:, observed], variance=2)


def test_known_starts_follow_the_climate_of_the_attractor():
    model = pf.problems.lorenz63_weak(known_starts=2000)
    starts = pf.simulate(model, [0], batch=2000, seed=0).truth[:, 0]
    assert torch.equal(starts, model.prior.mean)
    # On the attractor, the means of x' and z' vanish. The cloud's phases are not fully mixed.
    x, y, z = starts.T
    assert abs((x - y).mean()) < 0.5 and abs((x * y - BETA * z).mean()) < 10
    assert 0.44 < (x > 0).double().mean() < 0.56 and 22.5 < z.mean() < 24.5 and z.min() > 0
    with pytest.raises(ValueError, match="known_starts"):
        pf.problems.lorenz63_weak(known_starts=0)
