"""Adaptive inflation, and relaxation to the prior spread."""

import dataclasses

import numpy as np
import pytest
import torch
from methods.ensemble.textbook import analyse, fixed_ensemble, taper, transform
from scipy import optimize

import torchpf as pf
from torchpf.numerics.linalg.finite_size import finite_size_factor

FACTORS = np.geomspace(0.8, 100, 4001)


def dual_cost(sensed, miss, confidence):
    """The cost of a factor, by singular values, from whitened predicted anomalies `(M, k)`."""
    members = len(sensed)
    left, values, _ = np.linalg.svd(sensed.T, full_matrices=False)
    values, along = values[: members - 1], (miss @ left)[: members - 1]
    padded = np.pad(values, (0, members - len(values)))
    mode = (1 - members**-2.0) ** (np.mean((members - 1) / (padded**2 + members - 1)) / 2)
    first, second = (1 + 1 / members) / mode, mode * members / (members - 1)

    def cost(factor):
        square = np.square(factor)
        misfit = (along**2 / (np.multiply.outer(square, values**2) + members - 1)).sum(-1)
        return misfit + confidence * (first / square + second * np.log(square))

    return cost


def best_factor(sensed, miss, confidence):
    cost = dual_cost(sensed, miss, confidence)
    best = cost(FACTORS).argmin()
    bounds = FACTORS[best - 1], FACTORS[min(best + 1, len(FACTORS) - 1)]
    return optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).x


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("width", [1, 3, 12])
def test_the_factor_is_the_lowest_of_the_minima(width, stiff):
    random = np.random.default_rng(0)
    sensed = random.normal(size=(200, 6, width)) * 10 ** random.uniform(-2, 1, (200, 1, width))
    sensed -= sensed.mean(1, keepdims=True)
    miss = random.normal(size=(200, width)) * 10 ** random.uniform(-1, 2.5, (200, 1))
    arguments = torch.tensor(sensed).mT / 5**0.5, torch.tensor(miss)[:, None]
    several = 0
    for factor, *case in zip(finite_size_factor(*arguments, 1.0, stiff), sensed, miss, strict=True):
        rises = np.diff(dual_cost(*case, 1.0)(FACTORS)) > 0
        several += (rises[1:] & ~rises[:-1]).sum() > 1
        assert float(factor) == pytest.approx(best_factor(*case, 1.0), rel=1e-5)
    assert several


@pytest.mark.parametrize("variance", [0.5, 1e-16], ids=["ordinary", "stiff"])
@pytest.mark.parametrize("method", [pf.ETKF(6, "adaptive"), pf.EnKF(6, "adaptive")], ids=repr)
@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_the_inflated_forecast_is_analysed_and_the_plain_one_scored(method, variance):
    random = np.random.default_rng(1)
    ensemble, values = random.normal(size=(6, 9)), 3 * random.normal(size=9)
    observation, mean = pf.GaussianObservation(variance), ensemble.mean(0)
    result = analyse(fixed_ensemble(ensemble, observation), values, method, keep="path")
    whitened = (ensemble - mean) / variance**0.5, (values - mean) / variance**0.5
    factor = best_factor(*whitened, method.confidence)
    assert factor > 1.2
    np.testing.assert_allclose(result.diagnostics["inflation"], factor, rtol=1e-6)

    plain, wide = (
        analyse(fixed_ensemble(members, observation), values, type(method)(6))
        for members in (ensemble, mean + factor * (ensemble - mean))
    )
    torch.testing.assert_close(result.particles, wide.particles, atol=1e-6, rtol=0)
    torch.testing.assert_close(result.path_mean[0], wide.mean[0], atol=1e-6, rtol=0)
    torch.testing.assert_close(result.log_likelihood, plain.log_likelihood)
    torch.testing.assert_close(result.diagnostics["innovation"], plain.diagnostics["innovation"])
    assert "inflation" not in plain.diagnostics


