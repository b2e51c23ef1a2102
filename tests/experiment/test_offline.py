"""`torchpf analyse`: member files in, member files out."""

import os
import subprocess
import sys
from pathlib import Path

import earth
import legacy
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchpf as pf
from torchpf.experiment.cli import main

CONFIG = """members: in/*/restart.nc
fields: [temp, ssh]
observations: {path: obs.csv, sd: 0.5}
method: {name: LETKF, half_width: 300, screen: 6}
out: out
"""
TABLE = """station,lat,lon,depth,kind,value
=A1,47,179,20,temp,11
B,45,-176,,ssh,1
C,46,178,5,temp,41
"""


def write_members(folder, change=lambda member, data: data, **options):
    for member in range(8):
        data = earth.ensemble().isel(member=member).expand_dims(time=[6.0])
        data = data.assign(counter=member, bottom=data.ssh * 0 + 300).assign_attrs(run=f"r{member}")
        data.time.attrs["units"] = "hours since 2024-05-01"
        (folder / f"in/{member}").mkdir(parents=True, exist_ok=True)
        change(member, data).to_netcdf(folder / f"in/{member}/restart.nc", **options)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "cycle [1]"
    write_members(folder)
    (folder / "analysis.yaml").write_text(CONFIG)
    (folder / "obs.csv").write_text(TABLE)
    return folder


def analyse(folder, *words):
    return main(["analyse", str(folder / "analysis.yaml"), *words])


def members(folder, **options):
    files = [folder / f"{member}/restart.nc" for member in range(8)]
    return xr.concat([xr.load_dataset(x, **options) for x in files], "member", data_vars="all")


def expected(folder, data=None):
    stations = pf.read_stations(folder / "obs.csv", earth.grid(), sd=0.5, window=(None, None))
    observation, method = pf.GaussianObservation(1.0, stations.sensors), pf.LETKF(8, 300, screen=6)
    data = earth.ensemble() if data is None else data
    return pf.analyse(data, stations.observations, observation, method, grid=earth.grid()).particles


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_members_are_updated_and_all_else_is_carried_over(folder, capsys):
    before = contents(folder / "in")
    assert analyse(folder) == 0 and contents(folder / "in") == before
    assert "2 used, 1 rejected" in capsys.readouterr().out
    np.testing.assert_allclose(earth.grid().pack(members(folder / "out")), expected(folder))
    old, new = (
        xr.load_dataset(folder / f"{x}/5/restart.nc", decode_cf=False) for x in ("in", "out")
    )
    xr.testing.assert_identical(
        new.assign({x: new[x].copy(data=old[x].values) for x in ("temp", "ssh")}), old
    )
    assert new.temp.isnull().equals(old.temp.isnull())
    table = pd.read_csv(folder / "out/observations.csv")
    assert table.station[0] == "'=A1" and table.status.tolist() == ["used", "used", "rejected"]
    assert abs(table.analysis[0] - 11) < abs(table.forecast[0] - 11)
    np.testing.assert_allclose(
        pf.load(folder / "out/analysis.nc").mean[0], expected(folder).mean(0)
    )


PACKED = {"temp": {"dtype": "i2", "scale_factor": 0.001, "add_offset": 10, "_FillValue": -32768}}


@pytest.mark.parametrize(
    "change, options",
    [
        (lambda member, data: data.sortby("lat").transpose(..., "lat") if member % 2 else data, {}),
        (lambda member, data: data, {"format": "NETCDF3_CLASSIC", "encoding": PACKED}),
    ],
)
def test_other_orders_and_packed_values(folder, change, options):
    write_members(folder, change, **options)
    assert analyse(folder) == 0
    files = [xr.load_dataset(folder / f"out/{member}/restart.nc") for member in range(8)]
    np.testing.assert_allclose([earth.grid().pack(x) for x in files], expected(folder), atol=2e-3)


def test_land_as_zeros_with_a_mesh_and_two_times(folder, capsys):
    def change(member, data):
        twice = xr.concat([data * 0, data.assign_coords(time=data.time + 1)], "time", "all")
        return twice.fillna(0).drop_vars(["lat", "lon"])

    write_members(folder, change)
    earth.ensemble().temp[0].notnull().astype("i1").rename("sea").to_netcdf(folder / "mesh.nc")
    words = "--mask=sea", f"--mesh={folder / 'mesh.nc'}"
    assert analyse(folder, *words) == 2 and "select: {time: -1}" in capsys.readouterr().err
    assert analyse(folder, *words, "--select.time=-1") == 0
    data = members(folder / "out")
    np.testing.assert_allclose(earth.grid().pack(data.isel(time=1)), expected(folder))
    assert not data.temp.isel(time=0).any() and not data.ssh[..., 0, 0].any()


def test_a_mesh_may_have_its_own_order_and_name_for_the_levels(folder, capsys):
    write_members(folder, lambda member, data: data.fillna(0))
    sea = earth.ensemble().temp[0].notnull().astype("i1").rename("sea").sortby("lat")
    sea.drop_vars("depth").rename(depth="z").to_netcdf(folder / "mesh.nc")
    words = "--mask=sea", f"--mesh={folder / 'mesh.nc'}", "--overwrite"
    assert analyse(folder, *words) == 0
    np.testing.assert_allclose(earth.grid().pack(members(folder / "out")), expected(folder))
    sea[0].rename(lon="lon_u").to_netcdf(folder / "mesh.nc")
    assert analyse(folder, *words) == 2 and "each field its own" in capsys.readouterr().err


