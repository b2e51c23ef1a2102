"""Runs and sweeps that earlier releases left unfinished go on, here and on another processor."""

import json
import shutil
from pathlib import Path

import catalog
import numpy as np
import pytest
import torch
import walks
from saved import write_unfinished as saved

import torchpf as pf
from torchpf.methods.base import Smoother
from torchpf.run.identity import run_identity

SAVED = Path(saved.__file__).parent
MARK = 1000.0
FILES = [f"unfinished/{name}.pt" for name in saved.CASES]
FILES += sorted(path.relative_to(SAVED).as_posix() for path in SAVED.glob("*format_2/*.pt"))


def marked_copy(source, target):
    """Its first estimate is one that no restart would give. Returns the means that it holds."""
    archive = torch.load(source, weights_only=True)
    means = archive["content"]["runs"][0]["record"]["series"]["mean"]
    means[..., 0, :] = MARK
    torch.save(archive, target)
    return means


def kalman(window):
    """Means and variances `(T, 1)` of the random walk, given the data to each window's end."""
    settings = saved.EVERY * saved.NOISE, saved.ERROR, saved.MEAN, saved.VARIANCE
    stretches = [
        catalog.random_walk(saved.VALUES[: first + window], *settings)[1][:, first:]
        for first in range(0, len(saved.VALUES), window)
    ]
    return torch.tensor(np.concatenate(stretches, 1))[..., None]


def truth(name, model, method):
    if name == "with_parameters":
        step = pf.Stepper(lambda x: x + x[..., 1:] * x.new_tensor([1, 0]), 2, [saved.NOISE, 0.0])
        prior = pf.Gaussian([saved.MEAN, 0.0], [saved.VARIANCE, 0.01])
        model = pf.StateSpaceModel(prior, step, pf.GaussianObservation(saved.ERROR, indices=[0]))
        method = pf.KalmanFilter()
    elif name == "HHPF":
        method = pf.HHPF(16 * saved.PARTICLES)
    elif name not in ("StrongVar4D", "background", "spun_up"):
        return kalman(method.window)
    whole = pf.assimilate(model, saved.observations(), method, seed=1)
    return whole.mean, whole.variance


@pytest.mark.parametrize("file", FILES)
def test_a_checkpoint_goes_on_to_the_right_result(file, tmp_path, monkeypatch):
    name, path = Path(file).stem, tmp_path / "run.pt"
    build, method = saved.CASES[name]
    before = marked_copy(SAVED / file, path)
    done = saved.WINDOW if isinstance(method, Smoother) else saved.FED
    mean, variance = truth(name, build(), method)
    walks.round_otherwise(monkeypatch)
    result = pf.assimilate(build(), saved.observations(), method, checkpoint=path)
    assert len(before) == done and result.mean[:done].equal(before) and result.seed == 0
    error = (result.mean - mean)[done:].abs()
    if hasattr(method, "particles"):
        # Five standard errors, if weighting and resampling leave a quarter of the sample.
        assert (error < 5 * (4 * variance[done:] / method.particles).sqrt()).all()
        relative = (result.variance / variance - 1)[done:].abs()
        assert (relative < 5 * (2 * 4 / method.particles) ** 0.5).all()
    else:
        assert error.max() < 1e-4
    again = pf.assimilate(build(), saved.observations(), method, checkpoint=path)
    walks.assert_same(again, result)


@pytest.mark.parametrize(
    "name, model, method, message",
    [
        ("SIR", saved.random_walk(lambda x: 1.0001 * x), None, "model.dynamics has changed"),
        ("SIR", None, pf.SIR(saved.PARTICLES, jitter=0.1), "jitter was 0.0 and is now 0.1"),
        ("spun_up", saved.spun_up(1e-3), None, "model.prior.mean has changed"),
        ("distributions", saved.with_distributions(0.501), None, "model.prior has changed"),
        (
            "background",
            None,
            pf.Var3D(background_cov=pf.Covariance.from_factor([[0.6]])),
            "background_cov",
        ),
    ],
)
def test_format_1_is_checked_as_far_as_it_recorded(name, model, method, message, tmp_path):
    path = shutil.copy(SAVED / "unfinished" / f"{name}.pt", tmp_path)
    model, method = model or saved.CASES[name][0](), method or saved.CASES[name][1]
    with pytest.raises(ValueError, match=message):
        pf.assimilate(model, saved.observations(), method, checkpoint=path)


def test_format_1_from_a_device_with_another_generator_goes_on_and_warns(tmp_path, monkeypatch):
    path = shutil.copy(SAVED / "unfinished" / "distributions.pt", tmp_path)
    build, method = saved.CASES["distributions"]
    walks.draw_otherwise(monkeypatch)
    monkeypatch.setattr(run_identity, "saved_devices", lambda path: {"cpu", "cuda"})
    with pytest.warns(pf.AssimilationWarning, match="cannot be checked"):
        pf.assimilate(build(), saved.observations(), method, checkpoint=path)


def test_format_1_goes_on_from_a_spin_up_that_rounding_has_moved(tmp_path):
    path = shutil.copy(SAVED / "unfinished" / "spun_up.pt", tmp_path)
    with pytest.warns(pf.AssimilationWarning, match="spin-up"):
        pf.assimilate(saved.spun_up(1e-7), saved.observations(), pf.KalmanFilter(), checkpoint=path)


@pytest.mark.parametrize("folder", ["unfinished", "unfinished_format_2"])
def test_a_half_finished_sweep_goes_on_and_grows(folder, tmp_path, monkeypatch):
    out = shutil.copytree(SAVED / folder / "sweep", tmp_path / "out")
    (checkpoint,) = out.rglob("checkpoint.pt")
    before = marked_copy(checkpoint, checkpoint)
    kept = {path: path.read_bytes() for path in (*out.rglob("result.pt"), *out.glob("inputs/*"))}
    walks.round_otherwise(monkeypatch)
    exact, resumed, fresh = pf.sweep(saved.SWEEP, out)
    assert resumed.result.mean[:, : saved.FED].equal(before)
    for point in resumed, fresh:
        error = (point.result.mean - exact.result.mean).square() / exact.result.variance
        assert (error < 25 * 4 / point.result.ess[..., None])[:, saved.FED :].all()
    assert json.loads((out / "manifest.json").read_text())["format"] == 2
    grown = saved.SWEEP | {"method": {"grid": [*saved.SWEEP["method"]["grid"], "KalmanSmoother"]}}
    assert not pf.sweep(grown, out).failed
    assert len(kept) == 2 and all(path.read_bytes() == was for path, was in kept.items())
    monkeypatch.setattr(walks.Walk, "forward", lambda self, x, noise, step: 0.91 * x + noise)
    with pytest.raises(ValueError, match="'KalmanFilter'.*model.dynamics has changed"):
        pf.sweep(grown, out)
