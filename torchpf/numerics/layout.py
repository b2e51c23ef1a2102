"""Vectors `(..., d)` that lie in memory by columns, each component after the other.

A loop over the particles vectorises only in that layout. Resampling and the propagator keep it, so
an ensemble that starts in it is never transposed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def by_columns(vectors: Tensor) -> Tensor:
    if vectors.ndim == 2:
        return vectors if vectors.stride() == (1, len(vectors)) else vectors.mT.contiguous().mT
    return vectors.movedim(-1, 0).contiguous().movedim(0, -1)


def is_by_columns(vectors: Tensor) -> bool:
    return not vectors.is_contiguous() and vectors.movedim(-1, 0).is_contiguous()


def side_by_side(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """The `parts` joined along their last axis, in the layout of `like`."""
    if like.stride(-1) == 1:
        return torch.cat(list(parts), -1)
    return torch.cat([each.movedim(-1, 0) for each in parts]).movedim(0, -1)


def as_index(places: list[int]) -> slice | list[int]:
    """Increasing places, as a slice if they are evenly spaced. A device must upload a list."""
    stride = places[1] - places[0] if len(places) > 1 else 1
    if places and stride > 0 and places == list(range(places[0], places[-1] + 1, stride)):
        return slice(places[0], places[-1] + 1, stride)
    return places if places else slice(0)


def rows_at(tensor: Tensor, places: list[int]) -> Tensor:
    """A contiguous copy of `tensor[..., places, :]`."""
    return tensor[..., as_index(places), :].clone(memory_format=torch.contiguous_format)
