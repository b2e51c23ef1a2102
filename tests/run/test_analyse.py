"""`analyse` against the Kalman update of the ensemble's own mean and covariance."""

import earth
import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

import torchpf as pf
from torchpf.methods.ensemble import localization

pytestmark = pytest.mark.filterwarnings("error")
MEMBERS = np.random.default_rng(0).normal(size=(12, 5))
VALUES, SD, OBSERVED = np.array([0.5, -0.4]), np.array([0.7, 1.2]), [0, 3]
OBSERVATION = pf.GaussianObservation(1.0, indices=OBSERVED)


def transformed(members):
    """The symmetric square root, which moves each member least."""
    anomalies = members - members.mean(0)
    spread = anomalies[:, OBSERVED] / SD / 11**0.5
    inverse = np.linalg.inv(np.eye(12) + spread @ spread.T)
    shift = inverse @ spread @ ((VALUES - members.mean(0)[OBSERVED]) / SD) / 11**0.5
    return members.mean(0) + (shift + sqrtm(inverse).real) @ anomalies


@pytest.mark.parametrize(
    "method", [pf.ETKF(12), pf.LETKF(12, 1e6), pf.LocalImplicitFilter(12, 1e6, inflation=1.0)]
)
def test_member_i_stays_member_i(method):
    given = torch.tensor(MEMBERS)
    result = pf.analyse(given, VALUES, OBSERVATION, method, np.arange(5), sd=SD)
    np.testing.assert_allclose(result.particles, transformed(MEMBERS), atol=1e-8)
    np.testing.assert_array_equal(given, MEMBERS)


def test_many_small_batches_of_local_problems_give_the_same(monkeypatch):
    monkeypatch.setitem(localization.CHUNK, "cpu", 1)
    result = pf.analyse(MEMBERS, VALUES, OBSERVATION, pf.LETKF(12, 1e6), np.arange(5), sd=SD)
    np.testing.assert_allclose(result.particles, transformed(MEMBERS), atol=1e-8)


def test_perturbed_observations_and_weights_keep_the_order_too():
    result = pf.analyse(MEMBERS, VALUES, OBSERVATION, pf.EnKF(12), seed=0, sd=1e6)
    np.testing.assert_allclose(result.particles, MEMBERS, atol=1e-5)
    result = pf.analyse(MEMBERS, VALUES, OBSERVATION, pf.SIR(12), sd=SD)
    weights = np.exp(-(((MEMBERS[:, OBSERVED] - VALUES) / SD) ** 2).sum(1) / 2)
    np.testing.assert_allclose(result.log_weights.exp(), weights / weights.sum())
    np.testing.assert_array_equal(result.particles, MEMBERS)


def test_the_dtype_is_the_members_and_bounds_hold():
    members = torch.tensor(MEMBERS).float().abs()
    result = pf.analyse(members, [-1.0, -1.0], OBSERVATION, pf.ETKF(12), bounds=(0, None))
    assert result.particles.dtype == torch.float32 and result.particles.min() == 0


def test_a_lost_member_is_named_and_replaced():
    members = MEMBERS.copy()
    members[4, 2] = np.nan
    with pytest.warns(pf.AssimilationWarning, match=r"members \[4\]"):
        result = pf.analyse(members, [np.nan, np.nan], OBSERVATION, pf.ETKF(12))
    others = np.delete(MEMBERS, 4, 0)
    np.testing.assert_allclose(np.cov(result.particles.T), np.cov(others.T))


def test_an_xarray_ensemble_comes_back_on_its_grid():
    data, observation = earth.ensemble(), pf.GaussianObservation(1.0, indices=[53])
    result = pf.analyse(data, [1.0], observation, pf.LETKF(8, 100), grid=earth.grid())
    changed = np.abs(result.to_xarray().ssh_particles.values - data.ssh.values).max(0) > 1e-12
    assert np.argwhere(changed).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    "members, values, method, message",
    [
        (MEMBERS, VALUES, pf.ETKF(10), "10 particles, but there are 12"),
        (MEMBERS, VALUES, pf.ETKF(12, rotate=True), "mixes the members"),
        (MEMBERS, VALUES, pf.KalmanFilter(), "does not keep the given members"),
        (MEMBERS[0], VALUES, pf.ETKF(12), r"must be \(M, d\)"),
        (MEMBERS * [1, 1, np.nan, 1, 1], VALUES, pf.ETKF(12), "Leave masked cells out"),
        (MEMBERS, pf.Observations([VALUES, VALUES]), pf.ETKF(12), "of one time"),
    ],
)
def test_bad_arguments_are_refused(members, values, method, message):
    with pytest.raises(ValueError, match=message):
        pf.analyse(members, values, OBSERVATION, method)
