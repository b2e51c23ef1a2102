"""The volatility of the pound against the dollar (Kim, Shephard & Chib 1998), beside `particles`.

--data is usxuk.csv, the daily rates from October 1981 to June 1985, from the
ChadFulton/tsa-notebooks repository. Without it, the returns are simulated.
"""

import math
from pathlib import Path

import common
import numpy as np
import pandas as pd
import reporting
import rivals
import torch
from torch import distributions
from torch.distributions import Normal

import torchpf as pf
from torchpf.results.inference.convergence import convergence_of

PUBLISHED = {"φ": 0.978, "σ": 0.159, "exp(μ/2)": 0.647}
PARTICLES = 300  # for a log-likelihood with a standard deviation near 1
PRIORS = {
    "level": Normal(0.0, 10**0.5),
    "persistence": distributions.TransformedDistribution(
        distributions.Beta(20.0, 1.5), distributions.AffineTransform(-1.0, 2.0)
    ),
    "variance": distributions.InverseGamma(2.5, 0.025),
}


class LogVariance(pf.Dynamics):
    def __init__(self):
        super().__init__(state_dim=1, noise_dim=1)
        for name, value in zip(PRIORS, (2 * math.log(0.647), 0.978, 0.159**2), strict=True):
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))

    def forward(self, state, noise, step):
        return self.level + self.persistence * (state - self.level) + self.variance.sqrt() * noise

    def stationary(self):
        return Normal(self.level, (self.variance / (1 - self.persistence**2)).sqrt())


def returns_given(state):
    return Normal(torch.zeros_like(state), (state / 2).exp())


def problem(file, days):
    dynamics = LogVariance()
    observation = pf.DistributionObservation(returns_given)
    model = pf.StateSpaceModel(dynamics.stationary, dynamics, observation)
    if file is None:
        return model, pf.simulate(model, range(1, days + 1), seed=0).observations
    returns = 100 * np.diff(np.log(pd.read_csv(file).iloc[:, 0]))
    return model, pf.Observations((returns - returns.mean())[:days])


def rows(sampler, seconds, level, persistence, variance):
    """From draws `(chains, N)`."""
    for name, draws in zip(
        PUBLISHED, (persistence, variance.sqrt(), (level / 2).exp()), strict=True
    ):
        r_hat, effective = convergence_of(draws.double())
        mean, deviation = float(draws.mean()), float(draws.std())
        yield {
            "sampler": sampler,
            "parameter": name,
            "published": PUBLISHED[name],
            "mean": mean,
            "sd": deviation,
            "R-hat": r_hat,
            "effective draws": effective,
            "seconds": seconds,
            "effective draws a second": effective / seconds,
        }


def guide(level, persistence, variance):
    """The posterior's moments in the coordinates of the peer."""
    free = torch.stack([level, variance.log(), 2 * persistence.atanh()]).flatten(1).double()
    return {"mean": free.mean(1).tolist(), "covariance": free.cov().tolist()}


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the table of exchange rates")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--peer-draws", type=int, default=6000)
    rivals.add_options(options)
    args = common.parse(options)
    model, record = problem(args.data, 5 if args.quick else 945)
    settings = {"chains": 128, "draws": 400, "warmup": 100, "compile": True}
    if args.quick:
        settings = {"chains": 4, "draws": 10, "warmup": 4, "compile": False}
    method = pf.SIR(PARTICLES)
    with common.cpu_clock() as clock:
        posterior = pf.infer.sample(model, record, PRIORS, method, seed=args.seed, **settings)
    reporting.save(posterior.plot(), args, "volatility")
    table = list(rows("torchpf", clock.seconds, **posterior.samples))
    if not args.quick:
        job = {"returns": record.values[:, 0].tolist(), "particles": PARTICLES, "seed": args.seed}
        job |= {"draws": args.peer_draws, "guide": guide(**posterior.samples)}
        answer = rivals.ask("sample", "particles", job, args)
        table += rows("particles", answer["seconds"], *torch.tensor(answer["draws"])[:, None])
    reporting.table(args, "posterior", table)
    print(f"The log-likelihood's standard deviation is {posterior.likelihood_sd:.2f}")


if __name__ == "__main__":
    main()
