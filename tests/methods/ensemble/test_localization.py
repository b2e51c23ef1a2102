"""Local analyses of parameters that have no place, and of sensors that are out of range."""

import warnings

import numpy as np
import pytest
import torch

import torchpf as pf
from torchpf.models.lorenz96 import lorenz96_drift


class Forced(torch.nn.Module):
    def __init__(self, forcing):
        super().__init__()
        self.register_buffer("forcing", torch.tensor(forcing, dtype=torch.float64))

    def forward(self, state):
        return lorenz96_drift(state, self.forcing)


def ring(dim, forcing, observation=None):
    start = 2.3 + 3.6 * np.random.default_rng(0).normal(size=dim)
    dynamics = pf.SDE(Forced(forcing), dim, 0.05, locations=pf.Locations(range(dim), dim))
    observation = observation or pf.GaussianObservation(1.0)
    return pf.StateSpaceModel(pf.Gaussian(start, 1.0), dynamics, observation)


@pytest.mark.parametrize(
    "observation",
    [
        pf.GaussianObservation(1.0, indices=[0, 3, -1]),
        pf.GaussianObservation(1.0, lambda x: x[..., ::3].tanh(), locations=[0, 3, 6]),
        pf.GaussianObservation(1.0, pf.MovingSensors(range(8), {2: [0.5], 4: [2.5, 6.0]})),
    ],
    ids=["indices", "function", "moving"],
)
@pytest.mark.parametrize(
    "local, whole",
    [
        (pf.LETKF(9, 1e6), pf.ETKF(9)),
        (pf.EnKF(9, half_width=1e6), pf.EnKF(9)),
        (pf.EnKF(9, "adaptive", half_width=1e6), pf.EnKF(9, "adaptive")),
    ],
    ids=["LETKF", "EnKF", "adaptive"],
)
def test_a_huge_half_width_gives_the_global_analysis_of_a_parameter(observation, local, whole):
    model = ring(8, 8.0, observation)
    record = pf.simulate(model, [2, 4, 6], batch=(2,), seed=0).observations
    extended = pf.with_parameters(model, {"forcing": pf.Gaussian(7.0, 1.0)})
    found, expected = (
        pf.assimilate(extended, record, method, seed=0, keep="path") for method in (local, whole)
    )
    torch.testing.assert_close(found.particles, expected.particles)
    torch.testing.assert_close(found.path_mean, expected.path_mean)


@pytest.mark.parametrize(
    "dim, method",
    [(200, pf.LETKF(12, 4.0, inflation=1.04)), (40, pf.EnKF(30, 1.06, half_width=4.0))],
    ids=["LETKF", "EnKF"],
)
def test_local_filters_find_the_forcing_of_lorenz96(dim, method):
    twin = pf.simulate(ring(dim, 8.0), range(1, 151), seed=0)
    extended = pf.with_parameters(ring(dim, 0.0), {"forcing": pf.Gaussian(6.0, 4.0)})
    result = pf.assimilate(extended, twin.observations, method, seed=0)
    errors, spread = result.mean[50:, -1] - 8, result.variance[50:, -1].sqrt()
    assert (errors.abs() < 3 * spread).all() and spread.max() < 0.7
    assert (result.mean[50:, :-1] - twin.truth[50:]).square().mean().sqrt() < 0.4


def test_a_parameter_that_acts_in_one_place_is_not_diluted_by_the_rest():
    class Inflow(Forced):
        def forward(self, state):
            return 0.5 * state + self.forcing * (torch.arange(30) == 0)

    dynamics = pf.Stepper(Inflow(1.0), 30, 0.1, locations=range(30))
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 0.1), dynamics, pf.GaussianObservation(0.1))
    record = pf.simulate(model, range(1, 4), seed=0).observations
    extended = pf.with_parameters(model, {"forcing": pf.Gaussian(0.0, 1.0)})
    exact = pf.assimilate(extended, record, pf.KalmanFilter())
    result = pf.assimilate(extended, record, pf.LETKF(2000, 0.4), seed=0)
    variance = exact.variance[-1, -1]
    assert abs(result.mean[-1, -1] - exact.mean[-1, -1]) < 0.2 * variance.sqrt()
    assert result.variance[-1, -1] / variance == pytest.approx(1, abs=0.2)


