"""Three ways to make up for the spread that a small ensemble lacks.

1. Before the update, adaptive inflation multiplies the anomalies by `finite_size_factor`.
2. After it, relaxation moves each variable's standard deviation part of the way back to the
   forecast's (Whitaker & Hamill 2012).
3. Last, a fixed inflation multiplies the anomalies by a constant.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchpf.methods.ensemble.localization import at_each_point
from torchpf.numerics.linalg.finite_size import finite_size_factor
from torchpf.statespace.space.neighbourhoods import Neighbourhoods
from torchpf.support.checks import NumberTypeError, check_positive

ADAPTIVE = "adaptive"


class Inflation(NamedTuple):
    """A filter's settings. The first two are tensors, so one compiled graph serves every value."""

    fixed: Tensor
    relaxation: Tensor | None
    confidence: float | None  # of `finite_size_factor`; None unless the inflation is adaptive


def check_inflation(value: Any) -> None:
    if not isinstance(value, str):
        check_positive("inflation", value)
    elif value != ADAPTIVE:
        raise NumberTypeError(f"inflation must be a number or {ADAPTIVE!r}, got {value!r}", value)


def adaptive_factors(
    spread: Tensor,
    innovation: Tensor,
    variables: int,
    near: Neighbourhoods | None,
    confidence: float,
    stiff: bool,
) -> Tensor:
    """`(*batch, 1, 1)` for a global analysis, and `(*batch, d, 1)` for local ones."""

    def factor(spread: Tensor, innovation: Tensor) -> Tensor:
        return finite_size_factor(spread, innovation, confidence, stiff)

    if near is None:
        return factor(spread, innovation)
    ones = spread.new_ones(*spread.shape[:-2], variables, 1)
    return at_each_point(factor, near, spread, innovation, ones)


def relaxation_factors(before: Tensor, after: Tensor, relaxation: Tensor) -> Tensor:
    """`(*batch, 1, d)`, from the anomalies `(*batch, M, d)` before and after an update."""
    prior, posterior = (each.square().sum(-2, keepdim=True) for each in (before, after))
    # A variable without spread is left alone, and kept from the square root's infinite slope.
    varies = (prior > 0) & (posterior > 0)
    ratio = prior.where(varies, 1).sqrt() / posterior.where(varies, 1).sqrt()
    return 1 + relaxation * (ratio - 1)
