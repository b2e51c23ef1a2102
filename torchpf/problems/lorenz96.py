"""The ensemble filters' benchmark on the Lorenz-96 model, as the DAPPER package sets it up."""

from torchpf.models.lorenz96 import lorenz96_drift
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.space.locations import Locations
from torchpf.statespace.steppers import SDE
from torchpf.support.checks import check_integer


def lorenz96(dim: int = 40) -> StateSpaceModel:
    """Forcing 8, no model noise, every variable observed with variance 1. Observe every step."""
    check_integer("dim", dim, minimum=4)
    ring = Locations(range(dim), period=dim)
    return StateSpaceModel(
        prior=Gaussian([1.0] + [0.0] * (dim - 1), 0.001),
        dynamics=SDE(lorenz96_drift, dim=dim, dt=0.05, locations=ring),
        observation=GaussianObservation(1.0),
    )
