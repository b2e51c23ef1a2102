"""Observations at times that fit no grid, and counters that start anew at each observation."""

import catalog
import driven
import numpy as np
import oracles
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AT = [0.013, 0.9, 0.9000001, 2.345]


def scalar_model(dynamics, observation=None, prior=0.0):
    observation = observation or pf.GaussianObservation(0.5)
    return pf.StateSpaceModel(pf.Gaussian(0.0, prior), dynamics, observation)


@catalog.each(catalog.EXACT)
def test_every_method_gives_the_kalman_answer_between_the_steps(method):
    case = driven.case_for(method, driven.IrregularCase)
    result = driven.assert_each_matches(case.model(), case.record(24), method, case.solve)
    assert result.steps.tolist() == [0, 3, 4, 9]
    assert result.at.tolist() == result.times.tolist() == list(case.at)


def test_short_steps_reach_the_filter_in_continuous_time():
    values, mean, variance, expected = [0.3, -1.0, -0.8, 2.0], 0.0, 1.0, []
    for gap, value in zip(np.diff([0, *AT]), values, strict=True):  # Ornstein-Uhlenbeck
        mean, variance = mean * np.exp(-gap), 1 + (variance - 1) * np.exp(-2 * gap)
        gain = variance / (variance + 0.5)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        expected.append(mean)
    model = scalar_model(pf.SDE(torch.neg, 1, 0.005, 2.0), prior=1.0)
    result = pf.assimilate(model, pf.Observations(values, at=AT), pf.KalmanFilter())
    np.testing.assert_allclose(result.mean[:, 0], expected, atol=0.005)


def test_the_drift_and_the_operator_are_told_the_true_time():
    dynamics = pf.SDE(lambda x, t: t.cos() + 0 * x, 1, 0.1, with_time=True)
    model = scalar_model(
        dynamics, pf.GaussianObservation(1e-20, lambda x, t: x + t, with_time=True)
    )
    twin = pf.simulate(model, at=AT)
    np.testing.assert_allclose(twin.observations.values[:, 0], np.sin(AT) + AT, atol=1e-7)
    assert twin.observations.at.tolist() == AT
    model.observation = pf.GaussianObservation(1.0, lambda x, t: x + t, with_time=True)
    result = pf.assimilate(model, twin.observations, pf.KalmanSmoother())
    np.testing.assert_allclose(result.predicted[:, 0], np.sin(AT) + AT, atol=1e-7)
    ahead = pf.forecast(model, result, at=[2.345, 2.5, 3.07])
    np.testing.assert_allclose(ahead.mean[:, 0], np.sin([2.345, 2.5, 3.07]), atol=1e-7)
    with pytest.raises(ValueError, match="give at="):
        pf.forecast(model, result, [100])
    with pytest.raises(ValueError, match="ends at 2.345, not 1"):
        pf.forecast(model, result, at=[1.0])


def test_a_diffusion_grows_with_the_time_that_has_passed():
    model = scalar_model(pf.SDE(lambda x: 0 * x, 1, 0.5, diffusion=lambda x: 0 * x + 2))
    truth = pf.simulate(model, batch=4000, seed=0, at=AT).truth[..., 0]
    oracles.assert_within("variance", truth.square() / torch.tensor(AT) / 4, 1, 1, 0)


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_times_on_the_grid_give_the_run_on_steps():
    model = scalar_model(pf.SDE(torch.sin, 1, 0.1, 1.0), prior=1.0)
    on_steps, at_times = (
        pf.assimilate(model, pf.Observations([1.0, 2.0], **when), pf.SIR(50), seed=0)
        for when in ({"steps": [3, 10]}, {"at": [0.1 * 3, 1.0]})
    )
    torch.testing.assert_close(at_times.mean, on_steps.mean)


def test_estimated_parameters_step_to_the_times_too():
    class Drift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.speed = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

        def forward(self, state, time):
            return 0 * state + 2 * self.speed * time

    plain = scalar_model(pf.SDE(Drift(), 1, 0.5, with_time=True))
    model, squares = pf.with_parameters(plain, {"speed": pf.Gaussian(0, 1)}), np.square(AT)
    result = pf.assimilate(model, pf.Observations(3 * squares, at=AT), pf.StrongVar4D())
    precision = squares @ squares / 0.5
    assert float(result.mean[-1, 1]) == pytest.approx(3 * precision / (1 + precision), abs=1e-5)


def test_what_cannot_step_to_any_time_says_so():
    record, model = pf.Observations([1.0], at=[0.5]), scalar_model(pf.SDE(torch.neg, 1, 0.1, 1.0))
    with pytest.raises(ValueError, match="at= needs an SDE"):
        pf.assimilate(catalog.scalar_model(), record, pf.SIR(10))
    with pytest.raises(ValueError, match='use variables="noise"'):
        pf.assimilate(model, record, pf.WeakVar4D(variables="path"))
    with pytest.raises(ValueError, match="Count it from the time of the prior"):
        pf.assimilate(model, pf.Observations([1.0], at=[1.7e9]), pf.SIR(10))
    online = pf.Assimilation(model, pf.SIR(10))
    online.update(1.0, at=0.5)
    with pytest.raises(ValueError, match="must exceed the last time, 0.5"):
        online.update(1.0, at=0.5)
    with pytest.raises(ValueError, match="the updates so far gave at="):
        online.update(1.0, 9)


TALLY = np.array([[0.8, 0.0], [0.5, 1.0]])  # the second component adds up the first


def tally_model(**options):
    dynamics = pf.Stepper(oracles.Linear(TALLY), 2, [0.4, 0.1], locations=[0, 1], **options)
    return pf.StateSpaceModel(
        pf.Gaussian([1, 5], 0.5), dynamics, pf.GaussianObservation(1, indices=1)
    )


@catalog.each(catalog.EXACT)
def test_every_method_resets_a_counter_at_each_observation(method):
    steps, values = [3, 4, 7, 9], np.array([[1.5], [0.2], [np.nan], [-0.5]])

    def solve(experiment, window):
        matrices = [TALLY * [1, step not in (0, *steps)] for step in range(9)]
        moves = [(matrix, 0, np.diag([0.4, 0.1])) for matrix in matrices]
        sensors = [
            (n, np.eye(2)[1:], np.zeros(1), np.eye(1), y)
            for n, y in zip(steps, values, strict=True)
        ]
        return driven.condition(np.array([1, 5.0]), 0.5 * np.eye(2), moves, sensors, window)

    record = pf.Observations(np.tile(values, (24, 1, 1, 1)), steps=steps)
    driven.assert_each_matches(tally_model(reset=[1]), record, method, solve)


@pytest.mark.parametrize("compile", [False, True])
def test_simulations_and_forecasts_count_since_the_last_report(compile):
    model = scalar_model(pf.Stepper(lambda x: x + 1, 1, reset=0))
    twin = pf.simulate(model, [7, 14, 16], compile=compile)
    assert twin.truth[:, 0].tolist() == [7, 7, 2]
    result = pf.assimilate(model, twin.observations, pf.KalmanFilter())
    assert pf.forecast(model, result, [19, 20]).mean[:, 0].tolist() == pytest.approx([3, 1])
    with pytest.raises(ValueError, match="reset must list components of a state of 1"):
        pf.Stepper(torch.neg, 1, reset=[1])
