"""Names for the numbers of a tensor."""

import itertools
import math
from collections.abc import Mapping, Sequence

from torch import Tensor


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """Such as "gain[0, 1]", row by row. A single number keeps the `name`."""
    places = (list(place) for place in itertools.product(*map(range, shape)))
    return [f"{name}{place}" for place in places] if math.prod(shape) > 1 else [name]


def by_element(tensors: Mapping[str, Tensor], leading: int) -> dict[str, Tensor]:
    """Each number of the tensors under its own name, with so many `leading` axes kept."""
    found: dict[str, Tensor] = {}
    for key, tensor in tensors.items():
        numbers = tensor.reshape(*tensor.shape[:leading], -1).unbind(-1)
        found |= zip(element_names(key, tensor.shape[leading:]), numbers, strict=True)
    return found
