"""Sums that repeat to the last digit on a GPU.

CUDA's `cumsum`, `scatter_add` and `index_add` add floats in an order that is left to chance.
Integer sums do not depend on their order, so there the terms are added in fixed point, to 2^-61 of
their total size. Terms that carry a gradient go to torch as they are.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def running_totals(terms: Tensor) -> Tensor:
    """`cumsum` along the last axis."""
    return _in_any_order(lambda x: x.cumsum(-1), terms)


def sums_by_label(labels: Tensor, terms: Tensor, count: int | None = None) -> Tensor:
    """`(..., count)`, for labels under `count` and terms `(..., M)`. By default, `count` is M."""
    shape = *terms.shape[:-1], count or terms.shape[-1]
    return _in_any_order(lambda x: x.new_zeros(shape).scatter_add_(-1, labels, x), terms)


def add_rows(sums: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    """`sums.index_add_(0, places, rows)`. CUDA's `index_put_` sorts the rows, and so repeats."""
    if sums.is_cpu:
        return sums.index_add_(0, places, rows)
    return sums.index_put_((places,), rows, accumulate=True)


def _in_any_order(add: Callable[[Tensor], Tensor], terms: Tensor) -> Tensor:
    if terms.is_cpu or terms.requires_grad:
        return add(terms)
    size = torch.linalg.vector_norm(terms, 1, -1, keepdim=True, dtype=torch.float64)
    unit = size.clamp_min_(1e-280).mul_(2.0**-61)
    return (add((terms / unit).long()) * unit).to(terms.dtype)
