"""A prior that is a function of the model's parameters."""

import autoregression as ar
import numpy as np
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.ImplicitSmoother(20)], ids=str)
def test_it_follows_the_parameters(method):
    model, record = ar.model(stationary=True), ar.record(4)
    for rate in 0.2, 0.95:
        model.prior.owner.rate.fill_(rate)
        result = pf.assimilate(model, record, method, seed=0)
        assert result.log_likelihood.item() == pytest.approx(ar.kalman(record, True, rate=rate)[0])


def test_it_passes_gradients_on():
    model, record = ar.model(stationary=True), ar.record(4)
    rate = model.prior.owner.rate.requires_grad_()
    pf.assimilate(model, record, pf.KalmanFilter(), differentiable=True).log_likelihood.backward()
    slope = np.diff(ar.kalman(record, True, rate=0.7 + np.array([-1e-6, 1e-6]))[0])[0] / 2e-6
    assert rate.grad.item() == pytest.approx(slope, rel=1e-5)


def test_one_state_is_a_known_start():
    model = ar.model()
    model.prior = lambda: torch.tensor([3.0])
    for method in pf.SIR(5), pf.KalmanFilter():
        result = pf.assimilate(model, pf.Observations([0.0], steps=[0]), method, seed=0)
        assert result.mean.item() == pytest.approx(3) and result.variance.item() < 1e-20


def test_a_law_that_is_not_gaussian_keeps_its_shape_in_the_implicit_smoother():
    model = ar.model()
    model.prior = lambda: torch.distributions.LogNormal(0.0, 1.0)
    result = pf.assimilate(
        model, pf.Observations([np.nan], steps=[0]), pf.ImplicitSmoother(50), seed=0
    )
    assert (result.particles > 0).all()


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda: torch.randn(1), "a new draw"),
        (lambda: torch.zeros(5, 1), "a state"),
        (lambda: 1.0, "must return"),
    ],
)
def test_a_function_of_another_kind_is_refused(function, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ar.model().prior = function
