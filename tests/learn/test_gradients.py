"""`differentiable=True`, held to finite differences of the NumPy oracles."""

import dataclasses

import numpy as np
import oracles
import pytest
import torch
from torch import nn

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

FIELDS = ("transition", "noise_cov", "operator", "error_cov", "prior_mean", "prior_cov")
EVERY_STEP = oracles.LinearCase(steps=(1, 2, 3, 4))


def learnable(case):
    """The case's model with every number a parameter."""
    given = {name: nn.Parameter(torch.tensor(getattr(case, name))) for name in FIELDS}
    step = nn.Linear(3, 3, bias=False, dtype=torch.float64)
    step.weight = given["transition"]
    model = pf.StateSpaceModel(
        pf.Gaussian(given["prior_mean"], given["prior_cov"]),
        pf.Stepper(step, 3, given["noise_cov"], locations=range(3)),
        pf.GaussianObservation(given["error_cov"], given["operator"], locations=range(2)),
    )
    return model, list(given.values())


def finite_differences(case, width=1e-6):
    slopes = []
    for name in FIELDS:
        value = getattr(case, name)
        for shift in width * np.eye(value.size).reshape(-1, *value.shape):
            shift = (shift + shift.T) / 2 if name.endswith("cov") else shift
            up, down = (
                dataclasses.replace(case, **{name: value + sign * shift}).exact().log_likelihood
                for sign in (1, -1)
            )
            slopes.append((up - down) / (2 * width))
    return np.array(slopes)


def gradient(case, method, seed=0, replicas=1):
    model, parameters = learnable(case)
    observations = oracles.replicated(case, replicas)
    result = pf.assimilate(model, observations, method, seed=seed, differentiable=True)
    slopes = torch.autograd.grad(result.log_likelihood.mean(), parameters)
    return torch.cat([slope.flatten() for slope in slopes]).numpy()


def standard_errors_off(case, method, replicas):
    """How far the mean gradient is from the exact one, and its standard error."""
    draws = np.array([gradient(case, method, seed, replicas) for seed in range(16)])
    error = draws.std(0, ddof=1) / len(draws) ** 0.5
    return np.abs(draws.mean(0) - finite_differences(case)) / error, error


@pytest.mark.parametrize("method", ["KalmanFilter", "KalmanSmoother"])
def test_kalman_gradient_matches_finite_differences(method):
    case = oracles.LinearCase()
    slopes = gradient(case, getattr(pf, method)())
    np.testing.assert_allclose(slopes, finite_differences(case), atol=1e-7)


def test_extended_kalman_gradient_follows_the_linearisation():
    def log_likelihood(strength):
        dynamics = pf.Stepper(lambda x: strength * oracles.bend(x), 1, 0.4)
        observation = pf.GaussianObservation(0.3, lambda x: (strength * x).square())
        model = pf.StateSpaceModel(pf.Gaussian([0.8], 0.5), dynamics, observation)
        observations = oracles.replicated(oracles.ScalarCase(), 1)
        return pf.assimilate(
            model, observations, pf.KalmanFilter(), differentiable=True
        ).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, torch.tensor(0.9).double().requires_grad_())


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("SIR", {"resample_below": 1.0}),
        ("OptimalProposal", {"resample_below": 1.0}),
        ("OptimalProposal", {"adapted": True}),
        ("ImplicitFilter", {"resample_below": 1.0}),
        ("EnKF", {}),
        ("ETKF", {}),
    ],
)
def test_mean_gradient_matches_within_monte_carlo_error(name, settings):
    distance, error = standard_errors_off(EVERY_STEP, getattr(pf, name)(2000, **settings), 8)
    assert error.max() < 0.03, "too noisy to test"
    assert distance.max() < oracles.SIGMAS


def test_the_gradient_test_detects_resampling_that_is_ignored(monkeypatch):
    from torchpf.numerics.population import Population

    resample = Population.resample
    monkeypatch.setattr(
        Population,
        "resample",
        lambda self, tensors, weights, *rest: resample(self, tensors, weights.detach(), *rest),
    )
    distance, _ = standard_errors_off(EVERY_STEP, pf.SIR(2000, resample_below=1.0), 4)
    assert distance.max() > 4 * oracles.SIGMAS


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.SIR(50, 1.0), pf.EnKF(20)], ids=repr)
def test_keeping_the_graph_and_cutting_it_leave_the_values_alone(method):
    model, _ = learnable(EVERY_STEP)
    observations = oracles.replicated(EVERY_STEP, 2)
    plain = pf.assimilate(model, observations, method, seed=3)
    stretches = list(pf.learn.truncated_log_likelihoods(model, observations, method, 3, seed=3))
    assert not plain.log_likelihood.requires_grad
    expected = [part.sum(-1) for part in plain.log_likelihood_terms.split(3, -1)]
    torch.testing.assert_close(stretches, expected)


def test_a_truncated_gradient_stops_at_the_start_of_its_stretch():
    model, _ = learnable(EVERY_STEP)
    observations, reached = oracles.replicated(EVERY_STEP, 1), []
    for stretch in pf.learn.truncated_log_likelihoods(model, observations, pf.KalmanFilter(), 2):
        model.zero_grad()
        stretch.sum().backward()  # frees the graph, so a later stretch must not hang on it
        prior, noise = model.prior.mean.grad, model.dynamics.noise_cov.matrix.grad
        reached.append((prior is not None and bool(prior.any()), bool(noise.any())))
    assert reached == [(True, True), (False, True)]
