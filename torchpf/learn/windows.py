"""Training data: short stretches of state trajectories, and a model's forecasts along them."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.results.result import Result
from torchpf.run.simulate import Twin
from torchpf.statespace.dynamics import Dynamics
from torchpf.support.checks import as_floats, check_integer, check_number


@dataclasses.dataclass(frozen=True)
class Trajectories:
    """States `(N, T, d)` that lie `gap` steps of the surrogate apart, from its step `first`."""

    states: Tensor
    first: int
    gap: int

    @staticmethod
    def of(data: Any, stride: int, dim: int) -> "Trajectories":
        """Take the states of a twin, a result or an array at every `stride`-th step."""
        check_integer("stride", stride)
        states, steps = _states_and_steps(data)
        if states.ndim < 2 or states.shape[-1] != dim:
            raise ValueError(
                f"data must hold states (*batch, T, {dim}), got {tuple(states.shape)}. To learn "
                f"some components only, pass them as a tensor, such as twin.truth[..., :{dim}]"
            )
        steps = torch.arange(states.shape[-2], device="cpu") if steps is None else steps
        kept = steps % stride == 0
        states, steps = states.detach()[..., kept, :], steps[kept] // stride
        if len(steps) < 2:
            raise ValueError(f"data has fewer than two states at multiples of stride={stride}")
        if len(gaps := steps.diff().unique()) > 1:
            raise ValueError(
                "data must be evenly spaced in time; keep=('path',) gives every step of a run"
            )
        return Trajectories(states.reshape(-1, *states.shape[-2:]), int(steps[0]), int(gaps))

    def split(self, validation: float) -> tuple["Trajectories", "Trajectories"]:
        """Hold out the last trajectories or, where they are too few, the end of each."""
        check_number("validation", validation)
        if not 0 < validation < 1:
            raise ValueError(f"validation must be a share between 0 and 1, got {validation}")
        count, length = self.states.shape[:2]
        if 1 <= (held := int(validation * count)) < count:
            early, late, first = self.states[:-held], self.states[-held:], self.first
        else:
            cut = length - round(validation * length)
            early, late = self.states[:, :cut], self.states[:, cut:]
            first = self.first + cut * self.gap
        return Trajectories(early, self.first, self.gap), Trajectories(late, first, self.gap)


def _states_and_steps(data: Any) -> tuple[Tensor, Tensor | None]:
    if isinstance(data, Twin):
        return (data.truth, data.observations.steps) if data.path is None else (data.path, None)
    if isinstance(data, Result):
        return (data.mean, data.steps) if data.path_mean is None else (data.path_mean, None)
    return as_floats("data", data), None


class Windows:
    """Every stretch of `length + 1` finite states. They are cut out on demand, never stored."""

    def __init__(self, trajectories: Trajectories, length: int, role: str) -> None:
        self.states, self.length = trajectories.states, length
        self.first, self.gap = trajectories.first, trajectories.gap
        finite = self.states.isfinite().all(-1)
        whole = finite.unfold(1, length + 1, 1).all(-1) if finite.shape[1] > length else None
        if whole is None or not whole.any():
            raise ValueError(
                f"the {role} data, of shape {tuple(self.states.shape)}, has no {length + 1} finite "
                "states in a row. Give more data, or a shorter rollout and horizon"
            )
        self.origins = whole.nonzero()

    def __len__(self) -> int:
        return len(self.origins)

    def to(self, device: torch.device) -> "Windows":
        self.states, self.origins = self.states.to(device), self.origins.to(device)
        return self

    def take(self, indices: Tensor | slice) -> tuple[Tensor, Tensor]:
        """States `(B, length + 1, d)`, and the step `(B,)` of each first one."""
        rows, starts = self.origins[indices].unbind(-1)
        times = starts[:, None] + torch.arange(self.length + 1, device=starts.device)
        return self.states[rows[:, None], times], self.first + starts * self.gap

    def thinned(self, most: int) -> slice:
        """A slice that selects at most `most` windows, evenly spaced."""
        return slice(None, None, -(-len(self) // most))

    def errors(
        self, dynamics: Dynamics, indices: Tensor | slice, stream: RandomStream | None = None
    ) -> Tensor:
        """The data minus the forecasts `(B, length, d)`, which have noise if there is a stream."""
        states, steps = self.take(indices)
        state, forecasts = states[:, 0], []
        shape = (len(state), dynamics.noise_dim)
        for offset in range(self.length * self.gap):
            noise = state.new_zeros(shape) if stream is None else stream.normal(offset, shape)
            state = dynamics.advance(state, noise, steps + offset)
            if (offset + 1) % self.gap == 0:
                forecasts.append(state)
        return states[:, 1:] - torch.stack(forecasts, 1)
