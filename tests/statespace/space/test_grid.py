"""`Grid`: the layout of a state, its way through xarray and files, and its maps."""

import earth
import numpy as np
import pytest
import torch
import xarray as xr

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error::torchpf.AssimilationWarning", "error:torch.compile")
RECORD = pf.Observations(
    np.full((3, 3), 10.0) * [1, 1, 0.1], times=np.arange("2024-05-01", "2024-05-04", dtype="M8[D]")
)


def test_the_state_holds_the_unmasked_cells_field_by_field():
    data, grid = earth.ensemble(), earth.grid()
    flat = np.hstack([data[name].values.reshape(8, -1) for name in ("temp", "ssh")])
    np.testing.assert_array_equal(grid.pack(data), flat[:, ~np.isnan(flat[0])])
    assert grid.size == 53 + 19 and grid.fields["ssh"].components == range(53, 72)
    xr.testing.assert_equal(grid.to_xarray(grid.pack(data), "member"), data)


def test_axes_are_matched_by_name_and_coordinates_by_value():
    data, grid = earth.ensemble(), earth.grid()
    other = (
        data.transpose("lon", "member", ...).sortby("lat").expand_dims(time=[np.datetime64("2024")])
    )
    np.testing.assert_array_equal(grid.pack(other), grid.pack(data))
    with pytest.raises(ValueError, match="coordinate 'lat' of 'temp' differs"):
        grid.pack(data.assign_coords(lat=data.lat + 0.01))
    data.temp[3, 1, 2, 4] = np.nan
    with pytest.raises(ValueError, match="'member': 3, 'depth': 1, 'lat': 2, 'lon': 4"):
        grid.pack(data)


def test_a_labelled_mask_is_matched_likewise():
    data = earth.ensemble()
    sea = data.ssh[0].notnull().sortby("lat").T
    grid = pf.Grid.from_xarray(data.fillna(0), ["ssh"], sea)
    axes = {"lat": earth.LATITUDE, "lon": earth.LONGITUDE}
    for each in grid, pf.Grid(axes, "ssh", sea), pf.Grid.from_xarray(data, "ssh", {"ssh": sea}):
        np.testing.assert_array_equal(each.fields["ssh"].mask, data.ssh[0].notnull())
    np.testing.assert_array_equal(grid.pack({"ssh": data.ssh.sortby("lat")}), grid.pack(data))
    assert np.isnan(grid.pack(np.ma.masked_equal(np.eye(4, 5), 1))).sum() == 3


@pytest.mark.parametrize("name, vertical", [("nav_lev", None), ("middle", "middle")])
def test_a_plain_variable_may_be_the_vertical(name, vertical):
    data = earth.ensemble().drop_vars("depth").rename(depth="z").assign({name: ("z", earth.DEPTH)})
    grid = pf.Grid.from_xarray(data, "temp", vertical=vertical)
    assert grid.locations.points[:, 3].unique().tolist() == [5, 50, 200]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (({"x": [0, 0, 1]}, "h"), "finite and distinct"),
        (({"x": 3}, "h", [True, False]), "does not fit 'h'"),
        (({"x": 3}, "h", [0.0, 2.5, 1.0]), "only True"),
        (({"x": 3}, "h", [False] * 3), "leaves no cell"),
        (({"x": 3}, {"h": ["y"]}), "names 'y'"),
        (({"time": 3}, "h"), "cannot name an axis"),
        (({"x": 3, "y": 3}, {"h": ["x", "y"], "u": ["y", "x"]}), "same order"),
    ],
)
def test_a_bad_grid_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pf.Grid(*arguments)


def test_a_model_must_fit_its_grid():
    parts = pf.Stepper(lambda x: x, 5), pf.GaussianObservation(1.0)
    with pytest.raises(ValueError, match="grid has 72 components, but the dynamics has 5"):
        pf.StateSpaceModel(pf.Gaussian(0, 1), *parts, grid=earth.grid())
    with pytest.raises(TypeError, match="needs grid="):
        pf.StateSpaceModel(earth.ensemble(), *parts)


def test_a_given_ensemble_keeps_its_order():
    model, nothing = earth.model(), pf.Observations(np.full((2, 1, 3), np.nan), steps=[0])
    for method in pf.ETKF(8), pf.SIR(8):
        result = pf.assimilate(model, nothing, method, seed=0)
        np.testing.assert_allclose(result.particles[1], model.grid.pack(earth.ensemble()))


