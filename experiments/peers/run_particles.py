"""The `particles` package, through Feynman-Kac models: its route with the least overhead."""

import numpy as np
import particles
from particles.collectors import Moments
from worker import LEVEL, LORENZ_START, PERSISTENCE, SHOCK, serve

generator = np.random.default_rng(1)  # quicker than the global one that its distributions use


class Lorenz63(particles.FeynmanKac):
    def M0(self, count):
        return self.M(0, LORENZ_START + 0.5**0.5 * generator.standard_normal((count, 3)))

    def M(self, time, states):
        states = states.T.copy()
        for _ in range(400):
            x, y, z = states
            drift = np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
            states += 0.001 * drift + (0.5 * 0.001) ** 0.5 * generator.standard_normal(drift.shape)
        return states.T

    def logG(self, time, before, states):
        return ((states - self.values[time]) ** 2).sum(-1) / -4


def volatility(values):
    from particles import state_space_models

    model = state_space_models.StochVol(mu=LEVEL, rho=PERSISTENCE, sigma=SHOCK)
    return state_space_models.Bootstrap(ssm=model, data=values[:, 0])


def lorenz63(values):
    model = Lorenz63(len(values))
    model.values = values
    return model


def prepare(job):
    def one_twin(values):
        model = (lorenz63 if job["problem"] == "lorenz63_weak" else volatility)(values)
        moments = Moments(mom_func=lambda weights, states: np.atleast_1d(weights @ states))
        run = particles.SMC(model, N=job["particles"], resampling="systematic", collect=[moments])
        run.run()
        return run.summaries.moments

    return lambda twins: [one_twin(values) for values in twins]


serve(prepare)
