"""Posteriors that the Gaussian around one minimum does not describe."""

import math

import catalog
import numpy as np
import pytest
import torch
from oracles import assert_within
from scipy import stats

import torchpf as pf

VARIATIONAL = pytest.mark.parametrize("kind", [pf.Var3D, pf.StrongVar4D, pf.WeakVar4D])


def copies(values, steps=None, count=16):
    return pf.Observations(np.tile(np.reshape(values, (-1, 1)), (count, 1, 1)), steps=steps)


def assert_posterior(result, mean, variance, log_likelihood, bias=0.02):
    assert_within("mean", result.mean[:, -1, 0], mean, variance**0.5, bias)
    assert_within("variance", result.variance[:, -1, 0], variance, variance, bias)
    assert_within("log-likelihood", result.log_likelihood, log_likelihood, 1, bias)


def double_well(sensor=None):
    dynamics = pf.SDE(lambda x: x - x**3, dim=1, dt=0.1, noise_cov=0.05, scheme="euler")
    return pf.StateSpaceModel(pf.Gaussian(0.0, 0.3), dynamics, pf.GaussianObservation(1.0, sensor))


def double_well_by_quadrature():
    x = np.linspace(-3, 3, 601)
    kernel = stats.norm(x + 0.1 * (x - x**3), 0.005**0.5).pdf(x[:, None]) * (x[1] - x[0])
    mass = np.linalg.matrix_power(kernel, 100) @ stats.norm(0, 0.3**0.5).pdf(x) * (x[1] - x[0])
    mass = mass * stats.norm(x, 1).pdf(0.3)
    mean = np.average(x, weights=mass)
    return mean, np.average((x - mean) ** 2, weights=mass), math.log(mass.sum())


@pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")
@pytest.mark.parametrize(
    "method",
    [pf.ImplicitFilter(500), pf.ImplicitFilter(500, variables="noise"), pf.ImplicitSmoother(2000)],
    ids=["path", "noise", "smoother"],
)
def test_both_wells_are_found_behind_a_linear_sensor(method):
    exact = double_well_by_quadrature()
    assert exact[:2] == pytest.approx((0.275, 0.868), abs=1e-3)
    assert_posterior(pf.assimilate(double_well(), copies([0.3], [100]), method, seed=0), *exact)


def test_without_exploring_a_well_is_lost():
    method = pf.ImplicitFilter(100, explore=False)
    result = pf.assimilate(double_well(), pf.Observations([0.3], steps=[100]), method, seed=0)
    assert result.variance < 0.1 and result.diagnostics["modes"] == 1


def test_a_window_that_is_linear_and_gaussian_spends_nothing_on_free_runs():
    observations = pf.Observations([0.3, 1.0])
    linear, clipped = (
        pf.assimilate(catalog.scalar_model(step), observations, pf.ImplicitSmoother(100), seed=0)
        for step in (lambda x: 0.9 * x, lambda x: 0.9 * x.clamp(-50, 50))
    )
    assert linear.ess[-1] == pytest.approx(100) and clipped.ess[-1] < 99.9


@pytest.mark.parametrize("map", [pf.QuadraticMap(), pf.RandomMap()], ids=["quadratic", "random"])
def test_errors_with_bounded_support_give_a_truncated_normal(map):
    box = pf.DistributionObservation(lambda x: torch.distributions.Uniform(x - 0.5, x + 0.5))
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), pf.Stepper(lambda x: x, 1, 0.3), box)
    edges = np.array([-0.2, 0.8]) / 1.3**0.5
    exact = stats.truncnorm(*edges, scale=1.3**0.5)
    result = pf.assimilate(model, copies([0.3]), pf.ImplicitSmoother(2000, map=map), seed=0)
    assert_posterior(result, exact.mean(), exact.var(), np.log(np.diff(stats.norm.cdf(edges))))


def squared():
    square = pf.GaussianObservation(0.1, torch.square)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), pf.Stepper(lambda x: x, dim=1), square)


