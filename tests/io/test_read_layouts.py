"""Tables as agencies publish them and spreadsheets save them. The numbers are made up."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

CLEAN = "year,flow\n1871,1120.5\n1872,963\n1874,1210.25\n"
SEMICOLONS = CLEAN.replace(",", ";")
BODY = CLEAN.partition("\n")[2]
SAVINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Débit à Assouan\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'year,flow\n1871,"1120,5"\n1872,963\n1874,"1210,25"\n',
    "thousands commas": 'year,flow\n1871,"1,120.5"\n1872,963\n1874,"1,210.25"\n',
    "thousands points": "year;flow\n1871;1.120,5\n1872;963\n1874;1.210,25\n",
    "thousands spaces": "year;flow\n1871;1\xa0120,5\n1872;963\n1874;1 210,25\n",
    "fortran exponents": "year flow\n1871 1.1205D3\n1872 9.63D+02\n1874 1.21025d3\n",
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Flow of a river, 1871 to 1874\n\n" + CLEAN,
    "padded notes": "Station,17\nExported,2024-01-05\nRows,3\n,\n" + CLEAN,
    "comments": "# one\n% two\n" + CLEAN.replace("963\n", "963 # low\n# gap\n"),
    "commented header": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "units": "year,flow\n(yr),m3/s\n" + BODY,
    "no units": "year,flow\n,-\n" + BODY,
    "dashes for units": "year,flow\n-,-\n" + BODY,
    "groups": "when,what\n" + CLEAN,
    "footer": CLEAN + "Total,3293.75\n\nSource: a gauge, 1875\n",
    "blank rows": CLEAN.replace("963\n", "963\n\n  \n,\n") + ",\n,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row numbers": ",year,flow\n0,1871,1120.5\n1,1872,963\n2,1874,1210.25\n",
    "R row names": '"year" "flow"\n"1" 1871 1120.5\n"2" 1872 963\n"3" 1874 1210.25\n',
    "joined files": CLEAN.replace("963\n", "963\nyear,flow\n"),
    "newest first": "year,flow\n1874,1210.25\n1872,963\n1871,1120.5\n",
    "markdown": "|year|flow|\n|---|---|\n|1871|1120.5|\n|1872|963|\n|1874|1210.25|\n",
}


@pytest.mark.parametrize("columns", ["flow", None])
@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_reads_the_same(read, saving, columns):
    observations = read(SAVINGS[saving], columns=columns, time="year")
    assert observations.values.tolist() == [[1120.5], [963], [1210.25]]
    assert observations.steps.tolist() == [1, 2, 4]
    assert observations.times.tolist() == [1871, 1872, 1874]
    assert observations.names == ("flow",)


def test_comments_and_no_header(read):
    text = """# Monthly means
#  (-99.99 missing data)
#            decimal     average
#             date
1958  11    1958.875      313.1
1958  12    1958.958     -99.99
1959   1    1959.042      315.6
"""
    for time in ([0, 1], 2):
        observations = read(text, columns=3, time=time, missing=-99.99)
        assert_array_equal(observations.values[:, 0], [313.1, nan, 315.6])
        assert observations.steps.tolist() == [1, 2, 3]
        assert observations.names == ("column 3",)


INDICES = """Taken from a climate centre
 YR   MON  NINO3  ANOM   NINO3.4  ANOM
