"""Threefry-2x32 (Salmon, Moraes, Dror & Shaw 2011): random bits as a hash of a key and a counter.

It needs only 32-bit additions, shifts and xors, so it vectorises and compiles. Thirteen rounds is
the smallest number that its authors found to pass BigCrush. Words are held as signed int32.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = 0x1BD11BDA

Words = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]]  # as `random_words`


def threefry(first: Any, second: Any, key: Any, rounds: int = 13) -> tuple[Any, Any]:
    """Hash two broadcastable int32 arrays (torch or NumPy) under `key` `(2, 1)`."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    # Both words take their full shape at once, so that the rounds can work in place.
    first, second = first + (second * 0 + schedule[0]), first * 0 + (second + schedule[1])
    for index in range(rounds):
        shift = ROTATIONS[index % 8]
        first += second
        wrapped = second >> (32 - shift)
        wrapped &= (1 << shift) - 1  # undo the sign extension
        second <<= shift
        second |= wrapped
        second ^= first
        if index % 4 == 3:
            count = index // 4 + 1
            first += schedule[count % 3]
            second += schedule[(count + 1) % 3] + count
    return first, second


def random_words(elements: Tensor, positions: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Two int32 tensors `(positions, elements)`."""
    if torch.compiler.is_compiling() or elements.device.type != "cpu":
        return threefry(elements, positions[:, None], key)
    # NumPy's cost for each call is a fifth of torch's, and there are a hundred calls.
    first, second = threefry(elements.numpy(), positions.numpy()[:, None], key.numpy())
    return torch.from_numpy(first), torch.from_numpy(second)


def normal_pairs(
    elements: Tensor, positions: Tensor, key: Tensor, words: Words = random_words
) -> Tensor:
    """Float32 normals `(positions, 2, elements)` by Box-Muller. None exceeds 6.66 in size."""
    first, second = words(elements, positions, key)
    radius = (first & 0x7FFFFFFF).float().add_(0.5).mul_(2.0**-31).log_().mul_(-2).sqrt_()
    angle = second.float().mul_(math.pi * 2.0**-31)
    return torch.stack([angle.cos().mul_(radius), angle.sin_().mul_(radius)], 1)


def uniforms(
    elements: Tensor, positions: Tensor, key: Tensor, words: Words = random_words
) -> Tensor:
    """Float64 numbers `(positions, elements)` in [0, 1), with 53 random bits."""
    first, second = words(elements, positions, key)
    return ((first & 0x7FFFFFFF).double() + (second & 0x3FFFFF).double() * 2.0**-22) * 2.0**-31
