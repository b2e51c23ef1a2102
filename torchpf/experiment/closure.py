"""The two-scale Lorenz-96 model with a learned closure, in the pieces that a preset names."""

import copy
import functools

from torchpf.multiscale.homogenization import homogenize
from torchpf.problems.two_scale_lorenz96 import MACRO_STEPS, two_scale_lorenz96
from torchpf.run.simulate import Twin, simulate
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations

TRAINING_SEED = 2**40  # far from the seeds that people give their twins


def slow_twin(count: int = 1, length: int = 80, seed: int = 0) -> Twin:
    """Simulate the full model, and keep only the slow variables, once every macro step."""
    steps = range(MACRO_STEPS, MACRO_STEPS * length + 1, MACRO_STEPS)
    twin = simulate(two_scale_lorenz96(), steps, count, seed)
    slow_dim = twin.observations.values.shape[-1]  # all of them are observed
    return Twin(Observations(twin.observations.values), twin.truth[..., :slow_dim], None, seed)


def untrained_lorenz96() -> StateSpaceModel:
    """The slow variables alone, with a closure that is still zero and the noise of `HHPF`."""
    from torchpf.learn import PeriodicConv

    return homogenize(two_scale_lorenz96(), PeriodicConv(reach=1, hidden=[8]).double())


def train_closure(model: StateSpaceModel, data: Twin, epochs: int) -> StateSpaceModel:
    """Train in place. The model that is returned has the noise of the closure's errors."""
    from torchpf.learn import train

    return train(model, data, rollout=2, epochs=epochs, batch_size=16, progress=False)


def closed_lorenz96(count: int = 20, length: int = 30, epochs: int = 15) -> StateSpaceModel:
    """Two-scale Lorenz-96 with a closure trained on `count` runs of `length` macro steps.

    It keeps the inflated noise of `HHPF`, which a particle filter in 36 dimensions needs.
    """
    return copy.deepcopy(_trained(count, length, epochs))


@functools.cache  # a sweep builds its problem more than once
def _trained(count: int, length: int, epochs: int) -> StateSpaceModel:
    model = untrained_lorenz96()
    train_closure(model, slow_twin(count, length, TRAINING_SEED), epochs)
    return model
