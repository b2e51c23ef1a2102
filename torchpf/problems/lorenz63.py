"""Lorenz-63 as set up by Atkins, Morzfeld & Chorin (2013), and in DAPPER's benchmark."""

from torchpf.models.lorenz63 import lorenz63_drift
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.steppers import SDE

ATKINS_START = [4.3735, 6.9590, 15.4321]


def lorenz63_weak() -> StateSpaceModel:
    """With model noise (Atkins, Morzfeld & Chorin 2013). Observe every 400 or 800 steps to 4000."""
    return StateSpaceModel(
        prior=Gaussian(ATKINS_START, 0.5),
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.001, noise_cov=0.5, scheme="euler"),
        observation=GaussianObservation(2.0),
    )


def lorenz63_strong() -> StateSpaceModel:
    """Without model noise (Atkins, Morzfeld & Chorin 2013). Observe at steps 20, 40, 60 and 80."""
    return StateSpaceModel(
        prior=Gaussian(ATKINS_START, 0.5),
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.01),
        observation=GaussianObservation(2.0, indices=[0, 2]),
    )


def lorenz63_sakov() -> StateSpaceModel:
    """The ensemble filters' benchmark, without model noise. Observe every 25 steps."""
    return StateSpaceModel(
        prior=Gaussian([1.509, -1.531, 25.46], 2.0),
        dynamics=SDE(lorenz63_drift, dim=3, dt=0.01),
        observation=GaussianObservation(2.0),
    )
