"""The Gauss-Newton curvature J^T J of F in path variables, which is block tridiagonal.

Block n belongs to state n of the path, from the first state (0) to the last (r). J has these rows:

    the start      I on block 0
    step n         -A_n on block n, and W on block n + 1
    a reading      H on the block of its step

W `(d, d)` whitens the model's noise, and A_n is the Jacobian of the whitened forecast. A known
start is no variable, so its block is dropped at the end. Everything here is float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.numerics.layout import as_index
from torchpf.numerics.linalg.orthogonal import triangular_factor


class PathJacobian(NamedTuple):
    """All of J but the A_n, which a compiled kernel may never form."""

    whitening: Tensor  # (d, d): W
    sensors: Tensor  # (N, T, K, d): H for each reading
    positions: list[int]  # the block of each reading
    known_start: bool

    def blocks(self, squares: Tensor, couplings: Tensor) -> tuple[Tensor, Tensor]:
        """J^T J on the diagonal and above it, from A_n^T A_n and -A_n^T W, each `(r, d, d, N)`."""
        diagonal = torch.cat([squares, torch.zeros_like(squares[:1])])
        diagonal[0] += self._identity()[..., None]
        diagonal[1:] += (self.whitening.mT @ self.whitening)[..., None]
        diagonal[as_index(self.positions)] += (self.sensors.mT @ self.sensors).permute(1, 2, 3, 0)
        return (diagonal[1:], couplings[1:]) if self.known_start else (diagonal, couplings)

    def links(self, forecasts: Tensor) -> Tensor:
        """J itself as `chain_curvature` takes it, from the A_n `(r, d, d, N)`.

        Link n joins blocks n - 1 and n. Its upper rows are the step to block n, and its lower rows
        the reading there. An empty link closes the chain.
        """
        length, dim, _, count = forecasts.shape
        links = forecasts.new_zeros(length + 2, count, 2 * dim, 2 * dim)
        step = earlier = slice(0, dim)
        reading = later = slice(dim, 2 * dim)
        links[0, :, step, later] = self._identity()
        links[1:-1, :, step, earlier] = -forecasts.movedim(3, 1)
        links[1:-1, :, step, later] = self.whitening
        square = triangular_factor(pad(self.sensors, (0, 0, 0, dim)))  # d rows that act as H's K
        links[self.positions, :, reading, later] = square.transpose(0, 1)
        if not self.known_start:
            return links
        links[1, :, :, earlier] = 0
        return links[1:]

    def sharpness(self) -> Tensor:
        """`(N, T, d)`: the precision that a reading gives a component, over that of one step."""
        return (self.sensors.square().sum(-2) / self.whitening.square().sum(0)).nan_to_num(0, 0)

    def _identity(self) -> Tensor:
        return torch.eye(len(self.whitening), dtype=torch.float64, device=self.whitening.device)
