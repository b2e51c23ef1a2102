"""`read_stations`: every layout gives the same record, and the sensors read a known field."""

import io

import earth
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error")
FLAT = pf.Grid(
    {"lat": [40, 42, 44], "lon": [10, 12, 14]}, "temp", attributes={"temp": {"units": "degC"}}
)
TEXT = """station,date,lat,lon,value,error
B,2024-05-02,43,11,4.0,0.2
B,2024-05-04,43,11,5.0,0.2
A,2024-05-01,41,13,1.0,0.5
A,2024-05-02,41,13,2.0,0.4
"""
VALUES = [[1, np.nan], [2, 4], [np.nan, 5]]
DAYS = {"units": "days since 2024-05-01", "standard_name": "time"}


def read(text=TEXT, grid=FLAT, **settings):
    return pf.read_stations(io.StringIO(text), grid, **settings)


def sensed(stations, state, step=1):
    return stations.sensors(torch.as_tensor(state, dtype=torch.float64), torch.tensor(step)).numpy()


def test_a_table_gives_a_column_for_each_station():
    stations = read()
    record = stations.observations
    np.testing.assert_array_equal(record.values, VALUES)
    np.testing.assert_array_equal(record.sd, [[0.5, np.nan], [0.4, 0.2], [np.nan, 0.2]])
    assert record.steps.tolist() == [1, 2, 4] and record.names == ("A", "B")
    assert str(record.times[-1]) == "2024-05-04" and stations.table.line.tolist() == [4, 2, 5, 3]
    plane = FLAT.pack(np.add.outer([40.0, 42, 44], [100, 120, 140]))
    assert sensed(stations, plane).tolist() == [171, 153]


def described(dims, values, **attributes):
    return dims, np.array(values), attributes


def cf_layouts():
    names = described("station", [b"A", b"B"], cf_role="timeseries_id")
    places = {
        "y": described("station", [41.0, 43.0], units="degrees_north"),
        "x": described("station", [13.0, 11.0], standard_name="longitude"),
        "id": names,
    }
    ragged = {"t": ("obs", [0.0, 1, 1, 3], DAYS), "temp": ("obs", [1.0, 2, 4, 5])}
    yield places | {"t": ("t", [0.0, 1, 3], DAYS), "temp": (("t", "station"), VALUES)}
    yield places | {
        "t": (("station", "obs"), [[0, 1, np.nan], [1, 3, np.nan]], DAYS),
        "temp": described(("station", "obs"), [[1, 2, 99], [4, 5, 99]], valid_max=50),
    }
    yield places | ragged | {"row_size": described("station", [2, 2], sample_dimension="obs")}
    yield places | ragged | {"owner": described("obs", [0, 0, 1, 1], instance_dimension="station")}
    yield ragged | {
        "latitude": ("obs", [41.0, 41, 43, 43]),
        "longitude": ("obs", [13.0, 13, 11, 11]),
    }


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "memory"])
@pytest.mark.parametrize("variables", list(cf_layouts()))
def test_each_cf_layout_gives_the_same(tmp_path, variables, form):
    source = xr.decode_cf(xr.Dataset(variables))
    if form != "memory":
        xr.Dataset(variables).to_netcdf(source := tmp_path / "stations.nc", format=form)
    record = pf.read_stations(source, FLAT).observations
    np.testing.assert_array_equal(record.values, VALUES)
    assert record.steps.tolist() == [1, 2, 4]
    assert record.names == (("A", "B") if "id" in variables else ("41, 13", "43, 11"))


