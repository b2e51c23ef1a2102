"""Values on a circle. A `period` is `()` or `(k,)`, and infinite for a value that is no angle."""

import math

import torch
from torch import Tensor

from torchpf.numerics.population import ONE_PROCESS, Population


def short_way(differences: Tensor, period: Tensor | None) -> Tensor:
    """Differences `(..., k)`, within half a period of zero."""
    if period is None:
        return differences
    return differences - (differences.detach() / period).round() * period.nan_to_num(posinf=0)


def circular_mean(
    values: Tensor, period: Tensor, weights: Tensor | float = 1.0, ranks: Population = ONE_PROCESS
) -> Tensor:
    """Of `(..., M, k)` over M, leaving out NaN: `(..., k)`. It is zero for what is no angle."""
    angles = values * (2 * math.pi / period)
    sine, cosine = (ranks.total((weights * x).nansum(-2)) for x in (angles.sin(), angles.cos()))
    return torch.atan2(sine, cosine) * (period.nan_to_num(posinf=0) / (2 * math.pi))
