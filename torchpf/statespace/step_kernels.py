"""Model steps in the layouts that compile to fast loops. Each is a pure function of tensors.

`first` is the number of the first step, and `noise` is float32, with the steps on its first axis.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpf.statespace.dynamics import Dynamics

NARROW = 8  # states up to this size are compiled column by column

Kernel = Callable[[Dynamics, Tensor, Tensor, Tensor], Tensor]


def kernel_for(dynamics: Dynamics) -> Kernel:
    if max(dynamics.state_dim, dynamics.noise_dim) <= NARROW:
        return narrow_block
    return transposed_step if dynamics.particles_adjacent else wide_step


def wide_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """One step of `(rows, d)` with `(1, rows, p)`. Longer blocks would only compile slowly."""
    return dynamics.advance(state, noise[0].to(state.dtype), first)


def transposed_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """The same with particles along the last axis: `(d, rows)` and `(1, p, rows)`."""
    return dynamics.advance(state.mT, noise[0].mT.to(state.dtype), first).mT.contiguous()


def narrow_block(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """Several steps of a small state in that layout, which stays in registers between them."""
    state = state.mT
    for index in range(len(noise)):
        state = dynamics.advance(state, noise[index].mT.to(state.dtype), first + index)
    return torch.stack(state.unbind(-1))


def single_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Tensor) -> Tensor:
    """One step of a small state `(*batch, M, d)`, with the changes of layout compiled in."""
    rows = state.reshape(-1, state.shape[-1])
    return narrow_block(dynamics, rows.mT, noise, first).mT.contiguous().view(state.shape)


def single_step_then(
    function: Callable[..., Any], move: tuple[Any, ...], arguments: tuple[Any, ...]
) -> Any:
    """`single_step(*move)`, and in the same kernel a function of the new states and their step."""
    return function(single_step(*move), move[-1] + 1, *arguments)


def with_usual_strides(state: Tensor) -> Tensor:
    """A kernel is specialised on strides, even on axes of size 1. Flattening resets those."""
    return state.contiguous().flatten().view_as(state)
