"""The PMMH of the `particles` package, on the volatility model.

It gets every help: unconstrained coordinates, a start at the posterior's mean, the posterior's
covariance for its proposal, and Feynman-Kac code that skips the package's distribution objects.
"""

import time

import numpy as np
import particles
from particles import distributions, mcmc
from worker import answer, read_job

job = read_job()
generator, squares = np.random.default_rng(job["seed"]), np.square(job["returns"])
np.random.seed(job["seed"])


def parameters(level, logit, log_variance):
    return level, np.tanh(logit / 2), np.exp(log_variance)


class Volatility(particles.FeynmanKac):
    def __init__(self, ssm, data):
        super().__init__(len(data))
        self.level, self.persistence, variance = ssm
        self.shock = variance**0.5

    def M0(self, count):
        spread = self.shock / (1 - self.persistence**2) ** 0.5
        return self.level + spread * generator.standard_normal(count)

    def M(self, time, states):
        noise = self.shock * generator.standard_normal(len(states))
        return self.level + self.persistence * (states - self.level) + noise

    def logG(self, time, before, states):
        return -(states + squares[time] * np.exp(-states)) / 2


class Logistic(distributions.ProbDist):
    """The logit of a Beta number."""

    def logpdf(self, x):
        return -20 * np.logaddexp(0, -x) - 1.5 * np.logaddexp(0, x)


laws = {
    "level": distributions.Normal(0.0, 10**0.5),
    "log_variance": distributions.LogD(distributions.InvGamma(2.5, 0.025)),
    "logit": Logistic(),
}
prior = distributions.StructDist(laws)
assert [name for name, _ in prior.dtype] == list(laws)
guide = job["guide"]
start = np.array([tuple(guide["mean"])], dtype=prior.dtype)
sampler = mcmc.PMMH(
    niter=job["draws"],
    ssm_cls=parameters,
    fk_cls=Volatility,
    prior=prior,
    data=job["returns"],
    Nx=job["particles"],
    theta0=start,
    adaptive=False,
    rw_cov=2.38**2 / 3 * np.array(guide["covariance"]),
)
sampler.step0()  # Numba compiles here
before = time.process_time()
sampler.run()
found = parameters(**{name: sampler.chain.theta[name] for name in laws})
answer(draws=np.array(found).tolist(), seconds=time.process_time() - before)
