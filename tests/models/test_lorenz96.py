"""The ensemble filters' benchmark on Lorenz's (1996) ring."""

import numpy as np
import pytest
import torch
from models.laws import assert_close, assert_observed, assert_prior, normal, runge_kutta, stepped

import torchpf as pf
from torchpf.models.lorenz96 import lorenz96_drift

pytestmark = pytest.mark.parametrize("settings, dim", [({}, 40), ({"dim": 4}, 4)])


def drift(x):
    dim = len(x)
    return np.array([(x[(k + 1) % dim] - x[k - 2]) * x[k - 1] - x[k] + 8 for k in range(dim)])


def test_the_drift_follows_the_equations_for_any_batch(settings, dim):
    states = 4 * normal(2, 3, dim)
    assert_close(lorenz96_drift(torch.tensor(states)), np.apply_along_axis(drift, -1, states))


def test_a_step_follows_the_equations(settings, dim):
    model, states = pf.problems.lorenz96(**settings), 2 + 4 * normal(3, dim)
    assert model.dynamics.dt == 0.05 and model.dynamics.noise_dim == 0
    assert_close(stepped(model, states), [runge_kutta(drift, each, 0.05) for each in states])


def test_prior_observations_and_locations(settings, dim):
    model, states = pf.problems.lorenz96(**settings), normal(3, dim)
    assert_prior(model, np.eye(dim)[0], 0.001 * np.eye(dim))
    assert_observed(model, states, states, variance=1)
    assert_close(model.dynamics.locations.points[:, 0], np.arange(dim))
    assert model.dynamics.locations.period.tolist() == [dim]
