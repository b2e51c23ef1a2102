import math

import numpy as np
import pandas as pd
import pytest
import torch
from walks import assert_same

import torchpf as pf

DAYS = np.arange("2020-02-27", "2020-03-02", dtype="datetime64[D]")


@pytest.mark.parametrize("suffix", [".pt", ".nc"])
@pytest.mark.parametrize("batch, names", [((), None), ((2, 3), ("=a/b", "=a/b"))])
def test_names_and_predictions_survive_saving(tmp_path, make_result, suffix, batch, names):
    result = make_result(
        batch,
        dim=3,
        width=2,
        names=names,
        state_names=("$β$\n", "", "1"),
        period=torch.tensor([math.inf, 360]),
        bounds=torch.tensor([[0, -math.inf, 0], [math.inf, math.inf, 1]]),
        at=torch.tensor([0.1, 0.25, 1, 7], dtype=torch.float64),
    )
    result.diagnostics = dict.fromkeys(["observed_values", "side", "at"], result.mean[..., 0])
    result.save(tmp_path / f"result{suffix}")
    loaded = pf.load(tmp_path / f"result{suffix}")
    torch.testing.assert_close(loaded.diagnostics, result.diagnostics)
    loaded.diagnostics = result.diagnostics = {}
    assert_same(loaded, result)


def test_xarray_selects_by_name(make_result):
    bounds = torch.tensor([[0.0, 1.0], [2.0, 3.0]])
    dataset = make_result(state_names=("a", "b"), names=("flow",), bounds=bounds).to_xarray()
    assert dataset["mean"].sel(component="b").values.tolist() == [1, 3, 5, 7]
    assert dataset["observed_values"].sel(observed="flow", time=4) == 101
    assert dataset["bounds"].sel(side="high", component="a") == 2


def test_the_table_of_a_result(make_result):
    series = torch.tensor([1.0, 2, 3, 4], requires_grad=True)
    result = make_result(
        state_names=("a", "b"),
        names=("flow",),
        times=DAYS,
        ess=series,
        log_likelihood_terms=-series,
    )
    result.diagnostics = {"converged": series < 3, "wide": result.mean, "once": torch.tensor(5)}
    table = result.to_dataframe()
    assert table.loc["2020-02-29"].to_dict() == {
        "step": 6,
        "a_mean": 4,
        "a_sd": 2,
        "b_mean": 5,
        "b_sd": 2,
        "flow_observed": 102,
        "flow_predicted": 102.5,
        "flow_predicted_sd": 3,
        "ess": 3,
        "log_likelihood": -3,
        "converged": False,
        "wide_0": 4,
        "wide_1": 5,
        "once": 5,
    }
    table.iloc[0, 1] = -1
    assert result.mean[0, 0] == 0


def test_a_batch_is_indexed_by_experiment(make_result):
    table = make_result((3,)).to_dataframe()
    assert table.index.names == ["experiment", "step"] and table.loc[(2, 4), "x1_mean"] == 19
    zoned = np.array(pd.date_range("2020-03-28", periods=4, tz="Europe/Paris"), dtype=object)
    result = make_result((2, 3), times=zoned)
    table = result.to_dataframe()
    assert table.index.names == ["experiment_0", "experiment_1", "time"]
    assert table.loc[(1, 2, zoned[3]), "y0_observed"] == result.observed[1, 2, 3, 0]
    assert str(table.index.levels[2].tz) == "Europe/Paris"


def test_model_times_index_a_table_that_has_no_dates(make_result):
    at = torch.tensor([0.1, 0.25, 1, 7], dtype=torch.float64)
    table = make_result(at=at).to_dataframe()
    assert table.index.tolist() == at.tolist() and "at" not in table
    assert make_result(at=at, times=DAYS).to_dataframe()["at"].tolist() == at.tolist()


def test_names_that_collide_lose_no_data(make_result):
    result = make_result(dim=4, state_names=("a", "a", "a_2", "b_predicted"), names=("b",))
    result.diagnostics = {"step": -result.steps, "a_mean": -2 * result.steps}
    row = result.to_dataframe().reset_index().iloc[0]
    assert row[["a_mean", "a_3_mean", "a_2_mean", "a_mean_2"]].tolist() == [0, 1, 2, -4]
    assert row[["b_predicted_sd", "b_predicted_sd_2", "step", "step_2"]].tolist() == [2, 3, 2, -2]


def test_a_predicted_angle_lies_beside_its_observed_value(make_result):
    result = make_result(
        width=2,
        observed=torch.tensor([[math.nan, 359, math.nan, 2]] * 2).T,
        predicted=torch.tensor([[-5.0, 1, 722, -1]] * 2).T,
        period=torch.tensor([360, math.inf]),
    )
    table = result.to_dataframe()
    assert table["y0_predicted"].tolist() == [355, 361, 362, -1]
    assert table["y1_predicted"].tolist() == result.predicted[:, 0].tolist() == [-5, 1, 722, -1]


def test_the_table_of_a_forecast(make_forecast):
    forecast = make_forecast((2,), levels=(0.9, 0.025), state_names=("a", "b"), times=DAYS[:3])
    row = forecast.to_dataframe().loc[(1, "2020-02-28")]
    assert row[["step", "b_mean", "b_sd", "b_q0.9", "b_q0.025"]].tolist() == [8, 9, 2, 18, 9.25]
    assert repr(forecast) == "Forecast(shape=(2, 3, 2), steps 7 to 9, quantiles at 0.9, 0.025)"
