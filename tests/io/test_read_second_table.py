"""Inputs from a table with times of its own."""

import numpy as np
import pandas as pd
import pytest
import xarray

import torchpf as pf

NAN = float("nan")


def read_both(times, input_times, inputs, between, **settings):
    record = {"t": times, "y": np.ones(len(times))}
    second = {"t": input_times, "u": inputs}
    return pf.read_observations(record, time="t", inputs_from=second, between=between, **settings)


def placed(*arguments, **settings):
    return pytest.approx(read_both(*arguments, **settings).inputs[:, 0].tolist(), rel=1e-12)


@pytest.mark.parametrize(
    ("times", "between", "expected"),
    [
        ([0, 1, 2, 3], "hold", [2, 4, 8, 16]),
        ([0, 1, 2, 3], "lead", [4, 8, 16]),
        ([0, 1, 2, 3], "interpolate", [3, 6, 12]),
        ([3, 2, 1, 0], "lead", [8, 4, 2]),
        ([0, 0.5, 1, 1.5], "hold", [3, 12]),
        ([0.5, 1, 1.5, 2], "lead", [3, 12]),
        ([-0.5, 0.5, 1.5, 2.5], "interpolate", [4.25, 8.5]),
        ([-2, 0, 2, 4], "interpolate", [5, 7, 10, 14]),
        ([0, 0.25, 1.5, 4], "hold", [3.5, 6, 8, 8]),
    ],
)
def test_each_step_gets_the_mean(times, between, expected):
    assert placed([1, 2], times, [2, 4, 8, 16], between) == expected


