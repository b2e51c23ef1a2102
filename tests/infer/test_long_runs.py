"""Checkpoints, curves, files, compilation and the command line of an inference."""

import warnings
from pathlib import Path

import autoregression as ar
import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions

import torchpf as pf
from torchpf.experiment import cli

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
TASKS = {
    "sample": {"chains": 3, "draws": 8, "warmup": 44},
    "maximize": {
        "starts": 2,
        "passes": 4,
        "gradient_steps": 3,
        "replicates": 2,
        "profile": ["rate"],
    },
}


def run(task, model=None, **changes):
    arguments = {"priors": ar.priors("rate", "first"), "method": pf.SIR(20), "seed": 0}
    arguments |= TASKS[task] | {"compile": False} | changes
    return getattr(pf.infer, task)(model or ar.model(), ar.record(3), **arguments)


def assert_same(one, other):
    numbers = [{k: v for k, v in vars(x).items() if k != "seconds"} for x in (one, other)]
    torch.testing.assert_close(*numbers, rtol=0, atol=0, equal_nan=True)


class Logger:
    def __init__(self, fail_at=None):
        self.rows, self.fail_at = {}, fail_at

    def log_metrics(self, metrics, step):
        if step == self.fail_at:
            raise KeyboardInterrupt
        self.rows[step] = metrics


@pytest.mark.parametrize("task, stops", [("sample", [15, 30, 47]), ("maximize", [2, 5])])
def test_an_interrupted_run_goes_on_to_the_same_result(task, stops, tmp_path, monkeypatch):
    monkeypatch.setattr("torchpf.run.checkpoint.Checkpoint.due", lambda self: True)
    whole, file = run(task, logger=(log := Logger())), tmp_path / "checkpoint"
    for stop in stops:
        with pytest.raises(KeyboardInterrupt):
            run(task, checkpoint=file, logger=Logger(stop))
    assert_same(run(task, checkpoint=file, logger=(rest := Logger()), seed=None), whole)
    assert rest.rows == {step: row for step, row in log.rows.items() if step >= stops[-1]}
    assert {f"{task}/log_likelihood", f"{task}/parameters/rate"} <= log.rows[0].keys()


def test_a_checkpoint_serves_more_draws_but_no_other_run(tmp_path):
    file, other = (
        tmp_path / "checkpoint",
        ar.priors("first") | {"rate": distributions.Beta(2.0, 3.0)},
    )
    run("sample", checkpoint=file)
    assert_same(run("sample", checkpoint=file, draws=20), run("sample", draws=20))
    assert_same(run("sample", checkpoint=file), run("sample"))
    changes = {"priors": dict(reversed(other.items())), "seed": 1, "chains": 2, "method": pf.SIR(9)}
    for name, value in (changes | {"model": ar.model(stationary=False, bounds=(0, None))}).items():
        with pytest.raises(ValueError, match=f"another run: .*{name}"):
            run("sample", checkpoint=file, **{name: value})
    with pytest.raises(ValueError, match="holds a torchpf checkpoint of an inference"):
        pf.assimilate(ar.model(), ar.record(3), pf.SIR(20), checkpoint=file)


