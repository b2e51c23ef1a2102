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
    """The local-level model, with its maximum-likelihood variances. Step 0 is the year 1870."""
    return StateSpaceModel(
        prior=Gaussian([1000.0], 1e6),
        dynamics=Stepper(nn.Identity(), dim=1, noise_cov=1469.1),
        observation=GaussianObservation(15099.0),
    )


def nile_observations() -> Observations:
    """The real record: 100 yearly volumes, in units of 10^8 cubic metres."""
    with (resources.files("torchpf.problems") / "data" / "nile.csv").open() as file:
        years, volumes = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return Observations(volumes, times=years.astype(int), names=["volume"])
