"""Sweeps with the real CSV, Weights & Biases and MLflow loggers, offline."""

import json
import sqlite3
import warnings

import pandas as pd
import pytest
from lightning.fabric.utilities import rank_zero_only
from lightning.pytorch.loggers import CSVLogger
from walks import Stop, stop_at, walk

import torchpf as pf
from torchpf.experiment.output.tracked_runs import tracked_run
from torchpf.run import checkpoint
from torchpf.run.loggers import open_loggers

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
STEPS = list(range(2, 13, 2))
GRID = {
    "problem": "walks.walk",
    "twins": {"every": 2, "until": 12},
    "method": {"name": "ETKF", "particles": {"grid": [20, 30]}},
    "seed": 0,
}


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    settings = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    settings |= {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
    settings |= {f"WANDB_{x}_DIR": str(tmp_path / "home") for x in ("CONFIG", "CACHE", "DATA")}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: True)


class Stopping:
    """As a last logger, it ends a run once the others have logged a step that is not saved."""

    step = None

    def log_metrics(self, metrics, step=None):
        if step == Stopping.step:
            raise Stop

    def log_hyperparams(self, settings):
        pass

    def save(self):
        pass

    def finalize(self, status):
        pass


def interrupted_sweep(logger, out, monkeypatch):
    """The first point is stopped once. The process passes for a later task of a SLURM job."""
    monkeypatch.setattr(rank_zero_only, "rank", 3)
    monkeypatch.setattr("walks.Stopping", Stopping, raising=False)
    config = GRID | {"logger": [logger, "walks.Stopping"]}
    monkeypatch.setattr(Stopping, "step", 8)
    with pytest.raises(Stop):
        pf.sweep(config, out)
    Stopping.step = -1
    study = pf.sweep(config, out)
    assert [point.warnings for point in study] == [[], []] and rank_zero_only.rank == 3
    return study


def test_a_table_is_kept_on_resumption(tmp_path, monkeypatch):
    for point in interrupted_sweep("CSVLogger", tmp_path / "out", monkeypatch):
        table = pd.read_csv(point.folder / "metrics.csv")
        curve = table.dropna(subset="error")
        assert curve["step"].tolist() == STEPS
        assert curve["error"].tolist() == pytest.approx(point.result.error.reshape(-1).tolist())
        assert table["final/rmse"].iloc[-1] == pytest.approx(point.scores["rmse"])


@pytest.mark.parametrize("same_logger", [False, True])
def test_so_it_is_in_python(same_logger, tmp_path):
    def run(model):
        own = logger if same_logger else CSVLogger(tmp_path, name="", version="")
        with warnings.catch_warnings(action="error"):
            pf.assimilate(model, record, pf.ETKF(20), logger=own, checkpoint=tmp_path / "run.pt")

    logger, broken = CSVLogger(tmp_path, name="", version=""), walk()
    record = pf.simulate(walk(), STEPS, seed=0).observations
    broken.dynamics.hook = stop_at(7)
    with pytest.raises(Stop):
        run(broken)
    with open(tmp_path / "metrics.csv", "a") as file:
        file.write("0.12")  # as a kill leaves a row
    for _ in range(2):  # the second time, the run has ended already
        run(walk())
        assert pd.read_csv(tmp_path / "metrics.csv")["step"].tolist() == STEPS


@pytest.mark.parametrize("content", [b"a,b\n1,2\n", b"step\nx\n", b"step\n1,2\n", b"\xff\n\xfe\n"])
def test_a_table_that_cannot_be_read_is_left_alone(content, tmp_path):
    (tmp_path / "metrics.csv").write_bytes(content)
    with pytest.raises(ValueError, match="metrics.csv is no table of a CSVLogger"):
        open_loggers([CSVLogger(tmp_path, "", "")], 5)
    assert (tmp_path / "metrics.csv").read_bytes() == content


def test_a_table_that_is_about_to_be_replaced_still_gets_its_warning(tmp_path):
    (tmp_path / "metrics.csv").write_text("step\n1\n")
    with pytest.warns(UserWarning, match="will be deleted"):
        pf.assimilate(
            walk(), pf.Observations([[0, 0]]), pf.ETKF(20), logger=CSVLogger(tmp_path, "", "")
        )


def test_each_point_is_one_run_of_weights_and_biases(tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    logged, log = [], wandb.Run.log
    monkeypatch.setattr(
        wandb.Run, "log", lambda run, row: logged.append((run.id, run.name, row)) or log(run, row)
    )
    try:
        logger = {"name": "WandbLogger", "project": "lorenz"}
        study = interrupted_sweep(logger, tmp_path / "out", monkeypatch)
        assert wandb.run is None
    finally:
        wandb.teardown()
    assert len({each[0] for each in logged}) == 2
    for point in study:
        own = json.loads((point.folder / "logger_runs.json").read_text())["runs"]["WandbLogger"]
        rows = [row for *run, row in logged if run == [own, point.name]]
        assert sorted({row["trainer/global_step"] for row in rows}) == STEPS
        assert rows[-1]["final/rmse"] == point.scores["rmse"]
        assert any(point.folder.glob(f"wandb/offline-run-*/run-{own}.wandb"))


def test_the_points_share_one_store_of_mlflow(tmp_path, monkeypatch):
    pytest.importorskip("mlflow")
    study = interrupted_sweep("MLFlowLogger", out := tmp_path / "out #1 100%20?", monkeypatch)
    assert [*tmp_path.rglob("*.db")] == [out / "mlflow.db"]
    assert [each.name for each in tmp_path.iterdir()] == [out.name]
    with sqlite3.connect(out / "mlflow.db") as store:
        runs = store.execute("select name, status, experiment_id, run_uuid from runs").fetchall()
        query = "select distinct step from metrics where run_uuid = ? and key = 'error' order by 1"
        assert all([x for (x,) in store.execute(query, run[3:])] == STEPS for run in runs)
    assert sorted(run[:3] for run in runs) == [(x.name, "FINISHED", runs[0][2]) for x in study]


def test_a_cluster_needs_a_store_that_it_can_reach(tmp_path):
    with pytest.raises(ValueError, match="MLFlowLogger needs a tracking_uri"):
        pf.sweep(GRID | {"logger": "MLFlowLogger"}, tmp_path / "out", scheduler=object())


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is damaged"), ("[]", "is damaged"), ('{"format": 2, "runs": {}}', "Upgrade torchpf")],
)
def test_a_list_of_runs_that_cannot_be_read_is_named(text, message, tmp_path):
    (tmp_path / "logger_runs.json").write_text(text)
    config = {"logger": "WandbLogger"}
    with (
        pytest.raises(ValueError, match=f"logger_runs.json.*{message}"),
        tracked_run(config, tmp_path, "a", tmp_path, True),
    ):
        pass
