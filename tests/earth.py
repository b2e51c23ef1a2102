"""A small ocean with a coast, and distances on the sphere by the haversine formula."""

import numpy as np
import xarray as xr

import torchpf as pf

DEPTH, LATITUDE = np.array([5.0, 50.0, 200.0]), np.array([50.0, 48.0, 46.0, 44.0])
LONGITUDE = np.array([174.0, 177.0, -180.0, -177.0, -174.0])  # across the date line


def great_circle(north, east, other_north, other_east):
    north, east, other_north, other_east = map(np.radians, (north, east, other_north, other_east))
    across = np.cos(north) * np.cos(other_north) * np.sin((east - other_east) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((north - other_north) / 2) ** 2 + across))


def ensemble(members=8, seed=0):
    """Temperature at three depths and the height of the surface, with NaN on land."""
    generator = np.random.default_rng(seed)
    temperature = 10 + generator.normal(size=(members, 3, 4, 5))
    height = generator.normal(size=(members, 4, 5)) + temperature[:, 0] - 10
    temperature[:, :, 0, 0] = height[:, 0, 0] = temperature[:, 2, :, 1] = np.nan
    described = {"units": "degC", "long_name": "temperature"}
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temperature, described),
            "ssh": (("member", "lat", "lon"), height, {"units": "m"}),
        },
        {
            "depth": ("depth", DEPTH, {"units": "m", "positive": "down"}),
            "lat": LATITUDE,
            "lon": LONGITUDE,
        },
    )


def grid():
    return pf.Grid.from_xarray(ensemble())


def model(observation=None, members=8):
    own = grid()
    dynamics = pf.Stepper(lambda x: 0.9 * x + 1, own.size, 0.1)
    observation = observation or pf.GaussianObservation(0.5, indices=[0, 7, 60])
    return pf.StateSpaceModel(ensemble(members), dynamics, observation, grid=own)
