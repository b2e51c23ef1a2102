"""NumPy files, workbooks, netCDF, archives and Python objects; limits, and code in files."""

import bz2
import datetime
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import torchpf as pf
from torchpf.io.sources import limits

TEXT = b"t,y\n1,2.5\n3,3.5\n4,4.5\n"


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/data.csv", content)
    return stream.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_tables(read, pack, monkeypatch):
    assert read(pack(TEXT), time="t").steps.tolist() == [1, 3, 4]
    with pytest.raises(ValueError, match="damaged"):
        read(pack(TEXT)[:-12])
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(pack(TEXT * 1000))


def test_npy(read):
    table = np.array([[0.1, 5, -1], [0.2, 6, 7]], np.float32)
    observations = read(saved(np.save, table), time=0, missing=-1, dt=0.05)
    assert_array_equal(observations.values, [[5, nan], [6, 7]])
    assert observations.steps.tolist() == [2, 4]
    batch = np.arange(24.0).reshape(2, 3, 4)
    assert_array_equal(read(saved(np.save, batch)).values, batch)
    for end in (-8, 20):
        with pytest.raises(ValueError, match="data.csv is .*cut short"):
            read(saved(np.save, batch)[:end])
    records = np.array([(1, 2.0), (2, 3.0)], [("t", int), ("y", float)])
    assert read(saved(np.save, records), time="t").names == ("y",)


def test_npz(read):
    y = np.arange(6.0).reshape(3, 2)
    content = saved(np.savez_compressed, t=[0, 1, 3], y=y, cov=np.eye(2), seed=1)
    observations = read(content, columns="y", time="t")
    assert_array_equal(observations.values, y)
    assert observations.names == ("y[0]", "y[1]")
    assert observations.steps.tolist() == [0, 1, 3]
    with pytest.raises(ValueError, match="differ in their number of rows.*columns="):
        read(content)


def test_workbook(read):
    days = [datetime.datetime(2020, 1, day) for day in (1, 2, 4)]
    rows = [["A gauge"], [], ["date", "level"], [None, "(m)"], [days[0], 1.125], [days[1], "n/a"]]
    rows += [[], [days[2], 963], ["Total", "=SUM(B5:B8)"]]
    content = workbook(notes=[["Read me"]], data=rows)
    observations = read(content, name="data.xlsx", time="date")
    assert_array_equal(observations.values[:, 0], [1.125, nan, 963])
    assert observations.steps.tolist() == [1, 2, 4]
    assert observations.names == ("level",)


def test_workbook_ambiguities(read):
    content = workbook(north=[["y"], [1]], south=[["y"], [2]])
    with pytest.raises(ValueError, match="'north', 'south'.*sheet="):
        read(content)
    assert read(content, sheet="South").values.item() == 2
    with pytest.raises(ValueError, match="row 3: '=1\\+1'.*formula with no saved result"):
        read(workbook(data=[["a", "b"], [1, 2], [3, "=1+1"], [5, 6]]))


@pytest.fixture
def netcdf(tmp_path):
    """Write packed temperatures at two stations with netCDF4, so that xarray only decodes."""
    pytest.importorskip("xarray")
    netcdf4 = pytest.importorskip("netCDF4")

    def write(times, units, calendar="standard", kind="NETCDF4"):
        path = tmp_path / "data.nc"
        with netcdf4.Dataset(path, "w", format=kind) as file:
            file.createDimension("time", 3)
            file.createDimension("station", 2)
            time = file.createVariable("time", "f8", "time")
            time.setncatts({"units": units, "calendar": calendar, "bounds": "time_bounds"})
            time[:] = times
            file.createVariable("time_bounds", "f8", ("time", "station"))[:] = 0
            file.createVariable("station", "i4", "station")[:] = [17, 42]
            sst = file.createVariable("sst", "i2", ("station", "time"), fill_value=-1)
            sst.set_auto_maskandscale(False)
            sst.setncatts({"scale_factor": 0.5, "add_offset": 20.0, "valid_max": np.int16(50)})
            sst[:] = [[0, -1, 2], [3, 4, 60]]
            file.createVariable("wind", "f4", "time")[:2] = [5, 6]
        return path

    return write


KINDS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("kind", KINDS)
def test_netcdf_cut_short(netcdf, read, kind):
    content = netcdf([0, 6, 18], "hours since 2020-01-01", kind=kind).read_bytes()
    for end in (-8, 50):
        with pytest.raises(ValueError, match="damaged or cut short"):
            read(content[:end])


@pytest.mark.parametrize("kind", KINDS)
def test_netcdf_fill_values_and_scaling(netcdf, kind):
    path = netcdf([0, 6, 18], "hours since 2020-01-01", kind=kind)
    observations = pf.read_observations(path)
    assert observations.names == ("sst[station=17]", "sst[station=42]", "wind")
    assert_allclose(observations.values, [[20, 21.5, 5], [nan, 22, 6], [21, nan, nan]])
    assert observations.steps.tolist() == [1, 2, 4]
    assert observations.times[-1] == np.datetime64("2020-01-01T18:00")
    assert pf.read_observations(path, "sst[station=42]", "time").values[0].item() == 21.5


