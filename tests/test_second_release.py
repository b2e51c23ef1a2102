"""Each kind of file that release 0.2.0 added opens whole, and unfinished work goes on."""

import json
import shutil
from unittest import mock

import pytest
import torch
import walks
from saved import write_second_release as release
from saved import write_unfinished as earlier

import torchpf as pf
from torchpf.experiment.config import loggers
from torchpf.experiment.output.tracked_runs import tracked_run

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
FOLDER = walks.SAVED / "second_release"
TOTALS = json.loads((FOLDER / "totals.json").read_text())
MARK = 1000.0


def assert_whole(name, found):
    totals = release.totals(found)
    assert {key: totals.get(key) for key in TOTALS[name]} == pytest.approx(TOTALS[name])


@pytest.mark.parametrize("suffix", ["pt", "nc"])
def test_results_and_posteriors(suffix):
    assert_whole("grid", result := pf.load(FOLDER / f"grid.{suffix}"))
    assert result.to_xarray().sst.isel(time=0).isnull().values.tolist() == [[0, 0], [0, 1]]
    assert result.rejections()["name"].tolist() == ["b"]
    assert_whole("forecast", pf.load(FOLDER / f"forecast.{suffix}"))
    assert_whole("paths", pf.load(FOLDER / f"paths.{suffix}"))
    assert_whole("posterior", pf.infer.load(FOLDER / f"posterior.{suffix}"))


def test_a_maximum_and_its_search(tmp_path):
    assert_whole("maximum", best := pf.infer.load(FOLDER / "maximum.pt"))
    again = release.maximize(shutil.copy(FOLDER / "search.pt", tmp_path))
    assert again.trace.nan_to_num().equal(best.trace.nan_to_num())


def test_the_chains_go_on(tmp_path):
    before = pf.infer.load(FOLDER / "posterior.pt").log_likelihood
    longer = release.sample(12, shutil.copy(FOLDER / "sampling.pt", tmp_path)).log_likelihood
    assert longer.shape == (2, 12) and longer[:, :10].equal(before)


def test_networks():
    found = release.answers(*(pf.learn.load(FOLDER / f"{x}.pt") for x in ("surrogate", "proposal")))
    assert found == pytest.approx(TOTALS["networks"])


def marked(name, folder):
    """A copy whose first estimate is one that no restart would give."""
    archive = torch.load(FOLDER / f"{name}.pt", weights_only=True)
    archive["content"]["runs"][0]["record"]["series"]["mean"][..., 0, :] = MARK
    torch.save(archive, folder / "run.pt")
    return folder / "run.pt"


@pytest.mark.parametrize("name", release.METHODS)
def test_a_run_goes_on(name, tmp_path):
    result = release.run(pf.assimilate, release.METHODS[name], checkpoint=marked(name, tmp_path))
    exact = release.run(pf.assimilate, pf.KalmanFilter())
    error = ((result.mean - exact.mean) / exact.variance.sqrt())[earlier.FED :]
    assert result.mean[0] == MARK and error.abs().max() < 5 / 200**0.5


def test_a_verification_goes_on(tmp_path):
    found = release.run(pf.verify, pf.KalmanFilter(), checkpoint=marked("verifying", tmp_path))
    fresh = release.run(pf.verify, pf.KalmanFilter(), seed=1)
    assert found.result.mean[0] == MARK and found.count.equal(fresh.count)
    assert (found.mean - fresh.mean).abs().max() < 5 * (2 * 2 / 500) ** 0.5  # variances under 2


def test_a_verified_sweep_is_finished(tmp_path):
    out = shutil.copytree(FOLDER / "sweep", tmp_path / "out")
    (summary,) = out.glob("points/*/summary.json")
    written = summary.stat().st_mtime_ns
    assert_whole("verification", pf.sweep(release.SWEEP, out)[0].verification)
    assert summary.stat().st_mtime_ns == written


def test_a_tracked_run_keeps_its_identifier(tmp_path, monkeypatch):
    path = shutil.copy(FOLDER / "logger_runs.json", tmp_path)
    with open(path) as file:
        identifier = json.load(file)["runs"]["WandbLogger"]
    build = mock.MagicMock()
    build.return_value.experiment.id = identifier
    monkeypatch.setattr(loggers, "build", build)
    with tracked_run({"logger": "WandbLogger"}, tmp_path, "a", tmp_path, resumed=True):
        assert build.call_args.kwargs == {"id": identifier}
