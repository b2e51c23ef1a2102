"""Model steps in the layouts that compile to fast loops. Each is a pure function of tensors.

`first` is the number of the first step, or a `Block` with the record's data from there on. `noise`
is float32, with the steps on its first axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.data.moments import Moment, When
from torchpf.statespace.dynamics import Dynamics

NARROW = 8  # states up to this size are compiled column by column


class Block(NamedTuple):
    """The forcing of n steps, for a chunk of rows that lie in G equal groups."""

    first: Tensor
    inputs: Tensor | None  # (G, n, u), or (n, u) for all
    parameters: Tensor | None  # (G, q)
    times: Tensor | None  # (n + 1,)
    restarts: Tensor | None  # (n,)


Steps = Tensor | Block
Kernel = Callable[[Dynamics, Tensor, Tensor, Steps], Tensor]


def block_of(
    forcing: Forcing | None, steps: range, groups: slice | None, device: torch.device
) -> Steps:
    """For some `groups` of a forcing that is `flattened`, or for all."""
    first = torch.full((), steps.start, device=device)
    if forcing is None:
        return first
    offset, count = steps.start - forcing.first, len(steps)
    _, inputs, parameters, times, restarts = forcing
    if inputs is not None:
        inputs = inputs if groups is None or inputs.ndim == 2 else inputs[groups]
        inputs = inputs if inputs.shape[-2] == count else inputs.narrow(-2, offset, count)
        if inputs.stride() != (count * inputs.shape[-1], inputs.shape[-1], 1)[-inputs.ndim :]:
            inputs = with_usual_strides(inputs)
    if parameters is not None:
        parameters = with_usual_strides(parameters if groups is None else parameters[groups])
    times = None if times is None else times.narrow(0, offset, count + 1)
    restarts = None if restarts is None else restarts.narrow(0, offset, count)
    return Block(first, inputs, parameters, times, restarts)


def nth_step(first: Steps, index: int, rows: int) -> When:
    if not isinstance(first, Block):
        return first + index if index else first
    times = first.times
    return Moment(
        first.first + index if index else first.first,
        inputs=None if first.inputs is None else _by_row(first.inputs[..., index, :], rows),
        parameters=None if first.parameters is None else _by_row(first.parameters, rows),
        time=None if times is None else times[index],
        dt=None if times is None else times[index + 1] - times[index],
        restarts=None if first.restarts is None else first.restarts[index],
    )


def _by_row(table: Tensor, rows: int) -> Tensor:
    """`(G, w)` as `(rows, w)`. A table `(w,)` broadcasts as it is."""
    if table.ndim == 1:
        return table
    return table[:, None].expand(-1, rows // len(table), -1).flatten(0, 1)


def kernel_for(dynamics: Dynamics) -> Kernel:
    if max(dynamics.state_dim, dynamics.noise_dim) <= NARROW:
        return narrow_block
    return transposed_step if dynamics.particles_adjacent else wide_step


def wide_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """One step of `(rows, d)` with `(1, rows, p)`. Longer blocks would only compile slowly."""
    return dynamics.advance(state, noise[0].to(state.dtype), nth_step(first, 0, len(state)))


def transposed_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """The same with particles along the last axis: `(d, rows)` and `(1, p, rows)`."""
    when = nth_step(first, 0, state.shape[1])
    return dynamics.advance(state.mT, noise[0].mT.to(state.dtype), when).mT.contiguous()


def narrow_block(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """Several steps of a small state in that layout, which stays in registers between them."""
    state = state.mT
    for index in range(len(noise)):
        when = nth_step(first, index, len(state))
        state = dynamics.advance(state, noise[index].mT.to(state.dtype), when)
    return torch.stack(state.unbind(-1))


def single_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """One step of a small state `(*batch, M, d)`, with the changes of layout compiled in."""
    rows = state.reshape(-1, state.shape[-1])
    return narrow_block(dynamics, rows.mT, noise, first).mT.contiguous().view(state.shape)


def single_step_then(
    function: Callable[..., Any], move: tuple[Any, ...], arguments: tuple[Any, ...]
) -> Any:
    """`single_step(*move)`, and in the same kernel a function of the new states."""
    return function(single_step(*move), *arguments)


def with_usual_strides(state: Tensor) -> Tensor:
    """A kernel is specialised on strides, even on axes of size 1. Flattening resets those."""
    return state.contiguous().flatten().view_as(state)
