"""A soliton of unknown height (van Leeuwen 2003, section 3)."""

import statistics

import torch
from torch import Tensor

from torchpf.models.kdv import KortewegDeVries, soliton
from torchpf.numerics.random import RandomStream
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.priors import Prior
from torchpf.statespace.space.sensors import MovingSensors
from torchpf.support.checks import check_number

POINTS, LENGTH, DT, CREST = 100, 50.0, 0.01, 10.0
SLOWEST, FASTEST = 0.05, 2.5


class Solitons(Prior):
    """Solitons with one crest, whose speed is N(1, spread^2), truncated."""

    offsets: Tensor

    def __init__(self, offsets: Tensor, spread: float) -> None:
        super().__init__()
        self.dim, self.spread = len(offsets), spread
        self.limits = [statistics.NormalDist(1, spread or 1).cdf(end) for end in (SLOWEST, FASTEST)]
        self.hold("offsets", offsets, plain=True)

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        low, high = self.limits
        normals = torch.special.ndtri(low + (high - low) * stream.uniform(0, (*shape, 1)))
        return soliton(self.offsets, (1 + self.spread * normals).to(stream.dtype))


def kdv(spread: float = 0.5) -> StateSpaceModel:
    """Return a KdV soliton of unknown height (van Leeuwen 2003). Observe at steps 1000 and 2000.

    There are 100 points on a ring of length 50, and no model noise. Three sensors, 1.5 apart and
    with errors of 0.05, travel with the soliton of speed 1.

    Args:
        spread: the standard deviation of the speed. With 0 the model gives the paper's truth.

    Example:
        >>> pf.problems.kdv().dynamics.state_dim
        100
    """
    check_number("spread", spread, low=0)
    dynamics = KortewegDeVries(POINTS, LENGTH, DT)
    assert dynamics.locations is not None
    offsets = (dynamics.locations.points[:, 0] - CREST + LENGTH / 2) % LENGTH - LENGTH / 2
    lap = round(LENGTH / DT)
    crests = CREST + DT * torch.arange(lap, dtype=torch.float64, device="cpu")
    positions = dict(enumerate(crests[:, None] + crests.new_tensor([-1.5, 0.0, 1.5])))
    sensors = MovingSensors(dynamics.locations, positions, repeat=lap)
    return StateSpaceModel(
        Solitons(offsets, spread), dynamics, GaussianObservation(0.05**2, sensors)
    )
