"""Badly scaled problems: vague priors, nearly exact sensors, large offsets, unstable dynamics.

The figures are those of a Rauch-Tung-Striebel smoother in 80 digits.
"""

import math

import catalog
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")


def named(*methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def linear(matrix, noise_cov):
    matrix = torch.tensor(matrix, dtype=torch.float64)
    return pf.Stepper(lambda x: x @ matrix.to(x.dtype).mT, len(matrix), noise_cov)


@named(pf.StrongVar4D(), pf.WeakVar4D(), pf.Var3D(), pf.KalmanSmoother())
def test_a_clock_far_from_its_origin(method):
    model = catalog.scalar_model(noise=0.0, error=1e-6, mean=1.7e9, variance=1e-6)
    result = pf.assimilate(model, pf.Observations([1.7e9] * 6), method)
    assert result.variance[-1].item() == pytest.approx(1e-6 / 7, rel=1e-3)


@named(pf.StrongVar4D(), pf.WeakVar4D())
def test_the_laplace_variance_under_a_vague_prior(method):
    state, slope, values, slopes = 0.35, 1.0, [], []
    for _ in range(4):
        slopes.append(slope := slope * (1 + 0.5 * math.cos(state)))
        values.append(state := state + 0.5 * math.sin(state))
    exact = slope**2 / (1e-10 + sum(each**2 for each in slopes) / 1e-4)
    model = catalog.scalar_model(lambda x: x + 0.5 * x.sin(), 0.0, 1e-4, 0.3, 1e10)
    result = pf.assimilate(model, pf.Observations(values), method)
    assert result.variance[-1].item() == pytest.approx(exact, rel=1e-3)


@named(pf.KalmanSmoother(), pf.WeakVar4D())
@pytest.mark.parametrize(
    "dtype, prior, unit", [(torch.float32, 1e6, 1), (torch.float64, 1e7, 1e-8)]
)
def test_the_first_variances_of_a_trend_under_a_vague_prior(method, dtype, prior, unit):
    trend = linear([[1, 1], [0, 1]], [unit, 0.01 * unit])
    sensor = pf.GaussianObservation(float(unit), indices=[0])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], prior), trend, sensor).to(dtype)
    values = [value * unit**0.5 for value in (3.1, 4.0, 5.3, 5.9, 7.2, 8.1)]
    variance = pf.assimilate(model, pf.Observations(values), method).variance[0] / unit
    assert variance.tolist() == pytest.approx([0.7191, 0.2771], rel=2e-3)


@named(pf.KalmanFilter(), pf.KalmanSmoother(), pf.Var3D(), pf.WeakVar4D())
def test_a_nearly_exact_sensor(method):
    dynamics = linear([[0.8, 0.3], [-0.2, 0.7]], [[0.3, 0.1], [0.1, 0.2]])
    sensors = pf.GaussianObservation([1e-18, 1.0], [[1.0, 1.0], [0.0, 1.0]])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), dynamics, sensors)
    values = [[0.5, 0.1], [0.2, -0.4], [0.9, 0.3], [0.1, 0.6], [-0.3, 0.2], [0.4, -0.1]]
    result = pf.assimilate(model, pf.Observations(values), method)
    assert result.variance[-1].tolist() == pytest.approx([0.1174] * 2, abs=1e-4)


@named(pf.KalmanSmoother(), pf.WeakVar4D())
def test_an_unstable_model_with_noise_of_rank_one(method):
    dynamics = linear([[1.3, 0.1], [1.0, 0.0]], [1.0, 0.0])
    sensor = pf.GaussianObservation(1.0, indices=[0])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), dynamics, sensor)
    result = pf.assimilate(model, pf.Observations([math.sin(n) for n in range(60)]), method)
    assert result.mean[-1, 0].item() == pytest.approx(0.7242, abs=1e-3)


@catalog.each(["SIR", "EnKF", "KalmanFilter", "KalmanSmoother", "WeakVar4D", "ImplicitFilter"])
def test_too_few_digits_for_the_spread_are_pointed_out(method):
    model, observations = catalog.scalar_model(mean=1e7), pf.Observations([1e7, 1e7 + 1])
    pf.assimilate(model, observations, method, seed=0)
    with pytest.warns(pf.AssimilationWarning) as said:
        pf.assimilate(model.float(), observations, method, seed=0)
    assert any("torch.float32 ran out of precision" in str(each.message) for each in said)
