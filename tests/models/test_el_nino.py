"""The seasonal oscillator of docs/results/learning.md, whose constants are fitted to the record."""

import itertools

import numpy as np
import pytest
import torch
from models.laws import (
    assert_close,
    assert_observed,
    assert_prior,
    noise_covariance,
    normal,
    stepped,
)

import torchpf as pf

ERROR_VARIANCE = 0.01
STATES = normal(4, 2)


@pytest.fixture(scope="module")
def years():
    """The temperatures `(46, 12)` from 1950 to 1995."""
    return pf.problems.el_nino_observations().values.numpy().reshape(-1, 12)[:46]


def season(step):
    return np.array([np.cos(2 * np.pi * step / 12), np.sin(2 * np.pi * step / 12)])


def transition(constants, step):
    """The matrices `(..., 2, 2)` for constants `(..., 7)`. The last two are the noise variances."""
    memory = constants[..., 0] + constants[..., 1:3] @ season(step)
    coupling, heat_memory = constants[..., 3], constants[..., 4]
    return np.stack([memory, coupling, -coupling, heat_memory], -1).reshape(*memory.shape, 2, 2)


def log_likelihood(constants, anomalies):
    """A Kalman filter for each row of `constants`, up to a term that they do not change."""
    mean, cov, total = np.zeros((2, 1)), np.eye(2), 0
    for step, anomaly in enumerate(anomalies):
        matrix = transition(constants, step)
        mean, cov = matrix @ mean, matrix @ cov @ matrix.mT + constants[:, 5:, None] * np.eye(2)
        innovation, variance = anomaly - mean[:, :1], cov[:, :1, :1] + ERROR_VARIANCE
        total -= (np.log(variance) + innovation**2 / variance) / 2
        gain = cov[:, :, :1] / variance
        mean, cov = mean + gain * innovation, cov - gain @ cov[:, :1]
    return total.ravel()


@pytest.fixture(scope="module")
def fitted(years):
    """The maximum of the likelihood, by Newton's method from a rough start."""
    constants, size = np.array([0.98, 0, 0.06, 0.27, 0.3, 0.08, 0.9]), 1e-4
    shifts = [a + b for a, b in itertools.product(size * np.r_[np.eye(7), -np.eye(7)], repeat=2)]
    for _ in range(6):
        values = log_likelihood(constants + shifts, (years - years.mean(0)).ravel())
        (up, across), (back, down) = values.reshape(2, 7, 2, 7).swapaxes(1, 2)
        slope = np.diag(up - down) / (4 * size)
        change = np.linalg.solve((across + back - up - down) / (4 * size**2), slope)
        constants = constants + change
    assert np.abs(change).max() < 1e-5
    return constants


def test_the_prior_and_the_thermometer(years):
    model = pf.problems.el_nino()
    assert_prior(model, np.zeros(2), np.eye(2))
    for step, usual in enumerate(np.tile(years.mean(0), 2), 1):  # step 1 is January
        assert_observed(model, STATES, STATES[:, :1] + usual, ERROR_VARIANCE, step)


def test_the_record_starts_in_january_and_peaks_with_the_two_great_el_ninos():
    record = pf.problems.el_nino_observations()
    months = record.times.astype("datetime64[M]")
    assert (months == np.arange("1950-01", "2011-01", dtype="datetime64[M]")).all()
    assert record.steps.tolist() == list(range(1, 733))
    warmest = record.values.numpy().reshape(-1, 12).mean(1).argsort()[-2:]
    assert sorted(1950 + warmest) == [1983, 1997]


def test_a_step_has_the_constants_of_greatest_likelihood(fitted):
    model = pf.problems.el_nino()
    # The package gives four decimals, and three for the heat's variance, where the maximum is flat.
    for step in range(25):
        assert_close(stepped(model, np.eye(2), step).T, transition(fitted, step), 2e-4)
    np.testing.assert_allclose(noise_covariance(model), np.diag(fitted[5:]), rtol=1e-3)


def test_a_correction_sees_the_state_and_the_season_and_is_added():
    network, weights = torch.nn.Linear(4, 2, bias=False).double(), normal(2, 4, seed=1)
    network.weight.data = torch.tensor(weights)
    correction = STATES @ weights[:, :2].T + weights[:, 2:] @ season(5)
    expected = stepped(pf.problems.el_nino(), STATES, 5) + correction
    assert_close(stepped(pf.problems.el_nino(network), STATES, 5), expected)
