"""`SpatialCovariance` against its kernel, by the exact product G G^T of a few columns."""

import earth
import numpy as np
import pytest
import torch
from scipy.special import gamma, kv

import torchpf as pf

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}


def correlation(ratio, kernel):
    if kernel == "gaussian":
        return np.exp(-(ratio**2) / 2)
    order = SMOOTHNESS[kernel]
    scaled = np.sqrt(2 * order) * np.maximum(ratio, 1e-12)
    return 2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled)


def chord(*places):
    return 2 * 6371 * np.sin(earth.great_circle(*places) / (2 * 6371))


def rows_of(covariance, components):
    noise = torch.zeros(len(components), covariance.rank, dtype=torch.float64, requires_grad=True)
    covariance.color(noise)[range(len(components)), components].sum().backward()
    return covariance.color(noise.grad).numpy()


def assert_matches(grid, length, kernel, distance):
    first, second = (x.ravel() for x in grid.places(grid.fields["h"]))
    chosen = np.linspace(0, grid.size - 1, 12).astype(int)
    found = rows_of(pf.SpatialCovariance(grid, 2.0, length, kernel), chosen) / 4
    exact = correlation(
        distance(first[chosen, None], second[chosen, None], first, second) / length, kernel
    )
    np.testing.assert_allclose(found[range(12), chosen], 1, atol=3e-4)
    np.testing.assert_allclose(found, exact, atol=0.03 if kernel == "gaussian" else 0.002)


SPHERES = {
    "globe": ({"lat": np.linspace(90, -90, 61), "lon": np.arange(0, 360, 8)}, 1500),
    "region": (
        {"lon": (np.arange(350, 375, 0.5) + 180) % 360 - 180, "lat": np.arange(30, 65, 0.5)},
        60,
    ),
    "long": ({"lat": np.linspace(5, 9, 70) ** 2, "lon": np.arange(40) * 0.7}, 3000),
    "split": ({"lat": np.arange(-20, 20), "lon": np.r_[0:41, 330:360]}, 200),
    "small": ({"lat": [80, 89], "lon": [0, 100, 179, -179]}, 300),
}


@pytest.mark.parametrize("kernel", [*SMOOTHNESS, "gaussian"])
@pytest.mark.parametrize("name", SPHERES)
def test_on_the_sphere(name, kernel):
    axes, length = SPHERES[name]
    assert_matches(pf.Grid(axes, "h"), length, kernel, chord)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian"])
@pytest.mark.parametrize("length", [1.5, 25])
@pytest.mark.parametrize("period", [{}, {"x": 45}, {"y": 70, "x": 45}])
def test_on_a_plane(period, length, kernel):
    def along(offset, axis):
        return (
            period[axis] / np.pi * np.sin(np.pi * offset / period[axis])
            if axis in period
            else offset
        )

    grid = pf.Grid({"y": 70, "x": 45}, "h", period=period)
    assert_matches(
        grid, length, kernel, lambda y, x, v, u: np.hypot(along(y - v, "y"), along(x - u, "x"))
    )


def test_on_a_long_line_and_at_scattered_points():
    line = rows_of(pf.SpatialCovariance(pf.Grid({"x": 3000}, "h"), 1.0, 40), [2990])[0]
    np.testing.assert_allclose(
        line, correlation(np.abs(np.arange(3000) - 2990) / 40, "matern32"), atol=3e-4
    )
    scattered = pf.SpatialCovariance(pf.Locations.on_sphere([0, 1], [179, -179]), [1.0, 3.0], 200)
    expected = 3 * correlation(chord(0, 179, 1, -179) / 200, "matern32")
    np.testing.assert_allclose(rows_of(scattered, [1])[0], [expected, 9], rtol=1e-5)
    pf.GaussianObservation(scattered)  # it is invertible


def test_levels_masks_and_fields():
    grid, data = earth.grid(), earth.ensemble().isel(member=0)
    settings = {"temp": 2.0, "ssh": 0.1}, {"temp": 200, "ssh": 500}, "exponential"
    found = rows_of(pf.SpatialCovariance(grid, *settings, across={"depth": 100}), [0, 53])
    across = chord(data.lat, data.lon, 50, 177)
    temperature = 4 * np.exp(-across / 200 - (data.depth - 5) / 100)
    np.testing.assert_allclose(
        found[0], grid.pack(data.assign(temp=temperature, ssh=0 * across)), atol=1e-4
    )
    np.testing.assert_allclose(
        found[1, 53:], 0.01 * np.exp(-across.values.ravel()[1:] / 500), atol=1e-7
    )
    with pytest.raises(ValueError, match="across={'depth': ...}"):
        pf.SpatialCovariance(grid, *settings)


def test_memory_is_linear_in_the_cells():
    def held(side):
        grid = pf.Grid(
            {"lat": np.linspace(-88, 88, side), "lon": np.arange(side) * 360 / side}, "h"
        )
        return sum(x.numel() for x in pf.SpatialCovariance(grid, 1.0, 500).buffers()) / side**2

    assert held(192) < 1.05 * held(64) < 30


def test_the_deviation_can_be_learned():
    sd = torch.nn.Parameter(torch.tensor(2.0))
    covariance = pf.SpatialCovariance(pf.Grid({"x": 4}, "h"), sd, 2.0)
    covariance.factor(sd).square().sum().backward()
    assert sd.grad.item() == pytest.approx(16, rel=1e-4)