def test_but_two_ordered_lists_do_not_tie_a_parameter_to_the_state():
    values = np.linspace(0, 1, 400)[:, None]
    dynamics = pf.Stepper(torch.nn.Linear(1, 1).double(), 1)
    model = pf.StateSpaceModel(values, dynamics, pf.GaussianObservation(1.0))
    joint, nothing = (
        pf.with_parameters(model, {"bias": values}),
        pf.Observations([np.nan], steps=[0]),
    )
    particles = pf.assimilate(joint, nothing, pf.SIR(400), seed=0).particles
    assert abs(np.corrcoef(particles.T)[0, 1]) < 4 / 400**0.5


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.thorough)]
)
def test_a_step_may_unpack_and_pack_and_be_compiled(dtype):
    grid = pf.Grid({"y": 50, "x": 60}, "h", np.arange(60) != 2)

    def step(state):
        return grid.pack(0.9 * grid.unpack(state, fill=0)["h"].roll(1, -1))

    dynamics = pf.Stepper(step, grid.size, pf.SpatialCovariance(grid, 0.3, 2.0))
    prior, observation = (
        pf.Gaussian(torch.zeros(grid.size, dtype=dtype), 1),
        pf.GaussianObservation(1.0, indices=[5]),
    )
    model = pf.StateSpaceModel(prior, dynamics, observation, grid=grid)
    state = torch.arange(grid.size, dtype=dtype)
    assert step(state)[:4].tolist() == pytest.approx([0.9 * 58, 0, 0, 0.9 * 2])
    record, method = pf.Observations([0.3, 0.1]), pf.SIR(20, resample_below=0)
    options = (False, True) if dtype == torch.float64 else (False, False)
    eager, compiled = (pf.assimilate(model, record, method, seed=0, compile=x) for x in options)
    torch.testing.assert_close(eager.mean, compiled.mean, atol=1e-5, rtol=0)


def result_with_everything():
    model = earth.model()
    model.dynamics = pf.Stepper(torch.nn.PReLU(init=0.5).double(), 72, 0.1, bounds=(-50, None))
    model = pf.with_parameters(model, {"weight": pf.Gaussian(0.5, 0.01)})
    record = pf.Observations.stack([RECORD, RECORD])
    return pf.assimilate(
        model, record, pf.LETKF(8, 400, screen=5), seed=0, keep=["particles", "path"]
    )


def test_results_come_back_on_the_same_axes():
    result = pf.assimilate(earth.model(), RECORD, pf.LETKF(8, 400), seed=0)
    data = result.to_xarray()
    assert data.temp.dims == ("time", "depth", "lat", "lon") and "component" not in data.dims
    assert data.ssh.sel(time="2024-05-02", lat=50, lon=177) == result.mean[1, 53].item()
    assert data.temp_variance[2, 0, 0, 1] == result.variance[2, 0].item()
    assert data.temp[:, :, 0, 0].isnull().all() and data.temp_particles.dims[0] == "particle"
    assert (data.temp.units, data.lat.units, data.depth.positive) == (
        "degC",
        "degrees_north",
        "down",
    )
    ahead = pf.forecast(earth.model(), result, [4, 5], seed=0)
    assert ahead.to_xarray().ssh_quantiles[2, 1, 0, 1] == ahead.quantiles[2, 1, 53].item()


@pytest.mark.parametrize("suffix", [".pt", ".nc"])
def test_a_saved_result_opens_whole(tmp_path, suffix):
    result = result_with_everything()
    result.save(tmp_path / f"result{suffix}")
    again = pf.load(tmp_path / f"result{suffix}")
    for name, value in vars(result).items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(getattr(again, name), value, rtol=0, atol=0, msg=name)
    assert again.state_names == result.state_names
    xr.testing.assert_identical(again.to_xarray(), result.to_xarray())
    assert result.to_xarray()["mean"].component.values.tolist() == ["weight"]


def test_a_field_may_have_the_name_of_a_score(tmp_path):
    grid = pf.Grid({"x": 3}, ["error", "period"])
    model = pf.StateSpaceModel(
        pf.Gaussian(0, 1), pf.Stepper(torch.sin, 6), pf.GaussianObservation(1.0), grid=grid
    )
    result = pf.assimilate(
        model, pf.Observations(np.ones((1, 6))), pf.ETKF(9), truth=np.ones((1, 6)), seed=0
    )
    result.save(tmp_path / "result.nc")
    again = pf.load(tmp_path / "result.nc")
    assert (
        again.mean.equal(result.mean) and again.error.equal(result.error) and again.period is None
    )


def test_maps_show_the_chosen_time_and_level():
    result = result_with_everything()
    figure = result.plot("temp", select={"time": "2024-05-02", "depth": 60}, experiment=1)
    mean, sd = (axes.collections[0].get_array().filled(np.nan) for axes in figure.axes[:2])
    data = result.to_xarray().isel(experiment=1, time=1, depth=1)
    np.testing.assert_allclose(mean, data.temp)
    np.testing.assert_allclose(sd**2, data.temp_variance)
    assert figure.axes[0].get_xlim() == (172.5, 187.5)
    assert result.plot("temp", select={"lat": 46}).axes[0].get_xlim() == (172.5, 187.5)
    assert result.plot("temp", select={"lon": 183}).axes[0].get_title().endswith("lon -177")
    assert len(result.plot().axes) == 4 and result.plot(["weight"], observed=[]).axes[0].lines
    with pytest.raises(ValueError, match="not among those from 2024-05-01"):
        result.plot(select={"time": "2023-01-01"})


def test_a_checkpoint_goes_on(tmp_path):
    arguments = earth.model(), RECORD, pf.LETKF(8, (400, 50), screen=4)
    first, second = (pf.assimilate(*arguments, checkpoint=tmp_path / "run") for _ in range(2))
    assert second.mean.equal(first.mean) and second.departures.equal(first.departures)
    assert second.grid is not None