@pytest.mark.parametrize("method", [pf.LETKF(6, 1.2), pf.EnKF(6, half_width=1.2)], ids=repr)
def test_each_local_analysis_has_its_own_factor(method):
    random, grid = np.random.default_rng(2), np.array([0, 0, 1, 2, 3, 3, 4, 5, 9])
    ensemble, values = random.normal(size=(6, 9)), 2.5 * random.normal(size=7)
    model = fixed_ensemble(ensemble, pf.GaussianObservation(1.0, indices=range(7)), grid)
    result = analyse(model, values, dataclasses.replace(method, inflation="adaptive"), keep="path")
    mean, anomalies = ensemble.mean(0), ensemble - ensemble.mean(0)
    expected, factors, miss = np.empty_like(ensemble), [], values - mean[:7]
    for index, point in enumerate(grid):
        tapers = np.array([taper(abs(each - point) / 1.2) for each in grid[:7]])
        factor = best_factor(anomalies[:, :7] * tapers**0.5, miss * tapers**0.5, method.confidence)
        weights = transform(factor * anomalies[:, :7], tapers, miss)
        expected[:, index] = mean[index] + factor * weights @ anomalies[:, index]
        factors.append(factor)
    np.testing.assert_allclose(result.diagnostics["inflation"], np.mean(factors), atol=1e-6)
    np.testing.assert_allclose(result.path_mean, [expected.mean(0)] * 2, atol=1e-6)
    if isinstance(method, pf.LETKF):
        np.testing.assert_allclose(result.variance[0], expected.var(0, ddof=1), atol=1e-6)


@pytest.mark.parametrize("half_width", [None, 2.0])
def test_a_time_without_values_is_left_alone(half_width):
    ensemble = np.random.default_rng(3).normal(size=(6, 4))
    model = fixed_ensemble(ensemble, pf.GaussianObservation(1.0), range(4))
    method = pf.EnKF(6, "adaptive", half_width=half_width, relaxation=0.5)
    result = analyse(model, [np.nan] * 4, method)
    assert result.diagnostics["inflation"] == 1
    np.testing.assert_allclose(result.variance[0], ensemble.var(0, ddof=1))


@pytest.mark.parametrize(
    "method", [pf.LETKF(6, 1.0, 1.1), pf.EnKF(6, 1.1, half_width=1.0)], ids=repr
)
def test_relaxation_mixes_the_two_standard_deviations_before_the_inflation(method):
    ensemble = np.random.default_rng(4).normal(size=(6, 8))
    ensemble[:, 1] = 2.0
    model = fixed_ensemble(ensemble, pf.GaussianObservation(0.3, indices=[0, 2]), range(8))
    plain, relaxed = (
        analyse(model, [0.5, 1.0], dataclasses.replace(method, relaxation=each))
        for each in (0, 0.7)
    )
    before, after = ensemble.std(0, ddof=1), plain.variance[0].sqrt().numpy() / 1.1
    np.testing.assert_allclose(relaxed.variance[0].sqrt(), 1.1 * (0.7 * before + 0.3 * after))
    torch.testing.assert_close(relaxed.mean, plain.mean)
    torch.testing.assert_close(relaxed.particles[:, 4:], plain.particles[:, 4:])


def test_relaxation_is_not_taken_for_nonlinearity():
    ensemble = np.random.default_rng(5).normal(size=(200, 2))
    model = fixed_ensemble(ensemble, pf.GaussianObservation(0.1))
    plain, relaxed = (analyse(model, [0.5, 0.0], pf.ETKF(200, relaxation=each)) for each in (0, 1))
    torch.testing.assert_close(*(each.diagnostics["nonlinearity"] for each in (plain, relaxed)))


def test_an_untuned_filter_tracks_lorenz96_and_still_warns_of_wrong_units():
    model, method = pf.problems.lorenz96(), pf.ETKF(24, "adaptive")
    twin = pf.simulate(model, range(1, 301), batch=4, seed=0)
    result = pf.assimilate(model, twin.observations, method, seed=0, truth=twin.truth)
    assert result.error[:, 30:].mean() < 0.22
    scaled = pf.Observations(3 * twin.observations.values[0, :60])
    with pytest.warns(pf.AssimilationWarning, match="far outside .* units"):
        pf.assimilate(model, scaled, method, seed=0)


@pytest.mark.thorough
def test_a_compiled_run_gives_the_eager_numbers(recwarn):
    ensemble = np.random.default_rng(6).normal(size=(6, 4))
    model = fixed_ensemble(ensemble, pf.GaussianObservation(1.0))
    values, method = [[2.0, 1.0, 0.0, 3.0]] * 2, pf.ETKF(6, "adaptive", relaxation=0.2)
    record = pf.Observations(values)
    eager, compiled = (
        pf.assimilate(model, record, method, seed=0, compile=each) for each in (False, True)
    )
    torch.testing.assert_close(compiled.particles, eager.particles)
    torch.testing.assert_close(compiled.diagnostics["inflation"], eager.diagnostics["inflation"])
    assert not [each for each in recwarn if "eagerly" in str(each.message)]


@pytest.mark.parametrize(
    "setting", [{"inflation": "auto"}, {"relaxation": 1.1}, {"relaxation": -0.1}]
)
def test_a_wrong_setting_is_named(setting):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(setting))} must"):
        pf.ETKF(5, **setting)
