"""The stochastic heat equation u_t = u_xx + reaction(u) + noise on [0, 1], zero at both ends.

The noise is smooth in space, as in Morzfeld & Chorin (2012).
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchpf.statespace.data.moments import When
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.functions import UserFunction
from torchpf.support.checks import check_integer, check_positive


def sine_modes(points: np.ndarray, modes: int) -> np.ndarray:
    """The orthonormal modes sqrt(2) sin(k pi x) at some points: `(points, modes)`."""
    return np.sqrt(2) * np.sin(np.pi * points[:, None] * np.arange(1, modes + 1))


class Heat(AdditiveDynamics):
    """The state is the amplitudes of the sine modes. Mode k <= `forced` has noise of size e^-k.

    Diffusion and noise are integrated exactly, and the reaction is held fixed over a step
    (the exponential Euler scheme).
    """

    decay: Tensor
    gain: Tensor
    to_grid: Tensor

    def __init__(
        self, modes: int, forced: int, dt: float, reaction: Callable[[Tensor], Tensor]
    ) -> None:
        check_integer("modes", modes)
        check_integer("forced", forced, minimum=0)
        check_positive("dt", dt)
        if forced > modes:
            raise ValueError(f"forced must be at most modes, {modes}, got {forced}")
        waves = np.arange(1, modes + 1)
        rates = (np.pi * waves) ** 2
        variances = np.exp(-2.0 * waves) * -np.expm1(-2 * rates * dt) / (2 * rates)
        super().__init__(modes, variances * (waves <= forced), dt)
        cells = 2 * modes + 1  # enough to project a cubic reaction without aliasing
        self.reaction = UserFunction("reaction", reaction, cells - 1)
        self.hold("decay", np.exp(-rates * dt))
        self.hold("gain", -np.expm1(-rates * dt) / rates / cells)
        self.hold("to_grid", sine_modes(np.arange(1, cells) / cells, modes))

    def mean(self, state: Tensor, step: When) -> Tensor:
        source = self.reaction(state @ self.to_grid.mT) @ self.to_grid
        return self.decay * state + self.gain * source
