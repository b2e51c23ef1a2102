"""The local-level model of the Nile's flow, and its record."""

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
from scipy import stats

import torchpf as pf


def test_the_level_is_a_random_walk_read_with_errors():
    model, states = pf.problems.nile(), 1000 + 200 * normal(4, 1)
    assert model.dynamics.dt == 1
    assert_prior(model, [1000], [[1e6]])
    assert_close(stepped(model, states), states)
    assert_close(noise_covariance(model), [[1469.1]])
    assert_observed(model, states, states, variance=15099)


def test_the_record_has_the_likelihood_that_statsmodels_gives():
    record, steps = pf.problems.nile_observations(), np.arange(1, 101)
    assert record.steps.tolist() == steps.tolist()
    assert record.times.tolist() == list(range(1871, 1971))
    covariance = 1e6 + 1469.1 * np.minimum.outer(steps, steps) + 15099 * np.eye(100)
    law = stats.multivariate_normal(np.full(100, 1000), covariance)
    assert law.logpdf(record.values[:, 0].numpy()) == pytest.approx(-640.3812628131, abs=1e-8)
