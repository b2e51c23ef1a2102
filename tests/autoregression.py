"""A scalar linear model with unknown parameters, and its exact likelihood on a grid."""

import functools

import numpy as np
import torch
from scipy import stats
from torch import distributions

import torchpf as pf

TRUE = {"rate": 0.7, "noise": 1.0, "error": 0.2, "first": 1.0}
KEYS = {
    "rate": "rate",
    "noise": "noise_cov.variance",
    "error": "observation.cov.variance",
    "first": "prior.mean",
}
LAWS = {
    "rate": (distributions.Beta(2.0, 2.0), stats.beta(2, 2)),
    "noise": (distributions.LogNormal(-0.5, 0.8), stats.lognorm(0.8, scale=np.exp(-0.5))),
    "error": (distributions.Gamma(3.0, 6.0), stats.gamma(3, scale=1 / 6)),
    "first": (distributions.Normal(0.0, 2.0), stats.norm(0, 2)),
}


class Decay(torch.nn.Module):
    """`kind` is "torch", "random", "numpy", or "scalar" for code that takes only one rate."""

    def __init__(self, kind="torch"):
        super().__init__()
        self.kind = kind
        self.register_buffer("rate", torch.tensor(TRUE["rate"], dtype=torch.float64))

    def forward(self, state, inputs=0.0):
        if self.kind == "scalar":
            return float(self.rate) * state + inputs
        if self.kind == "numpy":
            return self.rate.numpy() * state.numpy()
        draws = TRUE["noise"] ** 0.5 * torch.randn_like(state) if self.kind == "random" else 0
        return self.rate * state + inputs + draws

    def stationary(self):
        return distributions.Normal(0.0, (TRUE["noise"] / (1 - self.rate**2)).sqrt())


def model(kind="torch", stationary=False, **options):
    step = Decay(kind)
    prior = step.stationary if stationary else pf.Gaussian([TRUE["first"]], 0.2)
    dynamics = pf.Stepper(step, 1, 0.0 if kind == "random" else TRUE["noise"], **options)
    return pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(TRUE["error"]))


@functools.cache
def record(length=12, every=1, batch=()):
    steps = range(every, every * length + 1, every)
    made = pf.simulate(model(), steps, batch=batch, seed=3).observations
    made.values[..., length // 2, :] = torch.nan
    return made


def priors(*names):
    return {KEYS[name]: LAWS[name][0] for name in names}


def kalman(record, stationary=False, **parameters):
    """The log-likelihood and the last mean and variance, for arrays of parameters."""
    rate, noise, error, first = ((TRUE | parameters)[name] for name in TRUE)
    total, gaps = 0.0, np.diff(record.steps.numpy(), prepend=0)
    for series in record.values.reshape(-1, len(record)).numpy():
        mean, variance = (0.0, noise / (1 - rate**2)) if stationary else (first, 0.2)
        drive = iter(np.zeros(gaps.sum()) if record.inputs is None else record.inputs[:, 0].numpy())
        for value, gap in zip(series, gaps, strict=True):
            for _ in range(gap):
                mean, variance = rate * mean + next(drive), rate**2 * variance + noise
            if not np.isnan(value):
                spread = variance + error
                total = total + stats.norm(mean, spread**0.5).logpdf(value)
                mean, variance = (
                    mean + variance / spread * (value - mean),
                    variance * error / spread,
                )
    return total, mean, variance


def grid(record, names, stationary=False, points=61):
    """Each parameter's values at the priors' quantiles, and the posterior mass there."""
    axes = [LAWS[name][1].ppf((np.arange(points) + 0.5) / points) for name in names]
    values = dict(zip(names, np.meshgrid(*axes, indexing="ij"), strict=True))
    log_likelihood = kalman(record, stationary, **values)[0]
    mass = np.exp(log_likelihood - log_likelihood.max())
    return values, mass / mass.sum()
