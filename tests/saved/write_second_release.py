"""The files in second_release/, and how they were written: by this script, under release 0.2.0.

PYTHONPATH=RELEASE:tests python tests/saved/write_second_release.py FOLDER
"""

import dataclasses
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from saved import write_unfinished as earlier
from torch.distributions import LogNormal

import torchpf as pf

PRIORS = {"noise_cov.variance": LogNormal(-3.0, 0.5)}
SWEEP = earlier.SWEEP | {"method": "KalmanFilter", "verify": {"leads": [1, 2]}}
STATES = torch.linspace(0, 1, 6, dtype=torch.float64).view(3, 2)


def pull(state, values, steps_left):
    return 0.1 * (values - state).nan_to_num(), 1.0


METHODS = {
    "LocalImplicitFilter": pf.LocalImplicitFilter(200, half_width=1e3, lag=2, inflation=1.0),
    "GuidedProposal": pf.GuidedProposal(1000, pull),
    "carried": pf.ImplicitFilter(1, 16, carry_covariance=True),
    "adaptive": pf.ETKF(200, "adaptive", screen=8),
}


def run(function, method, **options):
    return function(earlier.random_walk(), earlier.observations(), method, **options)


def infer(function, **options):
    model, record = earlier.random_walk(), earlier.observations()
    return function(model, record, PRIORS, pf.SIR(50), **options)


def sample(draws, checkpoint):
    return infer(pf.infer.sample, chains=2, draws=draws, warmup=6, seed=0, checkpoint=checkpoint)


def maximize(checkpoint):
    settings = {"starts": 2, "passes": 3, "gradient_steps": 2, "seed": 0}
    return infer(pf.infer.maximize, checkpoint=checkpoint, **settings)


def totals(saved):
    """The sum of each tensor that a result, a posterior or the like holds, by its name."""
    if dataclasses.is_dataclass(saved):
        saved = {field.name: getattr(saved, field.name) for field in dataclasses.fields(saved)}
    found = {}
    for name, value in saved.items():
        if isinstance(value, torch.Tensor):
            found[name] = value.double().nan_to_num(0, 0, 0).sum().item()
        elif isinstance(value, dict):
            found |= {f"{name}.{key}": total for key, total in totals(value).items()}
    return found


def answers(surrogate, proposal):
    step = surrogate.advance_unbounded(STATES, STATES, 0)
    return totals({"step": step, "shift": proposal(STATES, STATES, STATES[:, :1] + 1)[0]})


def on_a_grid():
    grid = pf.Grid({"lat": [40, 41], "lon": [3, 4]}, ["sst"], [[True, True], [True, False]])
    dynamics = pf.Stepper(torch.tanh, 3, 0.1, bounds=(-2, None))
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(0.1), grid=grid
    )
    record = pf.Observations([[0.1, 0.2, 0.3], [0.2, 9.0, 0.1]], names=["a", "b", "c"])
    return pf.assimilate(model, record, pf.LocalImplicitFilter(5, 300, screen=5), seed=0)


def networks():
    torch.manual_seed(0)
    made = (
        pf.learn.Dense(2, hidden=[3]).double(),
        pf.learn.ProposalNetwork(2, 2, 2, 2, [3]).double(),
    )
    for parameter in (each for network in made for each in network.parameters()):
        torch.nn.init.normal_(parameter)
    return pf.Stepper(made[0], 2, [0.1, 0.2], bounds=(0, None)), made[1]


def write(out):
    saved = {
        "grid": on_a_grid(),
        "forecast": pf.forecast(
            earlier.random_walk(), run(pf.assimilate, pf.SIR(20), seed=0), [99], seed=0
        ),
        "paths": run(pf.assimilate, pf.ParticleSmoother(pf.SIR(20), paths=3), seed=0),
        "posterior": sample(10, out / "sampling.pt"),
        "maximum": maximize(out / "search.pt"),
    }
    for name, each in saved.items():
        for suffix in ["pt"] if name == "maximum" else ["pt", "nc"]:
            each.save(out / f"{name}.{suffix}")
    for name, each in zip(("surrogate", "proposal"), made := networks(), strict=True):
        pf.learn.save(each, out / f"{name}.pt")
    for name, method in METHODS.items():
        with earlier.stopped_after(earlier.FED):
            run(pf.assimilate, method, seed=0, checkpoint=out / f"{name}.pt")
    with earlier.stopped_after(earlier.FED):
        run(pf.verify, pf.KalmanFilter(), seed=0, checkpoint=out / "verifying.pt")
    saved["verification"] = pf.sweep(SWEEP, out / "sweep")[0].verification
    (out / "sweep" / ".lock").unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["WANDB_MODE"] = "offline"
        point = pf.sweep(SWEEP | {"logger": "WandbLogger"}, folder)[0]
        shutil.copy(point.folder / "logger_runs.json", out)
    expected = {name: totals(each) for name, each in saved.items()} | {"networks": answers(*made)}
    (out / "totals.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
