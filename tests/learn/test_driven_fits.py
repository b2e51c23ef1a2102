"""`fit` on driven records, and with values that differ by experiment."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchpf as pf


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def draws(*shape):
    return np.random.default_rng(0).normal(size=shape)


class Store(nn.Module):
    def __init__(self, rate, gain):
        super().__init__()
        self.rate, self.gain = parameter(rate), parameter(gain)

    def forward(self, x, u):
        return self.rate * x + self.gain * u


def store(rate=0.7, gain=1.5, error=0.2):
    dynamics = pf.Stepper(Store(rate, gain), 1, 0.05, with_inputs=True)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(error))


def white(cov, mean=0.0, dim=1):
    """The observations are independent draws about `mean`."""
    step = nn.Linear(dim, dim).double().requires_grad_(False)
    step.weight.zero_(), step.bias.fill_(mean)
    return pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), pf.Stepper(step, dim), pf.GaussianObservation(cov)
    )


@pytest.mark.parametrize(
    ("method", "truncate"), [(pf.KalmanFilter(), None), (pf.ETKF(20), 4)], ids=["whole", "cut"]
)
def test_a_control_gain_is_recovered(method, truncate):
    sd = np.exp(0.5 * draws(40, 12, 1) - 1)
    seen, other = (
        pf.simulate(store(), range(2, 25, 2), 40, seed, inputs=inputs, sd=sd).observations
        for seed, inputs in enumerate(draws(2, 40, 24, 1))
    )
    model = store(0.3, 0.2, error=50.0)  # the record's sd takes the place of this error
    settings = {"epochs": 15, "learning_rate": 0.15, "truncate": truncate, "validation": other}
    pf.learn.fit(model, seen, method, **settings)
    step = model.dynamics.fn.function
    assert step.gain.item() == pytest.approx(1.5, abs=0.08)  # standard errors: 0.02 and 0.007
    assert step.rate.item() == pytest.approx(0.7, abs=0.03)


def test_each_experiment_gets_the_values_of_a_fit_of_its_own(tmp_path):
    truth = pf.by_experiment(store(), {"rate": [0.2, 0.9], "observation.cov.variance": [0.3, 20]})
    record = pf.simulate(truth, range(1, 9), 2, seed=0, inputs=draws(2, 8, 1)).observations
    rates, errors, base = parameter([0.5, 0.5]), parameter([3.0, 3.0]), store(error=parameter(1.0))
    base.dynamics.fn.function.gain.requires_grad_(False)
    model = pf.by_experiment(base, {"rate": rates, "observation.cov.variance": errors})
    pf.learn.fit(model, record, pf.KalmanFilter(), logger=tmp_path)
    events = EventAccumulator(str(tmp_path / "version_0")).Reload()
    names = "fit/dynamics.fn.function.rate", "fit/observation.cov.variance"
    logged = {"epoch", "fit/log_likelihood", *(f"{name}/{i}" for name in names for i in (0, 1))}
    assert set(events.Tags()["scalars"]) == logged
    for number in range(2):
        alone = store(0.5, error=parameter(3.0))
        step = alone.dynamics.fn.function
        step.gain.requires_grad_(False)
        own = pf.Observations(record.values[number], inputs=record.inputs[number])
        pf.learn.fit(alone, own, pf.KalmanFilter())
        expected = step.rate.item(), alone.observation.cov.variance.item()
        assert (rates[number].item(), errors[number].item()) == pytest.approx(expected, rel=2e-3)
        last = [events.Scalars(f"{name}/{number}")[-1].value for name in names]
        assert last == pytest.approx(expected, rel=2e-3)


def test_variances_by_experiment_stay_positive_over_orders_of_magnitude():
    values, errors = draws(2, 5, 1) * np.array([1e-2, 10])[:, None, None], parameter([1.0, 1.0])
    model = pf.by_experiment(white(1.0), {"observation.cov.variance": errors})
    pf.learn.fit(model, pf.Observations(values), pf.KalmanFilter())
    np.testing.assert_allclose(errors.detach(), (values**2).mean((1, 2)), rtol=1e-3)


def test_a_fit_by_experiment_that_is_cut_short_warns():
    model = pf.by_experiment(white(1.0), {"observation.cov.variance": parameter([1e-3, 1e3])})
    with pytest.warns(pf.AssimilationWarning, match="not converged in 2 epochs"):
        pf.learn.fit(model, pf.Observations(draws(2, 3, 1)), pf.KalmanFilter(), epochs=2)


def test_covariance_matrices_by_experiment_stay_positive_definite():
    values = draws(50, 2, 1, 2) @ np.array([[[3.0, 0.0], [2.0, 0.3]], [[0.1, 0.1], [0.0, 0.2]]])
    covs = parameter(np.stack([np.eye(2)] * 2))
    model = pf.by_experiment(white(parameter(np.eye(2)), dim=2), {"cov.matrix": covs})
    pf.learn.fit(model, pf.Observations(values), pf.SIR(2), optimizer="lbfgs")
    expected = np.einsum("nbti,nbtj->bij", values, values) / 50
    np.testing.assert_allclose(covs.detach(), expected, rtol=0.01)


def test_a_large_value_does_not_lengthen_the_steps_of_other_experiments():
    means = parameter([[0.5], [1000.0]])
    model = pf.by_experiment(white(1.0), {"bias": means})
    record = pf.Observations([[[0.8]], [[1300.0]]])
    pf.learn.fit(model, record, pf.KalmanFilter(), optimizer="adam", epochs=1, learning_rate=0.1)
    np.testing.assert_allclose(means.detach()[:, 0], [0.6, 1100], rtol=1e-6)


def test_replaced_tensors_are_not_fitted():
    layer, record = nn.Linear(1, 1).double(), pf.Observations(draws(2, 3, 1))
    base = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), pf.Stepper(layer, 1, 0.1), pf.GaussianObservation(1.0)
    )
    weight = layer.weight.item()
    models = (
        pf.by_experiment(base, {"weight": [[[0.2]], [[0.4]]]}),
        pf.with_parameters(base, {"weight": pf.Gaussian(0.5, 0.1)}),
    )
    for model in models:
        pf.learn.fit(model, record, pf.KalmanFilter(), epochs=2, weight_penalty=1.0)
    assert layer.weight.item() == weight
    layer.bias.requires_grad_(False)
    with pytest.raises(ValueError, match="give them as an nn.Parameter"):
        pf.learn.fit(models[0], record, pf.KalmanFilter())


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (pf.Observations(draws(2, 4, 1)), "no inputs"),
        (pf.Observations(draws(3, 4, 1), inputs=draws(4, 1)), "batch of"),
    ],
)
def test_unsuitable_validation_is_refused_before_anything_changes(validation, message):
    rates, record = parameter([0.5, 0.5]), pf.Observations(draws(2, 4, 1), inputs=draws(4, 1))
    model = pf.by_experiment(store(), {"rate": rates})
    with pytest.raises(ValueError, match=f"validation does not suit.*{message}"):
        pf.learn.fit(model, record, pf.KalmanFilter(), validation=validation)
    assert rates.tolist() == [0.5, 0.5]