@pytest.mark.parametrize(
    ("times", "units", "calendar", "settings", "steps", "last"),
    [
        ([58, 59, 61], "days since 2020-01-01", "360_day", {}, [1, 2, 4], "2020-03-02"),
        ([58, 59, 61], "days since 2020-01-01", "noleap", {}, [1, 2, 4], "2020-03-03"),
        ([15.5, 45, 105], "days since 0001-01-01", "noleap", {}, [1, 2, 4], "0001-04-16"),
        ([0.5, 1.5, 3.5], "months since 1960-01-01", "360", {}, [1, 2, 4], "1960-04-01"),
        (
            [60, 61, 62],
            "days since 2020-01-01",
            "360_day",
            {"start": "2020-02-30"},
            [1, 2, 3],
            "2020-03-03",
        ),
    ],
)
def test_netcdf_calendars(netcdf, times, units, calendar, settings, steps, last):
    observations = pf.read_observations(netcdf(times, units, calendar), "sst", **settings)
    assert observations.steps.tolist() == steps
    assert str(observations.times[-1]).startswith(last)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_xarray_objects_read_as_their_file(netcdf, calendar):
    import xarray

    path = netcdf([0, 1, 3], "days since 2020-01-01", calendar)
    expected = pf.read_observations(path, "sst")
    with xarray.open_dataset(path) as data:
        for observations in (pf.read_observations(data, "sst"), pf.read_observations(data.sst)):
            assert_array_equal(observations.values, expected.values)
            assert_array_equal(observations.times, expected.times)
            assert observations.steps.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(["2020-03-28", "2020-03-29", "2020-03-31"], tz="Europe/Berlin"),
        pd.PeriodIndex(["2020-11", "2020-12", "2021-02"], freq="M"),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 4)]),
        pd.to_timedelta([1, 2, 4], unit="h"),
        pd.Index([1871, 1872, 1874], name="year"),
        pd.Index([0.5, 1.0, 2.0]),
        pd.MultiIndex.from_tuples([(2020, 11), (2020, 12), (2021, 2)], names=["year", "month"]),
    ],
)
def test_a_pandas_index_is_the_time(index):
    frame = pd.DataFrame({"a": pd.array([1, None, 3], "Int64"), "b": ["4", "5.5", None]}, index)
    before = frame.copy()
    observations = pf.read_observations(frame)
    assert_array_equal(observations.values, [[1, 4], [nan, 5.5], [3, nan]])
    assert observations.steps.tolist() == [1, 2, 4]
    assert pf.read_observations(frame["a"], time=False).steps.tolist() == [1, 2, 3]
    pd.testing.assert_frame_equal(frame, before)


def test_an_index_with_gaps_is_pointed_out():
    series = pd.Series([1.0, nan, 3.0, 4.0], name="y").dropna()
    with pytest.warns(UserWarning, match="does not rise evenly.*time='index'"):
        assert pf.read_observations(series).names == ("y",)
    assert pf.read_observations(series, -1, "index").values[:, 0].tolist() == [1, 3, 4]
    assert pf.read_observations(series, time="index").steps.tolist() == [0, 2, 3]
    pytest.importorskip("xarray")
    with pytest.warns(UserWarning, match="does not rise evenly.*time='cycle'"):
        assert pf.read_observations(series.rename_axis("cycle").to_xarray()).names == ("y",)


def test_arrays_and_streams():
    assert pf.read_observations(io.StringIO(TEXT.decode()), time="t").names == ("y",)
    assert pf.read_observations(torch.ones(3, 2)).values.shape == (3, 2)
    masked = np.ma.array([1, 2], mask=[False, True])
    assert_array_equal(pf.read_observations(masked).values[:, 0], [1, nan])
    with pytest.raises(ValueError, match="row 1: the time 0.25"):
        pf.read_observations(np.array([[0.1, 1], [0.25, 2]]), time=0, dt=0.1)


def test_gaps_in_nullable_columns_are_missing():
    frame = pd.DataFrame({"count": [1, None], "level": [None, 0.5]}).convert_dtypes()
    for observations in pf.read_observations(frame), pf.Observations(frame):
        assert_array_equal(observations.values, [[1, nan], [nan, 0.5]])


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_never_runs_code(read, tmp_path):
    mark = tmp_path / "mark"
    objects = np.array([LeavesAMark(mark)])
    for content in (pickle.dumps(objects), saved(np.save, objects), saved(np.savez, y=objects)):
        with pytest.raises(ValueError, match="could run code"):
            read(content, name="data.npy")
    assert not mark.exists()


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)  # sparse
    with pytest.raises(ValueError, match="more than the limit of 1,000,000,000 bytes"):
        pf.read_observations(tmp_path / "huge.csv")
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with pytest.raises(ValueError, match="limit of 100,000,000 cells"):
        read(saved(np.lib.format.write_array_header_1_0, header))
    sheet = workbook(data=[[1.5] * 10] * 1000)
    monkeypatch.setattr(limits, "MOST_BYTES", 50_000)
    for content in (sheet, saved(np.savez_compressed, y=np.zeros(10_000))):
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            read(content)
    monkeypatch.setattr(limits, "MOST_CELLS", 5)
    with pytest.raises(ValueError, match="limit of 5 cells"):
        read(TEXT)


def test_importing_the_reader_loads_no_table_library():
    code = "import sys, torchpf.io.read; sys.exit(bool({'pandas', 'xarray'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
