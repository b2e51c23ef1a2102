"""`empty_rows`, and the leads in units of time that it makes possible."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray

import torchpf as pf

MODEL = pf.StateSpaceModel(
    pf.Gaussian([0.0], 1.0), pf.Stepper(torch.clone, 1, 0.1), pf.GaussianObservation(1.0)
)
PRESENT = [0, 1, 2, 5, 6, 9]
CALENDARS = {
    "hours": pd.date_range("2024-03-01", periods=10, freq="3h").to_numpy(),
    "months": pd.date_range("2023-10-31", periods=10, freq="ME").to_numpy(),
    "numbers": 0.25 * np.arange(1, 11),
    "years": np.arange(1990, 2000),
}


def read(times, **options):
    table = {"time": times[PRESENT], "y": np.sin(PRESENT), "e": 1 + np.array(PRESENT) / 9}
    return pf.read_observations(table, "y", "time", sd="e", **options)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_skipped_times_get_rows_that_change_no_estimate(calendar):
    times = CALENDARS[calendar]
    whole, bare = read(times, empty_rows=True), read(times)
    assert (whole.times == times).all() and whole.steps.tolist() == list(range(1, 11))
    assert whole.values.isfinite().nonzero()[:, 0].tolist() == PRESENT
    ours, theirs = (pf.assimilate(MODEL, x, pf.KalmanFilter()) for x in (whole, bare))
    torch.testing.assert_close(ours.mean[PRESENT], theirs.mean)
    torch.testing.assert_close(ours.log_likelihood, theirs.log_likelihood)


def test_rows_keep_the_spacing_of_the_record_and_its_inputs():
    options = {"dt": "1h", "inputs": "e", "fill": "hold"}
    table = {"time": CALENDARS["hours"][PRESENT], "y": PRESENT, "e": np.cos(PRESENT)}
    whole = pf.read_observations(table, "y", "time", empty_rows=True, **options)
    assert whole.steps.tolist() == list(range(1, 29, 3))
    assert whole.inputs.equal(pf.read_observations(table, "y", "time", **options).inputs)


def test_times_that_are_only_near_their_steps_stay_as_they_are():
    times = CALENDARS["hours"] + np.timedelta64(1, "m") * (np.arange(10) % 2)
    whole = read(times, dt="3h", tolerance=0.1, empty_rows=True)
    assert (whole.times[PRESENT] == times[PRESENT]).all()
    assert abs(whole.times - times).max() <= np.timedelta64(1, "m")


def test_exact_times_have_no_rows_to_add():
    with pytest.raises(ValueError, match="empty_rows does not go with exact_times"):
        read(CALENDARS["numbers"], exact_times=True, empty_rows=True)


def verified(calendar, leads, empty_rows=True):
    record = read(CALENDARS[calendar], empty_rows=empty_rows)
    return pf.verify(MODEL, record, pf.KalmanFilter(), leads=leads, seed=0)


@pytest.mark.parametrize(
    ("calendar", "leads", "rows"),
    [
        ("hours", ["3h", 2, datetime.timedelta(hours=12), "1 day"], (1, 2, 4, 8)),
        ("hours", np.array([6, 9], "m8[h]").astype("m8[ns]"), (2, 3)),
        ("months", ["1 month", "2 quarters"], (1, 6)),
        ("months", "3 months", (3,)),
    ],
)
def test_a_duration_is_so_many_rows(calendar, leads, rows):
    found = verified(calendar, leads)
    assert found.leads == rows and found.crps.equal(verified(calendar, rows).crps)


@pytest.mark.parametrize(
    ("calendar", "leads", "message"),
    [
        ("hours", "4h", "no whole number of rows: they are 3 h apart"),
        ("hours", "1 month", "no whole number of rows"),
        ("hours", ["6h", 2], "must increase"),
        ("months", "2 weeks", "no whole number of rows: they are 1 month apart"),
        ("numbers", "6h", "for a record with dates"),
    ],
)
def test_a_duration_that_is_no_number_of_rows(calendar, leads, message):
    with pytest.raises(ValueError, match=message):
        verified(calendar, leads)


def test_a_duration_is_refused_where_the_record_skips_times():
    with pytest.raises(ValueError, match=r"skips times after row 2.*empty_rows=True"):
        verified("hours", "6h", empty_rows=False)


def test_dates_of_a_models_own_calendar_stay_on_their_rows():
    dates = xarray.date_range("2024-02-21", periods=10, calendar="360_day", use_cftime=True)
    data = xarray.Dataset({"y": ("time", np.sin(PRESENT))}, {"time": dates[PRESENT]})
    whole = pf.read_observations(data, empty_rows=True)
    assert (whole.times[PRESENT] == pf.read_observations(data).times).all() and whole.times[3] == ""
