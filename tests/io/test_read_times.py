"""How times become steps."""

import datetime

import numpy as np
import pytest

import torchpf as pf


@pytest.fixture
def steps(read):
    def steps_of(times, name="t", **settings):
        rows = "".join(f"{time};{row}\n" for row, time in enumerate(times))
        return read(f"{name};y\n{rows}", time=name, **settings).steps.tolist()

    return steps_of


@pytest.mark.parametrize(
    ("times", "settings", "expected"),
    [
        ([0.1, 0.2, 0.1 * 3], {"dt": 0.1}, [1, 2, 3]),
        ([0.1, 0.2, 0.1 * 3], {}, [1, 2, 3]),
        ([0.4, 0.8], {"dt": 0.001}, [400, 800]),
        ([0.4, 0.8], {"dt": "1e-3"}, [400, 800]),
        ([0.5, 0.6, 0.9], {"dt": 0.1}, [5, 6, 9]),
        ([0, 0.5, 1], {"dt": 0.1}, [0, 5, 10]),
        ([0, 0.5, 1.5], {}, [0, 1, 3]),
        ([3600, 7200], {"dt": 60}, [60, 120]),
        ([-1, 0, 2], {"dt": 1}, [1, 2, 4]),
        ([50, 50.1], {"dt": 0.1, "start": 0}, [500, 501]),
        ([50, 50.1], {"dt": 0.1, "start": 50}, [0, 1]),
        ([1, 3, 6, 8], {"dt": 1}, [1, 3, 6, 8]),
        ([7], {}, [1]),
        ([400, 800], {"name": "step"}, [400, 800]),
        ([1871, 1872, 1875], {}, [1, 2, 5]),
        ([1871, 1872, 1875], {"name": "year", "dt": 1}, [1, 2, 5]),
        ([1871, 1872, 1875], {"name": "year", "dt": "6 months"}, [1, 3, 9]),
        ([1871, 1872], {"start": 1860}, [11, 12]),
        ([1, 2], {"name": "year", "dt": 0.1}, [10, 20]),
        ([1958.208, 1958.292, 1958.375, 1978.208], {}, [1, 2, 3, 241]),
        ([1958.208, 1958.292, 1958.458], {"name": "year", "dt": "1/12"}, [1, 2, 4]),
        ([0.1, 0.2, 0.31], {"dt": 0.1, "tolerance": 0.1}, [1, 2, 3]),
        (["00:00", "00:10", "00:30"], {"dt": "5min"}, [0, 2, 6]),
    ],
)
def test_numbers(steps, times, settings, expected):
    assert steps(times, **settings) == expected


