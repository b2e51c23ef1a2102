"""The multiscale problem of Lingala et al. (2012, equations 3 to 5 and section V)."""

import numpy as np
import pytest
import torch
from models.laws import (
    assert_close,
    assert_observed,
    dense,
    noise_covariance,
    normal,
    runge_kutta,
    stepped,
)
from scipy import linalg

import torchpf as pf
from torchpf.models.two_scale_lorenz96 import fast_drift, slow_drift

SLOW, SECTOR, FAST = 36, 10, 360
DT, EPSILON = 1 / 2048, 1 / 128


def drift(state):
    x, z = state[:SLOW], state[SLOW:]
    k, j = np.arange(SLOW), np.arange(FAST)
    coupling = -0.8 / SECTOR * np.bincount(j // SECTOR, z)
    slow = -x[k - 1] * (x[k - 2] - x[(k + 1) % SLOW]) - x + 10 + coupling
    fast = -z[(j + 1) % FAST] * (z[(j + 2) % FAST] - z[j - 1]) - z + x[j // SECTOR]
    return np.concatenate([slow, fast / EPSILON])


def tridiagonal(dim):
    return np.eye(dim) + 0.5 * (np.eye(dim, k=1) + np.eye(dim, k=-1))


@pytest.fixture(scope="module")
def model():
    return pf.problems.two_scale_lorenz96()


def test_the_drifts_follow_the_equations_for_any_batch():
    states = 3 * normal(2, 3, SLOW + FAST)
    parts = torch.tensor(states).split([SLOW, FAST], -1)
    rates = torch.cat([slow_drift(*parts), fast_drift(*parts) / EPSILON], -1)
    assert_close(rates, np.apply_along_axis(drift, -1, states))


def test_a_step_follows_the_equations(model):
    states = 2 + 3 * normal(2, SLOW + FAST)
    assert model.dynamics.dt == DT
    assert_close(stepped(model, states), [runge_kutta(drift, each, DT) for each in states])


def test_the_noise_is_tridiagonal(model):
    expected = DT * linalg.block_diag(tridiagonal(SLOW), tridiagonal(FAST) / EPSILON)
    assert_close(noise_covariance(model), expected)
    assert model.dynamics.noise_cov.condition == pytest.approx(np.linalg.cond(tridiagonal(FAST)))


def test_the_averaging_has_the_documented_settings(model):
    dynamics = model.dynamics
    assert (dynamics.macro_steps, dynamics.skip, dynamics.window) == (128, 32, 64)
    assert dynamics.replicas == 1
    assert_close(dense(dynamics.assumed_noise_cov), 4 * tridiagonal(SLOW))


def test_all_or_the_odd_slow_variables_are_observed(model):
    states = normal(3, SLOW + FAST)
    assert_observed(model, states, states[:, :SLOW], variance=1)
    assert_observed(pf.problems.two_scale_lorenz96("odd"), states, states[:, :SLOW:2], variance=1)


def test_fast_variables_lie_at_their_sector(model):
    locations = model.dynamics.locations
    assert_close(locations.points[:, 0], np.r_[np.arange(SLOW), np.arange(FAST) // SECTOR])
    assert locations.period.tolist() == [SLOW]


def test_the_prior_is_centred_on_a_spun_up_state(model):
    assert_close(dense(model.prior.cov), np.eye(SLOW + FAST))

    def summary(state):
        slow, fast = state[:SLOW], state[SLOW:]
        following = np.corrcoef(slow, fast.reshape(SLOW, SECTOR).mean(1))[0, 1]
        return [slow.mean(), slow.std(), fast.mean(), fast.std(), following]

    # The climate comes from two time units of a free run, after one to forget its start.
    state, climate = 3 * normal(SLOW + FAST), []
    for step in range(3 * 1024):
        state = runge_kutta(drift, state, 2 * DT)
        if step >= 1024 and step % 32 == 0:
            climate.append(summary(state))
    departures = summary(model.prior.mean.numpy()) - np.mean(climate, 0)
    assert (np.abs(departures) < 5 * np.std(climate, 0)).all()
