"""Layouts of agency and logger files: headers, units, codes and flags. The numbers are made up."""

import io

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import torchpf as pf


def column(values):
    return "y\n" + "\n".join(map(str, values))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1.5, -7999, 2.5, -6999, 2.0], "[-7999.0, -6999.0]"),
        ([1.5, -555, 2.5, -555], "-555.0"),
        ([1.5, 4444, 2.5, 4444, 2, -5555, -5555], "[-5555.0, 4444.0]"),
        ([1.5, -9999, 2.5, -555, -555], "[-9999.0, -555.0]"),
        ([1.5, -4444, -4444, 2.5, 2, -5555, -5555], "[-5555.0, -4444.0]"),
        ([1011, 1012, 0, 1013, 0, 1015, 1014], "0.0"),
    ],
)
def test_a_code_far_from_the_rest_is_pointed_out(read, values, codes):
    with pytest.warns(UserWarning, match="looks like a code") as caught:
        read(column(values))
    assert str(caught[0].message).endswith(f"missing={{'y': {codes}}}")


@pytest.mark.parametrize(
    "values",
    [
        [0, 0, 0, 12, 12.5],
        [0, 0, 0, 0, 0, 0, 50, 50.1, 50.2, 50.3, 50.4],
        [0, 1, 2, 9, 9],
        [1, 2, 3, 500],
        [5, 5, 100, 100],
        [1, 1, 2, 2, 60, 60, 61, 61],
    ],
)
def test_real_values_that_repeat_or_stand_apart_pass(read, values):
    assert read(column(values)).values[:, 0].tolist() == values


LOGGER = """"TOA5","Pond","CR300","1","OS.1","CPU:pond.CR3","7","Hourly"
"TIMESTAMP","RECORD","Batt","Water_C","Air_C"
"TS","RN","Volts","Deg C","Deg C"
"","","Avg","Avg","Smp"
"2024-05-01 01:00:00",1,12.5,9.5,7.25
"2024-05-01 02:00:00",2,12.4,9.4,6.75
"""
ICE = """Year, Month, Day, Area, Gap
YYYY, MM, DD, 10^3 sq km, 10^3 sq km
2001, 01, 01, 4.25, 0.0
2001, 01, 02, 4.5, 0.0
"""
DAYS = "2024-01-01,1.5,3\n2024-01-02,2.5,4\n"


@pytest.mark.parametrize(
    ("text", "settings", "names"),
    [
        (LOGGER, {}, ("RECORD", "Batt", "Water_C", "Air_C")),
        (ICE, {"columns": 3, "time": [0, 1, 2]}, ("Area",)),
        ("TIMESTAMP,a,b\nTS,lux,counts\n,Tot,Max\n" + DAYS, {}, ("a", "b")),
        ("date,a,b\ndd/mm/yyyy,cumecs,NTU\n" + DAYS, {}, ("a", "b")),
        ("date,a,b\n,cumecs,NTU\n" + DAYS, {}, ("a", "b")),
        ("a,b\nDeg C,10^6 sq km\n1,2\n3,4\n", {}, ("a", "b")),
        ("a,b\ndegree_C,1e-3\n1,2\n3,4\n", {}, ("a", "b")),
        ("a,b,c\n1e-3,degree_C,m\n1,2,3\n3,4,5\n", {}, ("a", "b", "c")),
        ("Time,Weather,Sea\nstamp,a,b\n" + DAYS, {}, ("a", "b")),
    ],
)
def test_names_are_told_from_units(read, text, settings, names):
    assert read(text, **settings).names == names


@pytest.mark.parametrize("time", ["time", None])
@pytest.mark.parametrize("units", ["UTC,degree_C,1e-3", "UTC,0.001,1", "UTC,fathoms,1.0E-6"])
def test_a_unit_may_be_a_number(read, units, time):
    observations = read(f"time,a,b\n{units}\n{DAYS}", time=time)
    assert observations.names == ("a", "b")
    assert observations.values.tolist() == [[1.5, 3], [2.5, 4]]


@pytest.mark.parametrize("row", ["0.1,m", "5%,0.1", "m,7"])
def test_a_flawed_first_row_is_not_taken_for_units(read, row):
    with pytest.raises(ValueError, match="line 2"):
        read(f"a,b\n{row}\n0.2,3\n0.3,4\n")


MINUTES = "".join(f"1\t{n}\t0\t12\t-{n + 3}.5\t12\n" for n in range(1, 7))
STATION = "90001\t2021\t1000\t0\t7000\t0\n"


@pytest.mark.parametrize("separator", ["\t", " ", ","])
@pytest.mark.parametrize("top", [STATION, STATION * 2, "1\t80\t0\t12\t70\t12\n"])
def test_a_header_of_numbers_is_pointed_out(read, top, separator):
    text, line = (top + MINUTES).replace("\t", separator), top.count("\n")
    with pytest.warns(UserWarning, match=f"line {line} is unlike.*header={line}"):
        read(text, columns=3)
    assert read(text, columns=4, header=line).values[:, 0].tolist() == [*np.arange(-4.5, -10, -1)]
    assert len(read(text, columns=3, header=False).steps) == 6 + line


@pytest.mark.parametrize("top", ["2019 12 31 4.5 1", "2020 1 1 -9999 -9999"])
def test_an_ordinary_first_row_passes(read, top):
    text = top + "".join(f"\n2020 1 {day} {day}.5 2" for day in (2, 3, 4))
    assert len(read(text, columns=3, missing=-9999).steps) == 4


