"""The model of Morzfeld & Chorin (2012, equations 49 to 61).

The expected values come from Legendre series, where the package uses barycentric formulas.
"""

import numpy as np
import pytest
from models.laws import (
    assert_close,
    assert_observed,
    dense,
    noise_covariance,
    normal,
    stepped,
)
from numpy.polynomial import legendre

import torchpf as pf
from torchpf.models.geomagnetic import Geomagnetic

NU, G_U, G_B = 1e-3, 0.01, 1
DEFAULTS = {"sensors": 200, "order": 300, "dt": 0.002, "modes": 5}
OTHERS = {"sensors": 7, "order": 16, "dt": 0.01, "modes": 2}  # the middle sensor is on a node


class Collocation:
    """Fields are values at all the nodes, the two ends included."""

    def __init__(self, sensors, order, dt, modes):
        self.sensors, self.order, self.dt, self.modes = sensors, order, dt, modes
        slope = legendre.Legendre.basis(order).deriv()
        roots = slope.roots()
        self.x = np.r_[-1, roots - slope(roots) / slope.deriv()(roots), 1]  # polished by Newton
        self.to_series = np.linalg.inv(legendre.legvander(self.x, order))
        self.first, self.second = (
            legendre.legvander(self.x, order - n) @ legendre.legder(self.to_series, n)
            for n in (1, 2)
        )

    def fields(self, state):
        u, b = np.split(state, 2)
        return np.r_[0, u, 0], np.r_[-1, b, 1]

    def diffuse(self, values, diffusivity, ends):
        """A backward Euler step. The first and last equations set the boundary values."""
        identity = np.eye(self.order + 1)
        matrix, right = identity - self.dt * diffusivity * self.second, values.copy()
        matrix[[0, -1]], right[[0, -1]] = identity[[0, -1]], ends
        return np.linalg.solve(matrix, right)[1:-1]

    def step(self, state):
        u, b = self.fields(state)
        u_x, b_x = self.first @ u, self.first @ b
        flow = self.diffuse(u + self.dt * (b * b_x - u * u_x), NU, [0, 0])
        return np.r_[flow, self.diffuse(b + self.dt * (b * u_x - u * b_x), 1, [-1, 1])]

    def noise_covariance(self, amplitude, diffusivity):
        waves = range(1, self.modes + 1)
        shapes = [np.sin(k * np.pi * self.x) for k in waves]
        shapes += [np.cos((2 * k - 1) * np.pi * self.x / 2) for k in waves]
        factor = self.diffuse(amplitude * np.sqrt(self.dt) * np.transpose(shapes), diffusivity, 0)
        return factor @ factor.T

    def start(self):
        x = self.x[1:-1]
        u = np.sin(np.pi * x) + 2 / 5 * np.sin(5 * np.pi * x)
        return np.r_[u, np.cos(np.pi * x) + 2 * np.sin(np.pi * (x + 1) / 4)]


@pytest.fixture(scope="module", params=[OTHERS, {}], ids=["others", "defaults"])
def case(request):
    return pf.problems.geomagnetic(**request.param), Collocation(**DEFAULTS | request.param)


def test_a_step_follows_the_equations(case):
    model, exact = case
    states = exact.start() + 0.01 * normal(2, 2 * exact.order - 2)
    assert model.dynamics.dt == exact.dt
    assert_close(stepped(model, states), [exact.step(each) for each in states], 1e-8)


def test_the_noise_and_the_prior_are_smooth_modes_after_a_step_of_diffusion(case):
    model, exact = case
    size = exact.order - 1
    assert model.dynamics.noise_dim == 4 * exact.modes
    assert_close(model.prior.mean, exact.start())
    for covariance in noise_covariance(model), dense(model.prior.cov):
        # Block by block, because the flow's variance is 10,000 times smaller than the field's.
        assert_close(covariance[:size, :size], exact.noise_covariance(G_U, NU), 1e-8)
        assert_close(covariance[size:, size:], exact.noise_covariance(G_B, 1), 1e-8)
        assert np.abs(covariance[:size, size:]).max() < 1e-15


def test_sensors_read_the_field_between_the_nodes(case):
    model, exact = case
    places = 2 * np.arange(1, exact.sensors + 1) / (exact.sensors + 1) - 1
    state = normal(2 * exact.order - 2)
    expected = legendre.legval(places, exact.to_series @ exact.fields(state)[1])
    assert_observed(model, state, expected, variance=0.001**2)
    assert_close(model.observation.operator.locations.points[:, 0], places)
    assert_close(model.dynamics.locations.points[:, 0], np.r_[exact.x[1:-1], exact.x[1:-1]])


def test_the_dynamics_alone_has_the_papers_settings():
    dynamics = Geomagnetic()
    assert (dynamics.state_dim, dynamics.dt, dynamics.noise_dim) == (2 * 299, 0.002, 20)


def test_a_short_step_has_the_rates_of_the_differential_equations():
    model = pf.problems.geomagnetic(order=24, dt=1e-9)
    x = model.dynamics.locations.points[:23, 0].numpy()
    u, u_x, u_xx = np.sin(np.pi * x), np.pi * np.cos(np.pi * x), -(np.pi**2) * np.sin(np.pi * x)
    b, b_x, b_xx = x**3, 3 * x**2, 6 * x
    rates = (stepped(model, np.r_[u, b]) - np.r_[u, b]) / 1e-9
    assert_close(rates, np.r_[b * b_x - u * u_x + NU * u_xx, b * u_x - u * b_x + b_xx], 1e-5)


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_four_implicit_particles_find_the_field_where_sir_does_not():
    model = pf.problems.geomagnetic(20, order=100)
    twin = pf.simulate(model, [10, 20], batch=2, seed=0)
    errors = []
    for method in pf.ImplicitFilter(4), pf.SIR(100):
        online = pf.Assimilation(model, method, seed=0)
        for number, step in enumerate([10, 20]):
            online.update(twin.observations.values[:, number], step)
        errors.append((online.result().mean - twin.truth)[:, -1, 99:].norm())
    assert errors[0] < errors[1] / 20
