"""Inputs and standard deviations that stand in the rows of the observations."""

import numpy as np
import pytest
import xarray

import torchpf as pf

NAN = float("nan")
GAUGE = "date,flow,error,rain\n2024-05-01,3,0.2,1\n2024-05-02,,,2\n2024-05-03,5,0.4,3\n"
GAP = "date,flow,rain\n2024-05-01,3,1\n2024-05-02,4,2\n2024-05-05,5,8\n"


def column(tensor):
    return tensor[..., 0].tolist()


@pytest.mark.parametrize("settings", [{"inputs": "rain", "sd": "error"}, {"inputs": 3, "sd": [2]}])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_row_holds_the_inputs_that_lead_to_it(read, settings, direction):
    header, *rows = GAUGE.splitlines()
    record = read("\n".join([header, *rows[::direction]]), **settings)
    assert (record.names, record.input_names) == (("flow",), ("rain",))
    assert column(record.inputs) == [1, 2, 3]
    np.testing.assert_equal(column(record.values), [3, NAN, 5])
    np.testing.assert_equal(column(record.sd), [0.2, NAN, 0.4])


def test_a_table_without_times_may_have_an_input_named_like_one(read):
    record = read("y,hour\n1,6\n2,18\n3,7\n", inputs="hour")
    assert record.steps.tolist() == [1, 2, 3] and column(record.inputs) == [6, 18, 7]


def test_a_row_holds_over_the_steps_of_its_spacing(read):
    record = read(GAUGE, inputs="rain", sd="error", dt="12h", start="2024-04-30")
    assert record.steps.tolist() == [2, 4, 6] and column(record.inputs) == [1, 1, 2, 2, 3, 3]
    months = "date,y,u\n2023-01-01,0,1\n2023-02-01,0,2\n2023-03-01,0,3\n"
    record = read(months, inputs="u", dt="1 day", start="2022-12-01")
    assert column(record.inputs) == [1] * 31 + [2] * 31 + [3] * 28


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("hold", [1, 2, 2, 2, 8]),
        ("lead", [1, 2, 8, 8, 8]),
        ("interpolate", [1, 2, 4, 6, 8]),
        (0, [1, 2, 0, 0, 8]),
        ({"rain": -1}, [1, 2, -1, -1, 8]),
    ],
)
def test_absent_rows_and_blank_cells_are_filled_alike(read, fill, expected):
    blanks = GAP.replace("2024-05-05", "2024-05-03,1,\n2024-05-04,1,-7\n2024-05-05")
    for text in (GAP, blanks):
        assert column(read(text, inputs="rain", fill=fill, missing=-7).inputs) == expected
    halves = read(GAP, inputs="rain", fill=fill, dt="12h", start="2024-04-30")
    assert column(halves.inputs) == np.repeat(expected, 2).tolist()


def test_each_column_has_its_own_fill(read):
    text = "y,a,b\n0,1,1\n0,,\n0,3,5\n"
    record = read(text, inputs=["b", "a"], fill={"a": "hold", 2: "interpolate"})
    assert record.inputs.tolist() == [[1, 1], [3, 1], [5, 3]]
    with pytest.raises(ValueError, match="line 3: the input 'b' is missing"):
        read(text, inputs=["a", "b"], fill={"a": "hold"})


def test_an_early_start_needs_a_fill(read):
    settings = {"inputs": "rain", "sd": "error", "start": "2024-04-28"}
    with pytest.raises(ValueError, match="line 2: there are no rows between the start and"):
        read(GAUGE, **settings)
    with pytest.raises(ValueError, match="fill='hold' finds no value before it"):
        read(GAUGE, fill="hold", **settings)
    assert column(read(GAUGE, fill=0, **settings).inputs) == [0, 0, 1, 2, 3]


def test_nothing_leads_to_step_0(read):
    text, settings = "t,y,u\n0,1,7\n1,1,8\n2,1,9\n", {"time": "t", "inputs": "u"}
    with pytest.warns(UserWarning, match="line 2 is at step 0, so its inputs lead to nothing"):
        assert column(read(text, **settings).inputs) == [8, 9]
    assert column(read(text, start=0, **settings).inputs) == [8, 9]
    assert column(read(text.replace("7", ""), **settings).inputs) == [8, 9]
    assert column(read(text, start=-1, **settings).inputs) == [7, 8, 9]
    assert column(read(text, between="hold", **settings).inputs) == [7, 8]
    assert column(read(text, between="interpolate", **settings).inputs) == [7.5, 8.5]
    assert column(read("t,y,u\n0,1,7\n", **settings).inputs) == [7]


