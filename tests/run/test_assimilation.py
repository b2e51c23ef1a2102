import io
import warnings

import catalog
import numpy as np
import oracles
import pytest
import torch
from catalog import METHODS, each, scalar_model
from oracles import LinearCase, assert_within
from scipy import stats

import torchpf as pf
from torchpf.statespace import propagation


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@each(METHODS)
def test_one_observation_at_a_time_through_a_saved_state(method):
    model, observations = catalog.model_for(method), oracles.replicated(LinearCase(), 2)
    expected = pf.assimilate(model, observations, method, seed=3, keep=("path",))
    online = pf.Assimilation(model, method, seed=3, keep=("path",))
    for number, step in enumerate(observations.steps):
        online.update(observations.values[:, number], step)
        torch.save(online.state_dict(), file := io.BytesIO())
        online = pf.Assimilation(model, method, keep=("path",))
        online.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(online.result().path_mean, expected.path_mean)


def test_updates_out_of_order_or_of_another_shape_are_refused():
    online = pf.Assimilation(scalar_model(), pf.KalmanFilter())
    online.update([1.0], 3)
    with pytest.raises(ValueError, match="step must be at least 4"):
        online.update([1.0], 3)
    with pytest.raises(ValueError, match=r"values must have the shape \(1,\)"):
        online.update([1.0, 2.0], 4)


def test_chunks_of_particles_change_no_result(monkeypatch):
    model, observations = LinearCase().model(), oracles.replicated(LinearCase(), 3)
    whole = pf.assimilate(model, observations, pf.SIR(50), seed=0, keep=("path",))
    monkeypatch.setitem(propagation.CHUNK, "cpu", 100)
    chunked = pf.assimilate(model, observations, pf.SIR(50), seed=0, keep=("path",))
    torch.testing.assert_close(chunked.path_mean, whole.path_mean, rtol=0, atol=1e-6)


@each(["SIR", "ImplicitFilter", "EnKF", "KalmanFilter", "KalmanSmoother", "WeakVar4D"])
def test_a_forecast_matches_the_closed_form(method):
    values = np.array([0.5, 1.5, 1.0])
    mean, variance = catalog.random_walk(values, 0.3, 0.5, 0.0, 1.0)[0][:, -1]
    variances = variance + 0.3 * np.array([0, 1, 5])
    observations = pf.Observations(np.tile(values[:, None], (24, 1, 1)))
    result = pf.assimilate(scalar_model(), observations, method, seed=0)
    ahead = pf.forecast(scalar_model(), result, [3, 4, 8], levels=[0.1], seed=0)
    assert_within("mean", ahead.mean[..., 0], mean, variances**0.5, 0.01)
    assert_within("variance", ahead.variance[..., 0], variances, variances, 0.02)
    low = stats.norm(mean, variances**0.5).ppf(0.1)
    assert_within("quantile", ahead.quantiles[0, ..., 0], low, variances**0.5, 0.02)
    with pytest.raises(ValueError, match=r"range\(4, 14\)"):
        pf.forecast(scalar_model(), result, [1, 2])


def test_a_forecast_counts_the_particles_that_overflow():
    model = pf.StateSpaceModel(
        [[0.5], [0.7], [2.0]], pf.Stepper(torch.square, 1), pf.GaussianObservation(1.0)
    )
    result = pf.assimilate(model, pf.Observations([np.nan], steps=[0]), pf.SIR(3))
    assert pf.forecast(model, result, [1], levels=0.5).quantiles.item() == pytest.approx(0.49)
    with pytest.warns(pf.AssimilationWarning, match="1 of 3 particles overflowed") as caught:
        pf.forecast(model, result, [20])
    assert caught[0].filename == __file__


def test_a_variational_method_needs_a_minimizer():
    with pytest.raises(TypeError, match="minimizer must be LBFGS"):
        pf.StrongVar4D(minimizer=None)


@each(["SIR", "ImplicitFilter", "OptimalProposal", "EnKF", "KalmanFilter", "Var3D"])
def test_a_right_model_raises_no_doubt_and_a_wrong_one_does_once(method):
    observations = pf.simulate(scalar_model(), range(1, 41), seed=0).observations
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pf.assimilate(scalar_model(), observations, method, seed=0)
    online = pf.Assimilation(scalar_model(noise=0.03, error=0.03), method, seed=0)
    with pytest.warns(pf.AssimilationWarning) as caught:
        for values, step in zip(observations.values, observations.steps, strict=True):
            online.update(values, step)
            online.result()
    assert sum("far outside the predicted spread" in str(each.message) for each in caught) == 1


def test_a_warning_for_minimisations_that_did_not_converge():
    model = pf.problems.lorenz63_strong()
    observations = pf.simulate(model, [20, 40], seed=0).observations
    with pytest.warns(pf.AssimilationWarning, match="did not converge.*max_iterations"):
        pf.assimilate(model, observations, pf.StrongVar4D(minimizer=pf.LBFGS(1e-12, 1)))


def test_a_warning_for_rays_on_which_the_cost_falls():
    case, method = oracles.ScalarCase("square"), pf.ImplicitFilter(1000, map=pf.RandomMap())
    with pytest.warns(pf.AssimilationWarning, match="QuadraticMap is exact"):
        pf.assimilate(case.model(), pf.Observations([0.8], every=2), method, seed=0)


@each(["KalmanFilter", "OptimalProposal", "ImplicitFilter", "StrongVar4D"])
def test_inference_mode_changes_nothing(method):
    model, observations = scalar_model(), pf.Observations([0.5, 0.2])
    expected = pf.assimilate(model, observations, method, seed=0)
    with torch.inference_mode():
        result = pf.assimilate(model, observations, method, seed=0)
    assert result.mean.equal(expected.mean) and result.variance.equal(expected.variance)


def test_a_run_in_progress_is_safe_from_its_results_and_from_other_states():
    online = pf.Assimilation(scalar_model(), pf.SIR(10), seed=0)
    online.update([0.5], 1)
    online.result().particles.fill_(99)
    assert online.result().particles.max() < 10
    with pytest.raises(ValueError, match="10 particles, not 100"):
        pf.Assimilation(scalar_model(), pf.SIR(100)).load_state_dict(online.state_dict())


def test_dynamics_may_be_replaced_between_updates():
    online = pf.Assimilation(scalar_model(), pf.SIR(10), seed=0)
    online.update([0.5], 1)
    online.model.dynamics = pf.Stepper(lambda x: x * 0 + 1, 1)
    online.update([0.5], 2)
    assert online.result().particles.eq(1).all()


def test_a_smoother_with_nothing_uncertain():
    model = pf.StateSpaceModel(
        pf.Gaussian(1.0, 0.0), pf.Stepper(torch.neg, 1), pf.GaussianObservation(1.0)
    )
    result = pf.assimilate(model, pf.Observations([0.5]), pf.ImplicitSmoother(5), seed=0)
    assert float(result.log_likelihood) == pytest.approx(stats.norm.logpdf(0.5, -1))


def test_noise_is_not_lost_in_loading_a_model():
    with pytest.raises(ValueError, match="positive noise_cov.variance"):
        pf.Stepper(torch.neg, 2).load_state_dict(pf.Stepper(torch.neg, 2, 0.5).state_dict())
