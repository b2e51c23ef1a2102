"""Times that fit no grid."""

import numpy as np
import pytest

import torchpf as pf

NAN = float("nan")
DATES = ["2024-05-01 06:00", "2024-05-01 18:00", "2024-05-04 12:00"]


def exact(times, name="t", **settings):
    table = {name: times, "y": np.arange(len(times))}
    return pf.read_observations(table, time=name, exact_times=True, **settings)


@pytest.mark.parametrize(
    ("times", "settings", "at"),
    [
        ([0.37, 1.2, 1.21], {}, [0.37, 1.2, 1.21]),
        ([1.5, 0.25], {"start": -1}, [1.25, 2.5]),
        ([-1.5, 0.25], {}, [0, 1.75]),
        ([1990.25, 1993.5], {"name": "year"}, [0, 3.25]),
        (np.float32([0.7, 1.7]), {"start": 0.7}, [0, 1]),
        (DATES, {"unit": "1 day"}, [0, 0.5, 3.25]),
        (DATES, {"unit": "6h", "start": "2024-05-01"}, [1, 3, 14]),
        (["2024-01-01", "2025-01-01"], {"unit": "1 year"}, [0, 366 / 365.25]),
        (np.array([30, 100], "timedelta64[m]"), {"unit": "1h"}, [0.5, 5 / 3]),
    ],
)
def test_model_times(times, settings, at):
    assert exact(times, **settings).at.tolist() == pytest.approx(at)


def test_times_far_from_zero_give_a_warning():
    with pytest.warns(UserWarning, match="put at model time 0.*start=0 .*start=5000.5 "):
        assert exact([5000.5, 5002]).at.tolist() == [0, 1.5]


def test_each_row_has_its_own_inputs(read):
    text, settings = "t,y,u\n0,1,5\n0.1,2,6\n7,3,7\n", {"time": "t", "inputs": "u", "start": 0}
    assert read(text, exact_times=True, **settings).inputs[:, 0].tolist() == [5, 6, 7]
    blank = read(text.replace("5", ""), exact_times=True, **settings)
    assert blank.inputs[:, 0].tolist() == [6, 6, 7]
    held = read(text, exact_times=True, between="hold", **settings)
    assert held.inputs[:, 0].tolist() == [5, 5, 6]
    with pytest.raises(ValueError, match="line 4: the input 'u' is missing"):
        read(text.replace("3,7", "3,"), exact_times=True, **settings)


@pytest.mark.parametrize(
    ("between", "inputs"),
    [
        ("hold", [0, 0, 0, 8, 16, 24]),
        ("lead", [8, 8, 8, 16, 24, 32]),
        ("interpolate", [2, 4, 7, 12, 20, 26]),
    ],
)
def test_a_second_table_adds_rows_at_its_times(between, inputs):
    second = {"t": np.arange("2024-05-01", "2024-05-07", dtype="M8[D]"), "u": 8 * np.arange(6)}
    table = {"t": DATES, "y": [1, 2, 3], "e": [4, 5, 6]}
    record = pf.read_observations(
        table, sd="e", exact_times=True, unit="1 day", inputs_from=second, between=between
    )
    assert record.at.tolist() == [0, 0.5, 0.75, 1.75, 2.75, 3.25]
    assert record.inputs[:, 0].tolist() == inputs
    np.testing.assert_equal(record.values[:, 0].tolist(), [1, 2, NAN, NAN, NAN, 3])
    np.testing.assert_equal(record.sd[:, 0].tolist(), [4, 5, NAN, NAN, NAN, 6])
    added = ["2024-05-02", "2024-05-03", "2024-05-04"]
    assert (record.times == np.array([*DATES[:2], *added, DATES[2]], "M8[s]")).all()


def test_a_time_of_both_tables_gives_one_row():
    second = {"t": 0.1 * np.arange(5), "u": [1, 2, 3, 4, 5]}
    record = exact([0.25, 0.3], inputs_from=second, between="hold")
    assert record.at.tolist() == [0.1, 0.2, 0.25, 0.3]
    assert record.inputs[:, 0].tolist() == [1, 2, 3, 3]


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        (DATES, {}, "needs the model's unit of time"),
        (DATES, {"unit": 1}, "such as unit='1 day', got 1"),
        ([1, 2], {"unit": "1 day"}, "unit is for dates"),
        ([1, 2], {"dt": 1}, "neither dt nor tolerance"),
        ([1, 2], {"start": 1.5}, "row 0: the time 1 lies before start=1.5"),
        ([1.5, 1.5], {}, "row 1: the time 1.5 is repeated"),
    ],
)
def test_errors(times, settings, message):
    with pytest.raises(ValueError, match=message):
        exact(times, **settings)


def test_the_other_errors_name_exact_times(read):
    with pytest.raises(ValueError, match="between steps 3 and 4.*exact_times=True"):
        read("t,y\n0.1,1\n0.35,2\n", time="t", dt=0.1)
    with pytest.raises(ValueError, match="unit is for exact_times=True"):
        read("t,y\n1,1\n", time="t", unit="1 day")
