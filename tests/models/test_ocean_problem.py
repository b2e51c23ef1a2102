"""`ocean()` against van Leeuwen (2003, section 4), with the departures that docs/ocean.md lists.

The paper gives no coast, current, sponge or track angles: those are the package's own choices.
The expected steps use sparse matrices in SI units, with no vertical modes or sine transforms.
"""

import inspect

import numpy as np
import pytest
import torch
from models.laws import assert_close, log_density, normal, readings, runge_kutta, stepped
from scipy import sparse, spatial, stats
from scipy.sparse.linalg import splu

import torchpf as pf

KM, DAY = 1000, 24 * 3600
WIDTH, CORIOLIS, BETA, GRAVITY = 2500 * KM, -7e-5, 2e-11, 9.81
DEPTHS = np.array([300, 300, 400, 1000, 3000])
DENSITIES = np.array([1026, 1026.9, 1027.25, 1027.65, 1027.75])
INFLOWS = np.array([80_000, 50_000, 30_000, 10_000, 0])
UNCERTAINTIES = np.array([4000, 3000, 2000, 1000, 1000])
EAST_COAST, WEST_COAST = np.array([0.8, 0.6]), np.array([-0.6, 0.8])  # directions from the cape


def second_difference(size):
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size))


class Ocean:
    """Fields are `(layers, ny * nx)`."""

    def __init__(self, nx, ny, layers=5, steps_per_day=6):
        self.nx, self.ny, self.layers, self.dt = nx, ny, layers, DAY / steps_per_day
        self.spacing = WIDTH / (nx - 1)
        self.height = self.spacing * (ny - 1)
        row, column = np.divmod(np.arange(nx * ny), nx)
        self.x, self.y = self.spacing * column, self.spacing * row
        self.to_edge = self.spacing * np.min([column, nx - 1 - column, row, ny - 1 - row], 0)
        self.wet = (self.offshore(self.x, self.y) > 0) & (self.to_edge > 0)
        self.along_x = sparse.kron(sparse.eye(ny), second_difference(nx))
        self.along_y = sparse.kron(second_difference(ny), sparse.eye(nx))
        self.laplacian = sparse.diags(1.0 * self.wet) @ (self.along_x + self.along_y)
        self.laplacian /= self.spacing**2

    def merged(self, values):
        top = self.layers - 1
        return np.r_[values[:top], np.average(values[top:], weights=DEPTHS[top:])]

    def from_cape(self, x, y):
        return np.stack([x - WIDTH / 2, y - 0.74 * self.height], -1)

    def offshore(self, x, y):
        """The land reaches 150 km beyond a right-angled wedge."""
        points, sides = self.from_cape(x, y), np.array([EAST_COAST, WEST_COAST])
        nearest = np.maximum(points @ sides.T, 0) @ sides
        return np.linalg.norm(points - nearest, axis=-1) - 150 * KM

    def flow(self):
        """The current, 100 km wide, has the land on its right and then turns east."""
        seaward = -self.from_cape(self.x, self.y) @ WEST_COAST - 150 * KM
        across = np.maximum([seaward, self.y - 0.32 * self.height], 0)
        return np.outer(self.merged(INFLOWS), -np.expm1(-((across / (100 * KM)) ** 2)).prod(0))

    def stretching(self):
        depths = np.r_[DEPTHS[: self.layers - 1], DEPTHS[self.layers - 1 :].sum()]
        densities, matrix = self.merged(DENSITIES), np.zeros((self.layers, self.layers))
        for upper in range(self.layers - 1):
            reduced_gravity = GRAVITY * (densities[upper + 1] - densities[upper]) / densities[0]
            for own, other in (upper, upper + 1), (upper + 1, upper):
                matrix[own, other] += CORIOLIS**2 / (reduced_gravity * depths[own])
                matrix[own, own] -= CORIOLIS**2 / (reduced_gravity * depths[own])
        return matrix

    def jacobian(self, a, b):
        """The mean of Arakawa's three centred forms."""

        def d_x(field):
            return (np.roll(field, -1, -1) - np.roll(field, 1, -1)) / (2 * self.spacing)

        def d_y(field):
            return (np.roll(field, -self.nx, -1) - np.roll(field, self.nx, -1)) / (2 * self.spacing)

        plain = d_x(a) * d_y(b) - d_y(a) * d_x(b)
        return (plain + d_x(a * d_y(b)) - d_y(a * d_x(b)) + d_y(b * d_x(a)) - d_x(b * d_y(a))) / 3

    def run(self, start, steps):
        operator = sparse.kron(sparse.eye(self.layers), self.laplacian, "csc")
        operator += sparse.kron(self.stretching(), sparse.eye(self.nx * self.ny), "csc")
        wet = np.tile(self.wet, (self.layers, 1))
        solver = splu(operator[wet.ravel()][:, wet.ravel()])

        def vorticity(psi):
            return (operator @ psi.ravel()).reshape(psi.shape) + BETA * (self.y - self.height / 2)

        def streamfunction(q):
            psi = start * ~wet
            psi[wet] = solver.solve((q - vorticity(psi))[wet])
            return psi

        target, sponge = vorticity(self.flow()), np.exp(-((self.to_edge / (80 * KM)) ** 2))

        def tendency(q):
            psi = streamfunction(q)
            rate = sponge * (target - q) / (DAY / 2) - self.jacobian(psi, q)
            rate[-1] -= self.laplacian @ psi[-1] / (30 * DAY)
            return rate * wet

        q = vorticity(start)
        for _ in range(steps):
            q = runge_kutta(tendency, q, self.dt)
            for difference in self.along_x, self.along_y:  # the Shapiro filter of order 8
                rough = q
                for _ in range(4):
                    rough = -rough @ difference / 4 * wet
                q = q - rough
        return streamfunction(q)

    def covariance(self, layer, node):
        """Of the prior, with one node of one layer. Mirror images make it zero along the edges."""
        taper = np.tanh(np.maximum(self.offshore(self.x, self.y), 0) / (35 * KM))
        result = np.zeros((self.layers, len(taper)))
        result[layer] = self.merged(UNCERTAINTIES)[layer] ** 2 * taper * taper[node]
        for axis, size in (self.x, WIDTH), (self.y, self.height):
            gaps = np.array([axis - axis[node], axis + axis[node], 2 * size - axis - axis[node]])
            result[layer] *= [1, -1, -1] @ np.exp(-((gaps / (70 * KM)) ** 2))
        return result.ravel()

    def tracks(self, day):
        """The points `(count, 2)` at sea. Each track is flown three days after its western one."""
        points, along = [], 35 * KM * np.arange(1, 100)
        for apart, cycle, tilt in (150 * KM, 10, np.radians(28)), (70 * KM, 35, np.radians(14)):
            for heading in 1, -1:
                direction = [heading * np.sin(tilt), np.cos(tilt)]
                flown = [n for n in range(-60, 60) if (3 * n + heading - day) % cycle == 0]
                points += [[n * apart, 0] + np.outer(along, direction) for n in flown]
        x, y = np.concatenate(points).T
        at_sea = (x > 0) & (x < WIDTH) & (y < self.height) & (self.offshore(x, y) > 0)
        return np.c_[x, y][at_sea]