@pytest.mark.parametrize(
    "task, name", [("sample", "a.pt"), ("sample", "a.nc"), ("maximize", "a.pt")]
)
def test_a_result_is_saved_whole(task, name, tmp_path):
    result, file = run(task), tmp_path / name
    result.save(file)
    assert_same(loaded := pf.infer.load(file), result)
    assert loaded.plot().axes and repr(loaded) == repr(result)
    file.write_bytes(file.read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        pf.infer.load(file)


def test_arviz_opens_a_posterior_and_agrees_on_its_convergence(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    posterior = run("sample", chains=4, draws=200)
    posterior.save(tmp_path / "posterior.nc")
    for data in arviz.from_netcdf(tmp_path / "posterior.nc"), posterior.to_xarray():
        theirs = arviz.summary(data, round_to="none")
        np.testing.assert_allclose(posterior.summary().r_hat, theirs.r_hat, rtol=1e-6)
        np.testing.assert_allclose(posterior.summary().effective_draws, theirs.ess_bulk, rtol=0.03)


@pytest.mark.parametrize("task", TASKS)
def test_no_tensor_is_made_without_the_device_of_the_model(task):
    model, priors, expected = ar.model(), ar.priors("rate", "first"), run(task)
    with torch.device("meta"):
        result = run(task, model, priors=priors)
    assert_same(result, expected)


class Counting(pf.Dynamics):
    """It has a counter, a tensor that no step reads, and a vector among its parameters."""

    def __init__(self):
        super().__init__(2, 1, reset=[1])
        self.register_buffer("rates", torch.tensor([0.7, 0.2], dtype=torch.float64))
        self.register_buffer("unread", torch.tensor(1.0, dtype=torch.float64))

    def longest_compiled_block(self):
        return 4

    def forward(self, state, noise, step):
        level, total = state.unbind(-1)
        return torch.stack(
            [self.rates[0] * level + noise[..., 0], total + self.rates[1] * level], -1
        )


@pytest.mark.filterwarnings("error:.*eagerly")
@pytest.mark.thorough
def test_compiled_passes_and_gradients_give_the_eager_numbers():
    model = pf.StateSpaceModel(
        pf.Gaussian([1.0, 0.0], 0.1), Counting(), pf.GaussianObservation(1.0)
    )
    record, priors = (
        pf.simulate(model, [4, 8], seed=0).observations,
        {"rates": distributions.Beta(2.0, 2.0)},
    )
    settings = {"starts": 2, "passes": 2, "gradient_steps": 2, "replicates": 2, "seed": 0}
    eager, compiled = (
        pf.infer.maximize(model, record, priors, pf.SIR(30), compile=x, **settings)
        for x in (False, True)
    )
    torch.testing.assert_close(compiled.trace, eager.trace, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(compiled.ends, eager.ends, rtol=1e-4, atol=1e-4)


CONFIGURATION = """
problem: nile
observations: nile_observations
method: {name: SIR, particles: 30}
priors:
  noise_cov.variance: {name: LogNormal, loc: 7, scale: 1}
  prior.mean:
    name: TransformedDistribution
    base_distribution: {name: Beta, concentration1: 2, concentration0: 2}
    transforms: [{name: AffineTransform, loc: 500, scale: 1000}]
maximize: {starts: 2, passes: 1, gradient_steps: 0, replicates: 2}
sample: {chains: 8, draws: 4, warmup: 0}
smooth: {draws: 3}
compile: false
"""


def test_the_command_writes_a_folder_and_keeps_it_from_another_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("nile.yaml").write_text(CONFIGURATION)
    assert cli.main(["infer", "nile.yaml"]) == 0
    posterior, table = (
        pf.infer.load("runs/nile/posterior.pt"),
        pd.read_csv("runs/nile/posterior.csv"),
    )
    assert table.parameter.tolist() == ["noise_cov.variance", "prior.mean"]
    np.testing.assert_allclose(table["mean"], posterior.summary()["mean"])
    assert pf.load("runs/nile/states.pt").paths.shape == (3, 100, 1)
    assert any(Path("runs/nile/curves/sample").glob("events.*"))
    assert cli.main(["infer", "nile.yaml", "--seed=1"]) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err
    alone = "--sample=false", "--smooth=false"
    assert cli.main(["infer", "nile.yaml", "--seed=1", "--overwrite", *alone]) == 0
    assert (
        pf.infer.load("runs/nile/maximum.pt").seed == 1 and not Path("runs/nile/states.pt").exists()
    )


@pytest.mark.parametrize(
    "words, message",
    [
        (["infer", "--sample.drows=5"], "Did you mean 'draws'"),
        (["infer", "--priors.rate=0.5"], "priors.rate must name a law"),
        (["infer", "--priors.rate={name: Normal, loc: a, scale: 1}"], "priors.rate: "),
        (["infer", "--priors.rate={name: Normal, mean: 1}"], "no setting 'mean'"),
        (["infer", "--sample=false"], "smooth needs"),
        (["infer", "--burn_in=3"], "burn_in has no effect"),
        (["infer", "--seed={grid: [1, 2]}"], "takes no grid"),
        (["run"], "belongs to `torchpf infer`"),
    ],
)
def test_a_mistake_in_the_configuration_is_named(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("nile.yaml").write_text(CONFIGURATION)
    assert cli.main([words[0], "nile.yaml", *words[1:]]) == 2
    assert message in capsys.readouterr().err and not Path("runs").exists()
