"""The soliton of van Leeuwen (2003, section 3): u_t + 6 u u_x + u_xxx = 0."""

import types

import numpy as np
import pytest
import torch
from models.laws import assert_close, assert_observed, normal, runge_kutta, stepped
from scipy import stats

import torchpf as pf
from torchpf.models.kdv import KortewegDeVries

X = np.arange(100) / 2


@pytest.fixture(scope="module")
def twin():
    return pf.simulate(pf.problems.kdv(spread=0), [1000, 2000], seed=0, keep=("path",))


def test_a_step_is_runge_kutta_with_an_integrating_factor():
    model, state = pf.problems.kdv(), 0.5 * normal(100)
    k = 2 * np.pi * np.fft.fftfreq(100, 0.5)
    k[50] = 0  # the shortest wave has no odd derivative

    def drift(point):
        """Of exp(-i k^3 t) times the spectrum of u, followed by t."""
        turn = np.exp(1j * k**3 * point[-1])
        u = np.fft.ifft(turn * point[:-1])
        return np.r_[-6j * k * np.fft.fft(u**2 / 2) / turn, 1]

    later = runge_kutta(drift, np.r_[np.fft.fft(state), 0], 0.01)[:-1]
    assert model.dynamics.dt == 0.01 and model.dynamics.noise_dim == 0
    assert_close(stepped(model, state), np.fft.ifft(np.exp(0.01j * k**3) * later).real)
    assert_close(model.dynamics.locations.points[:, 0], X)
    assert model.dynamics.locations.period.tolist() == [50]


@pytest.mark.parametrize("settings, spread", [({}, 0.5), ({"spread": 2.0}, 2.0)])
def test_the_prior_holds_solitons_whose_speed_is_a_truncated_normal(settings, spread):
    levels = np.linspace(0, 1, 9)[:, None]
    stream = types.SimpleNamespace(uniform=lambda *_: torch.tensor(levels), dtype=torch.float64)
    a = stats.truncnorm((0.05 - 1) / spread, (2.5 - 1) / spread, 1, spread).ppf(levels)
    distance = np.minimum(np.abs(X - X[20]), 50 - np.abs(X - X[20]))
    expected = a / 2 / np.cosh(np.sqrt(a) * distance / 2) ** 2
    assert_close(pf.problems.kdv(**settings).prior.sample(stream, (9,)), expected)


def test_sensors_stand_where_the_paper_has_them_and_follow_the_crest_round_the_ring():
    model, states = pf.problems.kdv(), normal(3, 100)
    nodes = {1000: [37, 40, 43], 2000: [57, 60, 63], 4000: [97, 0, 3], 6000: [37, 40, 43]}
    for step, observed in nodes.items():
        assert_observed(model, states, states[:, observed], 0.05**2, step)


def test_a_soliton_keeps_its_shape_and_mass(twin):
    offsets = (X - 10 - np.arange(2001)[:, None] / 100 + 25) % 50 - 25
    assert np.abs(twin.path.numpy() - 0.5 / np.cosh(offsets / 2) ** 2).max() < 1e-6
    assert np.allclose(twin.path.sum(-1) / 2, 2, atol=1e-9, rtol=0)


def test_the_step_is_of_fourth_order():
    ends = []
    for steps in 50, 100, 200:
        dynamics, state = KortewegDeVries(100, 50, 1 / steps), torch.tensor(np.sin(X * np.pi / 5))
        for _ in range(steps):
            state = dynamics.mean(state, None)
        ends.append(state)
    assert (ends[0] - ends[1]).norm() > 12 * (ends[1] - ends[2]).norm()


def test_speeds_follow_a_truncated_normal():
    heights = pf.simulate(pf.problems.kdv(), [0], batch=2000, seed=0).truth[:, 0, 20]
    assert stats.kstest(2 * heights, stats.truncnorm(-1.9, 3, 1, 0.5).cdf).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_sir_members_stay_positive_and_enkf_members_do_not(twin):
    model = pf.problems.kdv()
    sir = pf.assimilate(model, twin.observations, pf.SIR(60), seed=0, keep=("particles",))
    assert sir.particle_history.min() > -0.001
    assert pf.assimilate(model, twin.observations[:1], pf.EnKF(60), seed=0).particles.min() < -0.1