def profiles():
    """Two profiles of one float, as a trajectory of profiles in ragged arrays."""
    notes = {"ancillary_variables": "uncertainty flag", "units": "degree_Celsius"}
    return xr.Dataset(
        {
            "float": described("track", [7], cf_role="trajectory_id"),
            "owner": described("profile", [0, 0], instance_dimension="track"),
            "count": described("profile", [2, 1], sample_dimension="obs"),
            "time": ("profile", [0.0, 1.0], DAYS),
            "lat": ("profile", [47.0, 45.0]),
            "lon": ("profile", [-179.0, 181.5]),
            "z": described("obs", [0.0, 125.0, 50.0], units="m", positive="down"),
            "TEMP": ("obs", [12.0, 9.0, 11.0], notes),
            "uncertainty": described("obs", [0.1, 0.2, 0.3], standard_name="x standard_error"),
            "flag": described("obs", [1, 1, 4], flag_values=[1, 4]),
        }
    )


def test_profiles_are_interpolated_in_depth_and_across_the_date_line():
    grid, data = earth.grid(), earth.ensemble().isel(member=0)
    stations = pf.read_stations(profiles(), grid, value="TEMP", where={"flag": [1, 4]})
    field = data.assign(temp=data.lat + data.lon % 360 * 10 + data.depth / 100)
    readings = sensed(stations, grid.pack(field))[stations.table.column]
    assert readings.tolist() == pytest.approx([1857.05, 1858.25, 1860.5])
    assert stations.table.sd.tolist() == [0.1, 0.2, 0.3] and set(stations.table.station) == {"7"}
    assert len(pf.read_stations(profiles(), grid, where={"flag": 1}).table) == 2


def test_flags_units_and_levels_are_not_passed_over():
    with pytest.warns(UserWarning, match="where={'flag': "):
        pf.read_stations(profiles(), earth.grid())
    data = profiles().drop_vars("flag")
    data.TEMP.attrs["units"] = "K"
    with pytest.warns(UserWarning, match="is in 'K', and the field 'temp' in 'degC'"):
        pf.read_stations(data, earth.grid())
    data.z.attrs["units"] = "dbar"
    with pytest.raises(ValueError, match="must give each value's depth"):
        pf.read_stations(data, earth.grid())


def test_kinds_coasts_and_places_off_the_grid():
    text = "time,lat,lon,depth,kind,value\n1,48.5,174.75,,SLA,1\n1,49.5,174,,SLA,2\n"
    text += "1,30,177,5,temp,3\n1,,,5,temp,4\n1,44,177,5,temp,5\n1,44,177,5,salt,6\n"
    grid, kinds = earth.grid(), {"SLA": "ssh", "salt": None}
    with pytest.warns(UserWarning, match="3 of the 5 values .* line 3, at latitude 49.5"):
        stations = read(text, grid, kinds=kinds, sd={"SLA": 0.1, "temp": 0.5})
    assert stations.table.status.tolist() == [
        "used",
        "off the grid",
        "off the grid",
        "no place",
        "used",
    ]
    assert stations.observations.sd.tolist() == [[0.1, 0.5]]
    # The corner on land has no say. The others had 1/16, 9/16 and 3/16, and 57 is the second.
    assert sensed(stations, np.arange(72) == 57).tolist() == pytest.approx([9 / 13, 0])
    with pytest.raises(ValueError, match="line 7: the kind 'salt' is none of"):
        read(text, grid, kinds={"SLA": "ssh"})


def test_a_global_grid_closes_at_greenwich_and_reaches_the_poles():
    grid = pf.Grid({"lat": np.arange(-80, 81, 16), "lon": np.arange(0, 360, 30)}, "h")
    stations = read("time,lat,lon,h\n1,0,-15,0\n1,90,60,0\n", grid)
    assert sensed(
        stations, grid.pack(np.add.outer(np.arange(11) * 100.0, np.arange(12)))
    ).tolist() == [505.5, 1002]


