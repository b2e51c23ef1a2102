"""A record's inputs, errors, model times and pandas labels."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchpf import Observations

NAN, INF = float("nan"), float("inf")
DAYS = pd.date_range("2024-05-01", periods=3)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def full(shift=0.0, **settings):
    settings = {"inputs": [4 + shift, 5, 6], "sd": [0.1, 0.2, 0.3], "input_names": "u"} | settings
    return Observations([1 + shift, 2, 3], **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": [1, 2]}, "inputs has 2 rows, but 3 are needed"),
        ({"inputs": [1, 2, 3], "every": 2}, "inputs has 3 rows, but 6 are needed"),
        ({"inputs": [1, NAN, 3], "input_names": "rain"}, "row 1, column 'rain'"),
        ({"inputs": [[1, 1], [1, 1], [1, INF]]}, "row 2, column 1"),
        ({"inputs": np.ones((2, 3, 1))}, r"inputs must have the shape \(N, u\)"),
        ({"inputs": [1, 2, 3], "input_names": ["a", "b"]}, "input_names has 2 entries for 1"),
        ({"input_names": ["a"]}, "no inputs"),
        ({"sd": [1, 2]}, r"sd must have the shape of values, \(3, 1\)"),
        ({"sd": [1, 0, 1]}, "is 0 in row 1, column 0"),
        ({"sd": [1, 1, NAN]}, "is nan in row 2, column 0"),
        ({"at": [0, 2, 2]}, r"strictly increasing, but at\[2\] is 2"),
        ({"at": [-1, 2, 3]}, r"not negative, but at\[0\] is -1"),
        ({"at": [1, 2]}, "at has 2 entries for 3 observations"),
        ({"at": [1, 2, 3], "every": 2}, "either at, every or steps"),
        ({"at": [1, 2, 3], "inputs": [1, 2, 3, 4]}, "one row for each of the 3 observations"),
    ],
)
def test_errors_name_the_argument_and_the_row(settings, message):
    with pytest.raises(ValueError, match=message):
        Observations([1, 2, 3], **settings)


def test_errors_in_a_batch_name_the_experiment():
    values, flawed = np.ones((2, 3, 1)), np.ones((2, 3, 1))
    flawed[1, 2] = NAN
    for name in ("inputs", "sd"):
        with pytest.raises(ValueError, match="row 2, column 0 of experiment 1"):
            Observations(values, **{name: flawed})


def test_dates_are_no_model_times():
    with pytest.raises(TypeError, match="holds dates"):
        Observations([1, 2, 3], at=DAYS)


def test_what_is_not_needed_may_be_missing():
    record = Observations([1, NAN], inputs=[1, 2, NAN], sd=[0.5, -1])
    assert record.inputs.shape == (3, 1)
    np.testing.assert_equal(record.sd.tolist(), [[0.5], [NAN]])


def test_the_record_keeps_its_own_copy():
    given = torch.tensor([1.0, 2.0], dtype=torch.float64)
    record = Observations(given, inputs=given, sd=given, at=given)
    given += 1
    for kept in (record.values, record.inputs, record.sd, record.at):
        assert kept.flatten().tolist() == [1, 2]


def test_pandas_brings_dates_and_names():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}, DAYS)
    for table, names in ((frame, ("a", "b")), (frame.reset_index(), ("a", "b")), (frame.b, ("b",))):
        record = Observations(table, inputs=frame.a)
        assert (record.names, record.input_names) == (names, ("a",))
        assert (record.times == DAYS.to_numpy()).all()
    plain = Observations(pd.DataFrame(np.ones((3, 2))))
    assert plain.names is None and plain.times is None


def test_time_zones_become_utc():
    record = Observations(pd.Series([1, 2, 3], DAYS.tz_localize("Asia/Tokyo")))
    assert record.times[0] == np.datetime64("2024-04-30T15:00")


@pytest.mark.parametrize("dates", [["01", "02", "04"], ["01", "02", "02"], ["01", "03", "02"]])
def test_uneven_dates_give_a_warning_unless_the_steps_are_given(dates):
    series = pd.Series([1, 2, 3], pd.to_datetime([f"2024-05-{day}" for day in dates]))
    with pytest.warns(UserWarning, match=r"evenly spaced, but row 2 \("):
        Observations(series)
    Observations(series, steps=[1, 2, 4])


def test_months_count_as_even():
    record = Observations(pd.Series([1, 2, 3], pd.period_range("2023-01", periods=3, freq="M")))
    assert record.times[2] == np.datetime64("2023-03-01")


@pytest.mark.parametrize("name", ["inputs", "sd"])
def test_a_table_of_other_dates_is_refused(name):
    values = pd.Series([1, 2, 3], DAYS)
    with pytest.raises(ValueError, match=f"row 0 of {name} is dated 2024-05-02.*of 2024-05-01"):
        Observations(values, **{name: values.shift(freq="D")})


def test_dated_inputs_may_be_finer_than_the_values():
    halves = pd.Series(range(6), pd.date_range("2024-04-30 12:00", periods=6, freq="12h"))
    assert len(Observations(pd.Series([1, 2, 3], DAYS), every=2, inputs=halves).inputs) == 6


def test_stack():
    both = Observations.stack([full(), full(10, inputs=[14, 5, 6, 7])])
    assert both.values[..., 0].tolist() == [[1, 2, 3], [11, 2, 3]]
    assert both.inputs[..., 0].tolist() == [[4, 5, 6], [14, 5, 6]]
    assert both.sd.shape == (2, 3, 1) and both.input_names == ("u",)
    assert Observations.stack([full(at=[0, 1, 5])] * 2).at.tolist() == [0, 1, 5]


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        ({"steps": [0, 1, 2]}, "steps"),
        ({"at": [1, 2, 3]}, "model times"),
        ({"names": "y"}, "names"),
        ({"input_names": "v"}, "input_names"),
        ({"inputs": None, "input_names": None}, "number of inputs"),
        ({"sd": None}, "having an sd"),
    ],
)
def test_stack_names_what_differs(other, difference):
    with pytest.raises(ValueError, match=rf"records\[1\] differs .* in its {difference}"):
        Observations.stack([full(), full(**other)])


def test_replace_keeps_the_rest():
    record = full(steps=[0, 1, 3])
    changed = record.replace(values=[7, 8, 9])
    assert changed.values[:, 0].tolist() == [7, 8, 9] and changed.steps.tolist() == [0, 1, 3]
    assert torch.equal(changed.inputs, record.inputs) and torch.equal(changed.sd, record.sd)
    assert record.replace(inputs=None).input_names is None
    assert record.replace(at=[0.5, 1, 2]).at.tolist() == [0.5, 1, 2]


def test_times_that_only_repeat_the_model_times_change_with_them():
    assert full(at=[1, 2, 3]).replace(at=[2, 4, 6]).times.tolist() == [2, 4, 6]
    assert full(at=[1, 2, 3], times=[7, 8, 9]).replace(at=[2, 4, 6]).times.tolist() == [7, 8, 9]


def test_a_stretch_keeps_the_inputs_from_step_0():
    later = full()[1:]
    assert later.steps.tolist() == [2, 3] and later.sd[:, 0].tolist() == [0.2, 0.3]
    assert later.inputs[:, 0].tolist() == [4, 5, 6]


def test_a_stretch_of_model_times_with_inputs_starts_at_the_first():
    record = full(at=[0.5, 1, 4])
    assert record[:2].at.tolist() == [0.5, 1] and record[:2].inputs[:, 0].tolist() == [4, 5]
    assert record.replace(inputs=None)[1:].at.tolist() == [1, 4]
    with pytest.raises(ValueError, match="must start at the first"):
        record[1:]
