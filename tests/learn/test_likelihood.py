import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchpf as pf


def parameter(value, dtype=torch.float64):
    return nn.Parameter(torch.tensor(value, dtype=dtype))


def white(cov, dim=1, observation=pf.GaussianObservation, mean=0.0):
    """A known constant state, so that the observations are independent draws of their error."""
    return pf.StateSpaceModel(
        pf.Gaussian(mean, 1e-12), pf.Stepper(nn.Identity(), dim), observation(cov)
    )


def draws(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_nile_variances_are_found_from_a_poor_start():
    level, error = parameter(100.0), parameter(1e6)
    model = pf.StateSpaceModel(
        pf.Gaussian([1000.0], 1e6),
        pf.Stepper(nn.Identity(), 1, level),
        pf.GaussianObservation(error),
    )
    history = pf.learn.fit(model, pf.problems.nile_observations(), pf.KalmanFilter())
    assert error.item() == pytest.approx(15099, rel=0.03)
    assert level.item() == pytest.approx(1469, rel=0.03)
    assert history[-1].item() == pytest.approx(-640.3813, abs=1e-3)
    assert len(history) < 20 and (history.diff() >= 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_full_covariance_reaches_the_sample_covariance(dtype):
    values = draws(200, 2) @ np.array([[30.0, 0.0], [20.0, 0.1]])
    cov = parameter([[1.0, 0.0], [0.0, 1.0]], dtype)
    pf.learn.fit(white(cov, 2), pf.Observations(values[:, None]), pf.KalmanFilter())
    np.testing.assert_allclose(cov.detach(), values.T @ values / 200, rtol=0.01)


def test_a_heavy_tailed_scale_is_fitted_by_adam_through_a_particle_filter():
    values = 0.05 * np.random.default_rng(0).standard_cauchy((100, 2, 1))
    scale = parameter(1.0)
    model = white(scale, observation=pf.CauchyObservation)
    pf.learn.fit(model, pf.Observations(values), pf.SIR(2), epochs=100, learning_rate=0.2)
    grid = np.linspace(0.02, 0.1, 801)[:, None]
    exact = grid[np.log(grid / (grid**2 + values.ravel() ** 2)).sum(1).argmax(), 0]
    assert scale.item() == pytest.approx(exact, rel=0.02)


class Lorenz96(nn.Module):
    def __init__(self, forcing):
        super().__init__()
        self.forcing = parameter(forcing)

    def forward(self, x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing


def test_the_lorenz96_forcing_is_found_from_noisy_partial_observations():
    def build(drift):
        return pf.StateSpaceModel(
            pf.Gaussian(2.0, 4.0),
            pf.SDE(drift, 20, dt=0.05, noise_cov=0.1),
            pf.GaussianObservation(0.5, indices=range(0, 20, 2)),
        )

    twin = pf.simulate(build(Lorenz96(8.0)), range(1, 151), batch=2, seed=0)
    drift = Lorenz96(4.0)
    method = pf.EnKF(50, inflation=1.02)
    pf.learn.fit(build(drift), twin.observations, method, epochs=3, truncate=10, learning_rate=0.1)
    assert drift.forcing.item() == pytest.approx(8, abs=0.2)


def test_the_weight_penalty_is_a_gaussian_prior():
    values = 2 + draws(10, 1, 1)
    operator = nn.Linear(1, 1, bias=False, dtype=torch.float64)
    model = white(1.0, mean=1.0, observation=lambda cov: pf.GaussianObservation(cov, operator))
    pf.learn.fit(model, pf.Observations(values), pf.KalmanFilter(), weight_penalty=5.0)
    assert operator.weight.item() == pytest.approx(values.sum() / (10 + 5), abs=1e-4)


def test_validation_keeps_the_parameters_that_explain_it_best(tmp_path):
    mean = parameter([0.0])
    pf.learn.fit(
        white(1.0, mean=mean),
        pf.Observations([2.0]),
        pf.KalmanFilter(),
        optimizer="adam",
        epochs=30,
        learning_rate=0.1,
        validation=pf.Observations([1.0]),
        logger=tmp_path,
    )
    assert mean.item() == pytest.approx(1, abs=0.06)
    events = EventAccumulator(str(tmp_path / "version_0")).Reload()
    assert events.Scalars("fit/prior.mean")[-1].value > 1.3
    assert len(events.Scalars("fit/log_likelihood")) == 30
    assert len(events.Scalars("fit/validation_log_likelihood")) == 30


def test_a_trial_step_that_breaks_the_filter_is_taken_back():
    class Fragile(nn.Module):
        def __init__(self):
            super().__init__()
            self.room = parameter(0.5)

        def forward(self, x):
            return x + self.room.sqrt()  # the first step of L-BFGS has the length 1

    step = Fragile()
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1e-12), pf.Stepper(step, 1), pf.GaussianObservation(0.01)
    )
    pf.learn.fit(model, pf.Observations([0.2]), pf.KalmanFilter())
    assert step.room.item() == pytest.approx(0.04, abs=1e-4)


@pytest.mark.parametrize(
    ("cov", "values", "settings", "message"),
    [
        (1.0, [1.0], {}, "nothing to learn"),
        (parameter(1.0), [np.nan], {}, "all are missing"),
        (parameter(1.0), [1.0, 2.0], {"truncate": 1, "optimizer": "lbfgs"}, "exact gradient"),
        (parameter(1.0), [1.0], {"truncate": 0}, "truncate"),
        (parameter(1.0), [1.0], {"learning_rate": -1}, "learning_rate"),
    ],
)
def test_bad_input_is_named(cov, values, settings, message):
    with pytest.raises(ValueError, match=message):
        pf.learn.fit(white(cov), pf.Observations(values), pf.KalmanFilter(), **settings)


def test_fitting_needs_a_whole_number_as_its_seed():
    model, observations = pf.problems.el_nino(), pf.Observations([25.0])
    with pytest.raises(TypeError, match="seed must be an integer"):
        pf.learn.fit(model, observations, pf.KalmanFilter(), seed=None)
