"""When a run breaks down, its error names the observation and the cause."""

import catalog
import numpy as np
import pytest
import torch

import torchpf as pf

ANY_ERRORS = ["SIR", "GuidedSIR", "ImplicitFilter", "Var3D", "BootstrapSmoother", "WeakVar4D"]
ANY_ERRORS += ["ImplicitSmoother"]


def log_normal():
    law = pf.DistributionObservation(lambda x: torch.distributions.LogNormal(x, 0.5))
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), pf.Stepper(lambda x: x, 1, 0.3), law)


def drained(x):
    """Finite everywhere, but its gradient is NaN below zero."""
    return torch.where(x > 0, x - 0.3 * x.sqrt(), x)


@catalog.each(ANY_ERRORS)
def test_an_impossible_value_is_blamed(method):
    message = r"the run broke down at observation 2 \(step 3\): its values have zero likelihood"
    with pytest.raises(pf.AssimilationError, match=message):
        pf.assimilate(log_normal(), pf.Observations([1.0, 1.5, 0.0, 2.0]), method, seed=0)


@catalog.each(["SIR", "ImplicitSmoother"])
def test_the_experiment_is_named_too(method):
    values = np.ones((3, 4, 1))
    values[1, 3] = -1
    with pytest.raises(pf.AssimilationError, match="experiment 1 broke down at observation 3 "):
        pf.assimilate(log_normal(), pf.Observations(values), method, seed=0)


def test_a_derivative_of_the_dynamics_that_is_not_finite_is_blamed():
    model = catalog.scalar_model(drained, 0.1, 0.1, mean=1.0)
    with pytest.raises(pf.AssimilationError, match="the derivative of the dynamics is NaN"):
        pf.assimilate(model, pf.Observations([0.3, -0.9, 0.1]), pf.WeakVar4D(), seed=0)


def test_a_search_that_only_touches_such_a_place_warns_and_stays_near_the_mean():
    """Quadrature gives a last mean of 0.020, with a standard deviation of 0.23."""
    model = catalog.scalar_model(drained, 0.1, 0.1, mean=1.0)
    with pytest.warns(pf.AssimilationWarning) as said:
        result = pf.assimilate(model, pf.Observations([0.3, -0.2, 0.1]), pf.WeakVar4D(), seed=0)
    assert any("did not converge" in str(each.message) for each in said)
    assert result.mean[-1].item() == pytest.approx(0.02, abs=0.1)


@catalog.each(["Var3D", "WeakVar4D"])
def test_a_derivative_of_the_sensor_that_is_not_finite_is_blamed(method):
    model = catalog.scalar_model(mean=-1.0)
    model.observation = pf.GaussianObservation(0.1, drained)
    with pytest.raises(pf.AssimilationError, match="derivative of the observation model is NaN"):
        pf.assimilate(model, pf.Observations([-0.5]), method, seed=0)


@catalog.each(["SIR", "EnKF", "KalmanSmoother", "BootstrapSmoother", "WeakVar4D"])
def test_an_overflow_is_blamed_where_it_happens(method):
    model = catalog.scalar_model()
    blowing_up = pf.Stepper(lambda x, t: x + 1 / (t - 2) ** 2, 1, 0.3, with_time=True)
    model.dynamics = blowing_up
    with pytest.raises(pf.AssimilationError, match="observation 2 .*the dynamics overflowed"):
        pf.assimilate(model, pf.Observations([0.2, 1.3, 1.0, 1.0]), method, seed=0)
