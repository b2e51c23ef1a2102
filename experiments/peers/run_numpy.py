"""SIR on Lorenz-63 as one would write it in NumPy. One twin at a time stays in the cache."""

import numpy as np
from worker import LORENZ_START, serve


def drift(state):
    x, y, z = np.moveaxis(state, -1, 0)
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def prepare(job):
    generator, count = np.random.default_rng(1), job["particles"]

    def one_twin(values):
        states = LORENZ_START + 0.5**0.5 * generator.standard_normal((count, 3))
        for value in values:
            for _ in range(400):
                noise = generator.standard_normal(states.shape)
                states = states + 0.001 * drift(states) + (0.5 * 0.001) ** 0.5 * noise
            misfit = ((states - value) ** 2).sum(-1) / 4
            weights = np.exp(misfit.min() - misfit)
            weights /= weights.sum()
            yield weights @ states
            places = (generator.random() + np.arange(count)) / count
            states = states[np.searchsorted(weights.cumsum(), places).clip(max=count - 1)]

    return lambda twins: [list(one_twin(values)) for values in twins]


serve(prepare)
