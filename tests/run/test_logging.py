import collections
import csv

import pytest
import torch
from walks import Stop, assert_same, curve, events, stop_at, walk

import torchpf as pf
from torchpf.experiment.output.events import EventLogger
from torchpf.run import monitor
from torchpf.run.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*collapsed")  # these ensembles are tiny


@pytest.fixture(params=["lightning", "default"])
def board(request):
    from lightning.pytorch.loggers import TensorBoardLogger

    if request.param == "default":
        return EventLogger
    return lambda folder: TensorBoardLogger(folder, name="", version="")


@pytest.fixture(scope="module")
def twin():
    return pf.simulate(walk(), range(2, 42, 2), batch=3, seed=0)


def test_curves_can_be_read_during_a_run_and_match_its_result(tmp_path, twin, board, monkeypatch):
    monkeypatch.setattr(monitor, "FLUSH_SECONDS", 0)
    model, early = walk(), {}
    model.dynamics.hook = lambda step: step == 21 and early.update(curve(tmp_path, "ess"))
    options = {"seed": 0, "truth": twin.truth}
    result = pf.assimilate(model, twin.observations, pf.SIR(40), logger=board(tmp_path), **options)
    assert list(early) == list(range(2, 22, 2))
    expected = {
        "error": result.error,
        "ess": result.ess,
        "spread": result.variance.mean(-1).sqrt(),
        "log_likelihood": result.log_likelihood_terms.cumsum(-1),
    }
    for tag, series in expected.items():
        logged = curve(tmp_path, tag)
        assert list(logged) == result.steps.tolist()
        assert list(logged.values()) == pytest.approx(series.mean(0).tolist(), rel=1e-6)
    assert events(tmp_path).Histograms("log10_weights")[-1].histogram_value.num == 40
    assert_same(result, pf.assimilate(walk(), twin.observations, pf.SIR(40), **options))


def test_a_long_record_is_thinned_for_any_logger(tmp_path, twin, monkeypatch):
    from lightning.pytorch.loggers import CSVLogger

    monkeypatch.setattr(monitor, "MOST_POINTS", 4)
    logger = CSVLogger(tmp_path, name="", version="")
    result = pf.assimilate(walk(), twin.observations, pf.KalmanFilter(), logger=[logger])
    with open(tmp_path / "metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == [2, 12, 22, 32, 40]
    assert float(rows[-1]["log_likelihood"]) == pytest.approx(float(result.log_likelihood.mean()))


def test_a_resumed_run_leaves_each_point_of_its_curves_once(tmp_path, twin, board, monkeypatch):
    model, calls = walk(), iter(range(100))
    monkeypatch.setattr(Checkpoint, "due", lambda self: next(calls) == 4)
    arguments, options = (model, twin.observations, pf.SIR(40)), {"checkpoint": tmp_path / "c.pt"}
    model.dynamics.hook, first = stop_at(25), board(tmp_path)
    with pytest.raises(Stop):
        pf.assimilate(*arguments, logger=first, **options)
    first.finalize("failed")
    (written,) = tmp_path.glob("events*")
    written.rename(tmp_path / "events.out.tfevents.0")  # files are read in the order of their names
    model.dynamics.hook = None
    result = pf.assimilate(*arguments, logger=board(tmp_path), **options)
    logged = events(tmp_path).Scalars("log_likelihood")
    assert [event.step for event in logged] == result.steps.tolist()
    assert logged[-1].value == pytest.approx(float(result.log_likelihood.mean()))


def test_a_failed_experiment_stays_out_of_the_curves(tmp_path, twin, board):
    values = twin.observations.values.clone()
    values[0, 3] = 1e200
    options = {"on_failure": "mask", "logger": board(tmp_path)}
    result = pf.assimilate(walk(), pf.Observations(values), pf.SIR(40), **options)
    assert result.failed.tolist() == [True, False, False]
    assert torch.tensor(list(curve(tmp_path, "ess").values())).isfinite().all()


def test_the_progress_bar_shows_when_asked_for(twin, capsys):
    pf.assimilate(walk(), twin.observations, pf.KalmanFilter())
    assert capsys.readouterr().err == ""
    pf.assimilate(walk(), twin.observations, pf.KalmanFilter(), progress=True)
    assert "20/20" in capsys.readouterr().err


def test_a_folder_is_no_logger(twin):
    with pytest.raises(TypeError, match="logger must be a Lightning logger"):
        pf.assimilate(walk(), twin.observations, pf.KalmanFilter(), logger="logs")


class Rows(collections.UserList):
    def log_metrics(self, metrics, step):
        self.append(metrics)


def test_named_components_get_curves(tmp_path, twin, board):
    model, rows = walk(), Rows()
    pf.assimilate(model, twin.observations, pf.KalmanFilter(), logger=rows)
    assert not any("/" in tag for tag in rows[0])
    model.names = ("a/b, c", "a b\nc")
    result = pf.assimilate(model, twin.observations, pf.KalmanFilter(), logger=board(tmp_path))
    for component, tag in enumerate(["a_b_c", "a_b_c_2"]):
        for kind, series in {"mean": result.mean, "sd": result.variance.sqrt()}.items():
            logged = list(curve(tmp_path, f"{kind}/{tag}").values())
            assert logged == pytest.approx(series[..., component].mean(0).tolist(), rel=1e-6)


def test_of_many_names_the_last_that_the_method_reports_are_logged(twin, monkeypatch):
    monkeypatch.setattr(monitor, "MOST_COMPONENTS", 1)
    model, rows = walk(), Rows()
    model.names = ("first", "..", "unreported")
    result = pf.assimilate(model, twin.observations, pf.KalmanFilter(), logger=rows)
    assert [tag for tag in rows[-1] if "/" in tag] == ["mean/_", "sd/_"]
    assert rows[-1]["mean/_"] == pytest.approx(float(result.mean[:, -1, 1].mean()))
