import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from walks import assert_same, curve

import torchpf as pf
from torchpf.experiment.cli import main
from torchpf.experiment.config import yaml_text
from torchpf.experiment.config.configuration import configurations, presets
from torchpf.experiment.execution import inputs

QUICK = ["--method=KalmanFilter", "--logger=false"]
NAMES = ["=1+1", "<b>x</b>", "../x"]
MODEL = """\
import torchpf as pf

def build(dim=3):
    dynamics = pf.Stepper(lambda x: x / 2, dim, noise_cov=1.0)
    return pf.StateSpaceModel(pf.Gaussian([0.0] * dim, 1.0), dynamics, pf.GaussianObservation(1.0))

def broken():
    return {}["rate"]

def fine():
    dynamics = pf.SDE(lambda x: -x, 1, dt=0.1, noise_cov=1.0)
    return pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(1.0))

def explode(x):
    return 1e200 * x
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("project").mkdir()
    Path("project/model.py").write_text(MODEL)
    Path("project/wide.csv").write_text("x,y\n3,1\n1,4\n2,2\n")
    Path("project/two.csv").write_text("t,y\n0.5,1\n1.0,2\n")


def test_list_shows_presets_problems_and_methods(capsys):
    assert main(["list"]) == 0
    assert {*presets(), "lorenz63_weak", "ImplicitFilter"} <= set(capsys.readouterr().out.split())


def test_what_list_shows_of_a_method_is_its_configuration(capsys):
    assert main(["list", "ImplicitFilter"]) == 0
    method = yaml_text.parse(capsys.readouterr().out, "list") | {"particles": 5}
    (config,) = configurations("nile", {"method": method})
    assert inputs.build_method(config, {}) == pf.ImplicitFilter(5)


def test_the_nile_preset_writes_every_output_and_its_configuration_repeats_it(capsys):
    assert main(["run", "nile", "--seed=null", "--method.particles", "500", "--device=cpu"]) == 0
    out = Path("runs/nile")
    summary = json.loads((out / "summary.json").read_text())
    assert summary["warnings"] == []
    likelihood = summary["scores"]["log_likelihood"]
    printed = capsys.readouterr()
    assert f"{likelihood:.2f}" in printed.out and printed.err == ""
    assert likelihood == pytest.approx(-640.38, abs=3)  # some six standard deviations
    assert curve(out, "log_likelihood")[100] == pytest.approx(likelihood)
    table, result = pd.read_csv(out / "estimates.csv"), pf.load(out / "result.pt")
    assert table.time.tolist() == list(range(1871, 1971)) and table.volume_observed[0] == 1120
    assert table.volume_sd.tolist() == pytest.approx(result.variance[:, 0].sqrt().tolist())
    assert (out / "estimates.png").read_bytes().startswith(b"\x89PNG")
    assert main(["run", str(out / "config.yaml"), "--out", "again", "--logger=false"]) == 0
    assert_same(pf.load("again/result.pt"), result)


def test_earlier_output_is_kept(capsys):
    assert main(["run", "nile", *QUICK]) == main(["run", "nile", *QUICK]) == 0
    assert "already holds this run" in capsys.readouterr().err
    assert main(["run", "nile", *QUICK, "--seed=1", "--out=runs/nile"]) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err
    assert main(["run", "nile", *QUICK, "--seed=1"]) == 0
    assert [pf.load(f"runs/{name}/result.pt").seed for name in ("nile", "nile-2")] == [0, 1]


@pytest.mark.parametrize(
    "words, message",
    [
        (["run", "nil"], "Did you mean 'nile'"),
        (["run", "nile", "--method.particles=many"], "particles must be an integer, got 'many'"),
        (["run", "nile", "--particles=5"], "Did you mean 'method.particles'"),
        (["run", "nile", "--overwite"], "Did you mean --overwrite?"),
        (["run", "nile", "--out=project/two.csv"], "two.csv is a file, and the output is a folder"),
        (["run", "nile", "--workers=2"], "not an option of this command. See --help"),
        (["run", "nile", "--device=gpu"], "device 'gpu' cannot be used"),
        (["run", "nile", "--observations=absent.csv"], "absent.csv"),
        (["run", "nile", "--burn_in=100"], "there are 100 observations"),
        (["run", "nile", "--seed={grid: [1, 2]}"], "use `torchpf sweep`"),
        (["run", "nile", "--problem=project.model.broken"], "model.py, line 8"),
        (["run", "nile", "--problem=nile_observations"], "must give a StateSpaceModel"),
        (["run", "nile", "--method.particles=[5, 9]"], "write {grid: [...]}"),
        (
            ["run", "nile", "--observations=project/wide.csv"],
            "1 of the 2 columns that were read (x, y)",
        ),
        (["run", "lorenz63", "--twins.until=1e10"], "may have 10,000,000"),
        (["run", "project/model.py"], "is not a configuration"),
        (["report", "project"], "holds no run or sweep"),
        (["report", "project/two.csv"], "is a file: name the output folder"),
        (["report", "absent"], "there is no folder absent"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(capsys, words, message):
    assert main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("runs").exists()


def test_times_that_disagree_with_the_models_step_get_a_warning(capsys):
    data = ["--observations.path=project/two.csv", "--observations.time=t"]
    words = ["run", "nile", "--problem=project.model.fine", *data, *QUICK]
    assert main(words) == 0 and "set observations.dt to 0.1" in capsys.readouterr().err
    assert main([*words, "--observations.dt=0.1"]) == 0
    printed = capsys.readouterr()
    assert "2 observations over 10 steps" in printed.out and printed.err == ""


@pytest.mark.parametrize(
    "times, taken",
    [
        (["2020-01-01", "2020-01-02"], "1 day"),
        (["2020-01-01", "2020-02-01", "2020-03-01"], "30 days"),
        (["2020-01-01 00:00", "2020-01-01 00:06"], None),  # a tenth of an hour
    ],
)
def test_dates_that_disagree_with_the_models_step_get_a_warning(capsys, times, taken):
    Path("dated.csv").write_text("date,y\n" + "".join(f"{time},1\n" for time in times))
    words = ["run", "nile", "--problem=project.model.fine", "--observations=dated.csv", *QUICK]
    assert main(words) == 0
    printed = capsys.readouterr().err
    assert (
        f"dt=0.1, but each of its steps is taken as {taken}." in printed if taken else not printed
    )


def test_earlier_runs_cause_no_second_reading_and_the_advice_spares_them(capsys):
    Path("coded.csv").write_text("y\n1100\n-9999\n1000\n")
    words = ["run", "nile", "--observations=coded.csv", *QUICK]
    for seed in (1, 2, 2):
        assert main([*words, f"--seed={seed}"]) == 0
        printed = capsys.readouterr().err
        assert printed.count("looks like a code") == 1
    advice = printed.split("To repeat it: ")[1].splitlines()[0].split()
    assert main([*words, "--seed=2", *advice]) == 0
    assert "already holds" not in capsys.readouterr().err
    assert [pf.load(f"runs/{name}/result.pt").seed for name in ("nile", "nile-2")] == [1, 2]
    assert main(["report", "runs"]) == 2
    assert f"such as {Path('runs/nile')}." in capsys.readouterr().err


def test_the_report_of_real_observations_does_not_speak_of_twins():
    assert main(["sweep", "nile", *QUICK]) == 0
    page = Path("runs/nile/report.html").read_text()
    assert "Without a known truth" in page and "twins" not in page


def test_a_model_written_in_yaml_that_breaks_down(capsys):
    Path("project/run.yaml").write_text("""
        problem:
          name: StateSpaceModel
          prior: {name: Gaussian, mean: [1], cov: 1e-3}
          dynamics: {name: Stepper, fn: {import: model.explode}, dim: 1}
          observation: {name: GaussianObservation, cov: 1}
        observations: nile_observations
        method: {name: SIR, particles: 10}
        logger: false
    """)
    assert main(["run", "project/run.yaml", "--out=out"]) == 1
    assert "broke down at observation 0" in capsys.readouterr().err
    mended = ["--problem=nile", "--method.particles={grid: [0, 10]}"]
    assert main(["sweep", "project/run.yaml", "--out=out", *mended]) == 1
    assert "failed: SIR particles=0" in capsys.readouterr().err
    assert pd.read_csv("out/scores.csv").status.tolist() == ["failed", "finished"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_column_names_and_dates_carry_through_as_plain_text():
    header = ",".join(["day", *NAMES, "$\\x$"])
    Path("project/y.csv").write_text(f"{header}\n2020-01-03,4,5,6,7\n2020-01-01,1,-99,3,4\n")
    Path("project/run.yaml").write_text("""
        problem: {name: model.build, dim: 4}
        observations: {path: y.csv, time: day, missing: -99, every: 5}
    """)
    assert main(["run", "project/run.yaml", *QUICK, "--out=out"]) == 0
    table = pd.read_csv("out/estimates.csv")
    assert {"'=1+1_mean", "<b>x</b>_mean", "../x_mean"} <= set(table.columns)
    assert table.time.tolist() == ["2020-01-01", "2020-01-03"] and table.step.tolist() == [5, 10]
    assert table["<b>x</b>_observed"].isna().tolist() == [True, False]


def test_the_report_is_self_contained_and_keeps_run_names_as_text(capsys):
    method = {"name": "SIR", "particles": 9, "label": {"grid": NAMES}}
    twins = {"count": 3, "until": 4}
    config = {"problem": "nile", "twins": twins, "method": method, "description": NAMES[1]}
    study = pf.sweep(config | {"logger": False}, "deep/out")
    assert main(["report", "deep/out"]) == 0
    assert " ± " in capsys.readouterr().out
    assert pd.read_csv("deep/out/scores.csv").method.tolist() == ["'=1+1", *NAMES[1:]]
    assert {point.folder.resolve().parent for point in study} == {Path("deep/out/points").resolve()}
    page = Page(Path("deep/out/report.html").read_text())
    assert set(NAMES) <= set(page.texts) and not {"b", "script", "link"} & set(dict(page.tags))
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 5 and all(source.startswith("data:image/png") for source in sources)


def test_no_point_of_a_sweep_pays_for_what_the_first_gradient_imports():
    script = """if True:
        import sys
        import torchpf as pf
        from torchpf.experiment.execution import job

        def watched(*arguments, **options):
            before = set(sys.modules)
            result = pf.assimilate(*arguments, **options)
            print(len(set(sys.modules) - before))
            return result

        job.assimilate = watched
        settings = {"twins.until": 3, "twins.every": 3, "twins.count": 1, "logger": False}
        pf.sweep("lorenz63", "out", overrides=settings | {"compile": False})
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(done.stdout) < 50  # SymPy alone has hundreds of modules