def test_a_curvilinear_grid_is_interpolated_along_its_own_axes():
    rows, columns = np.mgrid[:6, :7]
    north, east = 80 + 0.5 * rows + 0.02 * columns, 0.4 * columns - 0.1 * rows  # of narrow cells
    grid = pf.Grid(
        {"j": 6, "i": 7}, "h", coordinates={"lat": (("j", "i"), north), "lon": (("j", "i"), east)}
    )
    row, column = np.array([[2.5, 3.3], [0.4, 5.6], [-0.4, 1], [-0.7, 1], [2, 6.7]]).T
    table = pd.DataFrame({"lat": 80 + 0.5 * row + 0.02 * column, "lon": 0.4 * column - 0.1 * row})
    table.loc[5] = -81.0, 181.0  # the antipode
    with pytest.warns(UserWarning, match="3 of the 6 values"):
        stations = pf.read_stations(table.assign(h=range(6)), grid, window=(None, None))
    found = [sensed(stations, x.ravel())[stations.table.column[:3]] for x in (rows, columns)]
    np.testing.assert_allclose(found, [[2.5, 0.4, 0], [3.3, 5.6, 1]], atol=0.05)


def test_an_unstructured_grid_weighs_the_nearest_cells():
    places = {"lat": ("cell", [0, 0, 1, 1, 9]), "lon": ("cell", [10, 11, 10, 11, 19])}
    stations = read(
        "time,lat,lon,h\n1,0.5,10.5,0\n1,1,10,1\n", pf.Grid({"cell": 5}, "h", coordinates=places)
    )
    assert sensed(stations, [1, 2, 3, 6, 99]).tolist() == pytest.approx([3, 3], abs=1e-3)
    with pytest.warns(pf.AssimilationWarning, match="look like radians"):
        pf.Grid({"cell": 2}, "h", coordinates={"lat": ("cell", [-1.5, 1]), "lon": ("cell", [0, 6])})


def test_a_region_stored_across_the_seam_has_its_hole():
    grid = pf.Grid({"lat": [0, 10], "lon": np.r_[-180:-69:10, 120:180:10]}, "h")
    with pytest.warns(UserWarning, match="1 of the 2 values .* longitude 70"):
        stations = read("time,lat,lon,h\n1,5,175,0\n1,5,70,1\n", grid)
    assert sensed(stations, np.tile(grid.coordinates["lon"].values % 360, 2)).tolist() == [175]


def test_a_temperature_named_t_is_no_time():
    grid = pf.Grid({"lat": [40, 44], "lon": [10, 14]}, "t")
    with pytest.raises(ValueError, match="Pass time="):
        read("cycle,lat,lon,t\n1,41,11,281\n1,42,11,280\n", grid)
    data = xr.Dataset(
        {x: ("obs", y) for x, y in {"t": [281, 280], "lat": [41, 42], "lon": [11, 11]}.items()}
    )
    data = data.assign(time=("obs", [0, 1], DAYS), issued=("obs", [5, 5], {"units": DAYS["units"]}))
    assert pf.read_stations(data, grid).observations.steps.tolist() == [1, 2]


def test_one_time_of_a_track_is_analysed_at_its_own_places():
    table = track().iloc[::2]
    stations = pf.read_stations(table, FLAT, start=table.time[0])
    members, observation = (
        np.random.default_rng(0).normal(size=(20, 9)),
        pf.GaussianObservation(1e-6, stations.sensors),
    )
    result = pf.analyse(members, stations.observations[8:9], observation, pf.ETKF(20), grid=FLAT)
    assert stations.compare(result).predicted.tolist() == pytest.approx(
        [table.temp.iloc[8]], abs=1e-4
    )


def track(days=12):
    hours = pd.Timestamp("2024-05-01") + pd.to_timedelta(
        24 * np.arange(days).repeat(2) + [-3, 2] * days, "h"
    )
    along = np.linspace(0, 4, 2 * days)
    return pd.DataFrame(
        {"time": hours, "lat": 40 + along, "lon": 14 - along, "temp": np.sin(along)}
    )


