"""The `verify` section: a point's scores, files, curves and report."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
import walks
from walks import Stop, assert_same, curve

import torchpf as pf
from torchpf.experiment import cli
from torchpf.experiment.execution.plan import OutputConflict
from torchpf.run.checkpoint import Checkpoint
from torchpf.run.engine import Engine

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

TWINS = {
    "problem": "walks.walk",
    "twins": {"count": 4, "every": 2, "until": 20},
    "method": {"name": "SIR", "particles": 50},
    "verify": {"leads": [1, 3]},
    "seed": 3,
    "logger": False,
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_forecasts(ours, theirs):
    assert_same(ours.result, theirs.result)
    assert (ours.leads, ours.level, ours.start) == (theirs.leads, theirs.level, theirs.start)
    for name in "observed", "withheld", "mean", "low", "high", "crps_terms", "rank":
        pair = getattr(ours, name), getattr(theirs, name)
        torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True)


def test_a_point_is_what_verify_gives_in_one_pass(monkeypatch):
    fed, feed = [], Engine.feed
    monkeypatch.setattr(Engine, "feed", lambda *given: (fed.append(1), feed(*given)))
    study = pf.sweep(TWINS, "out", overrides={"burn_in": 2, "verify.level": 0.5})
    assert len(fed) == 10
    (point,), row = study, pd.read_csv("out/scores.csv").iloc[0]
    options = {"leads": [1, 3], "start": 2, "level": 0.5, "seed": 3, "truth": point.twin.truth}
    expected = pf.verify(walks.walk(), point.observations, pf.SIR(50), **options)
    assert_same_forecasts(point.verification, expected)
    each = expected.crps[1].mean(-1)
    assert row.forecast_crps_3 == pytest.approx(float(each.mean()))
    assert row.forecast_crps_3_se == pytest.approx(float(each.std()) / 2)
    assert row.persistence_crps_1 == pytest.approx(float(expected.persistence_crps[0].mean()))
    assert row.forecast_count_3 == 4 * 8 * 2
    (plain,) = pf.sweep(TWINS, "plain", overrides={"burn_in": 2, "verify": False})
    assert plain.verification is None and plain.scores.keys() < point.scores.keys()
    assert all(point.scores[name] == plain.scores[name] for name in ("rmse", "crps", "coverage"))


def test_an_interrupted_point_ends_with_the_same_scores(monkeypatch):
    config = TWINS | {"verify": {"leads": [0, 2], "withhold": {"sensors": 1, "every": 2}}}
    expected, write, counts = pf.sweep(config, "whole")[0], Checkpoint.write, []

    def write_and_stop(self, state, visited):
        write(self, state, visited)
        counts.append(state["runs"][0]["count"])
        if counts[-1] == 5:
            raise Stop

    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    monkeypatch.setattr(Checkpoint, "write", write_and_stop)
    with pytest.raises(Stop):
        pf.sweep(config, "out")
    for _ in range(2):  # and it is then found finished
        assert_same_forecasts(pf.sweep(config, "out")[0].verification, expected.verification)
    assert counts == list(range(1, 11))


def test_the_section_is_part_of_a_points_identity():
    pf.sweep(TWINS, "out", overrides={"verify": True})
    pf.sweep(TWINS, "out", overrides={"verify": {"leads": 1, "level": 0.9}})
    for section in False, {"leads": 2}, {"withhold": 0}:
        with pytest.raises(OutputConflict, match="verify"):
            pf.sweep(TWINS, "out", overrides={"verify": section})


def test_every_run_names_all_the_forecast_scores_for_tensorboard():
    overrides = {"verify": {"grid": [False, {"leads": [1, 3]}]}, "logger": True}
    plain, point = pf.sweep(TWINS, "out", overrides=overrides)
    expected = {lead: point.scores[f"forecast_crps_{lead}"] for lead in (1, 3)}
    assert curve(point.folder, "by_lead/crps") == pytest.approx(expected)
    assert curve(point.folder, "final/skill_3")[0] == pytest.approx(point.scores["skill_3"])
    assert curve(plain.folder, "final/skill_3") and curve(point.folder, "error")
    assert cli.main(["report", "out"]) == 0


def write_gauges():
    rows = (f"2024-03-{day:02},{day % 3},{day % 2}\n" for day in range(1, 13))
    Path("gauges.csv").write_text("date,=up(),<b>$down^$\n" + "".join(rows))
    Path("real.yaml").write_text(
        "problem: walks.walk\nobservations: {path: gauges.csv, time: date}\nseed: 0\n"
        "method: KalmanFilter\nlogger: false\n"
        "verify:\n  leads: [0, 2]\n  withhold: {from: 2024-03-04, before: 2024-03-10, every: 2}"
    )


def test_a_run_on_a_real_record(capsys):
    write_gauges()
    assert cli.main(["run", "real.yaml", "--out=out"]) == 0
    assert "Forecasts of the withheld values" in capsys.readouterr().out
    verification = pf.Study("out")[0].verification
    assert verification.withheld.all(-1).nonzero()[:, 0].tolist() == [3, 5, 7]
    assert verification.result.observed[[3, 5, 7]].isnan().all()
    assert pd.read_csv("out/verification.csv").sensor.tolist()[:2] == ["'=up()", "<b>$down^$"]
    assert Path("out/verification.png").exists() and Path("out/verification_series.png").exists()
    assert cli.main(["run", "real.yaml", "--out=out", "--verify=false", "--overwrite"]) == 0
    assert not list(Path("out").glob("verification*"))


def test_the_report_of_a_real_record_with_a_point_that_is_refused(capsys):
    write_gauges()
    methods = "{grid: [{name: KalmanFilter, label: <i>$a^$}, KalmanSmoother]}"
    withhold = "--verify.withhold={grid: [false, true]}"
    command = ["sweep", "real.yaml", f"--method={methods}", withhold, "--verify.leads=[1, 2]"]
    assert cli.main([*command, "--out=out"]) == 1
    assert "KalmanSmoother has seen the later observations" in capsys.readouterr().err
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.startswith("<!doctype") and "<i>" not in page and "&lt;i&gt;" in page
    assert "persistence_crps" in page and page.count("Calibration of the forecasts") == 4
    filtered, free = pf.Study("out")[0], pf.Study("out")[1]
    summary = json.loads((free.folder / "summary.json").read_text())
    assert summary["scores"]["skill_1"] is None and filtered.scores["skill_1"] < 1
    assert sum(summary["forecast_rank_histograms"]["2"]) == pytest.approx(1)


@pytest.mark.parametrize(
    "overrides, message",
    [
        ({"verify.lead": 1}, "Did you mean 'leads'"),
        ({"leads": 1}, "Did you mean 'verify.leads'"),
        ({"verify": [1, 2]}, "verify takes true"),
        ({"verify.leads": "1, 2"}, "verify.leads must be an integer"),
        ({"verify.leads": 11}, "verify: leads has 11"),
        ({"verify.level": 90}, "verify: level"),
        ({"verify.start": "2020-01-01"}, "verify: start must be a row"),
        ({"verify.withhold": "y2"}, "verify: withhold has the unknown name"),
        ({"verify.withhold": {}}, "verify.withhold is empty"),
        ({"verify.withhold": {"until": 3}}, "has no setting 'until'"),
        ({"verify.withhold": {"from": 5, "before": 2}}, "chooses no value"),
    ],
)
def test_mistakes_are_named_before_anything_runs(overrides, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.sweep(TWINS, "out", overrides=overrides)
    assert not Path("out").exists()


def test_leads_out_of_order_stop_a_whole_grid_before_it_runs():
    with pytest.raises(ValueError, match=r"verify\.leads must increase"):
        pf.sweep(TWINS, "out", overrides={"verify.leads": {"grid": [[1, 2], [2, 1]]}})
    assert not Path("out").exists()