@VARIATIONAL
def test_a_start_on_a_maximum_finds_a_mode_and_says_that_there_are_two(kind):
    with pytest.warns(pf.AssimilationWarning) as said:
        result = pf.assimilate(squared(), pf.Observations([1.5]), kind(), seed=0)
    assert any("more modes" in str(each.message) for each in said)
    assert result.mean.abs().item() == pytest.approx(1.45**0.5, abs=1e-3)
    assert result.diagnostics["modes"] == 2


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@VARIATIONAL
def test_a_maximum_is_left_even_without_exploring(kind):
    result = pf.assimilate(squared(), pf.Observations([1.5]), kind(explore=False), seed=0)
    assert result.mean.abs().item() == pytest.approx(1.45**0.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore:the posterior is far from the Gaussian")
@pytest.mark.parametrize("kind", [pf.StrongVar4D, pf.WeakVar4D])
@pytest.mark.parametrize(
    "prior, law",
    [
        (torch.distributions.Uniform, stats.uniform),
        (torch.distributions.LogNormal, stats.lognorm(1)),
    ],
    ids=["uniform", "log-normal"],
)
def test_the_mode_under_a_bounded_prior_is_that_of_the_state(kind, prior, law):
    x = np.linspace(0, 3, 30_001)
    mode = x[np.argmax(law.pdf(x) * stats.norm(x, 0.5).pdf(0.9))]
    prior = prior(torch.tensor(0.0, dtype=torch.float64), 1.0)
    model = pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, dim=1), pf.GaussianObservation(0.25))
    found = pf.assimilate(model, pf.Observations([0.9]), kind(), seed=0).mean.item()
    assert found == pytest.approx(mode, abs=0.01)


@pytest.mark.parametrize(
    "method",
    [pf.KalmanFilter(), pf.KalmanSmoother(), pf.EnKF(400), pf.ETKF(200)],
    ids=lambda method: type(method).__name__,
)
def test_a_kalman_method_says_when_it_misses_the_modes(method):
    with pytest.warns(pf.AssimilationWarning) as said:
        pf.assimilate(squared(), pf.Observations([1.5]), method, seed=0)
    assert any("far from the Gaussian" in str(each.message) for each in said)


def still(prior):
    return pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, 1), pf.GaussianObservation(0.25))


@catalog.each(["KalmanFilter", "KalmanSmoother", "Var3D"])
def test_a_gaussian_fitted_to_another_prior_is_checked(method):
    one, laws = torch.ones((), dtype=torch.float64), torch.distributions
    for prior, value in (laws.Exponential(one), math.nan), (laws.Uniform(0 * one, one), 2.5):
        with pytest.warns(pf.AssimilationWarning, match="far from the Gaussian"):
            pf.assimilate(still(prior), pf.Observations([value]), method)
    mild = pf.assimilate(still(laws.Gamma(50 * one, 50)), pf.Observations([1.2]), method)
    assert 0 < mild.diagnostics["nonlinearity"] < 0.25


def test_the_lowest_point_of_a_density_is_not_taken_for_its_mode():
    prior = torch.distributions.Beta(torch.tensor(0.5, dtype=torch.float64), 0.5)
    with pytest.warns(pf.AssimilationWarning):
        mode = pf.assimilate(still(prior), pf.Observations([0.5]), pf.StrongVar4D()).mean.item()
    assert min(mode, 1 - mode) < 1e-3


@pytest.mark.parametrize(
    "method",
    [pf.KalmanFilter(), pf.Var3D(), pf.WeakVar4D(), pf.ImplicitSmoother(20, starts=1)],
    ids=lambda method: type(method).__name__,
)
def test_a_step_that_raises_only_for_the_checks_still_runs(method):
    def guarded(depth):
        if (depth < 0).any():
            raise ValueError("negative depth")
        return depth

    values, settings = [1.5, 1.7, 1.9], (0.01, 0.01, 0.6, 0.1)
    (mean, variance), *_ = catalog.random_walk(values, *settings)
    with pytest.warns(pf.AssimilationWarning):
        model = catalog.scalar_model(guarded, *settings)
        result = pf.assimilate(model, pf.Observations(values), method, seed=0)
    error = 1e-4 if result.ess is None else 5 * (variance[-1] / 20) ** 0.5
    assert result.mean[-1].item() == pytest.approx(mean[-1], abs=error)


@pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")
def test_free_runs_that_overflow_far_from_the_posterior_are_no_cause_for_alarm():
    model = catalog.scalar_model(lambda x: x.masked_fill(x.abs() > 3, math.inf), 0.1, 0.1, 0, 9)
    (mean, variance), _, log_likelihood = catalog.random_walk([0.2], 0.1, 0.1, 0, 9)
    result = pf.assimilate(model, copies([0.2]), pf.ImplicitSmoother(500, starts=1), seed=0)
    assert_posterior(result, mean[0], variance[0], log_likelihood)