1950  12   23.5   -2.1   24.5   -1.9
1951   1   24.8   -1.5   25.0   -1.6
"""


def test_a_repeated_name_needs_a_position(read):
    assert read(INDICES, columns="nino3.4", time=["yr", "mon"]).values.tolist() == [[24.5], [25]]
    with pytest.raises(ValueError, match="2 columns named 'ANOM' on line 2.*positions 3, 5"):
        read(INDICES, columns="ANOM")
    assert read(INDICES, columns=[3, -1]).names == ("ANOM (3)", "ANOM (5)")


BUOY = """#YY  MM DD hh mm WDIR WVHT
#yr  mo dy hr mn degT    m
2019 03 01 00 20   99   MM
2019 02 28 23 50  170 99.00
2019 02 28 23 40   20  1.5
"""


def test_buoy_with_units_and_codes_by_column(read):
    time = ["YY", "MM", "DD", "hh", "mm"]
    observations = read(BUOY, time=time, missing={"WVHT": ["MM", 99]})
    assert observations.names == ("WDIR", "WVHT")
    assert_array_equal(observations.values, [[20, 1.5], [170, nan], [99, nan]])
    assert observations.steps.tolist() == [1, 2, 5]
    assert observations.times[-1] == np.datetime64("2019-03-01T00:20")


def test_an_unused_time_that_matters_is_pointed_out(read):
    with pytest.warns(UserWarning, match=r"time=\['YY', 'MM', 'DD', 'hh', 'mm'\]"):
        read(BUOY, columns="WDIR")
    with pytest.warns(UserWarning, match="'year'.*read as an observed quantity"):
        read(CLEAN)
    assert read(BUOY, columns="WDIR", time=False).values[:, 0].tolist() == [99, 170, 20]


def test_observatory_file_with_date_and_time_apart(read):
    text = """ Format                 IAGA-2002        |
 Geodetic Latitude      40.1             |
 Elevation              1682             |
 # Values are filtered.                  |
DATE       TIME         DOY     ABCH    ABCD   |
2014-11-01 23:59:00.000 305     20873.7  -9.99
2014-11-02 00:00:00.000 306     20873.8 -10.01
""".replace("\n", "\r\n")
    observations = read(text, columns=["ABCH", "ABCD"], time=["DATE", "TIME"])
    assert observations.values.tolist() == [[20873.7, -9.99], [20873.8, -10.01]]
    assert observations.times[0] == np.datetime64("2014-11-01T23:59")


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("1\n2\n", {}, [[1], [2]]),
        ('y\nNaN\n""\n3\n""\n', {}, [[nan], [nan], [3], [nan]]),
        ("y\nMM\n1\nMM\n", {"missing": "MM"}, [[nan], [1], [nan]]),
        ("a,b\nMM,MM\n1,2\nMM,MM\n", {"missing": "MM"}, [[nan, nan], [1, 2], [nan, nan]]),
        ("a,b\n#N/A,1\n2,\n", {}, [[nan, 1], [2, nan]]),
        ("a;b\n-99,9;1,5\n2;−3\n", {"missing": -99.9}, [[nan, 1.5], [2, -3]]),
        ("a   b   c\n1   2   3\n4       6\n7   8   9", {}, [[1, 2, 3], [4, nan, 6], [7, 8, 9]]),
        ("depth,10,20\n1,2.5,3\n", {"columns": "20"}, [[3]]),
        ("site,v\nNorth,\nSouth,2\n", {"columns": 1}, [[nan], [2]]),
        ("tempe\u0301rature,b\n1,2\n", {"columns": "température"}, [[1]]),
        ("10,20\n1,2\n", {"header": 1}, [[1, 2]]),
        (",0,1\n0,1.5,2\n1,2.5,3\n", {}, [[1.5, 2], [2.5, 3]]),
        ("level\n1,5\n2,5\n", {"columns": "level"}, [[1.5], [2.5]]),
        ('b,note\n2,"wet,\nwindy"\n4,5" of rain\n', {"columns": "b"}, [[2], [4]]),
        ("Flow (m3/s),Sea Level\n1,2\n", {"columns": ["sea_level", "flow"]}, [[2, 1]]),
        ("when y\n2020-01-01 00:00 1\n2020-01-01 01:00 2\n", {"time": "when"}, [[1], [2]]),
    ],
)
def test_small_tables(read, text, settings, expected):
    assert_array_equal(read(text, **settings).values, expected)


def test_names_stay_as_they_are(read):
    assert read("=1+1,<b>x</b>,../x\n1,2,3\n").names == ("=1+1", "<b>x</b>", "../x")