def test_a_parameter_may_be_given_a_place():
    model = ring(8, 8.0, pf.GaussianObservation(1.0, indices=[-1]))
    extended = pf.with_parameters(model, {"forcing": pf.Gaussian(7.0, 1.0)})
    for place, moves in (7, True), (3, False):
        extended.dynamics.locations = pf.Locations([*range(8), place], 8)
        records = pf.Observations([[[1.0]], [[3.0]]]), pf.Observations([[[2.0]], [[4.0]]])
        first, second = (
            pf.assimilate(extended, each, pf.LETKF(9, 1.0), seed=0) for each in records
        )
        assert first.mean[..., -1].allclose(second.mean[..., -1]) != moves


def test_sensors_in_other_units_are_warned_of():
    grid = torch.cartesian_prod(torch.arange(50.0, 56), torch.arange(0.0, 6)).double()
    sensors = pf.MovingSensors(grid, {1: [[52.5, 2.5]]})
    still = pf.Stepper(lambda x: x, 36, locations=grid * torch.tensor([111.0, 67.0]))
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), still, pf.GaussianObservation(0.01, sensors))
    with pytest.warns(pf.AssimilationWarning, match="5498 .* half_width is 300.* units") as caught:
        pf.assimilate(model, sensors.observations({1: [1.0]}), pf.LETKF(20, 300.0), seed=0)
    assert caught[0].filename == __file__


def with_sensor_at(place, period=None):
    still = pf.Stepper(lambda x: x, 4, 0.1, locations=pf.Locations(range(4), period))
    gauges = pf.GaussianObservation(1.0, lambda x: x[..., :2], locations=[0.0, place])
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), still, gauges)


@pytest.mark.parametrize("place", [4.9, 50.0], ids=["negligible", "beyond"])
@pytest.mark.parametrize("method", [pf.LETKF(9, 1.0), pf.EnKF(9, half_width=1.0)], ids=repr)
@pytest.mark.parametrize("online", [False, True])
def test_a_value_out_of_range_is_warned_of_once(online, method, place):
    values = torch.zeros(2, 5, 2, dtype=torch.float64)
    values[0, :, 1] = values[1, :2, 1] = torch.nan
    with pytest.warns(pf.AssimilationWarning) as caught:
        if online:
            run = pf.Assimilation(with_sensor_at(place), method, seed=0)
            for step in range(5):
                run.update(values[:, step], step + 1)
            result = run.result()
        else:
            result = pf.assimilate(with_sensor_at(place), pf.Observations(values), method, seed=0)
    (message,) = (str(each.message) for each in caught)
    assert "1 of the 2 values at step 3" in message
    assert f"component 1, at a distance of {place - 3:.4g} " in message
    assert result.mean.isfinite().all() and not result.diagnostics["lost"].any()


@pytest.mark.parametrize(
    "place, period, value", [(4.5, None, 0.0), (50.0, 8, 0.0), (50.0, None, np.nan)]
)
def test_values_in_range_and_missing_values_are_not_warned_of(place, period, value):
    with warnings.catch_warnings(action="error"):
        record = pf.Observations([[0.0, value]] * 2)
        pf.assimilate(with_sensor_at(place, period), record, pf.LETKF(9, 1.0), seed=0)


def test_a_sensor_that_moves_out_of_range_is_warned_of():
    sensors = pf.MovingSensors(range(4), {1: [1.0, 2.0], 2: [1.0], 3: [1.0, 2.5]})
    model = with_sensor_at(0.0)
    model.observation = pf.GaussianObservation(1.0, sensors)
    record = sensors.observations({1: [0.0, 0.0], 2: [0.0], 3: [0.0, 0.0]})
    with pytest.warns(pf.AssimilationWarning, match="at step 3 .* component 1, .* of 0.5 "):
        pf.assimilate(model, record, pf.LETKF(9, 0.2), seed=0)
