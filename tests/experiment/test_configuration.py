import pytest

import torchpf as pf
from torchpf.experiment.config import naming, yaml_text
from torchpf.experiment.config.configuration import configurations, presets
from torchpf.experiment.execution import inputs

CLEAN = """\
# Débit du Nil
problem: nile
observations:
  path: flow.csv
  columns: NO
method:
  name: SIR
  particles: 1000
  resample_below: 0.5
  resampler: stratified
seed: 10
"""
BASE = {"problem": "nile", "twins": {"until": 3}, "method": {"name": "SIR", "particles": 5}}


def read(tmp_path, text, overrides=None):
    (tmp_path / "run.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return configurations(tmp_path / "run.yaml", overrides)


@pytest.mark.parametrize(
    "variant",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "  \n\n").rstrip(),
        CLEAN.replace("  ", "\u00a0\u00a0"),
        f"---\n{CLEAN}---\n",
        f"```yaml\n{CLEAN}```\n",
        CLEAN.replace("1000", "1e3"),
        CLEAN.replace("1000", "1_000"),
        CLEAN.replace("0.5", "5e-1"),
        CLEAN.replace("0.5", ".5"),
        CLEAN.replace("seed: 10", "seed: 010"),
        CLEAN.replace("stratified", "“stratified”"),
        CLEAN.replace("name:", "class_path:"),
        CLEAN.replace("flow.csv", ".\\flow.csv"),
        CLEAN + "logger: yes\ndevice:\ndtype: None\n",
    ],
    ids=range(20),
)
def test_ordinary_spellings_give_the_same_configuration(tmp_path, variant):
    (clean,) = read(tmp_path, CLEAN)
    assert clean["observations"] == {"path": str(tmp_path / "flow.csv"), "columns": "NO"}
    assert repr(read(tmp_path, variant)) == repr([clean])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("particles", "particels", "SIR has no setting 'particels'. Did you mean 'particles'"),
        ("method", "Method", "no setting 'Method'. Did you mean 'method'"),
        ("columns", "colums", "Did you mean 'columns'"),
        ("SIR", "sir", "Did you mean 'SIR'"),
        ("problem: nile", "problem: my_model.build", "no module 'my_model' beside"),
        ("  particles: 1000\n", "", "needs the setting 'particles'"),
        ("seed: 10", "particles: 10", "Did you mean 'method.particles'"),
        (CLEAN[CLEAN.index("  particles") :], "particles: 10", "Did you mean 'method.particles'"),
        ("seed: 10", "missing: -99", "Did you mean 'observations.missing'"),
        ("problem:", "model:", "Did you mean 'problem'"),
        ("seed: 10", "out: here", "on the command line, as --out"),
        ("problem: nile", "problem: aquifer.py", "is a file.*such as aquifer.build"),
        ("problem: nile", "problem: aquifer", "build in my_module.py. `torchpf list` shows"),
        ("  particles", "\tparticles", "line 8: YAML takes no tabs"),
        ("particles: 1000", "particles:1000", "space after the colon"),
        ("seed: 10", "seed: 1\nseed: 2", "line 12: the key 'seed' is given twice"),
        ("seed: 10", "seed: 1\n---\nseed: 2", "2 documents"),
        ("flow.csv", '"C:\\Users\\flow.csv"', "line 4.*single quotes"),
        ("seed: 10", "seed: !!python/object/apply:os.getpid []", "line 11"),
        ("seed: 10", "twins: {until: 5}", "either observations"),
        ("seed: 10", "grid: {seed: [1, 2]}", "grid takes a list"),
        ("seed: 10", "seed: " + "[" * 5000, "more than 32 levels"),
        ("seed: 10", "seed: &a [*a]", "alias refers to the value that holds it"),
        ("seed: 10", "#" * 1_000_000, "larger than a configuration may be"),
        ("1000", str([{"grid": list(range(100))}] * 9), "a sweep may have 10,000"),
        (CLEAN, "", "must hold `key: value` settings"),
    ],
    ids=range(26),
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="line 12: this is not UTF-8"):
        (config,) = read(
            tmp_path, f"{CLEAN}description: Débit ".encode() + "à Assouan".encode("cp1252")
        )
    assert config["description"] == "Débit à Assouan"


