"""h' = mu + phi (h - mu) + sigma N(0, 1) and y ~ N(0, exp h), as the peers' benchmarks have it."""

import numpy as np
from models.laws import assert_close, assert_prior, log_density, noise_covariance, normal, stepped
from scipy import linalg, stats

import torchpf as pf

MU, PHI, SIGMA = -1, 0.97, 0.18
STATES = normal(5, 1)


def test_the_log_variance_is_a_stationary_autoregression():
    model = pf.problems.stochastic_volatility()
    assert_close(stepped(model, STATES), (1 - PHI) * MU + PHI * STATES)
    assert_close(noise_covariance(model), [[SIGMA**2]])
    assert_prior(model, [MU], linalg.solve_discrete_lyapunov([[PHI]], [[SIGMA**2]]))


def test_returns_are_normal_with_that_variance():
    returns = normal(5, 1, seed=1)
    exact = stats.norm(0, np.sqrt(np.exp(STATES))).logpdf(returns)[:, 0]
    assert_close(log_density(pf.problems.stochastic_volatility(), STATES, returns), exact)
