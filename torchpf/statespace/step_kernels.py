"""Model steps in the layouts that compile to fast loops. Each is a pure function of tensors.

`first` is the number of the first step, or a `Block` with the record's data from there on. `noise`
is float32, with the steps on its first axis.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.compilation.compiler import whole_cycle
from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.data.moments import Moment, When
from torchpf.statespace.dynamics import Dynamics

NARROW = 8  # states up to this size are compiled column by column


class Block(NamedTuple):
    """The forcing of n steps, for a chunk of rows that belong to G groups."""

    first: Tensor
    inputs: Tensor | None  # (G, n, u), or (n, u) for all
    parameters: Tensor | None  # (q, rows), since a loop over the rows vectorises only then
    owners: Tensor | None  # (rows,): the group of each row
    times: Tensor | None  # (n + 1,)
    restarts: Tensor | None  # (n,)


Steps = Tensor | Block
Kernel = Callable[[Dynamics, Tensor, Tensor, Steps], Tensor]


def blocks_of(
    forcing: Forcing | None,
    owners: Tensor | None,
    start: int,
    lengths: list[int],
    device: torch.device,
) -> Iterator[Steps]:
    """For stretches of these `lengths` in a row, from a forcing with at most one axis of groups.

    Its parameters must be laid out as a `Block` has them.
    """
    if forcing is None:
        for first in itertools.accumulate(lengths[:-1], initial=start):
            yield torch.full((), first, device=device)
        return
    origin, inputs, parameters, times, restarts = forcing
    tables = _pieces(inputs, start - origin, lengths, -2)
    flags = _pieces(restarts, start - origin, lengths, 0)
    for length, table, flag in zip(lengths, tables, flags, strict=False):
        if table is not None and (table.ndim > 2 or table.stride() != (table.shape[1], 1)):
            table = with_usual_strides(table)
        clock = None if times is None else times.narrow(0, start - origin, length + 1)
        yield Block(torch.full((), start, device=device), table, parameters, owners, clock, flag)
        start += length


def _pieces(table: Tensor | None, offset: int, lengths: list[int], axis: int) -> Iterable[Any]:
    """Cut in one operation, since each costs a few percent of a small kernel."""
    if table is None:
        return itertools.repeat(None)
    if (total := sum(lengths)) != table.shape[axis]:
        table = table.narrow(axis, offset, total)
    return table.split_with_sizes(lengths, axis) if len(lengths) > 1 else (table,)


def nth_step(first: Steps, index: int) -> When:
    if not isinstance(first, Block):
        return first + index if index else first
    step, inputs, parameters, owners, times, restarts = first
    # A gather keeps a compiled loop over the rows vectorised, which a reshape would not.
    if inputs is not None:
        inputs = inputs[index] if inputs.ndim == 2 else inputs[:, index][owners]
    return Moment(
        step + index if index else step,
        inputs=inputs,
        parameters=None if parameters is None else parameters.mT,
        time=None if times is None else times[index],
        dt=None if times is None else times[index + 1] - times[index],
        restarts=None if restarts is None else restarts[index],
    )


def each_step_of(first: Steps, count: int) -> Iterable[When]:
    if isinstance(first, Block) or count == 1:
        return (nth_step(first, index) for index in range(count))
    return first + torch.arange(count, device=first.device)


def kernel_for(dynamics: Dynamics) -> Kernel:
    if max(dynamics.state_dim, dynamics.noise_dim) <= NARROW:
        return narrow_block
    return transposed_step if dynamics.particles_adjacent else wide_step


def wide_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """One step of `(rows, d)` with `(1, rows, p)`. Longer blocks would only compile slowly."""
    return dynamics.advance(state, noise[0].to(state.dtype), nth_step(first, 0))


def transposed_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """The same with particles along the last axis: `(d, rows)` and `(1, p, rows)`."""
    when = nth_step(first, 0)
    return dynamics.advance(state.mT, noise[0].mT.to(state.dtype), when).mT.contiguous()


def narrow_block(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """Several steps of a small state in that layout, which stays in registers between them."""
    state = state.mT
    for index in range(len(noise)):
        when = nth_step(first, index)
        state = dynamics.advance(state, noise[index].mT.to(state.dtype), when)
    return torch.stack(state.unbind(-1))


def single_step(dynamics: Dynamics, state: Tensor, noise: Tensor, first: Steps) -> Tensor:
    """One step of a small state `(*batch, M, d)`, with the changes of layout compiled in."""
    rows = state.reshape(-1, state.shape[-1])
    return narrow_block(dynamics, rows.mT, noise, first).mT.contiguous().view(state.shape)


@whole_cycle
def single_step_then(
    function: Callable[..., Any], move: tuple[Any, ...], arguments: tuple[Any, ...]
) -> Any:
    """`single_step(*move)`, and in the same kernel a function of the new states."""
    return function(single_step(*move), *arguments)


def with_usual_strides(state: Tensor) -> Tensor:
    """A kernel is specialised on strides, even on axes of size 1. Flattening resets those."""
    if state.ndim == 2 and state.stride() == (state.shape[1], 1):
        return state
    return state.contiguous().flatten().view_as(state)
