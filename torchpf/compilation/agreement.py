"""Whether a compiled call and an eager one differ by more than rounding can explain.

No fixed tolerance serves a chaotic or discontinuous function, which turns the last digit into any
difference at all. So a large difference is held against the eager function's own response to a
change in the last digits of its arguments.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

PERTURBATION = 32  # the relative change of the arguments, in machine epsilons
TRIALS = 4
MARGIN = 10  # how many times the response to that change a difference may be


def agrees_with_eager(
    output: Any, function: Callable[..., Any], arguments: Sequence[Any], epsilon: float
) -> bool:
    """Whether `output` is `function(*arguments)` to within rounding errors of size `epsilon`."""
    found, expected = tree_leaves(output), tree_leaves(function(*arguments))
    if list(map(_outline, found)) != list(map(_outline, expected)):
        return False
    gaps = _gaps(found, expected, epsilon)
    if not any(gap.any() for gap in gaps):
        return True
    responses = [torch.zeros_like(gap) for gap in gaps]
    generator = torch.Generator()
    for trial in range(TRIALS):
        # Each seed serves both signs, so every threshold is approached from both sides.
        generator.manual_seed(trial // 2)
        size = (-1) ** trial * PERTURBATION * epsilon
        moved = tree_leaves(function(*_perturbed(arguments, size, generator)))
        responses = list(map(torch.maximum, responses, _gaps(moved, expected, 0.0)))
    # Rounding need not strike the same elements twice, so the two are compared in sorted order.
    return all(
        bool((gap.sort().values <= MARGIN * response.sort().values).all())
        for gap, response in zip(gaps, responses, strict=True)
    )


def _outline(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else leaf


def _gaps(found: list[Any], expected: list[Any], epsilon: float) -> list[Tensor]:
    pairs = zip(found, expected, strict=True)
    return [_gap(one, other, epsilon) for one, other in pairs if isinstance(other, Tensor)]


def _gap(found: Tensor, expected: Tensor, epsilon: float) -> Tensor:
    """The flat differences: 0 where half the digits agree, infinite where only one is finite."""
    if torch.equal(found, expected):
        return torch.zeros(expected.numel(), dtype=torch.float64, device=expected.device)
    exact = not (expected.is_floating_point() or expected.is_complex())
    dtype = torch.promote_types(expected.dtype, torch.float64)
    found, expected = found.flatten().to(dtype), expected.flatten().to(dtype)
    sizes = expected.abs().nan_to_num(0, 0)
    # The median stands in for the size of an element that is small through cancellation.
    typical = sizes[:: max(1, len(sizes) // 1000) | 1].median()
    tolerance = 0.0 if exact else math.sqrt(epsilon) * (sizes + typical)
    gap = (found - expected).abs().nan_to_num(math.inf, math.inf)
    alike = (found == expected) | (found.isnan() & expected.isnan())
    return gap.masked_fill((gap <= tolerance) | alike, 0)


def _perturbed(arguments: Sequence[Any], size: float, generator: torch.Generator) -> Any:
    def perturb(tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point():
            return tensor
        factors = torch.randn(tensor.shape, generator=generator, dtype=torch.float64, device="cpu")
        return tensor * (1 + size * factors).to(tensor)

    return tree_map_only(Tensor, perturb, tuple(arguments))
