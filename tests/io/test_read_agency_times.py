"""Times in agency and logger files: bare digits, zones and typos. The numbers are made up."""

from contextlib import nullcontext

import numpy as np
import pytest

import torchpf as pf


def table(names, times):
    return f"{names},x\n" + "".join(f"{time},{row}.5\n" for row, time in enumerate(times))


NEWEST_FIRST = "STN,YYYYMMDD,x\n7,20240109,30\n7,20240102,20\n7,20240101,10\n"
FLUX = """TIMESTAMP_START,TIMESTAMP_END,x
202401010000,202401010030,1.5
202401010030,202401010100,2.5
202401010400,202401010430,3.5
"""
DIGIT_DATES = {
    "YYYYMMDD": NEWEST_FIRST,
    "MESS_DATUM": table("MESS_DATUM", [2024013123, 2024020100, 2024020107]),
    "when": table("when", [20240131, 20240201, 20240208]),
    "stamp": table("stamp", ["20 240 131", "20 240 201", "20 240 208"]),
    "Date": NEWEST_FIRST.replace("YYYYMMDD,x", "Date,x\n-,-,-"),
    "period_month": table("period_month", [202312, 202401, 202408]),
}


@pytest.mark.parametrize("name", DIGIT_DATES)
def test_digit_dates_are_the_time(read, name):
    observations = read(DIGIT_DATES[name])
    assert observations.steps.tolist() == [1, 2, 9]
    assert name not in observations.names


@pytest.mark.parametrize(("name", "text"), [*DIGIT_DATES.items(), ("TIMESTAMP_START", FLUX)])
def test_unused_digit_dates_are_pointed_out(read, name, text):
    with pytest.warns(UserWarning, match=f"does not rise evenly.*time='{name}'"):
        read(text, columns="x")


def test_the_first_of_two_columns_of_dates_is_the_time(read):
    with pytest.warns(UserWarning, match="read with time='TIMESTAMP_START'"):
        observations = read(FLUX)
    assert observations.steps.tolist() == [1, 2, 9]


@pytest.mark.parametrize("time", ["TIMESTAMP_END", False])
def test_other_dates_are_not_observed(read, time):
    assert read(FLUX, time=time).names == ("x",)


def test_digit_dates_held_as_numbers():
    observations = pf.read_observations({"when": [20240131, 20240201, 20240203], "x": [1, 2, 3]})
    assert observations.steps.tolist() == [1, 2, 4]


@pytest.mark.parametrize("numbers", [[20240101] * 3, [180001, 190012], [20240101, 20240199]])
def test_measurements_that_resemble_dates_are_observed(read, numbers):
    assert read(table("count", numbers)).names == ("count", "x")


@pytest.mark.parametrize(
    ("name", "times", "form"),
    [
        ("date", [240130, 240131, 240201, 240202], "%y%m%d"),
        ("date", [50130, 50131, 50201, 50202], "%y%m%d"),
        ("date", [241101, 241201, 250101, 250201], "%y%m%d"),
        ("date", [1302024, 1312024, 2012024, 2022024], "%m%d%Y"),
        ("date", [24013122, 24013123, 24020100, 24020101], "%y%m%d%H"),
        ("date", [16001230, 16001231, 16010101, 16010102], "%Y%m%d"),
        ("yymm", [2311, 2312, 2401, 2402], "%y%m"),
        ("hhmm", [40, 50, 100, 110], "%H%M"),
        ("time", ["095958", "095959", "100000", "100001"], "%H%M%S"),
    ],
)
def test_other_digits_name_their_time_format(read, name, times, form):
    with pytest.warns(UserWarning) as caught:
        read(table(name, times), time=name)
    assert f"time_format={form!r}" in str(caught[0].message)
    with pytest.warns(UserWarning, match="two-digit years") if "%y" in form else nullcontext():
        assert read(table(name, times), time=name, time_format=form).steps.tolist() == [1, 2, 3, 4]


def test_digits_that_fit_no_grid_name_time_format(read):
    with pytest.raises(ValueError, match="time_format="):
        read(table("date", [30012024, 31012024, 1022024, 2022024]), time="date")


def test_a_mistyped_digit_date_is_not_silent(read):
    with pytest.warns(UserWarning, match="plain numbers"):
        read(table("date", [20240130, 20240131, 20240201, 20240232]), time="date")


@pytest.mark.parametrize("times", [[40, 50, 100, 110], [240101, 240102, 240105]])
def test_plain_numbers_with_gaps_pass(read, times):
    assert read(table("t", times), time="t").times.tolist() == times


