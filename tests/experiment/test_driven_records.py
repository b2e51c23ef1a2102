"""Inputs, errors and exact times, from a configuration to a point's result."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from walks import Stop, assert_same

import torchpf as pf
from torchpf.experiment import cli
from torchpf.experiment.execution.plan import OutputConflict
from torchpf.run.checkpoint import Checkpoint

MODEL = """
import torchpf as pf

def build(rate=0.2, dt=1.0):
    dynamics = pf.SDE(lambda x, u: u - rate * x, 1, dt, 0.5, with_inputs=1, bounds=(0, None))
    return pf.StateSpaceModel(pf.Gaussian([5.0], 1.0), dynamics, pf.GaussianObservation(1.0))

def rain(count):
    return [[[float(twin)]] * 4 for twin in range(count)]
"""
FLOW = "date,flow,error\n2024-03-01,4,1\n2024-03-02,7,2\n2024-03-03,,\n2024-03-05,5,0.5\n"
RAIN = [0, 3, 1, 0, 2]
WEATHER = "day,rain\n" + "".join(f"2024-03-0{n + 1},{x}\n" for n, x in enumerate(RAIN))
READ = """{path: flow.csv, time: date, sd: error,
  inputs_from: weather.csv, input_options: {time: day}, between: lead}"""
METHOD = pf.EnKF(20)

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


@pytest.fixture(autouse=True)
def basin(tmp_path, monkeypatch):
    """The files lie in a folder other than the current one."""
    monkeypatch.chdir(tmp_path)
    Path("basin").mkdir()
    common = "problem: store.build\nmethod: {name: EnKF, particles: 20}\nseed: 0\nlogger: false\n"
    files = {"store.py": MODEL, "flow.csv": FLOW, "weather.csv": WEATHER}
    files["real.yaml"] = f"{common}observations: {READ}"
    files["like.yaml"] = f"{common}twins: {{count: 3, like: {READ}}}"
    files["file.yaml"] = f"{common}twins: {{until: 5, inputs: {{path: weather.csv, time: day}}}}"
    files["bare.yaml"] = f"{common}twins: {{count: 2, until: 4}}"
    for name, text in files.items():
        Path("basin", name).write_text(text)


def run(name, overrides=None, out="out", **options):
    return pf.sweep(f"basin/{name}.yaml", out, overrides=overrides, **options)


def assert_ran_on(point, record, **options):
    assert_same(point.result, pf.assimilate(point.model, record, METHOD, seed=0, **options))


def by_hand(**changes):
    dates = np.array(["2024-03-01", "2024-03-02", "2024-03-03", "2024-03-05"], "datetime64[D]")
    arguments = {"steps": [1, 2, 3, 5], "inputs": RAIN, "sd": [1, 2, 1, 0.5], "times": dates}
    return pf.Observations(
        [4, 7, np.nan, 5], names=["flow"], input_names=["rain"], **arguments | changes
    )


def test_inputs_and_errors_reach_the_method_in_a_worker_too():
    (point,) = run("real", workers=2)
    assert_ran_on(point, by_hand(times=point.result.times))
    assert point.observations.input_names == ("rain",)


def test_every_holds_each_row_of_inputs():
    (point,) = run("real", {"observations.every": 2, "problem.dt": 0.5})
    record = by_hand(steps=[2, 4, 6, 10], inputs=np.repeat(RAIN, 2), times=point.result.times)
    assert_ran_on(point, record)


@pytest.mark.filterwarnings("error:the model has dt")
def test_exact_times_are_kept(capsys):
    Path("odd.csv").write_text("t,level,rain\n0.3,4,1\n1.0,5,0\n2.9,6,2\n")
    spec = "{path: odd.csv, time: t, inputs: rain, exact_times: true}"
    options = [f"--observations={spec}", "--problem.dt=0.25"]
    assert cli.main(["run", "basin/real.yaml", *options, "--out=out"]) == 0
    assert "3 observations up to model time 2.9" in capsys.readouterr().out
    record = pf.Observations([4, 5, 6], at=[0.3, 1.0, 2.9], inputs=[1, 0, 2], names=["level"])
    assert_ran_on(pf.Study("out")[0], record.replace(input_names=["rain"]))
    assert cli.main(["run", "basin/real.yaml", *options, "--observations.every=2"]) == 2
    assert "does not go with exact_times" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["real", "like", "file"])
def test_a_file_of_inputs_may_move_but_not_change(name):
    written = (run(name)[0].folder / "result.pt").stat().st_mtime_ns
    shutil.move("basin", "moved")
    (point,) = pf.sweep(f"moved/{name}.yaml", "out")
    assert (point.folder / "result.pt").stat().st_mtime_ns == written
    Path("moved/weather.csv").write_text(WEATHER.replace(",3", ",4"))
    with pytest.raises(OutputConflict, match="have changed"):
        pf.sweep(f"moved/{name}.yaml", "out")
    (point,) = pf.sweep(f"moved/{name}.yaml", "out", overwrite=True)
    assert point.observations.inputs[1, 0] == 4


def test_a_grid_of_input_files_and_a_path_on_the_command_line():
    Path("wet.csv").write_text(WEATHER.replace(",3", ",9"))
    study = run("real", {"observations.inputs_from": {"grid": ["basin/weather.csv", "wet.csv"]}})
    assert [float(point.observations.inputs[1]) for point in study] == [3, 9]
    assert study[1].name.endswith("inputs_from=wet.csv")
    assert cli.main(["run", "basin/real.yaml", "--observations.inputs_from=wet.csv"]) == 0
    assert cli.main(["run", "runs/real/config.yaml", "--out=again"]) == 0
    assert_same(pf.Study("again")[0].result, study[1].result)


def test_twins_like_a_record():
    (point,) = run("like")
    twin = pf.simulate(point.model, [1, 2, 3, 5], 3, 0, inputs=RAIN, sd=[1, 2, 1, 0.5])
    twin.observations.values[:, 2] = np.nan
    record = twin.observations.replace(
        times=point.result.times, names=["flow"], input_names=["rain"]
    )
    assert_ran_on(point, record, truth=twin.truth)
    assert str(point.result.times[-1]).startswith("2024-03-05")


@pytest.mark.parametrize(
    "given, expected",
    [
        ({"inputs": [1, 0, 2, 3]}, {}),
        ({"inputs": [1, 0], "at": [0.4, 1.7], "sd": [[0.1], [3]]}, {}),
        ({"inputs": {"name": "store.rain", "count": 2}}, {"inputs": [[[0]] * 4, [[1]] * 4]}),
    ],
)
def test_twins_with_tables(given, expected):
    (point,) = run("bare", {f"twins.{key}": each for key, each in given.items()})
    steps = None if "at" in given else range(1, 5)
    twin = pf.simulate(point.model, steps, 2, 0, **given | expected)
    assert_ran_on(point, twin.observations, truth=twin.truth)


@pytest.mark.parametrize("name", ["real", "like"])
def test_an_interrupted_point_goes_on(name, monkeypatch):
    expected, write = run(name, out="whole")[0].result, Checkpoint.write

    def write_and_stop(self, state, visited):
        write(self, state, visited)
        if state["runs"][0]["count"] == 2:
            raise Stop

    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    monkeypatch.setattr(Checkpoint, "write", write_and_stop)
    with pytest.raises(Stop):
        run(name)
    assert_same(run(name)[0].result, expected)


def test_the_keywords_of_a_model_can_be_written():
    dynamics = {"name": "Stepper", "fn": {"import": "torch.add"}, "dim": 2, "noise_cov": 1}
    dynamics |= {"with_inputs": 1, "bounds": [[0, None], None], "reset": [1]}
    model = {"name": "StateSpaceModel", "dynamics": dynamics, "names": ["store", "count"]}
    model["prior"] = {"name": "Gaussian", "mean": [0, 0], "cov": 1}
    model["observation"] = {"name": "GaussianObservation", "cov": 1, "period": [None, 360]}
    values = {"observation.cov.variance": [1e-6, 4]}
    problem = {"name": "by_experiment", "model": model, "values": values}
    (point,) = run("bare", {"problem": problem, "twins.inputs": [-9, 1, 50, 1]})
    errors = (point.observations.values - point.twin.truth).abs().amax((1, 2))
    assert errors[0] < 0.01 < 0.5 < errors[1] and point.result.state_names == ("store", "count")
    assert (point.twin.truth[:, 0, 0] == 0).all() and (point.twin.truth[:, 3, 1] < 10).all()
    assert point.result.period.tolist() == [torch.inf, 360]


@pytest.mark.parametrize(
    "name, overrides, message",
    [
        ("bare", {}, "takes inputs.*twins.inputs"),
        ("real", {"observations": {"path": "basin/weather.csv", "time": "day"}}, "inputs_from"),
        ("bare", {"twins.inputs": [1, 2]}, "twins: inputs has 2 rows, but 4"),
        ("bare", {"twins.inputs": [[1, 2]] * 4}, "takes 1 inputs"),
        ("bare", {"twins.inputs": 3}, "twins.inputs needs the path"),
        ("bare", {"twins.inputs": RAIN, "twins.sd": [1, 1]}, "twins: sd must have the shape"),
        ("bare", {"twins.inputs": RAIN, "twins.sd": [[1, 1]] * 4}, "twins.sd has 2 columns"),
        ("file", {"twins.inputs": {"path": "basin/flow.csv", "time": "date"}}, "skips some"),
        ("like", {"twins.inputs": RAIN}, "brings its own"),
        ("like", {"twins.until": 4}, "twins needs either"),
        ("like", {"twins.like.sd": None}, "twins.like.columns"),
        ("like", {"twins.like.input_from": "x"}, "Did you mean 'inputs_from'"),
    ],
)
def test_mistakes_are_named_before_anything_runs(name, overrides, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(name, overrides)
    assert not Path("out").exists()
