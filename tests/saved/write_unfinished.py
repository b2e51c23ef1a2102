"""The runs in unfinished/, and how they were written: by this script, under release 0.1.0.

PYTHONPATH=RELEASE:tests python tests/saved/write_unfinished.py FOLDER
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.distributions import Normal
from walks import Stop

import torchpf as pf
from torchpf.run.checkpoint import Checkpoint

VALUES = [1.2, 0.7, 1.9, float("nan"), 2.2, 1.4, 2.6, 2.0]
EVERY, FED, WINDOW, PARTICLES = 2, 5, 3, 1000  # a window of the first three is finished
NOISE, ERROR, MEAN, VARIANCE = 0.05, 0.8, 0.5, 1.0
SWEEP = {
    "problem": "walks.walk",
    "twins": {"count": 2, "every": 2, "until": 16},
    "method": {"grid": ["KalmanFilter", {"name": "SIR", "particles": {"grid": [500, 600]}}]},
    "seed": 3,
    "logger": False,
}


def random_walk(fn=lambda x: x):
    dynamics = pf.Stepper(fn, 1, NOISE, locations=[0.0])
    return pf.StateSpaceModel(
        pf.Gaussian([MEAN], VARIANCE), dynamics, pf.GaussianObservation(ERROR)
    )


def with_distributions(mean=MEAN):
    prior = Normal(torch.tensor([mean], dtype=torch.float64), VARIANCE**0.5)
    observation = pf.DistributionObservation(lambda x: Normal(x, ERROR**0.5))
    return pf.StateSpaceModel(prior, random_walk().dynamics, observation)


class Drift(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.drift = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))

    def forward(self, state):
        return state + self.drift


def with_drift():
    return pf.with_parameters(random_walk(Drift()), {"drift": pf.Gaussian(0.0, 0.01)})


def spun_up(shift=0.0):
    prior = pf.Gaussian(torch.linspace(1 + shift, 2 + shift, 40, dtype=torch.float64), VARIANCE)
    observation = pf.GaussianObservation(ERROR, indices=[0])
    return pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, 40, NOISE), observation)


def slow_fast():
    sizes = 1, 1, 0.05, 0.1, 1.0, 0.5
    dynamics = pf.SlowFast(lambda x, z: z - x, lambda x, z: x - z, *sizes, macro_steps=2, window=2)
    observation = pf.GaussianObservation(ERROR, indices=[0])
    return pf.StateSpaceModel(pf.Gaussian([MEAN, MEAN], VARIANCE), dynamics, observation)


CASES = {
    type(method).__name__: (random_walk, method)
    for method in [
        pf.SIR(PARTICLES),
        pf.GuidedSIR(PARTICLES),
        pf.OptimalProposal(PARTICLES),
        pf.NudgingFilter(PARTICLES),
        pf.ImplicitFilter(PARTICLES),
        pf.EnKF(PARTICLES),
        pf.ETKF(200),
        pf.LETKF(200, half_width=1e3),
        pf.KalmanFilter(),
        pf.Var3D(),
        pf.KalmanSmoother(WINDOW),
        pf.BootstrapSmoother(PARTICLES, WINDOW),
        pf.ImplicitSmoother(PARTICLES, window=WINDOW),
        pf.WeakVar4D(window=WINDOW),
        pf.StrongVar4D(window=WINDOW),
    ]
} | {
    "HHPF": (slow_fast, pf.HHPF(PARTICLES)),
    "random_map": (random_walk, pf.ImplicitFilter(PARTICLES, 1, pf.RandomMap(), pf.LBFGS())),
    "background": (random_walk, pf.Var3D(background_cov=pf.Covariance.from_factor([[0.5]]))),
    "with_parameters": (with_drift, pf.EnKF(PARTICLES)),
    "distributions": (with_distributions, pf.SIR(PARTICLES)),
    "spun_up": (spun_up, pf.KalmanFilter()),
    "float32": (lambda: random_walk().float(), pf.SIR(PARTICLES)),
}


def observations():
    return pf.Observations(VALUES, every=EVERY)


@contextlib.contextmanager
def stopped_after(count, method=None):
    """Runs write a checkpoint at every observation, and that of `method` stops after `count`."""
    write = Checkpoint.write

    def last_write(self, state, *others):
        write(self, state, *others)
        if state["runs"][0]["count"] == count and method in (None, state["runs"][0]["method"]):
            raise Stop

    with mock.patch.multiple(Checkpoint, due=lambda self: True, write=last_write):
        try:
            yield
        except Stop:
            return
    raise AssertionError("the run did not stop")


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for name, (build, method) in CASES.items():
        with stopped_after(FED):
            pf.assimilate(build(), observations(), method, seed=0, checkpoint=out / f"{name}.pt")
    with stopped_after(FED, "SIR"):
        pf.sweep(SWEEP, out / "sweep")
    (out / "sweep" / ".lock").unlink(missing_ok=True)
