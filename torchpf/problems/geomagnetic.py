"""The geomagnetic twin experiment of Morzfeld & Chorin (2012)."""

import numpy as np
from torch import Tensor

from torchpf.models.geomagnetic import Geomagnetic
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.priors import Gaussian
from torchpf.support.checks import check_integer


class _FieldSensors(Operator):
    """Interpolates the magnetic field to the sensors, using its fixed boundary values too."""

    linear = True
    weights: Tensor
    offset: Tensor

    def __init__(self, interpolation: np.ndarray, places: np.ndarray) -> None:
        super().__init__(places)
        self.hold("weights", interpolation[:, 1:-1].T)
        self.hold("offset", interpolation[:, -1] - interpolation[:, 0])

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return state[..., len(self.weights) :] @ self.weights + self.offset


def geomagnetic(
    sensors: int = 200, *, order: int = 300, dt: float = 0.002, modes: int = 5
) -> StateSpaceModel:
    """Return the model of the Earth's core of Morzfeld & Chorin (2012).

    The field b is observed, with an error of 0.001, and the flow u is not. Run it to t = 0.2.

    The prior's covariance is the one that a step adds: that of the noise after the implicit
    diffusion. The paper's equations 57 and 58 give it before.

    Args:
        sensors: the number of evenly spaced interior points at which b is measured.
        order: of the collocation. The state is u, then b, at the `order - 1` interior nodes.
        dt: the length of a step.
        modes: each field is forced in this many sines and as many cosines.

    Example:
        >>> model = pf.problems.geomagnetic(sensors=20, order=50)
        >>> twin = pf.simulate(model, range(10, 101, 10), seed=0)
    """
    check_integer("sensors", sensors)
    dynamics = Geomagnetic(order, dt, modes)
    phases, places = np.pi * dynamics.grid.nodes[1:-1], np.linspace(-1, 1, sensors + 2)[1:-1]
    flow = np.sin(phases) + 0.4 * np.sin(5 * phases)
    field = np.cos(phases) + 2 * np.sin((phases + np.pi) / 4)
    operator = _FieldSensors(dynamics.grid.interpolation(places), places)
    prior = Gaussian(np.concatenate([flow, field]), dynamics.noise_cov)
    return StateSpaceModel(prior, dynamics, GaussianObservation(1e-6, operator))
