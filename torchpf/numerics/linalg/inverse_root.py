"""The symmetric inverse square root of I + G, for many small positive semi-definite matrices G.

A local analysis needs the root's product with only a few vectors. A Chebyshev series gives that by
batched products, several times quicker than an eigendecomposition, unless G is large in norm.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

TOLERANCE = 1e-12  # the series stops at the first coefficient under this
PRODUCTS = 12  # an eigendecomposition costs about as much as this many matrix products
LONGEST_SERIES = 200
HORNER_UP_TO = 2  # plain powers take fewer operations, but lose digits beyond this norm


def times_inverse_root(rows: Tensor, gram: Tensor) -> Tensor:
    """`rows` `(..., n, m)` times (I + `gram`)^(-1/2) `(..., m, m)`. It synchronises once."""
    if torch.compiler.is_compiling():
        return torch.ops.torchpf.times_inverse_root(rows, gram)
    norms = torch.linalg.vector_norm(gram.detach(), dim=(-2, -1))
    largest = float(norms.nan_to_num(0, 0).max())  # no eigenvalue exceeds it
    if largest < 1e3:
        level = math.ceil(2 * math.log2(max(largest, 1e-3)))
        bound, coefficients = _series(level)
        count, size = rows.shape[-2:]
        if len(coefficients) <= min(PRODUCTS * size / count, LONGEST_SERIES):
            if bound <= HORNER_UP_TO:
                return _sum_powers(rows, gram, _powers(level))
            return _sum_series(rows, gram, bound, coefficients)
    finite = norms.isfinite()[..., None, None]
    root = _InverseRoot.apply(torch.where(finite, gram, 0))  # eigh raises on NaN
    return rows @ torch.where(finite, root, math.nan)


# How it is computed depends on the values, so a compiled graph calls it as one opaque operation.
_LIBRARY = torch.library.Library("torchpf", "FRAGMENT")
_LIBRARY.define("times_inverse_root(Tensor rows, Tensor gram) -> Tensor")
_LIBRARY.impl("times_inverse_root", times_inverse_root, "CompositeExplicitAutograd")
_LIBRARY.impl("times_inverse_root", lambda rows, gram: rows.new_empty(rows.shape), "Meta")


@functools.cache
def _series(level: int) -> tuple[float, np.ndarray]:
    """A bound, and the Chebyshev coefficients of (1 + x)^(-1/2) from zero to it."""
    bound, angles = 2 ** (level / 2), np.linspace(0, 2 * np.pi, 2048, endpoint=False)
    values = (1 + bound * (1 + np.cos(angles)) / 2) ** -0.5
    coefficients = np.fft.rfft(values).real * 2 / len(angles)
    coefficients[0] /= 2
    return bound, coefficients[: np.argmax(np.abs(coefficients) < TOLERANCE)]


@functools.cache
def _powers(level: int) -> list[float]:
    """The same series in powers of x, highest first."""
    bound, coefficients = _series(level)
    series = np.polynomial.Chebyshev(coefficients, domain=[0, bound])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _sum_powers(rows: Tensor, gram: Tensor, powers: list[float]) -> Tensor:
    grams, first = gram.reshape(-1, *gram.shape[-2:]), rows.reshape(-1, *rows.shape[-2:])
    total = torch.baddbmm(first, first, grams, beta=powers[1], alpha=powers[0])
    for coefficient in powers[2:]:
        total = torch.baddbmm(first, total, grams, beta=coefficient)
    return total.view(rows.shape)


def _sum_series(rows: Tensor, gram: Tensor, bound: float, coefficients: np.ndarray) -> Tensor:
    size = gram.shape[-1]
    doubled = gram.reshape(-1, size, size) * (4 / bound)  # twice the map onto [-1, 1]
    doubled.diagonal(dim1=-2, dim2=-1).sub_(2)
    terms = [rows.reshape(len(doubled), -1, size)]
    terms.append(torch.bmm(terms[0], doubled) / 2)
    while len(terms) < len(coefficients):
        terms.append(torch.baddbmm(terms[-2], terms[-1], doubled, beta=-1))
    total = torch.from_numpy(coefficients).to(rows) @ torch.cat(terms).view(len(terms), -1)
    return total.view(rows.shape)


class _InverseRoot(torch.autograd.Function):
    """The root by `eigh`, with a backward pass that stays finite at repeated eigenvalues."""

    @staticmethod
    def forward(context: Any, gram: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(gram)
        roots = (1 + values.clamp_min(0)).sqrt()[..., None, :]
        context.save_for_backward(roots, vectors)
        return (vectors / roots) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> Tensor:
        roots, vectors = context.saved_tensors
        slopes = -1 / (roots * roots.mT * (roots + roots.mT))  # divided differences
        return vectors @ (slopes * (vectors.mT @ cotangent @ vectors)) @ vectors.mT
