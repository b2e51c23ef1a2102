"""Jacobians of functions that act on each row of a batch separately, from plain autograd.

`torch.func` would refuse a user's custom `autograd.Function`; these do not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def gradient(output: Tensor, point: Tensor, cotangent: Tensor | None = None) -> Tensor:
    """The vector-Jacobian product of `cotangent` (ones by default). The graph is retained."""
    if not output.requires_grad:
        return torch.zeros_like(point)
    cotangent = torch.ones_like(output) if cotangent is None else cotangent
    return torch.autograd.grad(output, point, cotangent, True, materialize_grads=True)[0]


def value_and_gradient(
    function: Callable[[Tensor], Tensor], point: Tensor
) -> tuple[Tensor, Tensor]:
    """A function from `(..., n)` to `(...)`, and its gradient. No graph is kept."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = function(point)
        return value.detach(), torch.autograd.grad(value.sum(), point)[0]


def with_pull_back(function: Callable[..., Tensor], *points: Tensor) -> tuple[Any, ...]:
    """`torch.func.vjp`, which only a trace needs. It would take seconds to import Dynamo."""
    if torch.compiler.is_compiling():
        return torch.func.vjp(function, *points)
    with torch.enable_grad():
        leaves = [each.detach().requires_grad_() for each in points]
        output = function(*leaves)

    def pull_back(cotangent: Tensor) -> tuple[Tensor, ...]:
        if not output.requires_grad:
            return tuple(map(torch.zeros_like, leaves))
        return torch.autograd.grad(output, leaves, cotangent, True, materialize_grads=True)

    return output.detach(), pull_back


def jacobian(output: Tensor, point: Tensor) -> Tensor:
    """The derivative `(..., k, n)` of `output` `(..., k)` by `point` `(..., n)`, detached."""
    if not output.requires_grad or point.shape[-1] == 0:
        return point.new_zeros(*output.shape, point.shape[-1])
    if output.shape[-1] <= max(2 * point.shape[-1], 8):
        return _rows(output, point)
    columns = _columns(output, point)
    return _rows(output, point) if columns is None else columns


def symmetric_jacobian(slope: Tensor, point: Tensor) -> Tensor:
    """A Hessian `(..., n, n)`. One backward pass does, if a single component matters."""
    if point.shape[-1] == 1:
        return gradient(slope, point)[..., None]
    weights = torch.arange(1, point.shape[-1] + 1, dtype=point.dtype, device=point.device).cos()
    product = gradient(slope, point, weights.expand_as(slope))
    if (product != 0).reshape(-1, len(weights)).any(0).sum() <= 1:
        return (product / weights).diag_embed()
    return jacobian(slope, point)


def _columns(output: Tensor, point: Tensor) -> Tensor | None:
    """A tall Jacobian by the double-backward trick: differentiate the vector-Jacobian product.

    None if that product cannot be differentiated in turn, as with a hand-written adjoint.
    """
    weights = torch.arange(1, output.shape[-1] + 1, dtype=output.dtype, device=output.device).cos()
    try:
        with torch.enable_grad():
            cotangent = weights.expand_as(output).clone().requires_grad_()
            (pulled,) = torch.autograd.grad(
                output, point, cotangent, create_graph=True, materialize_grads=True
            )
        transposed = _rows(pulled, cotangent)
    except RuntimeError:
        return None
    slack = torch.finfo(output.dtype).eps ** 0.5 * transposed.abs().sum(-1)
    return None if ((transposed @ weights - pulled).abs() > slack).any() else transposed.mT


def _rows(output: Tensor, point: Tensor) -> Tensor:
    """The Jacobian by one backward pass for each output, batched with vmap where possible."""
    width = output.shape[-1]
    basis = torch.eye(width, dtype=output.dtype, device=output.device)
    cotangents = basis.view(width, *[1] * (output.ndim - 1), width).expand(width, *output.shape)

    def pull(cotangent: Tensor) -> Tensor:
        return gradient(output, point, cotangent)

    if width > 3 and output.requires_grad:
        try:
            chunk = max(1, 2**22 // max(point.numel(), output.numel()))
            return torch.vmap(pull, chunk_size=chunk)(cotangents).movedim(0, -2)
        except RuntimeError:
            pass  # a backward pass that vmap cannot batch
    return torch.stack([pull(cotangent) for cotangent in cotangents], -2)


def _differentiable_zeros(like: Tensor, after: Tensor) -> Tensor:
    """Zeros that follow `after` in the graph, so that autograd need not traverse its history."""
    zeros = torch.zeros_like(like, requires_grad=True)
    return zeros + after[..., :0].sum() if after.requires_grad else zeros


def push_forward(
    function: Callable[..., Tensor], points: Sequence[Tensor], tangents: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """A function's value `(..., 1, k)` and its derivatives `(..., q, k)` along q directions.

    Each point is `(..., 1, n)` and its tangent `(..., q, n)`. Both results carry gradients if
    autograd is on.
    """
    keep_graph = torch.is_grad_enabled()
    if tangents[0].shape[-2] == 0:
        value = function(*points)
        return value, value[..., :0, :]
    with torch.enable_grad():
        shifts = [_differentiable_zeros(tangent, points[0]) for tangent in tangents]
        value = function(*(point + shift for point, shift in zip(points, shifts, strict=True)))
        slope = torch.zeros_like(value)
        if value.requires_grad:
            cotangent = _differentiable_zeros(value, points[0])
            pulled = torch.autograd.grad(
                value, shifts, cotangent, create_graph=True, materialize_grads=True
            )
            paired = sum((row * step).sum() for row, step in zip(pulled, tangents, strict=True))
            if isinstance(paired, Tensor) and paired.requires_grad:
                (slope,) = torch.autograd.grad(
                    paired, cotangent, create_graph=keep_graph, materialize_grads=True
                )
    value = value[..., :1, :]
    return (value if keep_graph else value.detach()), slope
