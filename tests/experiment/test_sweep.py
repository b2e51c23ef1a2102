import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import walks
from walks import Stop, assert_same, curve, events, stop_at

import torchpf as pf
from torchpf.experiment.execution.workers import device_for
from torchpf.experiment.output import layout
from torchpf.experiment.study import Study
from torchpf.run.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*collapsed")  # these ensembles are tiny

ROOT = Path(__file__).parents[2]
GRID = {
    "problem": "walks.walk",
    "twins": {"count": 6, "every": 2, "until": 20},
    "method": {"grid": [{"name": "SIR", "particles": {"grid": [10, 50]}}, "KalmanFilter"]},
    "seed": 3,
    "logger": False,
}


def assert_same_studies(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert_same(ours.result, theirs.result)


def written(study):
    return [(point.folder / "result.pt").stat().st_mtime_ns for point in study]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return pf.sweep(GRID, tmp_path_factory.mktemp("serial"))


def test_a_point_is_what_simulate_and_assimilate_give(serial):
    twin = pf.simulate(walks.walk(), range(2, 21, 2), batch=6, seed=3)
    for point, method in zip(serial, [pf.SIR(10), pf.SIR(50), pf.KalmanFilter()], strict=True):
        result = pf.assimilate(walks.walk(), twin.observations, method, seed=3, truth=twin.truth)
        assert_same(point.result, result)
        assert torch.equal(point.twin.truth, twin.truth) and point.method == method
    errors = (result.mean - twin.truth).square().mean(-1).sqrt().mean(-1)
    row = pd.read_csv(serial.out / "scores.csv").iloc[2]
    assert row.rmse == pytest.approx(float(errors.mean()))
    assert row.rmse_se == pytest.approx(float(errors.std()) / math.sqrt(6))
    assert serial.table.particles.tolist()[:2] == [10, 50]
    own = serial.score(last=lambda point: point.result.error[:, -1])
    assert own.last_median[2] == pytest.approx(float(result.error[:, -1].quantile(0.5)))


def test_the_kalman_filter_scores_as_calibrated(tmp_path):
    overrides = {"method": "KalmanFilter", "twins.count": 400, "burn_in": 4}
    (point,) = pf.sweep(GRID, tmp_path, overrides=overrides)
    assert abs(point.scores["coverage"] - 0.9) < 4 * point.scores["coverage_se"] < 0.03
    assert point.scores["rmse"] == pytest.approx(float(point.result.error[:, 4:].mean()))


def test_twins_can_come_from_another_model(tmp_path):
    overrides = {"problem.pull": {"grid": [0.1, 0.9]}, "twins.problem": "walks.walk"}
    wrong, right = pf.sweep(GRID, tmp_path, overrides=overrides | {"method": "KalmanFilter"})
    assert torch.equal(wrong.twin.truth, right.twin.truth)
    assert wrong.scores["log_likelihood"] < right.scores["log_likelihood"]


def test_an_interrupted_sweep_goes_on_and_can_grow(tmp_path, serial, monkeypatch):
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    first = pf.sweep(GRID | {"method": pf.SIR(10)}, tmp_path)
    before, steps = written(first), []
    monkeypatch.setattr(walks.Walk, "forward", hooked(stop_at(13)))
    with pytest.raises(Stop):
        pf.sweep(GRID, tmp_path)
    assert Study(tmp_path).table.status.tolist() == ["finished", "unfinished", "unfinished"]
    monkeypatch.setattr(walks.Walk, "forward", hooked(steps.append))
    study = pf.sweep(GRID, tmp_path)
    assert_same_studies(study, serial)
    # Building and identifying a model tries its steps 0 and 1.
    assert written(study)[:1] == before and next(step for step in steps if step > 1) == 12
    assert not list(tmp_path.rglob("checkpoint.pt"))


def hooked(hook, forward=walks.Walk.forward):
    def stepping(self, state, noise, step):
        hook(int(step.max()))
        return forward(self, state, noise, step)

    return stepping


def test_a_drawn_seed_is_kept_for_resuming(tmp_path):
    first = pf.sweep(GRID | {"seed": None}, tmp_path)
    before = written(first)
    assert written(pf.sweep(GRID | {"seed": None}, tmp_path)) == before


def test_changes_are_noticed_and_nothing_is_replaced_unasked(tmp_path):
    code = "import walks\ndef build(): return walks.walk({})"
    (tmp_path / "model.py").write_text(code.format(0.5))
    (tmp_path / "y.csv").write_text("a,b\n1,2\n3,4\n")
    path, out = tmp_path / "sweep.yaml", tmp_path / "out"
    path.write_text("{problem: model.build, observations: y.csv, method: KalmanFilter, logger: no}")
    before = written(pf.sweep(path, out))
    with pytest.raises(ValueError, match="burn_in was 0 and is now 1"):
        pf.sweep(path, out, overrides={"burn_in": 1})
    (tmp_path / "model.py").write_text(code.format(0.6))
    with pytest.raises(ValueError, match="model.dynamics has changed"):
        pf.sweep(path, out)
    (tmp_path / "y.csv").write_text("a,b\n1,2\n3,5\n")
    with pytest.raises(ValueError, match="the data have changed.*overwrite"):
        pf.sweep(path, out)
    assert written(Study(out)) == before
    (out / "points" / "KalmanFilter" / "notes.txt").write_text("mine")
    (point,) = pf.sweep(path, out, overwrite=True)
    assert point.observations.values[1, 1] == 5 and (point.folder / "notes.txt").exists()
    (tmp_path / "scores.csv").write_text("mine")
    with pytest.raises(ValueError, match="scores.csv exists"):
        pf.sweep(path, tmp_path)


def test_failed_points_are_recorded_and_can_be_mended(tmp_path, serial):
    methods = [{"name": "SIR", "particles": 0}, {"name": "LETKF", "particles": 5, "half_width": 1}]
    with pytest.warns(pf.AssimilationWarning, match="2 of 3 points failed"):
        study = pf.sweep(GRID | {"method": {"grid": [*methods, pf.SIR(10)]}}, tmp_path)
    assert "particles must be at least 1" in study[0].failure and "locations" in study[1].failure
    assert study.score(ess=lambda point: point.result.ess).ess.isna().tolist() == [
        True,
        True,
        False,
    ]
    assert_same_studies(pf.sweep(GRID, tmp_path), serial)
    assert len(list((tmp_path / "points").iterdir())) == 3


def test_a_folder_takes_one_command_at_a_time(tmp_path):
    with layout.locked(tmp_path), pytest.raises(OSError, match="another torchpf command"):
        pf.sweep(GRID, tmp_path)


def test_a_manifest_cannot_lead_outside_its_folder(tmp_path, serial):
    out = shutil.copytree(serial.out, tmp_path / "out")
    manifest = json.loads((out / "manifest.json").read_text())
    manifest["points"][0]["folder"] = ".."
    (out / "manifest.json").write_text(json.dumps(manifest))
    (tmp_path / "result.pt").write_text("mine")
    with pytest.raises(ValueError, match="manifest.json is damaged"):
        pf.sweep(GRID, out)
    with pytest.warns(UserWarning, match="damaged"):
        pf.sweep(GRID, out, overwrite=True)
    assert (tmp_path / "result.pt").read_text() == "mine"


def test_a_sweep_of_format_1_still_loads():
    (point,) = Study(ROOT / "tests" / "saved" / "sweep")
    exact = pf.assimilate(point.model, point.observations, point.method, truth=point.twin.truth)
    assert point.scores["rmse"] == pytest.approx(float(exact.error.mean()))
    torch.testing.assert_close(point.result.mean, exact.mean)


def test_each_point_is_a_tensorboard_run_with_hparams(tmp_path):
    from tensorboard.plugins.hparams import metadata

    methods = {"grid": [pf.SIR(10), "KalmanFilter"]}
    study = pf.sweep(GRID | {"method": methods, "logger": [True, "CSVLogger"]}, tmp_path)
    folder = tmp_path / "points" / "SIR_particles=10"
    read = events(folder)
    assert {"error", "ess", "spread", "log_likelihood"} <= set(read.Tags()["scalars"])
    assert read.Tags()["images"] == ["estimate"] and read.Tags()["histograms"] == ["log10_weights"]
    assert curve(folder, "final/rmse")[0] == pytest.approx(study[0].scores["rmse"])
    content = read.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hparams = metadata.parse_session_start_info_plugin_data(content).hparams
    assert hparams["method"].string_value == "SIR" and hparams["particles"].number_value == 10
    assert "final/rmse" in (folder / "metrics.csv").read_text()


def deadly(tmp_path, **settings):
    """Its twins are drawn from a model that spares this process."""
    (tmp_path / "flag").touch()
    problem = {"name": "walks.walk", "die_at": 13, "flag": str(tmp_path / "flag"), **settings}
    return GRID | {"problem": problem, "twins": GRID["twins"] | {"problem": "walks.walk"}}


def test_local_workers_equal_one_process_and_outlive_a_killed_one(tmp_path, serial):
    config = deadly(tmp_path)
    with pytest.warns(pf.AssimilationWarning, match="1 of 3 points failed.*killed"):
        pf.sweep(config, tmp_path / "out", workers=2)
    assert_same_studies(pf.sweep(config, tmp_path / "out"), serial)
    assert [device_for("cuda", number, 2) for number in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]


def test_a_dask_cluster_equals_one_process_though_a_worker_is_killed(tmp_path, serial, monkeypatch):
    """The worker dies once curves have reached the client, and cannot see the user's folder."""
    distributed = pytest.importorskip("distributed")
    config = deadly(tmp_path, wait_for="out/points/*/events*")
    (project := tmp_path / "project").mkdir()
    (project / "own.py").write_text("from own_helper import walk")
    (project / "own_helper.py").write_text("from walks import walk")
    config["problem"]["name"], config["import_from"] = "own.walk", str(project)
    submit = distributed.Client.submit

    def hiding(self, function, *arguments, **options):
        if function is not bytes and project.exists():
            project.rename(tmp_path / "hidden")
        return submit(self, function, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", hiding)
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 1, "threads_per_worker": 2, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(**workers, **places) as cluster:
        address = cluster.scheduler_address
        study = pf.sweep(config | {"logger": True}, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "flag").exists()
    assert_same_studies(study, serial)
    for point in study:
        logged = events(point.folder).Scalars("error")
        assert [event.step for event in logged] == list(range(2, 21, 2))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_sweep_killed_at_random_moments_ends_the_same(tmp_path):
    script = ROOT / "experiments" / "interruptions.py"
    words = [sys.executable, script, "--quick", "--out", tmp_path]
    row = subprocess.run(words, check=True, capture_output=True, text=True).stdout.splitlines()[2]
    *_, kills, _, identical = row.replace("|", " ").split()
    assert int(kills) > 0 and identical == "True"