@pytest.mark.parametrize(
    ("name", "clocks", "settings", "last"),
    [
        ("hhmm", ["0000", "0010", "0020"], {}, "00:20"),
        ("hhmm", ["0000", "0010", "0020"], {"time": None}, "00:20"),
        ("HrMn", [0, 10, 20], {}, "00:20"),
        ("time", ["0000", "0010", "0020"], {}, "00:20"),
        ("time", [0, 10, 20], {"time_format": "%Y%m%d %H%M"}, "00:20"),
        ("hhmmss", [0, 10, 20], {}, "00:00:20"),
        ("time", [95959, 100000, 100001], {}, "10:00:01"),
        ("hour", ["00", "10", "20"], {}, "20:00"),
    ],
)
def test_times_of_day_in_digits(read, name, clocks, settings, last):
    text = table(f"date,{name}", [f"20240101,{clock}" for clock in clocks])
    observations = read(text, **{"time": ["date", name]} | settings)
    assert observations.times[-1] == np.datetime64(f"2024-01-01T{last}")


SUMMER = """# invented
agency_cd\tsite_no\tdatetime\ttz_cd\tq
5s\t15s\t20d\t6s\t14n
ABCD\t01\t2024-03-10 00:00\tEST\t1
ABCD\t01\t2024-03-10 01:00\tEST\t2
ABCD\t01\t2024-03-10 03:00\tEDT\t3
ABCD\t01\t2024-03-10 04:00\tEDT\t4
"""


@pytest.mark.parametrize(
    ("winter", "summer", "last"),
    [
        ("EST", "EDT", "08:00"),
        ("CET", "CEST", "02:00"),
        ("-0330", "-0230", "06:30"),
        ("UTC+1", "+02:00", "02:00"),
    ],
)
def test_a_column_of_zones(read, winter, summer, last):
    text = SUMMER.replace("EST", winter).replace("EDT", summer)
    observations = read(text, columns="q", time=["datetime", "tz_cd"])
    assert observations.steps.tolist() == [1, 2, 3, 4]
    assert observations.times[-1] == np.datetime64(f"2024-03-10T{last}")


@pytest.mark.parametrize("name", ["tz_cd", "clock"])
def test_zones_that_are_left_out_are_pointed_out(read, name):
    with pytest.warns(UserWarning, match=rf"time=\['datetime', '{name}'\]"):
        read(SUMMER.replace("tz_cd", name), columns="q", time="datetime")


@pytest.mark.parametrize(("name", "cell"), [("tz_cd", "EST"), ("flag", "OBS")])
def test_one_zone_or_a_flag_may_be_left_out(read, name, cell):
    text = SUMMER.replace("tz_cd", name).replace("EDT", cell)
    assert read(text, columns="q", time="datetime").steps.tolist() == [1, 2, 4, 5]


def test_an_unknown_zone_is_refused(read):
    with pytest.raises(ValueError, match="line 6: 'XDT' is not a known time zone"):
        read(SUMMER.replace("EDT", "XDT"), columns="q", time=["datetime", "tz_cd"])


@pytest.mark.parametrize(
    "times",
    [
        ["2024-11-03 01:00,EDT", "2024-11-03 01:00,EST", "2024-11-03 02:00,EST"],
        ["2024-03-09,EST", "2024-03-10,EST", "2024-03-11,EDT"],
        ["2024-03-10T06:00Z,EST", "2024-03-10T07:00Z,EDT", "2024-03-10T08:00Z,EDT"],
    ],
    ids=["an hour twice", "daily", "already in UTC"],
)
def test_zones_keep_a_record_even(read, times):
    assert read(table("date,tz", times), time=["date", "tz"]).steps.tolist() == [1, 2, 3]


def seconds(typo, year):
    return table("time", [f"{year if n == typo else 2024}-03-01 00:00:0{n}" for n in range(7)])


@pytest.mark.parametrize(("row", "year"), [(6, 2054), (0, 1924), (3, 2025), (6, 2204)])
def test_a_mistyped_year_is_refused_with_its_line(read, row, year):
    with pytest.raises(ValueError, match=f"line {row + 2}: the time {year}.*far from the others"):
        read(seconds(row, year))


@pytest.mark.parametrize(
    ("text", "settings", "line"),
    [
        (seconds(6, 2025), {"dt": "1s"}, 8),
        (seconds(6, 2054), {"exact_times": True, "unit": "1s"}, 8),
        (table("date", [*np.arange("2023-01", "2024-01", dtype="M8[D]"), "2025-01-01"]), {}, 367),
        (table("t", [1, 2, 3, 4, *range(10**7, 10**7 + 4)]), {"time": "t"}, 6),
    ],
    ids=["with dt", "exact", "daily", "half of the rows"],
)
def test_a_long_gap_is_pointed_out(read, text, settings, line):
    with pytest.warns(UserWarning, match=f"line {line}: .*far from the others"):
        read(text, **settings)


def test_a_long_outage_passes(read):
    times = [*range(1, 100), *range(600, 700)]
    assert read(table("t", times), time="t").steps.tolist() == times
