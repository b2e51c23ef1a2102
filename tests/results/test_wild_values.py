"""One faulty value in a record with dates: in warnings, scores and plots."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchpf as pf

GRID = pf.Grid({"y": range(2), "x": range(4)}, ["smoke"], attributes={"x": {"units": "km"}})
DYNAMICS, SENSOR = pf.Stepper(lambda x: 0.5 * x, 8, 1.0), pf.GaussianObservation(1.0, indices=[0])
MODEL = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), DYNAMICS, SENSOR, grid=GRID)


def record(wild):
    values = np.sin(np.arange(30.0))
    values[13] += wild
    return pf.Observations(pd.DataFrame({"a": values}, pd.date_range("2024-05-01", periods=30)))


def test_a_warning_gives_the_date():
    with pytest.warns(pf.AssimilationWarning, match=r"first at observation 13 \(2024-05-14\)"):
        pf.assimilate(MODEL, record(250), pf.KalmanFilter())


def test_verify_names_a_value_that_rules_the_scores():
    with pytest.warns(pf.AssimilationWarning, match="value of a at observation 13"):
        pf.verify(MODEL, record(250), pf.KalmanFilter(screen=5), seed=0)
    with warnings.catch_warnings(action="error"):
        pf.verify(MODEL, record(0), pf.KalmanFilter(screen=5), seed=0)


def test_a_rejected_value_is_marked_and_leaves_the_scale_alone():
    (axes,) = pf.assimilate(MODEL, record(250), pf.KalmanFilter(screen=5)).plot([], "a").axes
    (marks,) = (line for line in axes.lines if line.get_label() == "rejected")
    assert len(marks.get_xdata()) == 1 and axes.get_ylim()[1] < 5


def test_a_flat_map_has_its_units_its_shape_and_a_truth_from_xarray():
    result = pf.assimilate(MODEL, record(0), pf.KalmanFilter())
    figure = result.plot(truth=GRID.to_xarray(torch.ones(30, 8), "time"))
    error = next(axes for axes in figure.axes if "error" in axes.get_title())
    assert error.get_xlabel() == "x (km)" and error.get_aspect() == 1
    assert np.allclose(error.collections[0].get_array().ravel(), result.mean[-1] - 1)
