"""Telling distinct minima of F apart, and weighing them."""

import math

import torch
from torch import Tensor

from torchpf.implicit.cost.window import WindowCost
from torchpf.optimize.minimizer import Minimum, indices

APART = 1.0  # minima whose squared distance, in standard deviations, is below this are one
TIE = 1e-4  # a minimum must be lower by this, more than a minimiser leaves, to count as lower
MINOR_MODE = 0.01  # a minimum with less than this share of the mass is not counted or followed up


def laplace_mass(cost: WindowCost, minimum: Minimum) -> Tensor:
    """The log of Laplace's estimate `(N, 1)` of the mass; -inf where the minimisation broke."""
    mass = cost.log_evidence(minimum.value, minimum.curvature)
    return mass.nan_to_num(-math.inf, -math.inf, -math.inf)


def log_masses(cost: WindowCost, minima: list[Minimum]) -> Tensor:
    """`laplace_mass` of each minimum `(N, minima)`; -inf where a lower one is the same."""
    masses = torch.cat([laplace_mass(cost, each) for each in minima], -1)
    if len(minima) == 1:
        return masses
    several = indices((masses > -math.inf).sum(-1) > 1)
    if len(several) == 0:
        return masses
    minima = [each.select(several) for each in minima]
    points = torch.cat([each.point for each in minima], 1)
    values = torch.cat([each.value for each in minima], -1)
    rank = values.masked_fill(masses[several] == -math.inf, math.inf).argsort(stable=True).argsort()
    distances = torch.stack([each.curvature.energy(points - each.point) for each in minima], 1)
    repeated = (distances < APART) & (rank[:, :, None] < rank[:, None, :])
    return masses.index_put((several,), masses[several].masked_fill(repeated.any(1), -math.inf))


def count_modes(masses: Tensor) -> Tensor:
    """How many of the minima with these `log_masses` are more than minor: `(N,)`."""
    return (masses.softmax(-1) >= MINOR_MODE).sum(-1)


def lowest(minima: list[Minimum]) -> Minimum:
    """The minimum with the least value, for each problem."""
    best, *others = minima
    best = best.copy() if others else best
    for other in others:
        better = indices(other.value < best.value.nan_to_num(math.inf) - TIE)
        best.put(better, other.select(better))
    return best
