"""Public callables keep the import paths under which release 0.1.0 saved them."""

import operator

import pytest

import torchpf as pf
from torchpf.experiment.config import objects
from torchpf.experiment.config.configuration import configurations

RELEASED = {
    "Covariance.from_factor": "torchpf.numerics.covariance.Covariance.from_factor",
    "Result.save": "torchpf.run.result.Result.save",
    "Result.to_xarray": "torchpf.run.result.Result.to_xarray",
    "scores.Particles": "torchpf.run.marginals.Particles",
    "scores.crps": "torchpf.run.scores.crps",
    "Assimilation.update": "torchpf.run.assimilation.Assimilation.update",
    "Study.score": "torchpf.experiment.study.Study.score",
    "learn.Dense": "torchpf.learn.networks.Dense",
    "learn.MaximumLikelihood": "torchpf.learn.likelihood.MaximumLikelihood",
    "learn.load": "torchpf.learn.storage.load",
    "learn.train": "torchpf.learn.training.train",
}


def with_covariance(make):
    covariance = {"name": make, "factor": [[0.5]]}
    problem = {
        "name": "StateSpaceModel",
        "prior": {"name": "Gaussian", "mean": [0.0], "cov": covariance},
        "dynamics": {"name": "Stepper", "fn": {"import": "torch.sin"}, "dim": 1, "noise_cov": 1.0},
        "observation": {"name": "GaussianObservation", "cov": 1.0},
    }
    return {"problem": problem, "twins": {"until": 3}, "method": "KalmanFilter", "logger": False}


@pytest.mark.parametrize("public, saved", RELEASED.items())
def test_a_callable_is_saved_and_found_under_its_released_path(public, saved):
    target = operator.attrgetter(public)(pf)
    (config,) = configurations("nile", {"problem": {"name": "heat", "reaction": target}})
    assert config["problem"]["reaction"] == {"import": saved}
    assert objects.find(saved) is target


def test_a_folder_that_names_a_moved_module_opens_and_resumes(tmp_path):
    config = with_covariance(RELEASED["Covariance.from_factor"])
    (point,) = pf.sweep(config, tmp_path)
    written = (point.folder / "result.pt").stat().st_mtime_ns
    assert pf.Study(tmp_path)[0].model.dynamics.state_dim == 1
    (again,) = pf.sweep(point.folder / "config.yaml", tmp_path)
    assert (again.folder / "result.pt").stat().st_mtime_ns == written
