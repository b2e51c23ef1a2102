"""Errors with their own sd, errors that follow the predicted value, and angles."""

import dataclasses
import math

import catalog
import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
SAMPLERS = [*catalog.WEIGHTED, "ImplicitFilter-simplified", "ImplicitSmoother"]


def variance_of(predicted):
    return 0.3 + (0.4 * predicted) ** 2


@dataclasses.dataclass
class RelativeCase(oracles.ScalarCase):
    def model(self):
        model = super().model()
        model.observation = pf.GaussianObservation(variance_of)
        return model

    def likelihood(self, x, y):
        return stats.norm(x, variance_of(x) ** 0.5).pdf(y)


@catalog.each(SAMPLERS)
def test_errors_that_follow_the_prediction_give_the_posterior_on_a_grid(method):
    oracles.assert_matches(RelativeCase(), method)


@catalog.each(["EnKF", "ETKF", "LETKF", "KalmanFilter", "KalmanSmoother"])
def test_the_kalman_family_fixes_them_at_the_forecast(method):
    model = catalog.scalar_model(noise=0.5, mean=2.0, variance=1.5)
    model.observation = pf.GaussianObservation(variance_of)
    result = pf.assimilate(model, pf.Observations(torch.full((24, 1, 1), 3.0)), method, seed=0)
    error = variance_of(2.0) + 0.4**2 * 2  # its mean over the forecast
    bias, gain = 4 / getattr(method, "particles", 1e9), 2 / (2 + error)
    oracles.assert_within("mean", result.mean, 2 + gain, 1, bias)
    oracles.assert_within("variance", result.variance, 2 * (1 - gain), 1, bias)
    exact = stats.norm(2, (2 + error) ** 0.5).logpdf(3)
    oracles.assert_within("log-likelihood", result.log_likelihood, exact, 1, bias)


@catalog.each(["EnKF", "KalmanFilter"])
def test_and_warns_where_they_vary_much_over_the_forecast(method):
    model = catalog.scalar_model(mean=1.0)
    model.observation = pf.GaussianObservation(lambda y: (0.01 + y**2) ** 2)
    with pytest.warns(pf.AssimilationWarning, match="far from the Gaussian"):
        pf.assimilate(model, pf.Observations([0.1]), method, seed=0)


def test_4d_var_finds_the_mode_under_them():
    model = catalog.scalar_model(noise=0.0, mean=2.0)
    model.observation = pf.GaussianObservation(variance_of)
    x = np.linspace(0, 5, 50_001)
    mode = x[np.argmax(stats.norm(2, 1).logpdf(x) + stats.norm(x, variance_of(x) ** 0.5).logpdf(3))]
    for method in pf.StrongVar4D(), pf.Var3D():
        assert float(pf.assimilate(model, pf.Observations([3.0]), method).mean) == pytest.approx(
            mode, abs=2e-3
        )


def test_a_state_without_a_positive_variance_has_no_likelihood_and_a_finite_gradient():
    observation, step = pf.GaussianObservation(lambda y: y), torch.tensor(0)
    states = torch.tensor([[-1.0, 1], [2, -1], [2, 0]], dtype=torch.float64, requires_grad=True)
    density = observation.log_prob(states, torch.tensor([1.0, torch.nan]).double(), step)
    assert density.tolist() == pytest.approx([-math.inf, *[stats.norm(2, 2**0.5).logpdf(1)] * 2])
    assert torch.autograd.grad(density.logsumexp(0), states)[0].isfinite().all()
    model = catalog.scalar_model(mean=-50.0)
    model.observation = observation
    for method in pf.SIR(10), pf.ETKF(10):
        with pytest.raises(pf.AssimilationError, match="zero likelihood in every state"):
            pf.assimilate(model, pf.Observations([1.0]), method)


@catalog.each(["ETKF", "KalmanFilter"])
def test_the_function_is_only_asked_about_predictions(method):
    asked, model = [], catalog.scalar_model(noise=0.01, mean=5.0, variance=0.01)
    model.observation = pf.GaussianObservation(lambda y: asked.append(y.min()) or y**1.5)
    pf.assimilate(model, pf.Observations([-0.1, np.nan]), method, seed=0)
    assert min(asked) > 3


def test_the_kalman_filter_goes_on_from_a_bound_at_which_the_variance_is_zero():
    dynamics = pf.Stepper(lambda x: x - 1.02, 1, bounds=(0, None))
    observation = pf.GaussianObservation(lambda y: (0.1 * y) ** 2)
    model = pf.StateSpaceModel(pf.Gaussian(1.0, 0.01), dynamics, observation)
    result = pf.assimilate(model, pf.Observations([0.05]), pf.KalmanFilter())
    assert float(result.mean) == pytest.approx(0.05, abs=0.005)


def test_a_subclass_with_its_own_likelihood_keeps_it_and_refuses_an_sd():
    class Halved(pf.GaussianObservation):
        def curvature_terms(self, state, values, step):
            return super().curvature_terms(state / 2, values, step)

    model, record = catalog.scalar_model(), pf.Observations([1.0])
    results = []
    for period in None, 360:
        model.observation = Halved(0.5, period=period)
        results.append(pf.assimilate(model, record, pf.ETKF(20), seed=0).mean)
    torch.testing.assert_close(*results)
    with pytest.raises(ValueError, match="have an sd"):
        pf.assimilate(model, record.replace(sd=[0.3]), pf.SIR(20))


