"""`Stations.plot` puts each value of the time, field and level that are shown at its place."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def run(grid, table):
    stations = pf.read_stations(table, grid)
    errors = pf.GaussianObservation(0.1, stations.sensors)
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), pf.Stepper(torch.tanh, grid.size, 0.1), errors, grid=grid
    )
    return stations, pf.assimilate(model, stations.observations, pf.KalmanFilter(screen=9))


def places(axes):
    """Of the dots, and of the crosses."""
    return [np.asarray(each.get_offsets()).round(6).tolist() for each in axes.collections[-2:]]


def test_across_the_date_line_and_by_level():
    grid = pf.Grid({"depth": [0, 50], "lat": [0, 1, 2], "lon": [178, 179, -180, -179]}, ["t"])
    rows = [(1, 0, 1, 179, 0.1), (2, 5, 0.5, -179.5, 0.2), (2, 0, 2, 178, 99), (2, 45, 1, 179, 0.3)]
    stations, result = run(grid, pd.DataFrame(rows, columns=["time", "depth", "lat", "lon", "t"]))
    mean, deviation = stations.plot(result).axes
    assert places(mean) == places(deviation) == [[[180.5, 0.5], [178, 2]], [[178, 2]]]
    image, dots, _ = mean.collections
    assert dots.get_array().tolist() == [0.2, 99] and dots.norm is image.norm
    assert image.norm.vmax < 1
    assert places(stations.plot(result, select={"depth": 50}).axes[0]) == [[[179, 1]], []]
    assert places(stations.plot(result, select={"time": 1}).axes[0]) == [[[179, 1]], []]
    with pytest.raises(ValueError, match="horizontal maps"):
        stations.plot(result, select={"lat": 1})
    with pytest.raises(ValueError, match=r"fields must be among \['t'\]"):
        stations.plot(result, "salt")


def test_each_field_of_a_flat_grid_has_its_own():
    grid = pf.Grid({"y": range(3), "x": range(5)}, ["u", "v"])
    table = {"time": [1, 2, 2], "x": [0, 3.5, 1], "y": [0, 0.5, 2], "u": [1, 1, None]}
    stations, result = run(grid, table | {"v": [None, None, 2]})
    found = [places(axes)[0] for axes in stations.plot(result).axes[::2]]
    assert found == [[[3.5, 0.5]], [[1, 2]]]


def test_on_a_line_a_value_is_a_height():
    table = {"time": [1, 2], "x": [1, 2.5], "u": [0.1, 0.7]}
    stations, result = run(pf.Grid({"x": range(5)}, ["u"]), table)
    assert places(stations.plot(result).axes[0])[0] == [[2.5, 0.7]]
