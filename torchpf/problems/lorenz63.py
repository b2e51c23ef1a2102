"""Lorenz-63 as set up by Atkins, Morzfeld & Chorin (2013), and in DAPPER's benchmark."""

from torch import Tensor

from torchpf.models.lorenz63 import lorenz63_drift
from torchpf.run.simulate import simulate
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.steppers import SDE
from torchpf.support.checks import check_integer

ATKINS_START = [4.3735, 6.9590, 15.4321]


def lorenz63_weak(*, known_starts: int | None = None) -> StateSpaceModel:
    """Return Lorenz-63 with model noise, as in Atkins, Morzfeld & Chorin (2013).

    Steps are 0.001 long, and all three variables are observed with variance 2. The paper observes
    every 400 or 800 steps, up to step 4000. It gives no law for the first state, so the default is
    the prior of `lorenz63_strong`.

    Args:
        known_starts: a number of experiments, each of which starts from a known point of its own on
            the attractor. This comes closer to the paper's figures. Simulate a batch of that size.

    Example:
        >>> model = pf.problems.lorenz63_weak(known_starts=4)
        >>> twin = pf.simulate(model, [400, 800], batch=4, seed=0)
    """
    prior = Gaussian(ATKINS_START, 0.5)
    if known_starts is not None:
        check_integer("known_starts", known_starts)
        prior = Gaussian(_on_attractor(known_starts), 0.0)
    return StateSpaceModel(
        prior=prior,
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.001, noise_cov=0.5, scheme="euler"),
        observation=GaussianObservation(2.0),
    )


def lorenz63_strong() -> StateSpaceModel:
    """Return Lorenz-63 without model noise, as in Atkins, Morzfeld & Chorin (2013).

    Steps are 0.01 long. The first and the third variable are observed with variance 2.

    Example:
        >>> twin = pf.simulate(pf.problems.lorenz63_strong(), [20, 40, 60, 80], seed=0)
    """
    return StateSpaceModel(
        prior=Gaussian(ATKINS_START, 0.5),
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.01),
        observation=GaussianObservation(2.0, indices=[0, 2]),
    )


def lorenz63_sakov() -> StateSpaceModel:
    """Return Lorenz-63 without model noise, as in the benchmark of the ensemble filters.

    Steps are 0.01 long, and all three variables are observed with variance 2, every 25 steps.

    Example:
        >>> twin = pf.simulate(pf.problems.lorenz63_sakov(), [25, 50], seed=0)
    """
    return StateSpaceModel(
        prior=Gaussian([1.509, -1.531, 25.46], 2.0),
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.01),
        observation=GaussianObservation(2.0),
    )


def _on_attractor(count: int) -> Tensor:
    """`(count, 3)`: where a wide cloud of states has come to after 15 time units."""
    dynamics = SDE(lorenz63_drift, dim=3, dt=0.01)
    cloud = StateSpaceModel(Gaussian(ATKINS_START, 64.0), dynamics, GaussianObservation(1.0))
    return simulate(cloud, [1500], batch=count, seed=63, compile=False).truth[:, 0]