def test_simulated_errors_follow_the_prediction():
    model = catalog.scalar_model(variance=25.0)
    model.observation = pf.GaussianObservation(variance_of)
    twin = pf.simulate(model, [1], 4000, seed=0)
    squares = (twin.observations.values - twin.truth).square() / variance_of(twin.truth)
    oracles.assert_within("variance", squares, 1, 1, 0)


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (pf.GaussianObservation(variance_of), stats.norm),
        (pf.StudentTObservation(4, 9.0), lambda *x: stats.t(4, *x)),
        (pf.CauchyObservation(9.0), stats.cauchy),
    ],
)
def test_an_sd_takes_the_place_of_any_additive_error(observation, law):
    model = catalog.scalar_model(noise=0.0, mean=1.0, variance=0.0)
    model.observation = observation
    record = pf.Observations([2.0, np.nan, -1.0], sd=[0.5, np.nan, 3.0])
    for method in pf.SIR(2), pf.BootstrapSmoother(2):
        found = pf.assimilate(model, record, method).log_likelihood
        assert float(found) == pytest.approx(law(1, 0.5).logpdf(2) + law(1, 3).logpdf(-1))


def test_a_sharp_sd_that_float32_cannot_resolve_is_warned_of():
    model = catalog.scalar_model(mean=1e4, error=1.0).float()
    with pytest.warns(pf.AssimilationWarning, match="ran out of precision"):
        pf.assimilate(model, pf.Observations([1e4], sd=[1e-3]), pf.SIR(1))


def bearing_and_range(state):
    return torch.stack([torch.atan2(state[..., 1], state[..., 0]), state.norm(dim=-1)], -1)


def track(turn, period=(2 * math.pi, None)):
    """A target that passes before the sensor, or with `turn` behind it, where bearings jump."""
    sign = -1 if turn else 1
    dynamics = pf.Stepper(lambda x: x + sign * x.new_tensor([0, -0.4]), 2, 0.02, locations=[0, 0])
    sensors = pf.GaussianObservation(
        [0.02, 0.3], bearing_and_range, period=period, locations=[0, 0]
    )
    model = pf.StateSpaceModel(pf.Gaussian([sign * 4, sign * 0.8], 0.1), dynamics, sensors)
    bearings = np.array([0.12, -0.03, 0.02, -0.25]) + turn * math.pi
    values = np.stack([np.angle(np.exp(1j * bearings)), [4.2, 3.9, np.nan, 4.1]], -1)
    return model, pf.Observations(np.tile(values, (16, 1, 1)))


@catalog.each([name for name in catalog.METHODS if name not in ("HHPF", "OptimalProposal-adapted")])
def test_a_bearing_across_pi_gives_the_answer_of_the_turned_problem(method):
    ahead = pf.assimilate(*track(False, period=None), method, seed=0)
    behind = pf.assimilate(*track(True), method, seed=1)
    exact = 1e-4 * (not hasattr(method, "particles"))
    oracles.assert_within("mean", behind.mean + ahead.mean, 0, 0.5, exact)
    oracles.assert_within("variance", (behind.variance / ahead.variance).log(), 0, 2, exact)
    if ahead.log_likelihood is not None:
        oracles.assert_within(
            "likelihood", behind.log_likelihood - ahead.log_likelihood, 0, 2, exact
        )
    assert behind.period.tolist() == [2 * math.pi, math.inf]


def test_without_its_period_the_same_bearing_is_lost():
    ahead, behind = (pf.assimilate(*track(turn, None), pf.KalmanFilter()) for turn in (False, True))
    assert (ahead.mean + behind.mean).abs().max() > 1


@catalog.each(catalog.EXACT)
def test_whole_turns_of_the_values_change_nothing(method):
    model = catalog.scalar_model(error=0.5)
    model.observation = pf.GaussianObservation(0.5, period=360)
    values = np.array([0.5, -1.0, 0.3])
    plain, turned = (
        pf.assimilate(model, pf.Observations(values + 360 * np.array(turns)), method, seed=0)
        for turns in ([0, 0, 0], [1, -2, 0])
    )
    torch.testing.assert_close(turned.mean, plain.mean, atol=1e-6, rtol=0)


def test_an_ensemble_opposite_to_the_value_keeps_its_own_spread():
    model = catalog.scalar_model(noise=0.0, variance=25.0)
    model.observation = pf.GaussianObservation(2500.0, period=360)
    result = pf.assimilate(model, pf.Observations([178.0]), pf.ETKF(1000), seed=0)
    assert float(result.mean) == pytest.approx(178 / 101, abs=5 * 0.18)
    assert float(result.variance) == pytest.approx(25, rel=5 * (2 / 1000) ** 0.5)


def test_heavy_tailed_errors_wrap_too():
    density = pf.CauchyObservation(2.0, period=360).log_prob(
        *torch.tensor([[359.0], [2.0]]).double(), torch.tensor(0)
    )
    assert float(density) == pytest.approx(stats.cauchy(0, 2).logpdf(3))


def test_bad_periods_are_refused_or_warned_of():
    with pytest.raises(ValueError, match="period must be a positive number"):
        pf.GaussianObservation(1.0, period=0)
    with pytest.warns(pf.AssimilationWarning, match="same unit"):
        pf.GaussianObservation(25.0, period=2 * math.pi)
    model = catalog.scalar_model()
    model.observation = pf.GaussianObservation(1.0, period=[360, None])
    with pytest.raises(ValueError, match="period is for 2 components, but 1 are observed"):
        pf.simulate(model, [1])
