"""The user's function that makes the noise of an SDE depend on its state."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.generators import preserving_global_generators
from torchpf.statespace.data.trial_inputs import trial_inputs
from torchpf.statespace.functions import (
    NO_GRADIENT,
    FlatFunction,
    Shape,
    as_rows,
    call_on_copy,
    for_each_state,
    formats_in_failure,
    owner_of,
)
from torchpf.support.modules import evaluating


class Diffusion(nn.Module):
    """A state-dependent factor, applied to the noise."""

    shape: Shape | None = None  # of one state, as the function takes it

    def __init__(self, function: Callable[..., Any], dim: int, shape: Shape | None = None) -> None:
        super().__init__()
        self.function, self.dim, self.owner = function, dim, owner_of("diffusion", function)
        if shape is not None and not isinstance(function, FlatFunction):
            self.shape = shape

    def _factor(self, state: Tensor, time: Tensor | None, inputs: Tensor | None = None) -> Tensor:
        rows = state.reshape(-1, self.dim)
        driving = () if inputs is None else (as_rows(for_each_state(inputs, state)),)
        if time is not None and time.ndim:  # the function takes one time at a call
            times = time.expand(state.shape[:-1]).flatten()
            return torch.cat(list(map(self._factor, rows, times, *driving)))
        fields = rows if self.shape is None else rows.unflatten(1, self.shape)
        factor = call_on_copy(self.function, fields, *(() if time is None else (time,)), *driving)
        if not isinstance(factor, Tensor) and rows.requires_grad:
            raise ValueError(NO_GRADIENT.format(name="diffusion"))
        factor = torch.as_tensor(factor, dtype=state.dtype, device=state.device)
        if factor.ndim > fields.ndim + 1 or factor.shape[: fields.ndim] != fields.shape:
            given = tuple(fields.shape)
            raise ValueError(
                f"diffusion must return the shape {given} or ({', '.join(map(str, given))}, p) "
                f"for a state of shape {given}, but returned {tuple(factor.shape)}"
            )
        return factor.flatten(1, fields.ndim - 1)

    def probe(self, state: Tensor, with_time: bool, with_inputs: bool | int) -> int:
        """The number of noise components, from a call on one state `(1, d)`."""

        def width_at(state: Tensor, inputs: Tensor | None) -> int:
            with preserving_global_generators(state.device):
                time = state.new_zeros(()) if with_time else None
                return self._factor(
                    state, time, None if inputs is None else inputs.to(state)
                ).shape[-1]

        def width(inputs: Tensor | None) -> int:
            with contextlib.suppress(RuntimeError):
                return width_at(state, inputs)
            # It may close over tensors of another dtype or device, which the model cannot see.
            for dtype, device in formats_in_failure(lambda: width_at(state, inputs)):
                for precision in dtype, torch.float32:
                    with contextlib.suppress(RuntimeError):
                        return width_at(state.to(device, precision), inputs)
            return width_at(state.float(), inputs)

        with torch.no_grad(), evaluating(self):
            return width(trial_inputs(with_inputs, width, state))

    def forward(
        self, state: Tensor, noise: Tensor, time: Tensor | None, inputs: Tensor | None = None
    ) -> Tensor:
        factor = self._factor(state, time, inputs)
        if inputs is not None and factor.shape[-1] != noise.shape[-1]:
            raise ValueError(
                f"diffusion has {factor.shape[-1]} columns now, but had {noise.shape[-1]} when it "
                f"was tried with made-up inputs. Pass their number: with_inputs={inputs.shape[-1]}"
            )
        if factor.ndim == 2:
            return factor.reshape(state.shape) * noise
        return (factor.reshape(*state.shape, -1) * noise[..., None, :]).sum(-1)
