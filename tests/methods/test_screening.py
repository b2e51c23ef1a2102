"""A screened run equals one on a record whose gross errors were removed by hand."""

import numpy as np
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error")
METHODS = [
    lambda **screen: pf.KalmanFilter(**screen),
    lambda **screen: pf.EnKF(50, **screen),
    lambda **screen: pf.ETKF(50, "adaptive", **screen),
    lambda **screen: pf.LETKF(50, 2, **screen),
    lambda **screen: pf.LocalImplicitFilter(50, 2, lag=2, **screen),
]


def ring(observation=None):
    dynamics = pf.Stepper(
        lambda x: 0.8 * x.roll(1, -1), 4, 0.5, locations=pf.Locations(range(4), 4)
    )
    return pf.StateSpaceModel(
        pf.Gaussian(0, 1), dynamics, observation or pf.GaussianObservation(0.25)
    )


@pytest.mark.parametrize("make", METHODS)
def test_gross_errors_are_left_out_counted_and_listed(make):
    clean = pf.simulate(ring(), range(1, 9), batch=2, seed=0).observations.replace(
        names=list("abcd")
    )
    clean.values[0, 1, 1] = clean.values[0, 2, 3] = clean.values[1, 5, 0] = np.nan
    spoilt = clean.replace()
    spoilt.values[0, 2, 3], spoilt.values[1, 5, 0] = 30.0, -999.0
    result = pf.assimilate(ring(), spoilt, make(screen=6), seed=1)
    expected = pf.assimilate(ring(), clean, make(), seed=1)
    for name in "mean", "variance", "log_likelihood":
        torch.testing.assert_close(getattr(result, name), getattr(expected, name))
    listed = result.rejections().drop(columns="departure").values.tolist()
    assert listed == [[0, 3, "d", 30.0], [1, 6, "a", -999.0]]
    assert result.diagnostics["rejections"].sum(-1).tolist() == [1, 1]


@pytest.mark.parametrize("method", [pf.KalmanFilter(screen=3), pf.ETKF(3, screen=3)])
def test_a_departure_counts_the_spread_the_own_error_and_the_period(method):
    members = np.array([-2.0, 0.0, 2.0])[:, None] * np.ones(3)
    observation = pf.GaussianObservation(1.0, period=[None, None, 360])
    model = pf.StateSpaceModel(members, pf.Stepper(lambda x: x, 3), observation)
    record = pf.Observations([[8.0, 8.0, 355.0]], sd=[[1.5, 2.0, 1.5]], steps=[0])
    result = pf.assimilate(model, record, method, seed=0)
    assert result.departures[0].tolist() == pytest.approx([3.2, 8 / 8**0.5, -2])
    assert result.rejected.tolist() == [[True, False, False]]


def test_a_filter_that_rejects_much_is_suspected():
    with pytest.warns(pf.AssimilationWarning, match="the forecast may be what is wrong"):
        pf.assimilate(
            ring(), pf.Observations(np.full((3, 4), 273.0)), pf.ETKF(20, screen=5), seed=0
        )


def test_parameters_are_not_fitted_to_a_screened_likelihood():
    arguments = ring(), pf.Observations(np.zeros((3, 4))), pf.KalmanFilter(screen=4)
    with pytest.raises(ValueError, match="favour parameters that reject more"):
        pf.infer.log_likelihood(*arguments)
    with pytest.raises(ValueError, match="favour parameters that reject more"):
        pf.assimilate(*arguments, differentiable=True)
    with pytest.raises(ValueError, match="screen must be positive"):
        pf.LETKF(5, 1, screen=0)
