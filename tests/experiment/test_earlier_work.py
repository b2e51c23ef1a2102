"""A sweep's folder is taken up by the same sweep alone, whatever the release and the processor."""

import shutil

import pytest
import walks
from saved import write_unfinished as saved

import torchpf as pf
from torchpf.experiment.config import configuration

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")  # tiny ensembles
MODEL = """
import torchpf as pf
RAIN = [0.0, 4.0, 1.0, {storm}, 1.0, 0.0]
def build():
    step = lambda x, t: (0.8 * x + RAIN[int(t)]).clamp_max({brim})
    lake = pf.Stepper(step, 1, 0.1, with_time=True)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), lake, pf.GaussianObservation(1.0))
def twins(model, seed):
    return pf.simulate(model, range(1, 7), 2, seed)
"""
LAKE = {"problem": "lake.build", "twins": {"until": 6}, "method": pf.SIR(10), "logger": False}


def write(folder, storm=12.0, brim=10):
    (folder / "lake.py").write_text(MODEL.format(storm=storm, brim=brim))
    return LAKE | {"import_from": str(folder), "seed": 0}


def files(out):
    return {path: path.read_bytes() for path in out.rglob("*.pt")}


@pytest.mark.parametrize("edit", [{"storm": 12.001}, {"brim": 10.001}])
@pytest.mark.parametrize("stage", ["finished", "unfinished", "truth"])
def test_a_late_edit_is_noticed(stage, edit, tmp_path, monkeypatch):
    config, out = write(tmp_path), tmp_path / "out"
    if stage == "truth":
        config |= {"problem": "nile", "twins": {"until": 6, "problem": "lake.build"}}
    if stage == "unfinished":
        with saved.stopped_after(2):
            pf.sweep(config, out)
    else:
        pf.sweep(config, out)
    before = files(out)
    write(tmp_path, **edit)
    with pytest.raises(ValueError, match="truth: " if stage == "truth" else "model: "):
        pf.sweep(config, out)
    assert files(out) == before
    write(tmp_path)
    walks.round_otherwise(monkeypatch)
    assert not pf.sweep(config | {"device": "cpu"}, out).failed
    assert stage == "unfinished" or files(out) == before


def test_twins_of_an_edited_model_are_made_again_if_no_point_has_used_them(tmp_path):
    config, out = write(tmp_path), tmp_path / "out"
    (point,) = pf.sweep(config, out)
    assert point.twin.truth.max() > 9
    shutil.rmtree(point.folder)
    (point,) = pf.sweep(write(tmp_path, storm=0.0), out)
    assert point.twin.truth.max() < 9


def test_twins_from_a_function_are_kept_on_another_processor(tmp_path, monkeypatch):
    config, out = write(tmp_path) | {"twins": "lake.twins"}, tmp_path / "out"
    pf.sweep(config, out)
    before = files(out)
    with monkeypatch.context() as patch:
        walks.round_otherwise(patch)
        with pytest.warns(pf.AssimilationWarning, match="by rounding"):
            pf.sweep(config, out)
    assert files(out) == before
    write(tmp_path, brim=9)
    with pytest.raises(ValueError, match="the data have changed"):
        pf.sweep(config, out)


@pytest.mark.parametrize("folder", ["unfinished", "unfinished_format_2"])
def test_a_new_key_or_field_counts_only_if_it_is_set(folder, tmp_path, monkeypatch):
    out = shutil.copytree(walks.SAVED / folder / "sweep", tmp_path / "out")
    monkeypatch.setitem(configuration.DEFAULTS, "novel", "auto")
    monkeypatch.setattr(configuration, "KEYS", (*configuration.KEYS, "novel"))
    monkeypatch.setattr(pf, "SIR", walks.with_new_fields(pf.SIR))
    exact = pf.KalmanFilter()
    for message, change in {
        "novel was 'auto' and is now 'on'": {"novel": "on"},
        "method.novel was None and is now 2": {"method": {"grid": [exact, pf.SIR(500, novel=2)]}},
    }.items():
        with pytest.raises(ValueError, match=message):
            pf.sweep(saved.SWEEP | change, out)
    spelled_out = {"name": "SIR", "particles": 500, "novel": 1}
    for method in pf.SIR(500), spelled_out:
        study = pf.sweep(saved.SWEEP | {"method": {"grid": [exact, method]}}, out)
        assert study.table.status.tolist() == ["finished", "finished"]