@pytest.mark.parametrize(
    ("times", "settings", "expected"),
    [
        (["2020-02-28", "2020-02-29", "2020-03-02"], {}, [1, 2, 4]),
        (["2020-01-01", "2020-02-01", "2020-04-01"], {}, [1, 2, 4]),
        (["2020-01-31", "2020-02-29", "2020-04-30"], {}, [1, 2, 4]),
        (["2020-01-16 12:00", "2020-02-15", "2020-04-16"], {"dt": "1 month"}, [1, 2, 4]),
        (["2019-12-31", "2020-12-31", "2022-12-31"], {}, [1, 2, 4]),
        (["2019-01-01", "2020-01-01"], {"dt": "1 month"}, [1, 13]),
        (["2020-01-01", "2020-02-01"], {"dt": "1D"}, [1, 32]),
        (["2020-01-01", "2020-01-02"], {"dt": 0.25}, [1, 5]),
        (["2020-01-01", "2020-01-02"], {"dt": datetime.timedelta(hours=12)}, [1, 3]),
        (["2020-01-01", "2020-01-02"], {"dt": np.timedelta64(8, "h")}, [1, 4]),
        (["2020-01-01", "2020-01-02"], {"dt": "1h30min", "start": "2020-01-01"}, [0, 16]),
        (["2020-03", "2020-04"], {"start": datetime.date(2020, 1, 1)}, [2, 3]),
        (["2020Q4", "2021Q1", "2021Q3"], {}, [1, 2, 4]),
        ([195011, 195012, 195102], {}, [1, 2, 4]),
        (["1950.11", "1950.12", "1951.02"], {}, [1, 2, 4]),
        ([20200228, 20200229, 20200302], {}, [1, 2, 4]),
        ([2020365, 2020366, 2021002], {}, [1, 2, 4]),
        (["30.01.2020", "31.01.2020", "02.02.2020"], {}, [1, 2, 4]),
        (["Thu 30 Jan 2020", "January 31, 2020"], {"time_format": "mixed"}, [1, 2]),
        (["Thu 30 Jan 2020", "Fri 31 Jan 2020"], {}, [1, 2]),
        (["1/31/2020 11:00 PM", "2/1/2020", "2/1/2020 2:00 AM"], {}, [1, 2, 4]),
        (["01/02/2020 06:00", "01/02/2020 07:00"], {"time_format": "%d/%m/%Y"}, [1, 2]),
        (
            ["2020-03-29T00:00+01:00", "2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"],
            {},
            [1, 2, 3],
        ),
        (
            ["2020-03-28T00:00+01:00", "2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00"],
            {},
            [1, 2, 3],
        ),
        (
            ["2020-01-01 00:00:01", "2020-01-01 00:10", "2020-01-01 00:20"],
            {"tolerance": 0.01},
            [1, 2, 3],
        ),
    ],
)
def test_dates(steps, times, settings, expected):
    assert steps(times, **settings) == expected


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        ([0.1, 0.2, 0.35], {"dt": 0.1}, "line 4: the time 0.35 falls between steps 3 and 4"),
        ([0.1, 0.2, 0.301], {"dt": 0.1}, "line 4.*between steps.*tolerance=0.02"),
        ([0.05, 0.15], {"dt": 0.1}, "line 2.*start="),
        ([1, 2, 3.05, 4, 5], {}, "line 4: the time 3.05 falls between"),
        ([0.1, 0.3, 0.1 * 3], {"dt": 0.1}, "line 4.*repeated"),
        ([1, 2], {"start": 2}, "line 2.*before step 0"),
        ([1, 2], {"dt": 1e-12}, "beyond step"),
        ([1, 2], {"dt": 0}, "dt must be positive"),
        ([1, 2], {"dt": "6h"}, "dt must be a number in their unit"),
        ([1, 2], {"dt": "1m"}, "dt must be a number or a duration"),
        (["2020-01-01", "2020-02-01"], {"dt": 1 / 12}, "has no unit"),
        (["2020-01-01", "2020-01-15"], {"dt": "1 month"}, "line 3.*between steps"),
        (["2020-01-01", "2020-01-02"], {"start": "01/02/2019"}, "start must be a date"),
    ],
)
def test_errors_name_the_row_or_the_setting(steps, times, settings, message):
    with pytest.raises(ValueError, match=message):
        steps(times, **settings)


@pytest.mark.parametrize(
    ("times", "settings", "message", "expected"),
    [
        ([5, 5.1], {"dt": 0.1}, "start=0.*start=4.9", [50, 51]),
        ([1_700_000_000, 1_700_000_600], {"dt": 60}, "far from zero", [1, 11]),
        ([1, 3, 6, 8], {}, "uneven.*dt=", [1, 3, 6, 8]),
        (["Dec-68", "Jan-69"], {}, "1968 to 1969", [1, 2]),
    ],
)
def test_a_doubtful_choice_is_announced(steps, times, settings, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert steps(times, **settings) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_error_of_a_long_record(dtype):
    times = np.cumsum(np.full(20_000, 0.1)).astype(dtype)
    for dt in (0.1, None):
        observations = pf.read_observations({"t": times, "y": np.ones(20_000)}, time="t", dt=dt)
        assert observations.steps.tolist() == list(range(1, 20_001))


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("day,month,year,v\n31,Jan,2020,1\n1,Feb,2020,2\n", "2020-02-01"),
        ("year,doy,hhmm,v\n2020,366,2330,1\n2021,1,0,2\n", "2021-01-01"),
        ("year,week,v\n2020,53,1\n2021,1,2\n", "2021-01-04"),
        ("year,quarter,v\n2020,4,1\n2021,1,2\n", "2021-01-01"),
        ("date,hour,v\n2020-01-01,23,1\n2020-01-01,24,2\n", "2020-01-02"),
    ],
)
def test_dates_in_several_columns(read, text, last):
    observations = read(text, time=text.partition(",v")[0].split(","))
    assert observations.steps.tolist() == [1, 2]
    assert observations.times[-1] == np.datetime64(last)


@pytest.mark.parametrize(("repeated", "value"), [("first", 2), ("last", 6), ("mean", 4)])
def test_repeated_times(read, repeated, value):
    observations = read("t,y\n1,1\n2,2\n2,\n2,6\n", time="t", repeated=repeated)
    assert observations.values[:, 0].tolist() == [1, value]
