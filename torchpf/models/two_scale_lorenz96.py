"""Lorenz's (1996) two-scale model, in the form and with the constants of Lingala et al. (2012).

K slow variables lie on a ring. Each drives a sector of J fast ones, which form a second ring.
"""

import math

import numpy as np
from torch import Tensor

from torchpf.models.lorenz96 import lorenz96_drift
from torchpf.numerics.linalg.covariance import Covariance

FORCING = 10.0
COUPLING = -0.8


def slow_drift(slow: Tensor, fast: Tensor) -> Tensor:
    """The drift `(..., K)` of the slow variables, given the fast ones `(..., K J)`."""
    sectors = fast.unflatten(-1, (slow.shape[-1], -1))
    return lorenz96_drift(slow, FORCING + COUPLING * sectors.mean(-1))


def fast_drift(slow: Tensor, fast: Tensor) -> Tensor:
    """The drift `(..., K J)` of the fast variables, before the division by epsilon."""
    forcing = slow.repeat_interleave(fast.shape[-1] // slow.shape[-1], -1)
    return (fast.roll(1, -1) - fast.roll(-2, -1)) * fast.roll(-1, -1) - fast + forcing


class NeighbourCovariance(Covariance):
    """A tridiagonal covariance: `variance` on the diagonal, and half of it beside.

    It is applied through its bidiagonal Cholesky factor.
    """

    own: Tensor
    previous: Tensor

    def __init__(self, dim: int, variance: float = 1.0) -> None:
        super().__init__(dim, dim, condition=math.tan(math.pi / (2 * dim + 2)) ** -2)
        rows = np.arange(1, dim + 1)
        self.hold("own", np.sqrt(variance * (rows + 1) / (2 * rows)))
        self.hold("previous", np.sqrt(variance * (rows - 1) / (2 * rows)))

    def color(self, noise: Tensor) -> Tensor:
        return noise * self.own + noise.roll(1, -1) * self.previous
