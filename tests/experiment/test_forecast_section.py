"""The `forecast` section, and durations in a configuration."""

from pathlib import Path

import pandas as pd
import pytest

import torchpf as pf
from torchpf.experiment import cli

ADD = {"import": "torch.add"}
STORE = {
    "name": "StateSpaceModel",
    "prior": {"name": "Gaussian", "mean": [5], "cov": 1},
    "dynamics": {"name": "Stepper", "fn": ADD, "dim": 1, "noise_cov": 1, "with_inputs": 1},
    "observation": {"name": "GaussianObservation", "cov": 0.5},
}
RECORD = {"path": "level.csv", "time": "date", "inputs_from": "rain.csv", "between": "lead"}
SETTINGS = {"problem": STORE, "observations": RECORD, "method": "KalmanFilter", "logger": False}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2024-03-01", periods=12).strftime("%Y-%m-%d")
    pd.DataFrame({"date": days[[0, 2, 4, 8]], "y": [5, 7, 9, 30]}).to_csv("level.csv", index=False)
    pd.DataFrame({"date": days, "rain": range(12)}).to_csv("rain.csv", index=False)


def point_of(**changes):
    settings = SETTINGS | {"observations": RECORD | {"dt": "1 day", "empty_rows": True}}
    return pf.sweep(settings | {"seed": 0} | changes, "out")[0]


@pytest.mark.parametrize("ahead", [1, "2 days"])
def test_the_record_goes_on_at_its_spacing_under_the_later_inputs(ahead):
    point = point_of(forecast={"ahead": ahead, "observe": True, "particles": 40_000})
    found, last = point.forecast, point.result
    assert found.steps.tolist() == [11] and str(found.times[0]).startswith("2024-03-11")
    variance = last.variance[-1] + 2 + 0.5
    assert abs(found.mean - (last.mean[-1] + 9 + 10)) < 5 * (variance / 40_000).sqrt()
    assert abs(found.variance / variance - 1) < 5 * (2 / 40_000) ** 0.5


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (2, "inputs for 4 steps after the last observation, and has 3"),
        ("3 days", "no whole number of rows"),
        (True, r"forecast\.ahead must be a number of rows"),
        ({"ahead": 1, "levels": [5]}, "levels"),
        ({"ahed": 1}, "ahead"),
    ],
)
def test_a_mistake_is_found_before_the_run(section, message):
    with pytest.raises(ValueError, match=message):
        point_of(forecast=section)
    assert not list(Path().rglob("*.pt"))


def test_twins_at_model_times():
    twins = {"count": 2, "at": [0.1, 0.25, 0.4]}
    settings = {"problem": "lorenz63_weak", "twins": twins, "method": pf.EnKF(9), "forecast": 2}
    found = pf.sweep(settings | {"logger": False}, "out")[0].forecast
    assert found.at.tolist() == pytest.approx([0.55, 0.7]) and found.mean.shape == (2, 2, 3)


def test_a_single_run_writes_a_table_and_a_plot(capsys):
    assert cli.main(["run", "nile", "--forecast=3", "--logger=false", "--out", "out"]) == 0
    table = pd.read_csv("out/estimates_ahead.csv")
    assert set(table.filter(like="_mean")) < set(pd.read_csv("out/estimates.csv"))
    assert table["time"].tolist() == [1971, 1972, 1973]
    assert table.filter(like="_mean").to_numpy() == pytest.approx(pf.Study("out")[0].forecast.mean)
    assert Path("out/estimates_ahead.png").exists() and "ahead.csv" in capsys.readouterr().out


def test_leads_that_are_durations_are_reported_in_rows_and_the_sweep_resumes():
    point = point_of(verify={"leads": ["2 days", "4 days"]})
    assert point.config["verify"]["leads"] == [1, 2] and "forecast_crps_2" in point.scores
    assert point.forecast is None
    written = (point.folder / "summary.json").stat().st_mtime_ns
    again = point_of(verify={"leads": ["2 days", "4 days"]})
    assert (again.folder / "summary.json").stat().st_mtime_ns == written
