"""The Korteweg-de Vries equation u_t + 6 u u_x + u_xxx = 0 on a ring, as in van Leeuwen (2003)."""

import math

import torch
from torch import Tensor

from torchpf.statespace.data.moments import When
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.space.locations import Locations


def soliton(offsets: Tensor, speed: Tensor) -> Tensor:
    """The solitary wave at `offsets` from its crest. Its height is half its speed."""
    return speed / 2 / (speed.sqrt() * offsets / 2).cosh().square()


class KortewegDeVries(AdditiveDynamics):
    """Spectral in space. In time, dispersion is exact and RK4 takes the rest (integrating factor).

    The spectral operators are held as real matrices, which suits a few hundred points.
    """

    disperse: Tensor
    steepen: Tensor

    def __init__(self, points: int, length: float, dt: float) -> None:
        identity = torch.eye(points, dtype=torch.float64, device="cpu")
        nodes = torch.arange(points, dtype=torch.float64, device="cpu")
        super().__init__(points, 0.0, dt, locations=Locations(nodes * length / points, length))
        waves = nodes[: points // 2 + 1]
        # Zero the Nyquist mode of an even grid, whose odd derivatives are not defined.
        wavenumbers = 2 * math.pi / length * waves * (2 * waves < points)
        symbols = {
            "disperse": (0.5j * dt * wavenumbers**3).exp(),
            "steepen": -3j * dt * wavenumbers,
        }
        for name, symbol in symbols.items():
            self.hold(name, torch.fft.irfft(torch.fft.rfft(identity) * symbol, points), plain=True)

    def mean(self, state: Tensor, step: When) -> Tensor:
        # `disperse` covers half a step. Every slope is brought to the middle of the step.
        middle = state @ self.disperse
        first = state.square() @ self.steepen @ self.disperse
        second = (middle + first / 2).square() @ self.steepen
        third = (middle + second / 2).square() @ self.steepen
        fourth = ((middle + third) @ self.disperse).square() @ self.steepen
        return (middle + first / 6 + (second + third) / 3) @ self.disperse + fourth / 6
