"""A stretch of a record: chosen by the reader, which moves the prior, or by a slice."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchpf as pf

DAYS = pd.date_range("2024-01-01", periods=30)
TABLE = pd.DataFrame({"date": DAYS, "flow": np.arange(30.0), "rain": np.arange(100.0, 130)})


@pytest.mark.parametrize("order", [1, -1])
def test_a_stretch_starts_at_step_1_with_its_own_inputs(order, tmp_path):
    table = TABLE[::order].astype({"flow": object})
    table.loc[29, ["flow", "rain"]] = "broken", np.nan  # outside the stretch
    table.to_csv(path := tmp_path / "gauge.csv", index=False)
    record = pf.read_observations(
        path, "flow", "date", inputs="rain", since="2024-01-20", until="2024-01-22"
    )
    assert record.steps.tolist() == [1, 2, 3] and record.values[:, 0].tolist() == [19, 20, 21]
    assert record.inputs[:, 0].tolist() == [119, 120, 121] and "1 day a step" in repr(record)


@pytest.mark.parametrize(
    "times, since, until, kept",
    [
        ([0.1, 0.2, 0.1 * 3, 0.4], 0.2, 0.3, [1, 2]),
        ([2001, 2002, 2003, 2004], "2003", None, [2, 3]),
        (pd.date_range("2024-01-01", periods=4, freq="MS"), "2024-02-02", None, [2, 3]),
        (pd.to_timedelta([1, 2, 3, 4], "h"), None, "2h", [0, 1]),
    ],
)
def test_every_kind_of_time(times, since, until, kept):
    record = pf.read_observations({"t": times, "y": range(4)}, time="t", since=since, until=until)
    assert record.values[:, 0].tolist() == kept


def test_a_second_table_follows_the_stretch():
    options = {"inputs_from": TABLE[["date", "rain"]], "between": "lead", "since": "2024-01-29"}
    record = pf.read_observations(TABLE, "flow", "date", **options)
    assert record.inputs[:, 0].tolist() == [128, 129]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"since": "2025-01-01"}, "no row from since='2025-01-01'"),
        ({"until": "soon"}, "until must be a date"),
        ({"start": "2024-01-20"}, "pass since="),
        ({"since": 3, "time": False}, "need the times"),
    ],
)
def test_a_bad_stretch_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pf.read_observations(TABLE, "flow", **{"time": "date"} | options)


@pytest.mark.parametrize("function", [pf.assimilate, pf.verify, pf.infer.log_likelihood])
def test_a_late_slice_warns_that_the_prior_stays_behind(function):
    model, record, method = pf.problems.nile(), pf.problems.nile_observations(), pf.KalmanFilter()
    with pytest.warns(pf.AssimilationWarning, match="leaves out 95 rows.*up to step 96"):
        function(model, record[90:][5:], method)
    with warnings.catch_warnings(action="error"):
        function(model, record[:5], method)
        function(model, record[95:].replace(steps=record[95:].steps), method)


def test_steps_do_not_move_away_from_their_inputs():
    late = pf.read_observations(TABLE, "flow", "date", inputs="rain")[20:]
    with pytest.raises(ValueError, match="Give inputs= too"):
        late.replace(steps=late.steps - 20)
    assert late.replace(steps=late.steps - 20, inputs=late.inputs[20:]).inputs[0] == 120
    with pytest.raises(TypeError, match="since= and until="):
        late["2024-01-22":]