def test_members_of_other_times_and_of_an_earlier_analysis_are_pointed_out(folder, capsys):
    write_members(
        folder, lambda member, x: x.assign_coords(time=x.time.copy(data=[6 + member // 7]))
    )
    assert analyse(folder) == 0 and "restart.nc for 2024-05-01T07" in capsys.readouterr().err
    (folder / "in/7/restart.nc").unlink()
    assert analyse(folder, "--overwrite") == 2 and "would stay beside" in capsys.readouterr().err


def test_a_value_that_a_file_cannot_hold_is_refused_until_it_is_bounded(folder, capsys):
    write_members(
        folder, lambda member, data: data.assign(ssh=data.ssh.assign_attrs(valid_max=6.0))
    )
    (folder / "obs.csv").write_text("lat,lon,ssh\n46,177,8\n")
    assert analyse(folder, "--method.screen=50") == 2 and "Set bounds" in capsys.readouterr().err
    assert not list((folder / "out").rglob("*.nc"))
    assert analyse(folder, "--method.screen=50", "--bounds.ssh=[null, 6]") == 0
    assert members(folder / "out").ssh.max() == 6


def test_inputs_and_earlier_results_are_protected(folder, capsys):
    before = contents(folder / "in")
    (folder / "link").symlink_to(folder / "in")
    assert analyse(folder, f"--out={folder / 'link'}", "--overwrite") == 2
    assert "is an input" in capsys.readouterr().err and contents(folder / "in") == before
    assert [analyse(folder), analyse(folder), analyse(folder, "--overwrite")] == [0, 2, 0]


def spoil(path, kind):
    if kind == "short":
        xr.load_dataset(path).to_netcdf(path, format="NETCDF3_CLASSIC")
        path.write_bytes(path.read_bytes()[:-300])
    elif kind == "text":
        path.write_text("crashed")
    else:
        with netCDF4.Dataset(path, "r+") as file:
            file[kind][..., -1] = np.nan if kind == "ssh" else 43


@pytest.mark.parametrize(
    "kind, message",
    [
        ("short", "cut short"),
        ("text", "Unknown file format"),
        ("ssh", "no finite value"),
        ("lat", "differs"),
    ],
)
def test_a_bad_member_is_named(folder, capsys, kind, message):
    spoil(folder / "in/3/restart.nc", kind)
    assert analyse(folder) == 2 and not (folder / "out").exists()
    error = capsys.readouterr().err
    assert os.path.join("3", "restart.nc") in error and message in error


@pytest.mark.parametrize(
    "word, message",
    [
        ("--fields=[salt]", "no variable 'salt'"),
        ("--members=nowhere/*.nc", "no file matches"),
        ("--method=SIR", "weights of SIR"),
        ("--method.particles=9", "there are 8 members"),
        ("--observations.sd=null", "need errors"),
        ("--observations.kynd=k", "Did you mean 'kind'"),
    ],
)
def test_bad_settings_are_named(folder, capsys, word, message):
    assert analyse(folder, word) == 2 and message in capsys.readouterr().err


KILLED = """
import os, sys
from torchpf.experiment.cli import main
from torchpf.io.members import MemberFiles

write = MemberFiles.write
def dying(self, member, state, target):
    if member == 5:
        target.write_bytes(b"half")
        os._exit(9)
    write(self, member, state, target)
MemberFiles.write = dying
main(sys.argv[1:])
"""


def test_a_kill_leaves_the_earlier_analysis_whole(folder):
    assert analyse(folder, "--observations.sd=2") == 0
    before = contents(folder / "out")
    command = [sys.executable, "-c", KILLED, "analyse", folder / "analysis.yaml", "--overwrite"]
    assert subprocess.run(command).returncode == 9
    visible = {x: y for x, y in contents(folder / "out").items() if ".unfinished" not in x.parts}
    assert visible.items() >= before.items() and len(visible) <= len(before) + 1  # the lock
    assert analyse(folder, "--overwrite") == 0 and not (folder / "out/.unfinished").exists()


def test_cycling_an_executable_gives_the_result_of_the_model_in_torch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, twin, grid = (
        legacy.build(tmp_path).executable,
        legacy.model(12),
        pf.Grid({"x": 12}, "u"),
    )
    states = twin.prior.mean.numpy() + np.random.default_rng(0).normal(size=(6, 12))
    record, model = pf.simulate(twin, [1, 2, 3], seed=0).observations, legacy.model(12)
    model.prior = states
    result = pf.assimilate(model, record, pf.LETKF(6, 2, 1.05))
    rows = {
        "step": np.repeat([1, 2, 3], 12),
        "x": np.tile(range(12), 3),
        "u": record.values.flatten(),
    }
    pd.DataFrame(rows).to_csv("obs.csv", index=False)
    Path("cycle.yaml").write_text(
        "{members: m*.nc, fields: u, period: {x: 12}, observations: {path: obs.csv, sd: 1},"
        " method: {name: LETKF, half_width: 2, inflation: 1.05}}"
    )
    for step in 1, 2, 3:
        for member, state in enumerate(states):
            state.tofile("before")
            subprocess.run([program, "before", "after"], check=True)
            grid.to_xarray(np.fromfile("after")).to_netcdf(f"m{member}.nc")
        window = f"--observations.window=[{step - 1}, {step}]"
        assert main(["analyse", "cycle.yaml", window, f"--out={step}"]) == 0
        states = [xr.load_dataset(f"{step}/m{member}.nc").u.values for member in range(6)]
    np.testing.assert_allclose(states, result.particles, atol=1e-10)
