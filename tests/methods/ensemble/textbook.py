"""Dense ensemble analyses, one variable at a time, to hold the filters to."""

import numpy as np
from scipy import linalg

import torchpf as pf


def unchanged(state):
    return state


def fixed_ensemble(members, observation, locations=None):
    """The prior is exactly these members, so one analysis can be held to the textbook's."""
    dynamics = pf.Stepper(unchanged, members.shape[1], locations=locations)
    return pf.StateSpaceModel(members, dynamics, observation)


def analyse(model, values, method, **settings):
    observations = pf.Observations(np.array(values)[..., None, :])
    return pf.assimilate(model, observations, method, seed=0, **settings)


def taper(ratio):
    """Equation 4.10 of Gaspari & Cohn (1999)."""
    if ratio <= 1:
        return np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], ratio)
    return (
        np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], ratio) - 2 / 3 / ratio if ratio < 2 else 0
    )


def transform(sensed, precision, miss):
    """The ETKF's weights `(M, M)` of the anomalies, whose predictions are `sensed` `(M, k)`."""
    members = len(sensed)
    cov = np.linalg.inv((members - 1) * np.eye(members) + sensed * precision @ sensed.T)
    return cov @ (sensed * precision) @ miss + linalg.sqrtm((members - 1) * cov)