def test_aliases_cannot_stand_for_billions_of_values():
    lines = ["a0: &a0 [1, 1]"] + [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]" for n in range(20)]
    with pytest.raises(ValueError, match="more than 200,000 values"):
        yaml_text.parse("\n".join(lines), "text")
    assert yaml_text.parse("a: &a {x: 1}\nb: {<<: *a, y: 2}", "text")["b"] == {"x": 1, "y": 2}


def test_what_is_dumped_reads_back():
    value = {
        "a": ["1e3", "010", "None", "no", "2020-01-01", "1:30", "", "“x”", 1e-7, 1e3, 1e22, None]
    }
    assert repr(yaml_text.parse(yaml_text.dump(value), "text")) == repr(value)


def test_grids_multiply_nest_and_share(tmp_path):
    text = """
    problem: nile
    twins: {every: {grid: [1, 2]}, until: 4}
    method:
      grid:
        - {name: SIR, particles: {grid: [10, 20]}}
        - {particles: 5, grid: [EnKF, {name: ETKF, rotate: true, label: square root}]}
    """
    methods = [
        "SIR particles=10",
        "SIR particles=20",
        "EnKF particles=5",
        "square root particles=5",
    ]
    names = [f"{method} every={every}" for every in (1, 2) for method in methods]
    assert naming.names(read(tmp_path, text)) == names
    overridden = read(tmp_path, text, {"method.particles": 7, "twins.every": {"grid": [3, 4]}})
    assert [inputs.build_method(each, {}) for each in overridden[::2]] == [
        pf.SIR(7),
        pf.EnKF(7),
        pf.ETKF(7, rotate=True),
    ]


def test_nested_settings_in_yaml_lightning_and_python_spellings():
    method = pf.ImplicitFilter(4, map=pf.RandomMap(), minimizer=pf.LBFGS(max_iterations=7))
    settings = {"particles": 4, "map": "RandomMap"}
    spellings = [
        {"name": "ImplicitFilter", **settings, "minimizer": {"name": "LBFGS", "max_iterations": 7}},
        {
            "class_path": "torchpf.ImplicitFilter",
            "init_args": settings
            | {"minimizer": {"class_path": "LBFGS", "init_args": {"max_iterations": 7}}},
        },
        method,
    ]
    for spelling in spellings:
        (config,) = configurations(BASE | {"method": spelling, "problem": pf.problems.nile})
        assert inputs.build_method(config, {}) == method


def test_another_method_keeps_the_ensemble_size():
    (config,) = configurations(BASE, {"method.jitter": 0.1, "method": "EnKF"})
    assert config["method"] == {"name": "EnKF", "particles": 5}


def test_overriding_the_data_replaces_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for preset, key in [("nile", "observations.path"), ("lorenz63", "observations")]:
        (config,) = configurations(preset, {key: "own.csv"})
        assert config["observations"] == {"path": str(tmp_path / "own.csv")}
        assert "twins" not in config


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_one_described_run_with_valid_settings(name):
    (config,) = configurations(name)
    assert config["description"] and "seed" in config and inputs.build_method(config, {})


@pytest.mark.parametrize(
    "name", ["../x", "/etc", "..", "=1+1", "<b>x</b>", "a\\b", "NUL", "é" * 300]
)
def test_any_name_makes_one_harmless_folder(tmp_path, name):
    folder = tmp_path / naming.folder_name(name)
    folder.mkdir()
    assert folder.resolve().parent == tmp_path.resolve() and folder.name != "NUL"
    assert folder.name[0].isalnum() and not set(folder.name) & set('<>:"\\|?*')
