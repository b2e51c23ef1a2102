"""Random fields with a Gaussian correlation in space, made by a truncated sine transform."""

import math

import torch
from torch import Tensor

from torchpf.models.helmholtz import sine_basis
from torchpf.numerics.linalg.covariance import Covariance

SHORTEST_WAVE = 5.0  # wavenumber times length; shorter waves hold under 0.1% of the variance


def _waves(nodes: int, length: float) -> Tensor:
    """Sines `(count, nodes)`, scaled so that their random sum has unit variance at the centre."""
    intervals = nodes - 1
    count = min(intervals - 1, math.ceil(SHORTEST_WAVE * intervals / (math.pi * length)))
    numbers = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")[:, None]
    spectrum = (-((math.pi * numbers / intervals * length) ** 2) / 4).exp()
    waves = sine_basis(intervals, count) * spectrum.sqrt()
    return waves / waves[:, nodes // 2].norm()


class SmoothFields(Covariance):
    """Independent layers with the correlation exp(-(distance / length)^2), zero along the edges.

    Args:
        deviation: the standard deviation `(layers, ny, nx)`, away from the edges.
        length: in grid spacings.
    """

    deviation: Tensor
    along_y: Tensor
    along_x: Tensor

    def __init__(self, deviation: Tensor, length: float) -> None:
        layers, rows, columns = deviation.shape
        along_y, along_x = _waves(rows, length), _waves(columns, length)
        self.noise_shape = (layers, len(along_y), len(along_x))
        super().__init__(deviation.numel(), math.prod(self.noise_shape))
        self.hold("deviation", deviation, plain=True)
        self.hold("along_y", along_y.mT.contiguous(), plain=True)
        self.hold("along_x", along_x, plain=True)

    def color(self, noise: Tensor) -> Tensor:
        fields = self.along_y @ (noise.unflatten(-1, self.noise_shape) @ self.along_x)
        return (self.deviation * fields).flatten(-3)
