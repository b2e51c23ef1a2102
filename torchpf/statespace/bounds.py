"""Bounds on the state. A value that crosses one is put back on it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.support.checks import as_floats
from torchpf.support.modules import Part


class Bounds(Part):
    """The least and the greatest value `(d,)` of each component, infinite where there is none."""

    lowest: Tensor
    highest: Tensor

    def __init__(self, lowest: Tensor, highest: Tensor) -> None:
        super().__init__()
        self.hold("lowest", lowest.detach().cpu().double().clone(), plain=True)
        self.hold("highest", highest.detach().cpu().double().clone(), plain=True)

    def forward(self, state: Tensor) -> Tensor:
        """States, or their leading components. An overflow stays, so that it is counted."""
        dim = state.shape[-1]
        within = state.clamp(self.lowest[:dim], self.highest[:dim])
        # On a bound the slope is 1. That of `clamp` differs between versions of torch.
        within = torch.where(within == state, state, within)
        return torch.where(state.abs() == math.inf, state, within)

    def rearranged(self, components: list[int | None]) -> "Bounds":
        """Those of a state made of these components, where None is one without bounds."""
        places = [-1 if each is None else each for each in components]
        lowest, highest = (
            torch.nn.functional.pad(each, (0, 1), value=fill)[places]
            for each, fill in ((self.lowest, -math.inf), (self.highest, math.inf))
        )
        return Bounds(lowest, highest)


def as_bounds(bounds: Any, dim: int) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), such as (0, None), got {bounds!r}")
    lowest = by_component("bounds", bounds[0], -math.inf)
    highest = by_component("bounds", bounds[1], math.inf)
    for side in lowest, highest:
        if side.shape not in ((), (dim,)):
            raise ValueError(
                f"bounds must be numbers or vectors of {dim}, got the shape {tuple(side.shape)}"
            )
    lowest, highest = lowest.expand(dim), highest.expand(dim)
    if (empty := ~(lowest < highest)).any():
        place = int(empty.nonzero()[0])
        raise ValueError(
            f"bounds must have low < high, but component {place} has {float(lowest[place]):g} and "
            f"{float(highest[place]):g}"
        )
    return None if lowest.isinf().all() and highest.isinf().all() else Bounds(lowest, highest)


def by_component(name: str, value: Any, absent: float) -> Tensor:
    """A number or a vector as float64 on the CPU, with `absent` in the place of each None."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        value = [absent if each is None else each for each in value]
    return as_floats(name, absent if value is None else value).detach().cpu().double()
