"""Read a problem's steps, covariances and densities as NumPy arrays, to compare with equations.

The expected values in this folder use none of the package's constants or helpers.
"""

import numpy as np
import torch
from scipy import stats


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_close(actual, expected, tolerance=1e-11):
    """The shapes agree, and so do the values, to this share of the largest expected one."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def runge_kutta(drift, state, dt):
    k1 = drift(state)
    k2 = drift(state + dt / 2 * k1)
    k3 = drift(state + dt / 2 * k2)
    k4 = drift(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


@torch.no_grad()
def stepped(model, states, step=0):
    """States `(..., d)` one step later, without noise."""
    states = torch.tensor(states)
    noise = states.new_zeros(*states.shape[:-1], model.dynamics.noise_dim)
    return model.dynamics(states, noise, torch.tensor(step)).numpy()


@torch.no_grad()
def noise_covariance(model):
    """The covariance `(d, d)` that one step adds."""
    dim, rank = model.dynamics.state_dim, model.dynamics.noise_dim
    noise = torch.eye(rank + 1, rank).double()  # the last row is zero
    moved = model.dynamics(noise.new_zeros(rank + 1, dim), noise, torch.tensor(0)).numpy()
    factor = moved[:-1] - moved[-1]
    return factor.T @ factor


def dense(covariance):
    """The matrix `(d, d)` of a `Covariance`."""
    factor = covariance.color(torch.eye(covariance.rank).double()[None])[0].detach().numpy()
    return factor.T @ factor


def readings(model, states, step=1):
    """What the sensors read in states `(..., d)`, without error."""
    return model.observation.operator(torch.tensor(states), torch.tensor(step)).numpy()


def log_density(model, states, values, step=1):
    arguments = torch.tensor(states), torch.tensor(values), torch.tensor(step)
    return model.observation.log_prob(*arguments).numpy()


def assert_prior(model, mean, covariance):
    assert_close(model.prior.mean, mean)
    assert_close(dense(model.prior.cov), covariance)


def assert_observed(model, states, expected, variance, step=1):
    """The states `(..., d)` read as `expected` `(..., k)`, with independent Gaussian errors."""
    assert_close(readings(model, states, step), expected)
    values = expected + np.sqrt(variance) * normal(*expected.shape, seed=1)
    exact = stats.norm(expected, np.sqrt(variance)).logpdf(values).sum(-1)
    assert_close(log_density(model, states, values, step), exact, 1e-8)
