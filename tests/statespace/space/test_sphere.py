"""Local analyses on the sphere, against a scalar Kalman update with a tapered precision."""

import earth
import numpy as np
import pytest

import torchpf as pf
from torchpf.statespace.space.neighbourhoods import gaspari_cohn

pytestmark = pytest.mark.filterwarnings("error")
COLUMN = np.array([-1.0, 0.0, 1.0])  # three members with unit variance


def tapers(locations, place, half_width):
    """All components are the same, so a value of 1 with unit error moves each by t / (1 + t)."""
    members = np.tile(COLUMN[:, None], len(locations.points))
    observation = pf.GaussianObservation(1.0, indices=[0] * len(place.points), locations=place)
    values = [1.0] + [np.nan] * (len(place.points) - 1)
    shift = pf.analyse(members, values, observation, pf.LETKF(3, half_width), locations).mean[0]
    return (shift / (1 - shift)).numpy()


@pytest.mark.parametrize("place", [(90, 0), (-89.5, 120), (10, 180), (0, -0.01), (40, 359)])
@pytest.mark.parametrize("half_width", [1000, 7000, [[3000], [500]]])
def test_distances_are_kilometres_along_great_circles(place, half_width):
    north, east = (x.ravel() for x in np.meshgrid(np.arange(-90, 91, 6), np.arange(-180, 180, 10)))
    sensors = pf.Locations.on_sphere([place[0], 0], [place[1], 0])
    expected = gaspari_cohn(earth.great_circle(north, east, *place) / np.ravel(half_width)[0])
    found = tapers(pf.Locations.on_sphere(north, east), sensors, half_width)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    "half_width, depth",
    [(300, 60), ((300, 80), 60), ((300, 80), np.nan), ([[300, 80], [9, 9]], 60)],
)
def test_a_pair_tapers_by_level_too_but_not_what_has_none(half_width, depth):
    grid, data = earth.grid(), earth.ensemble().isel(member=0)
    across = earth.great_circle(data.lat, data.lon, 47, 179)
    level = np.abs(data.depth - np.nan_to_num(depth)) * (np.ndim(half_width) > 0 and depth == depth)
    flat = across.copy(data=gaspari_cohn(across.values / 300))
    expected = data.assign(ssh=flat, temp=flat * level.copy(data=gaspari_cohn(level.values / 80)))
    sensors = pf.Locations.on_sphere([47, 47], [179, 179], [depth, 5])
    np.testing.assert_allclose(
        tapers(grid.locations, sensors, half_width), grid.pack(expected), atol=1e-8
    )


def test_a_level_out_of_range_gets_a_warning():
    grid = pf.Grid.from_xarray(earth.ensemble(), "temp")
    with pytest.warns(pf.AssimilationWarning, match="out of range"):
        tapers(grid.locations, pf.Locations.on_sphere([47], [179], [50_000]), (300, 80))


def test_degrees_are_checked():
    with pytest.raises(ValueError, match=r"latitude\[1\] is -100"):
        pf.Locations.on_sphere([40, -100], [-100, 40])
    with pytest.raises(ValueError, match="longitude has 3 entries for 2"):
        pf.Locations.on_sphere([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="Make them with Locations.on_sphere"):
        tapers(earth.grid().locations, pf.Locations([[47, 179]]), 300)


def test_a_saved_surrogate_stays_on_the_sphere(tmp_path):
    places = pf.Locations.on_sphere([0, 50, 80], [0, 90, 10], [1, np.nan, 3])
    pf.learn.save(pf.Stepper(pf.learn.Dense(3), 3, locations=places), tmp_path / "step.pt")
    again = pf.learn.load(tmp_path / "step.pt").locations
    assert again.is_spherical and again.has_vertical and again.points[1, 3] == np.inf