def test_later_rows_are_kept_as_far_as_they_are_complete():
    assert placed([1, 2], [1, 2, 3, 4, 5], [1, 2, 3, NAN, 5], "lead") == [1, 2, 3]
    assert placed([1, 2], [1, 2, 3, 5], [1, 2, 3, 5], "lead") == [1, 2, 3]
    assert placed([1, 2], [-1, 0, 1, 2], [NAN, NAN, 1, 2], "lead") == [1, 2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_leaves_no_sliver_of_a_neighbour(dtype):
    halves = (0.05 * np.arange(1, 8)).astype(dtype)
    assert placed([0.1, 0.2, 0.3], halves, [1, 1, 2, 2, 3, 3, NAN], "lead") == [1, 2, 3]


def test_rounded_decimal_years_stand_for_their_months():
    months = [1958.208, 1958.292, 1958.375, 1958.458]
    assert placed(months, months, [1, 2, 3, 4], "lead", dt="1 month") == [1, 2, 3, 4]


def test_a_regular_table_may_lack_rows():
    arguments = [1, 5], [0, 1, 2, 4, 5], [1, 2, 3, 4, 5], "hold"
    with pytest.raises(ValueError, match="row 3: there are no rows between row 2 and this one"):
        read_both(*arguments, dt=1)
    assert placed(*arguments, dt=1, fill=0) == [1, 2, 3, 0, 4, 5]


@pytest.mark.parametrize(
    ("months", "expected"),
    [
        (["2024-02-01", "2024-03-01"], [17, 47, 77]),  # the means of days 2-32, 33-61 and 62-92
        (["2024-01-31", "2024-02-29"], [16, 46, 76]),
        (["2024-02-29", "2024-03-31"], [46, 76]),
    ],
)
def test_days_are_averaged_over_calendar_months(months, expected):
    days = np.arange("2024-01-01", "2024-04-10", dtype="datetime64[D]")
    assert placed(months, days, np.arange(1, 101), "lead") == expected


def test_months_hold_for_their_own_days():
    months, values = ["2023-01", "2023-02"], [1, 2]
    assert placed(["2023-01-02", "2023-01-03"], months, values, "hold") == [1] * 31 + [2] * 28
    quarter = placed(["2023-04-01"], [*months, "2023-03"], [0, 90, 0], "hold", dt="3 months")
    assert quarter == [28]


def test_a_model_calendar():
    def dates(frequency, count, calendar="360_day"):
        return xarray.date_range("2000-01-01", periods=count, freq=frequency, calendar=calendar)

    record = xarray.Dataset({"y": ("time", [1.0, 2.0])}, {"time": dates("MS", 3)[1:]})
    second = xarray.Dataset({"u": ("time", np.arange(60.0))}, {"time": dates("D", 60)})
    settings = {"inputs": "u", "between": "hold"}
    found = pf.read_observations(record, inputs_from=second, **settings)
    assert found.inputs[:, 0].tolist() == pytest.approx([14.5, 44.5])
    second["time"] = dates("D", 60, "noleap")
    with pytest.raises(ValueError, match="calendar 'noleap', but.*calendar '360_day'"):
        pf.read_observations(record, inputs_from=second, **settings)


def test_flow_without_names_and_weather_below_a_preamble(read, tmp_path):
    (tmp_path / "weather.txt").write_text(
        "  51.20\n 85.00\n 12345678\nYear Mnth Day Hr prcp(mm/day) tmax(C)\n"
        + "".join(f"2010 03 0{day} 12\t{day}.50\t-{day}.25\n" for day in (1, 2, 3))
    )
    record = read(
        "00112233 2010 03 01    25.00 A:e\n00112233 2010 03 02    27.00 A\n",
        columns=4,
        time=[1, 2, 3],
        inputs_from=tmp_path / "weather.txt",
        inputs=["prcp", "tmax"],
        input_options={"time": [0, 1, 2]},
        between="lead",
    )
    assert record.inputs.tolist() == [[1.5, -1.25], [2.5, -2.25], [3.5, -3.25]]
    assert record.input_names == ("prcp(mm/day)", "tmax(C)")


@pytest.mark.parametrize("as_text", [False, True])
def test_local_days_beside_hours_in_utc_give_a_warning(as_text):
    def frame(start, frequency, count):
        dates = pd.date_range(start, periods=count, freq=frequency, tz="Asia/Tokyo")
        return pd.DataFrame({"t": dates.astype(str) if as_text else dates, "x": 1.0})

    days, hours = frame("2024-05-03", "D", 2), frame("2024-05-01", "h", 120)
    with pytest.warns(UserWarning, match="stay local, but.*shifted by the offset"):
        pf.read_observations(days, inputs_from=hours, between="lead")
    pf.read_observations(days, inputs_from=days, between="lead")


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        ({"t": [1, 2], "u": [1, 2]}, {"between": None}, "inputs_from needs between="),
        ({"t": [1, 2], "u": [1, 2]}, {"between": "hold", "fill": 0}, "from 0 to 2.*covers 1 to 3"),
        ({"t": [0, 1], "u": [1, 2]}, {}, "from 0 to 2.*covers -1 to 1"),
        ({"t": [1], "u": [1]}, {"between": "interpolate"}, "covers 1 to 1"),
        ({"t": [1, 2], "u": [1, NAN]}, {}, "row 1: the input 'u' is missing"),
        ({"t": [1, 1, 2], "u": [1, 2, 3]}, {}, "row 1.*repeated.*input_options="),
        ({"t": ["2024-05-01"], "u": [1]}, {}, "holds dates, but.*plain numbers"),
        ({"s": [1, 2], "u": [1, 2]}, {}, "needs times.*input_options="),
        ({"t": [1, 2]}, {}, "no column of inputs"),
        ({"t": [1, 2]}, {"input_options": {"mising": 1}}, "Did you mean 'missing'"),
        ({"t": [1, 2]}, {"time": False}, "inputs_from and exact_times need the times"),
        (
            {"step": [1, 2], "u": [1, 2]},
            {"dt": 0.5, "input_options": {"time": "step"}},
            "seems to count steps",
        ),
    ],
)
def test_errors(second, settings, message):
    settings = {"time": "t", "between": "lead"} | settings
    with pytest.raises(ValueError, match=message):
        pf.read_observations({"t": [1, 2], "y": [1, 2]}, inputs_from=second, **settings)
