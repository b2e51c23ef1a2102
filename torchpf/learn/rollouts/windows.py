"""Short stretches of state trajectories, and a model's forecasts along them."""

import torch
from torch import Tensor

from torchpf.learn.rollouts.censoring import Errors
from torchpf.learn.rollouts.trajectories import Trajectories
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When, with_data
from torchpf.statespace.dynamics import Dynamics, unbounded


class Windows:
    """Every stretch of `length + 1` finite states. They are cut out on demand, never stored."""

    def __init__(self, trajectories: Trajectories, length: int, role: str) -> None:
        self.data, self.length, self.gap = trajectories, length, trajectories.gap
        finite = trajectories.states.isfinite().all(-1)
        whole = finite.unfold(1, length + 1, 1).all(-1) if finite.shape[1] > length else None
        if whole is None or not whole.any():
            raise ValueError(
                f"the {role} data, of shape {tuple(trajectories.states.shape)}, has no "
                f"{length + 1} finite states in a row. Give more data, or a shorter rollout and "
                "horizon"
            )
        self.origins = whole.nonzero()

    def __len__(self) -> int:
        return len(self.origins)

    def to(self, device: torch.device) -> "Windows":
        self.data, self.origins = self.data.to(device), self.origins.to(device)
        return self

    def states(self, indices: Tensor | slice) -> Tensor:
        """`(B, length + 1, d)`."""
        rows, starts = self.origins[indices].unbind(-1)
        times = starts[:, None] + torch.arange(self.length + 1, device=starts.device)
        return self.data.states[rows[:, None], times]

    def moment(self, indices: Tensor | slice, offset: int = 0) -> When:
        """Each window's own step `(B,)` and inputs `(B, u)`, `offset` steps after its start."""
        rows, starts = self.origins[indices].unbind(-1)
        steps = self.data.first + starts * self.gap + offset
        inputs, restarts = self.data.inputs, self.data.restarts
        return with_data(
            steps,
            inputs=None if inputs is None else inputs[rows if len(inputs) > 1 else 0, steps],
            restarts=None if restarts is None else restarts[steps],
        )

    def thinned(self, most: int) -> slice:
        """A slice that selects at most `most` windows, evenly spaced."""
        return slice(None, None, -(-len(self) // most))

    def forecasts(
        self, dynamics: Dynamics, indices: Tensor | slice, stream: RandomStream | None = None
    ) -> Tensor:
        """`(B, length, d)`, with noise if there is a stream.

        Each step starts within the bounds, but its end is returned before it is put back on them.
        """
        state, forecasts, free = self.states(indices)[:, 0], [], unbounded(dynamics)
        shape = (len(state), dynamics.noise_dim)
        for offset in range(self.length * self.gap):
            noise = state.new_zeros(shape) if stream is None else stream.normal(offset, shape)
            state = free.advance(state, noise, self.moment(indices, offset))
            if (offset + 1) % self.gap == 0:
                forecasts.append(state)
        return torch.stack(forecasts, 1)

    def errors(self, dynamics: Dynamics, indices: Tensor | slice) -> Errors:
        """Those of the forecasts without noise, `(B, length, d)`."""
        forecasts = self.forecasts(dynamics, indices)
        return Errors.of(self.states(indices)[:, 1:], forecasts, dynamics.declared_bounds)
