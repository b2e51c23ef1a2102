"""Gradients through many steps, by replaying them: the adjoint method.

Autograd would keep every operation of every step. Here only the first state of a leg is kept. The
backward pass runs the leg again with the same noise, and pulls the gradient back a few steps at
a time. Both passes run without a graph, so both can be compiled.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.data.moments import Moment, When, as_moment, with_data
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.propagation import Leg, Propagator
from torchpf.statespace.step_kernels import NARROW, Block, blocks_of, nth_step, with_usual_strides


class AdjointPropagator(Propagator):
    """Its gradients reach the states and the forcing's parameters, but no tensor of the model."""

    def advance(
        self,
        state: Tensor,
        start: int,
        stop: int,
        noisy: bool = True,
        forcing: Forcing | None = None,
    ) -> Tensor:
        replayable = stop > start + 1 and not self.dynamics.random
        if not (torch.is_grad_enabled() and replayable) or forcing is None:
            return super().advance(state, start, stop, noisy, forcing)
        leg = Leg(start, stop, noisy, forcing, state.numel() // state.shape[-1])
        return _Replayed.apply(self, leg, state, forcing.parameters)

    def pull_back(self, leg: Leg, state: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """From the gradient of the last states to those of the first, and of the parameters."""
        assert leg.forcing is not None and leg.forcing.parameters is not None
        rows, gradient = (each.reshape(leg.rows, -1) for each in (state, gradient))
        parts = [
            self._pull_chunk(leg, chunk, *(x[chunk.start : chunk.stop] for x in (rows, gradient)))
            for chunk in self._chunks(leg.rows)
        ]
        of_states, of_rows = (
            torch.cat(each, -1) if len(parts) > 1 else each[0] for each in zip(*parts, strict=True)
        )
        return of_states.mT.reshape(state.shape), _summed_by_group(of_rows, leg.forcing.parameters)

    def _pull_chunk(
        self, leg: Leg, chunk: range, state: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Gradients `(d, rows)` and `(q, rows)`. Rows come last, so that a kernel vectorises."""
        lengths, states = self._block_lengths(leg.stop - leg.start), [state]
        edges = list(itertools.accumulate(lengths, initial=leg.start))
        for start, stop in itertools.pairwise(edges[:-1]):
            states.append(self._last(states[-1], chunk, leg._replace(start=start, stop=stop)))
        forcing, owners = self._forcing_of(chunk, leg.rows, leg.forcing)
        assert forcing is not None and forcing.parameters is not None
        blocks = blocks_of(forcing, owners, leg.start, lengths, state.device)
        noise = self._noise_source(chunk, leg.stop, leg.noisy, True).take(
            range(leg.start, leg.stop)
        )
        gradient, total = with_usual_strides(gradient.mT), torch.zeros_like(forcing.parameters)
        for first, *rest in reversed(list(zip(states, noise.split(lengths), blocks, strict=True))):
            arguments = self.dynamics, with_usual_strides(first.mT), *rest, gradient, total
            gradient, total = self.compiler(_pull_block, *arguments)
        return gradient, total

    def _longest_block(self) -> int:
        return max(1, super()._longest_block() // 2)  # a backward kernel is far longer


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, propagator: AdjointPropagator, leg: Leg, state: Tensor, parameters: Tensor
    ) -> Tensor:
        assert leg.forcing is not None
        ctx.leg = leg = leg._replace(forcing=leg.forcing._replace(parameters=parameters.detach()))
        ctx.propagator = propagator
        ctx.save_for_backward(state)
        return propagator.advance(state.detach(), *leg[:4])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return (
            None,
            None,
            *ctx.propagator.pull_back(ctx.leg, ctx.saved_tensors[0].detach(), gradient),
        )


def replayed_log_prob(
    compiler: Compiler, state: Tensor, when: When, observation: ObservationModel, values: Tensor
) -> Tensor:
    """`observation.log_prob`, with gradients only for the states and the moment's parameters."""
    parameters = as_moment(when).parameters
    if not compiler.enabled or parameters is None:
        return observation.log_prob(state, values, when)
    fixed = with_data(when, parameters=parameters.detach()), observation, values
    return _ReplayedLogProb.apply(compiler, fixed, state, parameters)


class _ReplayedLogProb(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compiler: Compiler, fixed: tuple[Any, ...], state: Tensor, parameters: Tensor
    ) -> Tensor:
        ctx.compiler, ctx.fixed = compiler, fixed
        ctx.save_for_backward(state)
        return compiler(_log_prob, state.detach(), *fixed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        state = ctx.saved_tensors[0].detach()
        of_states, of_rows = ctx.compiler(_pull_log_prob, state, *ctx.fixed, gradient.contiguous())
        by_group = _summed_by_group(of_rows, ctx.fixed[0].parameters)
        return None, None, of_states.mT.reshape(state.shape), by_group


def _log_prob(state: Tensor, when: When, observation: ObservationModel, values: Tensor) -> Tensor:
    return observation.log_prob(state, values, when)


def _pull_log_prob(
    state: Tensor, when: Moment, observation: ObservationModel, values: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Gradients `(d, rows)` and `(q, rows)`. By rows, a lost particle spoils only its own."""

    def log_prob(state: Tensor, parameters: Tensor) -> Tensor:
        return observation.log_prob(state, values, with_data(when, parameters=parameters))

    assert when.parameters is not None
    pull: Callable[..., tuple[Tensor, Tensor]]
    pull = torch.func.vjp(log_prob, state, when.parameters.expand(*state.shape[:-1], -1))[1]
    # Denormal numbers, which the gradients of light particles would soon be, are very slow.
    negligible = torch.finfo(state.dtype).eps ** 2
    of_states, of_rows = pull(gradient.where(gradient.abs() > negligible, 0))
    return _by_columns(of_states.flatten(0, -2)), _by_columns(of_rows.flatten(0, -2))


def _summed_by_group(of_rows: Tensor, parameters: Tensor) -> Tensor:
    """From `(q, rows)` to the shape `(*groups, q)` of the parameters."""
    return of_rows.unflatten(1, (*parameters.shape[:-1], -1)).sum(-1).movedim(0, -1)


def _pull_block(
    dynamics: Dynamics,
    state: Tensor,
    noise: Tensor,
    block: Block,
    gradient: Tensor,
    total: Tensor,
) -> tuple[Tensor, Tensor]:
    """The gradient before a block of steps, and `total` with that of the parameters in it."""

    def steps(state: Tensor, values: Tensor) -> Tensor:
        for index in range(len(noise)):
            when = nth_step(block._replace(parameters=values.mT), index)
            state = dynamics.advance(state, noise[index].mT.to(state.dtype), when)
        return state

    assert block.parameters is not None
    pull: Callable[..., tuple[Tensor, Tensor]]
    pull = torch.func.vjp(steps, state.mT, block.parameters.mT)[1]
    earlier, added = pull(gradient.mT)
    return _by_columns(earlier), total + _by_columns(added)


def _by_columns(gradient: Tensor) -> Tensor:
    """From `(rows, n)` to `(n, rows)`, in the form that compiles to one loop over the rows."""
    gradient = gradient.nan_to_num(0, 0, 0)  # of a particle that overflowed, and has no weight
    if gradient.shape[-1] > NARROW**2 or not torch.compiler.is_compiling():
        return gradient.mT.contiguous()
    parts = [gradient[:, first : first + NARROW] for first in range(0, gradient.shape[1], NARROW)]
    return torch.stack([column for part in parts for column in part.unbind(-1)])
