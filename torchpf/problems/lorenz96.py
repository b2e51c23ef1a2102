"""The ensemble filters' benchmark on the Lorenz-96 model, as the DAPPER package sets it up."""

from torchpf.models.lorenz96 import lorenz96_drift
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.space.locations import Locations
from torchpf.statespace.steppers import SDE
from torchpf.support.checks import check_integer


def lorenz96(dim: int = 40) -> StateSpaceModel:
    """Return Lorenz-96 with the forcing 8 and no model noise, as in the community's benchmark.

    Steps are 0.05 long, and every variable is observed with variance 1 at every step.

    Args:
        dim: the number of variables on the ring.

    Example:
        >>> twin = pf.simulate(pf.problems.lorenz96(), range(1, 11), seed=0)
    """
    check_integer("dim", dim, minimum=4)
    ring = Locations(range(dim), period=dim)
    return StateSpaceModel(
        prior=Gaussian([1.0] + [0.0] * (dim - 1), 0.001),
        dynamics=SDE(lorenz96_drift, dim=dim, dt=0.05, locations=ring),
        observation=GaussianObservation(1.0),
    )
