"""A model that is changed between runs behaves as one that was built that way."""

import numpy as np
import pytest
import torch

import torchpf as pf
from torchpf.support.modules import with_buffer, with_children


def clock():
    return pf.GaussianObservation(1e-12, lambda x, t: 0 * x + t, with_time=True)


def diffusing(observation=None):
    dynamics = pf.SDE(torch.zeros_like, 2, 0.1, noise_cov=1.0)
    observation = observation or pf.GaussianObservation(1.0)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 0.0), dynamics, observation)


def forecast_at(model, step):
    nothing = pf.Observations([[np.nan, np.nan]], steps=[step])
    return pf.assimilate(model, nothing, pf.KalmanFilter())


def reading_at(model, step):
    return pf.simulate(model, [step], seed=0).observations.values[0, 0].item()


def test_a_new_prior_takes_the_size_and_the_dtype_of_the_model():
    model = diffusing().float()
    model.prior = pf.Gaussian(3.0, 2.0)
    result = forecast_at(model, 0)
    torch.testing.assert_close(result.mean, torch.full((1, 2), 3.0))
    torch.testing.assert_close(result.variance, torch.full((1, 2), 2.0))


def test_an_observation_follows_the_clock_of_the_present_dynamics():
    model = diffusing()
    model.observation = clock()
    assert reading_at(model, 10) == pytest.approx(1.0, abs=1e-4)
    model.dynamics = pf.SDE(torch.zeros_like, 2, 0.5)
    assert reading_at(model, 10) == pytest.approx(5.0, abs=1e-4)


def test_a_part_that_does_not_fit_is_refused_and_changes_nothing():
    model = diffusing()
    before = model.observation
    with pytest.raises(ValueError, match="indices run from 5 to 5"):
        model.observation = pf.GaussianObservation(1.0, indices=[5])
    assert model.observation is before


def test_the_noise_of_an_sde_stays_per_unit_time_when_dt_changes():
    model = diffusing()
    model.dynamics.dt = 0.01
    assert forecast_at(model, 30).variance[0].tolist() == pytest.approx([0.3, 0.3])


def test_an_observation_that_is_left_on_the_old_clock_is_refused():
    model = diffusing(clock())
    model.dynamics.dt = 0.01
    with pytest.raises(ValueError, match="steps of 0.1, but dt has been changed to 0.01"):
        reading_at(model, 1)


def test_a_shallow_copy_takes_a_buffer_or_a_child_and_spares_the_original():
    prior = pf.Gaussian(torch.nn.Parameter(torch.zeros(2)), 1.0)
    twin = with_buffer(prior, "mean", torch.ones(2))
    assert not list(twin.parameters()) and twin.get_buffer("mean").tolist() == [1, 1]
    assert prior.get_parameter("mean").tolist() == [0, 0] and twin.cov is prior.cov
    model, unfit = diffusing(), pf.Gaussian(torch.zeros(7), 1.0)
    assert with_children(model, {"prior": unfit}).prior is unfit and model.prior is not unfit