def test_a_track_has_other_places_at_each_step_and_filters_as_fixed_sensors_do():
    settings = {"dt": "1 day", "start": "2024-04-30", "tolerance": 0.5}
    moving = pf.read_stations(track(), FLAT, **settings)
    assert (
        moving.observations.values.shape == (12, 2)
        and str(moving.observations.times[0]) == "2024-05-01"
    )
    assert sensed(moving, np.repeat([40.0, 42, 44], 3), 12).tolist() == pytest.approx(
        track().lat[-2:]
    )
    everywhere = pf.read_stations(track(), FLAT, window=("2024-01-01", None))
    wide = np.full((12, 24), np.nan)
    wide[np.arange(24) // 2, everywhere.table.column] = track().temp
    means = []
    for stations, record in (moving, moving.observations), (everywhere, pf.Observations(wide)):
        observation = pf.GaussianObservation(0.3, stations.sensors)
        model = pf.StateSpaceModel(
            pf.Gaussian(0, 1), pf.Stepper(lambda x: x, 9, 0.1), observation, grid=FLAT
        )
        means.append(pf.assimilate(model, record, pf.LETKF(20, 150), seed=0).mean)
    torch.testing.assert_close(*means)


def test_exact_times_and_windows():
    record = pf.read_stations(
        track(2), FLAT, exact_times=True, unit="1h", start="2024-04-30"
    ).observations
    assert record.at.tolist() == [21, 26, 45, 50]
    assert read(window=("2024-05-01", "2024-05-02")).observations.values.tolist() == [[2, 4]]
    with pytest.warns(UserWarning, match="were all taken as one observation"):
        read(window=(None, None), repeated="all")


@pytest.mark.parametrize(
    "repeated, values",
    [("all", [2, 3, 4]), ("first", [2, 4]), ("last", [3, 4]), ("mean", [2.5, 4])],
)
def test_repeats(repeated, values):
    text = TEXT + "A,2024-05-02,41,13,3.0,0.4\n"
    assert read(text, repeated=repeated).observations.values[1].tolist() == values
    with pytest.raises(ValueError, match="line 6 repeats .* of line 5"):
        read(text)


@pytest.mark.parametrize(
    "text, settings, message",
    [
        (TEXT.replace(",43,", ",143,"), {}, "line 2: 143.0 is no latitude"),
        (TEXT.replace("0.4", "-1"), {}, "line 5: -1.0 in 'error' is no standard deviation"),
        (TEXT.replace("lat,lon", "lon,lat"), {}, "4 of the 4 values lie outside"),
        (TEXT.replace("lat,", "north,"), {}, "no columns that look like the latitude"),
        (TEXT.replace("value", "reading"), {}, "Pass value="),
        (TEXT, {"where": {"station": "C"}}, "where leaves no row"),
        (TEXT, {"time": False}, "Pass time="),
        (TEXT, {"window": ("2025", None)}, "no row lies in window"),
    ],
)
def test_bad_tables_are_refused(text, settings, message):
    with pytest.raises(ValueError, match=message):
        read(text, **settings)


def test_compare_gives_the_estimate_at_used_and_at_withheld_stations():
    fitted, withheld = read(TEXT.replace("2.0", "40")), read(where={"station": "B"})
    prior = pf.Gaussian(3, pf.SpatialCovariance(FLAT, 2, 300))
    observation = pf.GaussianObservation(1.0, fitted.sensors)
    model = pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, 9, 0.1), observation, grid=FLAT)
    method = pf.ETKF(30, screen=5)
    result = pf.assimilate(model, fitted.observations, method, seed=0, keep=["particles"])
    assert fitted.compare(result).rejected.tolist() == [False, False, True, False]
    table, around = withheld.compare(result), result.particle_history[1:, :, [3, 4, 6, 7]].mean(-1)
    np.testing.assert_allclose(
        table[["predicted", "predicted_sd"]].T, [around.mean(1), around.std(1)]
    )
    result.particle_history = None
    assert (
        withheld.compare(result).predicted_sd > table.predicted_sd
    ).all() and "rejected" not in table
    result.times = None
    with pytest.warns(pf.AssimilationWarning, match="matched to the stations by step"):
        withheld.compare(result)
