"""Forecasts of the observed values, and from the inputs that lie ahead."""

import pytest
import torch

import torchpf as pf

RAIN = torch.tensor([0.0, 4.0, 1.0, 0.0, 2.0, 3.0], dtype=torch.float64)[:, None]
RECORD = pf.Observations([1.5, 5.4, 5.1, 4.3], inputs=RAIN[:4], names=["flow"])
COUNT = 40_000


def bucket():
    dynamics = pf.Stepper(lambda x, u: 0.8 * x + u, 1, 0.1, with_inputs=1)
    gauge = pf.GaussianObservation(0.3, lambda x, u: 2 * x + u, with_inputs=1)
    return pf.StateSpaceModel(pf.Gaussian(2.0, 0.5), dynamics, gauge)


def filtered():
    with pytest.warns(pf.AssimilationWarning):  # the values are made up
        return pf.assimilate(bucket(), RECORD, pf.KalmanFilter())


def test_the_observed_values_have_the_exact_law():
    result = filtered()
    ahead = pf.forecast(bucket(), result, [5], inputs=RAIN, particles=COUNT, observe=True, seed=0)
    mean = 2 * (0.8 * result.mean[-1] + 2) + 2
    variance = 4 * (0.64 * result.variance[-1] + 0.1) + 0.3
    assert (ahead.mean[0] - mean).abs() < 5 * (variance / COUNT).sqrt()
    assert (ahead.variance[0] / variance - 1).abs() < 5 * (2 / COUNT) ** 0.5
    assert "flow_mean" in ahead.to_dataframe()


@pytest.mark.parametrize("observe", [False, True])
@pytest.mark.parametrize("rain", [RAIN, torch.stack([RAIN, 2 * RAIN])], ids=["one", "ensemble"])
def test_the_rows_ahead_are_those_from_step_0(rain, observe):
    run = {"model": bucket(), "result": filtered(), "steps": [5, 6], "seed": 0, "observe": observe}
    whole, ahead = (
        pf.forecast(**run, inputs=rain),
        pf.forecast(**run, inputs_ahead=rain[..., 4:, :]),
    )
    assert whole.quantiles.equal(ahead.quantiles)


def test_the_sensors_see_each_particles_own_series():
    dynamics = pf.Stepper(lambda x, u: u, 1, with_inputs=1)
    gauge = pf.GaussianObservation(1e-12, lambda x, u: x - u, with_inputs=1)
    model, series = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, gauge), RAIN[:4, None]
    ahead = pf.forecast(model, filtered(), [5], inputs_ahead=series, observe=True)
    assert ahead.particles.abs().max() < 1e-4


@pytest.mark.parametrize(
    "given, message",
    [
        ({}, "inputs_ahead="),
        ({"inputs": RAIN[4:]}, "pass them as inputs_ahead="),
        ({"inputs_ahead": RAIN[5:]}, "1 rows for 2 steps"),
        ({"inputs": RAIN, "inputs_ahead": RAIN[4:]}, "not both"),
    ],
)
def test_wrong_inputs_name_the_remedy(given, message):
    with pytest.raises(ValueError, match=message):
        pf.forecast(bucket(), filtered(), [5, 6], **given)


def test_sensors_without_a_position_are_refused():
    dynamics = pf.Stepper(torch.clone, 3, 0.1, locations=range(3))
    sensors = pf.MovingSensors(dynamics.locations, {1: [0.5]})
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1, sensors))
    result = pf.assimilate(model, sensors.observations({1: [0.2]}), pf.ETKF(20), seed=0)
    with pytest.raises(ValueError, match="no value at step 2"):
        pf.forecast(model, result, [2], observe=True)


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_each_draw_of_the_parameters_has_its_own_errors():
    variances = torch.tensor([[1.0, 99.0]], dtype=torch.float64)
    posterior = pf.infer.Posterior(
        samples={"observation.cov.variance": variances},
        log_likelihood=0 * variances,
        accepted=variances > 0,
        likelihood_sd=0.0,
        seed=0,
        seconds=0.0,
    )
    still = pf.Stepper(lambda x, u: 0 * x + u, 1, 0.0, with_inputs=1)
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 0.0), still, pf.GaussianObservation(5.0))
    settings = {"inputs_ahead": [7.0], "observe": True, "draws": 400, "seed": 0}
    ahead = pf.infer.forecast(model, RECORD, posterior, pf.SIR(20), [5], **settings)
    count = ahead.particles.numel()  # the mixture has the variance 50, and a kurtosis under 6
    assert (ahead.mean - 7).abs() < 5 * (50 / count) ** 0.5
    assert (ahead.variance / 50 - 1).abs() < 5 * (5 / count) ** 0.5
