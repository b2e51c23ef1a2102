"""A model's step whose noise a proposal shifts and scales, with the ratio of the two densities.

It is a dynamics on a wider state, so a propagator chunks, compiles and replays it like any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.data.moments import When, inputs_of, with_data
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.functions import for_each_state, owner_of, private_copy
from torchpf.support.modules import common_format

Proposal = Callable[..., Any]


class Steered(NamedTuple):
    """The parts of the wider state. All but the first are `(..., 1)`."""

    state: Tensor  # (..., d)
    free: Tensor  # 1 where the particle takes the model's own noise, else 0
    log_ratio: Tensor  # of the model's density of the noise so far over the proposal's
    ignored: Tensor  # 1 once the proposal has given a shift or scale that cannot be used

    @staticmethod
    def of(joined: Tensor) -> "Steered":
        return Steered(*joined.split([joined.shape[-1] - 3, 1, 1, 1], -1))

    def joined(self) -> Tensor:
        return torch.cat(self, -1)


class SteeredDynamics(Dynamics):
    """`inner`, steered towards `width` values. Its forcing comes from `with_targets`."""

    def __init__(
        self, inner: Dynamics, proposal: Proposal, width: int, proposal_takes_inputs: bool
    ) -> None:
        super().__init__(inner.state_dim + 3, inner.noise_dim, inner.dt, with_inputs=True)
        self.inner, self.proposal, self.owner = inner, proposal, owner_of("proposal", proposal)
        self.width, self.proposal_takes_inputs = width, proposal_takes_inputs
        self.proposal_dtype = dtype_of(proposal)
        self.random, self.repeatable = inner.random, inner.repeatable

    def longest_compiled_block(self) -> int:
        return 1  # a network's products end the fusion anyway

    def advance(self, state: Tensor, noise: Tensor, when: When) -> Tensor:
        return self.forward(state, noise, when)

    def forward(self, state: Tensor, noise: Tensor, step: When) -> Tensor:
        own, free, log_ratio, ignored = Steered.of(state)
        table = for_each_state(inputs_of(step), state)
        values, steps_left = table[:, : self.width], table[:, self.width : self.width + 1]
        inputs = table[:, self.width + 1 :]
        when = with_data(step, inputs=inputs if self.inner.with_inputs else None)
        start = self.inner.begin_step(own, when)[0]
        # Where there is nothing to steer to, NaN is kept from the proposal and so from gradients.
        steers = ~values.isnan().all(-1, keepdim=True) & start.isfinite().all(-1, keepdim=True)
        arguments = [start.where(steers, 0), values.where(steers, 0), steps_left]
        arguments += [inputs] if self.proposal_takes_inputs else []
        shift, scale = shift_and_scale(self.proposal, arguments, noise, self.proposal_dtype)
        usable = (shift.isfinite() & scale.isfinite() & (scale > 0)).all(-1, keepdim=True)
        if not torch.compiler.is_compiling() and arguments[0].requires_grad:
            arguments[0].register_hook(lambda gradient: gradient.where(usable, 0))  # else NaN
        shift, scale = shift.where(steers & usable, 0), scale.where(steers & usable, 1)
        taken = noise.where(free > 0, shift + scale * noise)
        standardized = ((noise - shift) / scale).where(free > 0, noise)
        terms = (standardized.square() - taken.square()) / 2 + scale.log()
        return Steered(
            self.inner.advance(own, taken, when),
            free,
            log_ratio + terms.sum(-1, keepdim=True),
            ignored.masked_fill(steers & ~usable, 1),
        ).joined()


def with_targets(forcing: Forcing | None, reading: Reading) -> Forcing:
    """The forcing, with the reading's values and the steps left in front of each row of inputs."""
    values, gap = reading.values[..., None, :], reading.step - reading.start
    left = torch.arange(gap, 0, -1, dtype=values.dtype, device=values.device)[:, None]
    forcing = Forcing(reading.start) if forcing is None else forcing
    tables = [values, left] if forcing.inputs is None else [values, left, forcing.inputs]
    rows = torch.cat([each.expand(*values.shape[:-2], gap, -1) for each in tables], -1)
    return forcing._replace(inputs=rows if values.ndim > 3 else rows[0])


def dtype_of(proposal: Proposal) -> torch.dtype | None:
    """That of its tensors, if it has any. The weights stay exact if it is not the model's."""
    module = getattr(proposal, "__self__", proposal)
    if not isinstance(module, torch.nn.Module):
        return None
    floating = any(each.is_floating_point() for each in (*module.parameters(), *module.buffers()))
    return common_format(module)[0] if floating else None


def shift_and_scale(
    proposal: Proposal, arguments: list[Tensor], noise: Tensor, dtype: torch.dtype | None
) -> tuple[Tensor, Tensor]:
    """Call a proposal on copies in its own `dtype`. Both answers are like `noise`, `(N, p)`."""
    answer = proposal(*[private_copy(each.to(dtype or noise.dtype)) for each in arguments])
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(
            f"proposal must return a pair, the shift and the scale, got a {type(answer).__name__}"
        )
    return _like_noise("shift", answer[0], noise), _like_noise("scale", answer[1], noise)


def _like_noise(name: str, value: Any, noise: Tensor) -> Tensor:
    if isinstance(value, int | float):
        return torch.full_like(noise, value)
    if not isinstance(value, Tensor):
        raise TypeError(f"proposal must return its {name} as a tensor, got {type(value).__name__}")
    if value.shape not in (noise.shape, (len(noise), 1), noise.shape[1:], ()):
        raise ValueError(
            f"proposal must return a {name} of shape {tuple(noise.shape)}, with a column for each "
            f"component of the model's noise, but returned {tuple(value.shape)}"
        )
    return value.to(noise.dtype).expand_as(noise)
