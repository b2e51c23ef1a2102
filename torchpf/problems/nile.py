"""The yearly flow of the Nile at Aswan, 1871 to 1970 (Cobb 1978), as a noisy random walk."""

from importlib import resources

import numpy as np
from torch import nn

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.steppers import Stepper


def nile() -> StateSpaceModel:
    """Return a random walk with noisy readings, whose variances fit `nile_observations` best.

    A step is a year, and step 0 is 1870. The model is linear, so `KalmanFilter` is exact.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.KalmanFilter())
    """
    return StateSpaceModel(
        prior=Gaussian([1000.0], 1e6),
        dynamics=Stepper(nn.Identity(), dim=1, noise_cov=1469.1),
        observation=GaussianObservation(15099.0),
    )


def nile_observations() -> Observations:
    """Return the Nile's 100 yearly volumes at Aswan from 1871, in 10^8 cubic metres (Cobb 1978).

    Example:
        >>> pf.problems.nile_observations().values[0].item()
        1120.0
    """
    with (resources.files("torchpf.problems") / "data" / "nile.csv").open() as file:
        years, volumes = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return Observations(volumes, times=years.astype(int), names=["volume"])