@pytest.mark.parametrize(
    ("repeated", "value", "sd", "rain"),
    [("first", 2, 3, 1), ("last", 4, 4, 6), ("mean", 3, 2.5, 3)],
)
def test_repeated_rows(read, repeated, value, sd, rain):
    text = "t,y,e,u\n1,2,3,1\n1,,9,2\n1,4,4,6\n2,1,1,1\n"
    record = read(text, time="t", inputs="u", sd="e", repeated=repeated)
    assert [column(x)[0] for x in (record.values, record.sd, record.inputs)] == [value, sd, rain]


def test_a_batch_has_its_own_inputs_or_shares_them():
    own = np.array([[1, NAN, 3], [4, 5, NAN]])[..., None]
    arrays = {"y": np.ones((2, 3, 1)), "own": own, "all": [7, 8, 9], "e": [1, 2, 3]}
    record = pf.read_observations(arrays, inputs=["own", "all"], sd="e", fill="hold")
    assert record.inputs.tolist() == [[[1, 7], [1, 8], [3, 9]], [[4, 7], [5, 8], [5, 9]]]
    assert column(record.sd) == [[1, 2, 3]] * 2
    assert pf.read_observations(arrays, "y", inputs="all").inputs.shape == (3, 1)
    with pytest.raises(ValueError, match=r"batch shape of the observed values, \(\)"):
        pf.read_observations(arrays, "all", inputs="own")


def test_netcdf_variables_are_loaded_for_inputs_and_sd(tmp_path):
    variables = {"y": [1.0, 2.0], "e": [0.5, 0.25], "u": [3.0, 4.0]}
    data = xarray.Dataset({k: ("time", v) for k, v in variables.items()}, {"time": [1.0, 2.0]})
    data.to_netcdf(tmp_path / "data.nc", engine="scipy")
    record = pf.read_observations(tmp_path / "data.nc", "y", inputs="u", sd="e")
    assert (column(record.inputs), column(record.sd)) == ([3, 4], [0.5, 0.25])


def test_an_undeclared_code_among_the_inputs_gives_a_warning(read):
    with pytest.warns(UserWarning, match="line 3: -999 in 'u'"):
        read("y,u\n1,1\n2,-999\n3,2\n", inputs="u")


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (GAP, {}, "data.csv, line 4: there are no rows between line 3 and this one.*'rain'.*fill="),
        (GAP.replace("05-05,5,8", "05-03,5,"), {}, "data.csv, line 4: the input 'rain' is missing"),
        (GAP.replace("5,8", "5,"), {"fill": "interpolate"}, "line 4.*finds no value on one side"),
        (GAP, {"fill": 0, "between": "nearest"}, "between must be one of"),
        (GAP, {"fill": "ffill"}, "fill must be 'hold'"),
        (GAP, {"fill": NAN}, "fill must be finite"),
        (GAP, {"fill": {"flow": 0}}, "fill names 'flow', which is not an input"),
        (GAP, {"inputs": "rian"}, "inputs asks for 'rian'.*Did you mean 'rain'"),
        (GAP, {"inputs": ["flow", "rain"]}, "no column of observations, only"),
        (GAP, {"inputs": None, "fill": 0}, "pass inputs= or inputs_from="),
        (GAP, {"input_options": {}}, "inputs_from is not given"),
        (GAP, {"dt": "1ms"}, "more than the limit"),
        (
            GAUGE.replace("0.4", ""),
            {"sd": "error"},
            "data.csv, line 4: the sd in 'error' is missing",
        ),
        (GAUGE.replace("0.2", "0"), {"sd": "error"}, "data.csv, line 2: the sd in 'error' is 0,"),
        (GAUGE, {"inputs": None, "sd": "error"}, "has 1 for 'flow', 'rain'"),
    ],
)
def test_errors(read, text, settings, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"inputs": "rain"} | settings)