@pytest.mark.parametrize(
    "top", [" Sampleton\n   10.50  20.25 300 m version 1\n", "10.5 20.25\n300\n"]
)
def test_notes_with_numbers_are_one_setting_away(read, top):
    text = top + "".join(f" 2021  1  1  0  {n}  {n}.5  0  {n + 2}.5  0\n" for n in range(5))
    settings = {"columns": 5, "time": [0, 1, 2, 3, 4]}
    with pytest.raises(ValueError, match="pass header=2"):
        read(text, **settings)
    observations = read(text, header=2, **settings)
    assert observations.values[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]
    assert observations.names == ("column 5",)


def test_the_header_that_r_writes_for_a_nameless_column(read):
    assert read('"","."\n"1",1891\n"2",1891.01\n').values.tolist() == [[1891], [1891.01]]


FLAGS = """Sampleton
   yyyy  mm   tmax    rain
              degC      mm
   2019  10   14.5    40.5
   2019  11   15.5    40.5
   2019  12   16.5    40.5
   2020   1    6.5*   51.0
   2020   2    7.5    33.0   Provisional
"""


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        (FLAGS, {"columns": "tmax", "time": ["yyyy", "mm"]}, [14.5, 15.5, 16.5, 6.5, 7.5]),
        ("a b\n1 2# Site moved 2 km\n3 4\n5 6\n", {"columns": "b"}, [2, 4, 6]),
        (
            "a;b\n1;1,5 E\n2;-2,5(e)\n3;0T\n4;1\n",
            {"columns": "b", "missing": "0T"},
            [1.5, -2.5, nan, 1],
        ),
        ("a b\n1 2\n3 4 Provisional\n5 6 Provisional\n", {"columns": "b"}, [2, 4, 6]),
        ("a,b\n1.5*,2.5*\n3,4\n5,6\n", {}, [1.5, 3, 5]),
    ],
)
def test_flags_are_one_setting_away(read, text, settings, expected):
    with pytest.raises(ValueError, match="strip_flags=True"):
        read(text, **settings)
    assert_array_equal(read(text, strip_flags=True, **settings).values[:, 0], expected)


@pytest.mark.parametrize("row", ["3 <4", "3 4 5", "3 * 4", "3 4 5*", "3 4-5"])
def test_stripping_flags_drops_no_number(read, row):
    with pytest.raises(ValueError, match="line 3"):
        read(f"a b\n1 2\n{row}\n5 6\n7 8\n", strip_flags=True)


def test_a_second_table_may_have_flags():
    observations = pf.read_observations(
        {"t": [1, 2], "y": [5, 6]},
        time="t",
        inputs_from=io.StringIO("t,u\n1,3\n2,4*\n"),
        input_options={"strip_flags": True},
        between="lead",
    )
    assert observations.inputs[:, 0].tolist() == [3, 4]


@pytest.fixture
def netcdf(read):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")

    def write_and_read(variables, **settings):
        content = xarray.Dataset(variables).to_netcdf(engine="scipy")
        return read(bytes(content), "data.nc", **settings)

    return write_and_read


SINCE = {"units": "days since 2024-01-01"}
PROFILES = {
    "JULD": ("N_PROF", [0.0, 10, 20], SINCE),
    "JULD_LOCATION": ("N_PROF", [0.5, 10.5, 20.5], SINCE),
    "TEMP": ("N_PROF", [4.5, 4.25, 4]),
    "TEMP_QC": ("N_PROF", np.array([b"1", b"1", b"4"])),
    "HISTORY_STEP": (("N_HISTORY", "N_PROF"), np.full((2, 3), b"aaaa"), {"_FillValue": b" "}),
}


def test_text_variables_are_not_observed(netcdf):
    assert netcdf(PROFILES).names == ("TEMP",)
    with pytest.raises(ValueError, match="HISTORY_STEP.*is not a number"):
        netcdf(PROFILES, columns="HISTORY_STEP")


@pytest.mark.parametrize("settings", [{"columns": "temp", "time": "time"}, {}])
@pytest.mark.parametrize("shape", [(1, 3), (3, 1)])
def test_a_single_track(netcdf, shape, settings):
    track = {
        "time": (("a", "b"), np.reshape([0.0, 1, 5], shape), SINCE),
        "temp": (("a", "b"), np.reshape([1.0, 2, 3], shape)),
    }
    assert netcdf(track, **settings).steps.tolist() == [1, 2, 6]


def test_several_tracks_are_refused(netcdf):
    tracks = {"time": (("a", "b"), np.eye(2), SINCE), "temp": (("a", "b"), np.eye(2))}
    with pytest.raises(ValueError, match="select one"):
        netcdf(tracks, columns="temp", time="time")


@pytest.mark.parametrize(
    ("unit", "calendar", "times", "last"),
    [
        ("day as %Y%m%d.%f", "standard", [20240131.5, 20240201.5, 20240202.5], "2024-02-02T12"),
        (
            "day as %Y%m%d.%f",
            "standard",
            [20240131 + 23 / 24, 20240201, 20240201 + 1 / 24],
            "2024-02-01T01",
        ),
        ("day as %Y%m%d.%f", "360_day", [20240229, 20240230, 20240301], "2024-03-01"),
        ("month as %Y%m.%f", "standard", [202311.5, 202312.5, 202401.5], "2024-01-01"),
    ],
)
def test_absolute_times(netcdf, unit, calendar, times, last):
    time = ("time", times, {"units": unit, "calendar": calendar})
    observations = netcdf({"time": time, "q": ("time", [1.0, 2, 3])})
    assert observations.steps.tolist() == [1, 2, 3]
    assert str(observations.times[-1]).startswith(last)
