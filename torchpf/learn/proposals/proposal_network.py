"""A ready proposal for `GuidedProposal`, built like a Kalman update.

It forecasts the coming observation from the state, with a spread. The step's noise is then shifted
by a gain times the standardised innovation, where the gain depends on the state, plus a nonlinear
rest. A plain network on the state and the observation would have to find the innovation, a small
difference of large numbers, from the noise alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpf.learn.networks import hidden_sizes, perceptron, seeded
from torchpf.support.checks import check_integer

LARGEST_INNOVATION = 8.0  # in standard deviations; training meets none beyond
SAMPLES_PER_FEATURE = 4  # with fewer, a linear forecast would fit the noise


class Guidance(NamedTuple):
    shift: Tensor  # (N, p)
    scale: Tensor  # (N, p)
    forecast: Tensor  # (N, k), of the values
    deviation: Tensor  # (N, k), of the forecast's error


class ProposalNetwork(nn.Module):
    """A network that steers `GuidedProposal`, once `train_proposal` has trained it.

    It forecasts the coming observation, and shifts and scales the noise by the innovation.
    Untrained, it leaves the noise as it is. `train_proposal` builds one to suit a model, unless it
    is given another.

    Args:
        dim: the size d of the state.
        noise_dim: the number p of standard normals in a step, `model.dynamics.noise_dim`.
        observed: the number k of values in an observation.
        horizon: the most steps before an observation in which it steers.
        hidden: the sizes of the hidden layers.
        inputs: how many of the record's inputs it takes, under `GuidedProposal(with_inputs=True)`.
        seed: sets the initial weights.

    Example:
        >>> proposal = pf.learn.ProposalNetwork(dim=3, noise_dim=3, observed=2, horizon=10)
    """

    centre: Tensor  # (d + u,)
    spread: Tensor
    regression: Tensor  # (horizon, d + u + 1, k): a linear forecast for each number of steps left
    gain: Tensor  # (horizon, k): the size of its errors

    def __init__(
        self,
        dim: int,
        noise_dim: int,
        observed: int,
        horizon: int = 1,
        hidden: Sequence[int] = (64, 64),
        *,
        inputs: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = {"dim": dim, "noise_dim": noise_dim, "observed": observed, "horizon": horizon}
        for name, count in counts.items():
            check_integer(name, count)
        check_integer("inputs", inputs, minimum=0)
        if not (sizes := hidden_sizes(hidden)):
            raise ValueError("hidden must list at least one layer")
        self.dim, self.observed, self.horizon = int(dim), int(observed), int(horizon)
        self.input_count, width = int(inputs), sizes[-1]
        self.settings = {name: int(count) for name, count in counts.items()}
        self.settings |= {"hidden": sizes, "inputs": int(inputs)}  # type: ignore[dict-item]
        with seeded(seed):
            self.trunk = perceptron([dim + inputs + 2, *sizes, width + 2 * observed], "silu")
            self.linear = nn.Linear(observed, width, bias=False)
            self.rest = nn.Linear(width + 2 * observed, width)
            self.output = nn.Linear(2 * width, 2 * noise_dim)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("centre", torch.zeros(dim + inputs))
        self.register_buffer("spread", torch.ones(dim + inputs))
        self.register_buffer("regression", torch.zeros(horizon, dim + inputs + 1, observed))
        self.register_buffer("gain", torch.ones(horizon, observed))

    @property
    def untrained(self) -> bool:
        return not any(parameter.any() for parameter in self.output.parameters())

    def forward(
        self, state: Tensor, values: Tensor, steps_left: Tensor, inputs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self.guidance(state, values, steps_left, inputs)[:2]

    def guidance(
        self, state: Tensor, values: Tensor, steps_left: Tensor, inputs: Tensor | None = None
    ) -> Guidance:
        """What `forward` returns, and the forecast behind it."""
        features = (self._features(state, values, inputs) - self.centre) / self.spread
        lead = steps_left[:, 0].long().clamp(1, self.horizon) - 1
        clock = torch.cat([steps_left * (3 / self.horizon) - 1.5, 3 / steps_left], -1)
        hidden = self.trunk(torch.cat([features, clock], -1))
        gates, correction, log_deviation = hidden.tensor_split(
            [-2 * self.observed, -self.observed], -1
        )
        regression, gain = self.regression[lead], self.gain[lead]
        linear = (features[..., None] * regression[:, :-1]).sum(1) + regression[:, -1]
        forecast, deviation = linear + gain * correction, gain * log_deviation.clamp(-9, 9).exp()
        missing = values.isnan()
        innovation = (values.where(~missing, forecast) - forecast) / deviation
        innovation = innovation.clamp(-LARGEST_INNOVATION, LARGEST_INNOVATION)
        rest = self.rest(torch.cat([gates, innovation, missing.to(gates.dtype)], -1))
        joined = torch.cat([gates * self.linear(innovation), nn.functional.silu(rest)], -1)
        # Each of n steps takes about 1 / n of the way, and their noise adds up to sqrt(n).
        strength = steps_left.rsqrt().masked_fill(steps_left > self.horizon, 0)
        shift, log_scale = (self.output(joined) * strength).chunk(2, -1)
        return Guidance(shift, log_scale.clamp(-9, 2).exp(), forecast, deviation)

    @torch.no_grad()
    def standardize(
        self, state: Tensor, values: Tensor, steps_left: Tensor, inputs: Tensor | None = None
    ) -> None:
        """Take the units and the linear forecasts from simulated rows without missing values."""
        features = self._features(state, values, inputs)
        spread = features.std(0, correction=0)
        self.centre.copy_(features.mean(0))
        self.spread.copy_(spread.where(spread > 0, 1.0))
        design = nn.functional.pad((features - self.centre) / self.spread, (0, 1), value=1).double()
        self.regression.zero_()[:, -1] = values.mean(0)
        self.gain[:] = values.std(0, correction=0)
        for lead in range(self.horizon):
            chosen = steps_left[:, 0] == lead + 1
            rows, targets = design[chosen], values[chosen].double()
            if len(rows) >= SAMPLES_PER_FEATURE * rows.shape[1]:
                self.regression[lead] = slopes = torch.linalg.pinv(rows, rtol=1e-6) @ targets
                self.gain[lead] = (targets - rows @ slopes).square().mean(0).sqrt()
        self.gain.masked_fill_(self.gain == 0, 1.0)

    def _features(self, state: Tensor, values: Tensor, inputs: Tensor | None) -> Tensor:
        if (state.shape[-1], values.shape[-1]) != (self.dim, self.observed):
            raise ValueError(
                f"ProposalNetwork was built for states of {self.dim} and observations of "
                f"{self.observed} components, but got {state.shape[-1]} and {values.shape[-1]}"
            )
        if (count := 0 if inputs is None else inputs.shape[-1]) != self.input_count:
            raise ValueError(
                f"ProposalNetwork was built with inputs={self.input_count}, but got {count}. "
                "GuidedProposal passes them on if it has with_inputs=True"
            )
        return state if inputs is None else torch.cat([state, inputs], -1)
