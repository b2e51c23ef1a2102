"""The real record, against the scalar Kalman recursions and the log-likelihoods of statsmodels."""

import catalog
import numpy as np
import pytest

import torchpf as pf

LOG_LIKELIHOOD = {"whole": -640.3812628131, "gaps": -388.4226619686}


@pytest.fixture(params=LOG_LIKELIHOOD)
def nile(request):
    values = pf.problems.nile_observations().values[:, 0].numpy()
    if request.param == "gaps":
        values[20:40] = values[60:80] = np.nan
    filtered, smoothed, _ = catalog.random_walk(values, 1469.1, 15099.0, 1000.0, 1e6)

    def run(method):
        result = pf.assimilate(pf.problems.nile(), pf.Observations(values), method, seed=0)
        mean, variance = filtered if getattr(method, "window", 1) else smoothed
        errors = (result.mean[:, 0].numpy() - mean) / np.sqrt(variance)
        ratios = result.variance[:, 0].numpy() / variance
        shortfall = float(result.log_likelihood) - LOG_LIKELIHOOD[request.param]
        return result, errors, ratios, shortfall

    return run


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.KalmanSmoother(), pf.WeakVar4D()])
def test_exact_methods(nile, method):
    _, errors, ratios, shortfall = nile(method)
    assert max(np.abs(errors).max(), np.abs(ratios - 1).max(), abs(shortfall)) < 1e-8


def test_implicit_filter(nile):
    _, errors, _, shortfall = nile(pf.ImplicitFilter(2000))
    assert np.sqrt(np.mean(errors**2)) < 0.15 and abs(shortfall) < 0.3


def test_implicit_smoother(nile):
    result, errors, ratios, shortfall = nile(pf.ImplicitSmoother(1000))
    assert result.ess.min() > 990 and abs(shortfall) < 1e-6
    assert np.abs(errors).max() < 5 / 1000**0.5 and np.abs(ratios - 1).max() < 5 * (2 / 1000) ** 0.5
