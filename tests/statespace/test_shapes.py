import numpy as np
import pytest
import torch
from torch import nn

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
SHAPE, DIM = (2, 3, 4), 24
METHODS = [pf.SIR(20), pf.ETKF(20), pf.KalmanFilter(), pf.ImplicitFilter(3), pf.WeakVar4D()]


def convolution():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Conv2d(2, 2, 3, padding=1, padding_mode="circular", bias=False).double()


def as_matrix(layer):
    return layer(torch.eye(DIM).double().view(DIM, *SHAPE)).flatten(1).detach()


def estimate(dynamics, method, inputs=None):
    sensors = pf.GaussianObservation(0.5, indices=[0, 5, 17])
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, sensors)
    record = pf.Observations(np.linspace(-1, 1, 12).reshape(2, 2, 3), every=2, inputs=inputs)
    return pf.assimilate(model, record, method, seed=0).mean


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_convolution_is_the_same_as_its_matrix(method):
    layer = convolution()
    matrix = as_matrix(layer)
    shaped = estimate(pf.Stepper(layer, noise_cov=0.1, shape=SHAPE), method)
    torch.testing.assert_close(shaped, estimate(pf.Stepper(lambda x: x @ matrix, DIM, 0.1), method))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_drift_with_the_time_inputs_and_a_correction(method):
    def physics(fields, time, inputs):
        assert fields.shape[1:] == SHAPE and inputs.shape == (len(fields), 1) and time.ndim == 0
        return fields.roll(1, 1) * time + inputs[..., None, None]

    layer, inputs = convolution(), np.arange(8.0).reshape(2, 4, 1)
    matrix, options = as_matrix(layer), {"with_time": True, "with_inputs": True}
    shaped = pf.SDE(pf.learn.Corrected(physics, layer), DIM, 0.1, 0.5, shape=SHAPE, **options)
    flat = pf.SDE(lambda x, t, u: x.roll(12, -1) * t + u + x @ matrix, DIM, 0.1, 0.5, **options)
    torch.testing.assert_close(estimate(shaped, method, inputs), estimate(flat, method, inputs))


@pytest.mark.parametrize("columns", [(), (2,)])
def test_a_diffusion_of_fields(columns):
    def spread(x):
        return torch.stack([x.cos(), x.sin()], -1) if columns else x.cos()

    shaped = pf.SDE(torch.neg, dt=0.1, diffusion=lambda x: spread(x.flip(1)), shape=SHAPE)
    flat = pf.SDE(torch.neg, DIM, 0.1, diffusion=lambda x: spread(x.roll(12, -1)))
    torch.testing.assert_close(estimate(shaped, pf.SIR(20)), estimate(flat, pf.SIR(20)))


def test_a_function_in_numpy():
    shaped = pf.Stepper(lambda x: np.roll(x.numpy(), 1, 1), noise_cov=0.1, shape=SHAPE)
    flat = pf.Stepper(lambda x: x.roll(12, -1), DIM, 0.1)
    torch.testing.assert_close(estimate(shaped, pf.ETKF(9)), estimate(flat, pf.ETKF(9)))


def test_a_convolution_is_trained_on_states():
    true, layer = convolution(), convolution()
    nn.init.zeros_(layer.weight)
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), pf.Stepper(true, shape=SHAPE), pf.GaussianObservation(1.0)
    )
    runs = pf.simulate(model, range(3), batch=200, seed=0)
    pf.learn.train(pf.Stepper(layer, shape=SHAPE), runs, rollout=1, epochs=40, learning_rate=0.03)
    torch.testing.assert_close(layer.weight, true.weight, atol=0.01, rtol=0)


def test_a_ready_network_keeps_its_own_layout_and_is_saved_with_the_shape(tmp_path):
    network = pf.learn.PeriodicConv(1, [4], fields=2).double()
    nn.init.constant_(network.layers[-1].weight, 0.3)
    pf.learn.save(pf.Stepper(network, noise_cov=0.1, shape=(2, 12)), tmp_path / "step.pt")
    loaded, flat = pf.learn.load(tmp_path / "step.pt"), pf.Stepper(network, DIM, 0.1)
    assert loaded.fn.shape == (2, 12)
    torch.testing.assert_close(estimate(loaded, pf.ETKF(9)), estimate(flat, pf.ETKF(9)))


def test_parameters_by_experiment_reach_a_function_of_fields():
    layer = convolution()
    weights = torch.stack([layer.weight, 0 * layer.weight]).detach()
    sensors, record = pf.GaussianObservation(0.5, indices=[0]), pf.Observations(np.ones((2, 2, 1)))
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), pf.Stepper(layer, DIM, 0.1, shape=SHAPE), sensors
    )
    plain, both = (
        pf.assimilate(each, record, pf.KalmanFilter()).mean
        for each in (model, pf.by_experiment(model, {"weight": weights}))
    )
    torch.testing.assert_close(both[0], plain[0])
    assert both[1, :, 1:].abs().max() == 0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: pf.Stepper(torch.neg), TypeError, "give dim"),
        (lambda: pf.SDE(torch.neg, shape=SHAPE), TypeError, "needs dt"),
        (lambda: pf.Stepper(torch.neg, 5, shape=SHAPE), ValueError, "24 components, but dim is 5"),
        (lambda: pf.Stepper(torch.neg, shape=24), TypeError, "shape must list"),
        (lambda: pf.Stepper(torch.neg, shape=(2, 0)), ValueError, "shape"),
        (lambda: pf.Stepper(lambda x: x.mT, shape=SHAPE), ValueError, r"returned \(\d+, 2, 4, 3\)"),
        (lambda: pf.Stepper(pf.learn.PeriodicConv(), shape=(2, 12)), ValueError, "fields=1 needs"),
        (lambda: pf.Stepper(lambda x: (x, x), shape=SHAPE), TypeError, "one tensor"),
    ],
)
def test_bad_shapes(build, error, message):
    with pytest.raises(error, match=message):
        estimate(build(), pf.SIR(5))


def test_a_subclass_of_corrected_with_its_own_forward_gets_fields():
    class Halved(pf.learn.Corrected):
        def forward(self, fields):
            return super().forward(fields) / 2

    layer = convolution()
    halved = pf.Stepper(Halved(torch.neg, layer), noise_cov=0.1, shape=SHAPE)
    flat = pf.Stepper(lambda x: (x @ as_matrix(layer) - x) / 2, DIM, 0.1)
    torch.testing.assert_close(estimate(halved, pf.ETKF(9)), estimate(flat, pf.ETKF(9)))
