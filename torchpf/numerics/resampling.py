"""Resampling: replace weighted particles by copies of equal weight.

Each scheme gives particle i an expected `count * weight[i]` copies. They differ in the variance of
that number: systematic has the least, multinomial the most. Sums are taken in float64, so that
indices stay in range and a weight of zero is never drawn, for any dtype and size of the ensemble.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpf.compilation.native import build
from torchpf.numerics.layout import is_by_columns
from torchpf.numerics.masks import can_look_at
from torchpf.numerics.summation import running_totals

Uniform = Callable[[Sequence[int]], Tensor]  # a shape to float64 numbers in [0, 1)


def _cumulative(weights: Tensor) -> Tensor:
    sums = running_totals(weights)
    return sums / sums[..., -1:]


def _systematic(weights: Tensor, count: int, uniform: Uniform) -> Tensor:
    scaled = _cumulative(weights) * count
    return scaled.long() + (scaled.frac() > uniform((*weights.shape[:-1], 1)))


def _stratified(weights: Tensor, count: int, uniform: Uniform) -> Tensor:
    scaled = _cumulative(weights) * count
    strata = scaled.long()
    offsets = uniform((*weights.shape[:-1], count)).gather(-1, strata.clamp(0, count - 1))
    return strata + (scaled.frac() > offsets)


def _inverse_cdf(weights: Tensor, draws: Tensor) -> Tensor:
    picks = torch.searchsorted(_cumulative(weights), draws, right=True)
    return picks.clamp_max(weights.shape[-1] - 1)


def _independent(weights: Tensor, draws: Tensor, used: Tensor) -> Tensor:
    """The copies `(..., M)` of each particle, by the inverse CDF at the `draws` that are `used`."""
    picks = _inverse_cdf(weights, draws)
    return torch.zeros_like(weights, dtype=torch.long).scatter_add(-1, picks, used.long())


def _multinomial(weights: Tensor, count: int, uniform: Uniform) -> Tensor:
    draws = uniform((*weights.shape[:-1], count))
    return _independent(weights, draws, torch.ones_like(draws)).cumsum(-1)


def _residual(weights: Tensor, count: int, uniform: Uniform) -> Tensor:
    expected = weights * (count / weights.sum(-1, keepdim=True))
    certain = (expected * (1 + 1e-13)).floor()  # equal weights must not round down to no copy
    used = torch.arange(count, device=weights.device) < count - certain.sum(-1, keepdim=True)
    extra = _independent((expected - certain).clamp_min(0), uniform(used.shape), used)
    return (certain.long() + extra).cumsum(-1)


# Each returns the running total of the copies, (..., M).
RESAMPLERS = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def _as_weights(log_weights: Tensor) -> Tensor:
    # The weights of a failed experiment are NaN; it must still get valid indices.
    return log_weights.detach().double().exp().nan_to_num(1.0).contiguous()


def draw_independently(log_weights: Tensor, count: int, uniform: Uniform) -> Tensor:
    """Unsorted indices `(..., count)`, each an independent draw from the weights."""
    return _inverse_cdf(_as_weights(log_weights), uniform((*log_weights.shape[:-1], count)))


def draw_ancestors(
    log_weights: Tensor, count: int, resampler: str, uniform: Uniform, native: bool = False
) -> Tensor:
    """Sorted indices `(..., count)` into normalised `log_weights` `(..., M)`.

    With `native`, a C function may find the same indices.
    """
    weights = _as_weights(log_weights)
    suits_c = native and resampler == "systematic" and can_look_at(weights)
    if suits_c and (library := build("resampling", "-ffp-contract=off")):
        *batch, size = weights.shape
        ancestors, draws = weights.new_empty(*batch, count, dtype=torch.long), uniform((*batch, 1))
        library.call("systematic", weights, draws.numel(), size, draws, ancestors, count)
        return ancestors
    ends = RESAMPLERS[resampler](weights, count, uniform).clamp(0, count)
    marks = ends.new_zeros(*ends.shape[:-1], count + 1)
    marks.scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return marks[..., :count].cumsum(-1).clamp_max(weights.shape[-1] - 1)


def take(tensor: Tensor, ancestors: Tensor) -> Tensor:
    """Pick along the particle axis: `(*batch, M, ...)` by `(*batch, count)`."""
    axis = ancestors.ndim - 1
    if tensor.ndim == axis + 2 and is_by_columns(tensor):
        columns = tensor.movedim(-1, 0)
        return columns.gather(-1, ancestors.expand(len(columns), *ancestors.shape)).movedim(0, -1)
    if not axis:
        return tensor.index_select(0, ancestors)
    rows = flat_indices(ancestors, tensor.shape[axis])
    return tensor.flatten(0, axis).index_select(0, rows).unflatten(0, ancestors.shape)


def flat_indices(ancestors: Tensor, particles: int) -> Tensor:
    """Indices `(*batch, count)` within experiments, as indices into one row of all particles."""
    if ancestors.ndim == 1:
        return ancestors
    rows = ancestors.flatten(0, -2)
    return (rows + torch.arange(len(rows), device=rows.device)[:, None] * particles).flatten()
