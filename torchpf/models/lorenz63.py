"""Lorenz's (1963) three-variable model of convection, with its usual chaotic parameters."""

import torch
from torch import Tensor


def lorenz63_drift(state: Tensor) -> Tensor:
    """The time derivative of states `(..., 3)`, with sigma = 10, rho = 28 and beta = 8/3."""
    x, y, z = state.unbind(-1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)