@pytest.fixture(scope="module")
def coarse():
    return pf.problems.ocean(41, 24, spin_up=0), Ocean(41, 24)


def test_the_prior_starts_from_a_current_of_61_sverdrups_along_the_east_coast(coarse):
    model, exact = coarse
    assert_close(model.dynamics.wet.flatten(), 1.0 * exact.wet)
    assert_close(model.dynamics.locations.points, np.tile(np.c_[exact.x, exact.y], (5, 1)))
    assert_close(model.prior.mean, exact.flow().ravel(), 1e-7)  # the spin-up is in float32
    # With v = psi_x, the southward transport is the fall of psi from the land to the east.
    northern_edge = model.dynamics.fields(model.prior.mean)[:, -1].numpy()
    assert DEPTHS @ (northern_edge[:, 20] - northern_edge[:, -1]) == pytest.approx(61e6, rel=1e-3)


def test_a_step_follows_the_equations(coarse):
    model, exact = coarse
    start = exact.flow() + 5000 * normal(5, 41 * 24)
    assert model.dynamics.dt == 4 * 3600
    assert_close(stepped(model, start.ravel()), exact.run(start, 1).ravel())


def test_the_top_layer_is_read_along_each_days_tracks(coarse):
    model, exact = coarse
    # Linear interpolation of the coordinates gives back where the sensors are.
    states = np.pad([exact.x, exact.y], ((0, 0), (0, 4 * 41 * 24)))
    for step in 1, 7, *range(6, 6 * 73, 6):
        places, expected = readings(model, states, step).T, exact.tracks((step - 1) // 6)
        places = places[~np.isnan(places[:, 0])]
        assert len(places) == len(expected)
        assert spatial.KDTree(places).query(expected)[0].max() < 1  # metres


def assert_errors(model, law):
    state = model.prior.mean.numpy()
    predicted = readings(model, state, 6)
    errors = 8000 * normal(len(predicted))
    exact = law.logpdf(errors[~np.isnan(predicted)]).sum()
    assert_close(log_density(model, state, predicted + errors, 6), exact)


def test_errors_are_cauchy_by_default(coarse):
    assert_errors(coarse[0], stats.cauchy(scale=5000))


@pytest.mark.parametrize("layers", [1, 3])
def test_merged_layers_other_steps_gaussian_errors_and_the_spin_up(layers):
    model = pf.problems.ocean(21, 13, layers, errors="gaussian", steps_per_day=2, spin_up=3)
    exact = Ocean(21, 13, layers, steps_per_day=2)
    assert_close(model.prior.mean, exact.run(exact.flow(), 6).ravel(), 1e-5)  # float32
    assert_errors(model, stats.norm(scale=5000))


def test_the_prior_and_the_daily_noise_have_gaussian_correlations():
    model, exact = pf.problems.ocean(81, 45, spin_up=0, steps_per_day=2), Ocean(81, 45)
    # In open water in each layer, in two corners, and beside the cape and each coast.
    points = [(layer, 15, 20) for layer in range(5)] + [(1, 1, 2), (2, 42, 79)]
    points += [(0, 26, 40), (0, 35, 52), (0, 37, 30)]
    for colour, rank, share in [
        (model.prior.cov.color, model.prior.cov.rank, 1),
        (model.dynamics.increment, model.dynamics.noise_dim, 0.05**2 / 2),
    ]:
        for layer, row, column in points:
            noise = torch.zeros(rank).double().requires_grad_()
            value = model.dynamics.fields(colour(noise))[layer, row, column]
            covariance = colour(torch.autograd.grad(value, noise)[0])
            # The sine series leaves out under 0.1% of the variance along each axis.
            assert_close(covariance, share * exact.covariance(layer, 81 * row + column), 2e-3)
            assert not covariance.view(5, -1)[:, ~exact.wet].any()


def test_the_defaults_are_the_papers_grid_and_the_documented_spin_up():
    parameters = inspect.signature(pf.problems.ocean).parameters
    assert [parameters[name].default for name in ("nx", "ny", "spin_up")] == [251, 140, 60]
