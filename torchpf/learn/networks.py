"""Two small networks, and the sum of physics and a network.

Both networks are smooth, so their adjoints are too, and both start as the zero function, so an
untrained correction or closure leaves the physics as it is.
"""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.statespace.functions import UserFunction
from torchpf.support.checks import check_choice, check_integer, check_type

ACTIVATIONS = {"silu": nn.SiLU, "tanh": nn.Tanh}


class Network(nn.Module, abc.ABC):
    """A multilayer perceptron with standardised inputs and outputs.

    `settings` holds the arguments from which a saved network is built again.
    """

    centre: Tensor
    spread: Tensor
    gain: Tensor
    input_count = 0  # how many of a record's inputs it takes after the state

    def __init__(self, sizes: Sequence[int], scales: int, seed: int, **settings: Any) -> None:
        super().__init__()
        check_choice("activation", settings["activation"], ACTIVATIONS)
        check_integer("seed", seed, minimum=0)
        self.settings, self.residual = settings, settings["residual"]
        layers: list[nn.Module] = []
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            for inputs, outputs in itertools.pairwise(sizes):
                layers += [nn.Linear(inputs, outputs), ACTIVATIONS[settings["activation"]]()]
        self.layers = nn.Sequential(*layers[:-1])
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("centre", torch.zeros(scales))
        self.register_buffer("spread", torch.ones(scales))
        self.register_buffer("gain", torch.ones(sizes[-1]))

    @property
    def untrained(self) -> bool:
        return not any(parameter.any() for parameter in self.layers[-1].parameters())

    @abc.abstractmethod
    def features(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The arguments, with the quantities that have a scale of their own along the last axis."""

    @torch.no_grad()
    def standardize(self, samples: Tensor, inputs: Tensor | None = None) -> None:
        """Set the features' means and scales. Outputs as many as the state's take its scales."""
        rows = self.features(samples, inputs).reshape(-1, len(self.centre))
        spread = rows.std(0, correction=0)
        self.centre.copy_(rows.mean(0))
        self.spread.copy_(torch.where(spread > 0, spread, 1.0))
        if len(self.gain) == len(self.spread) - self.input_count:
            self.gain.copy_(self.spread[: len(self.gain)])


class Dense(Network):
    """A fully connected network from `(..., dim)` to `(..., outputs)`, for small states.

    Args:
        outputs: the size of the output; `dim` by default.
        hidden: the sizes of the hidden layers.
        inputs: how many of the record's inputs it takes as further features. It is then called as
            `network(x, u)`, which `with_inputs=True` of a dynamics or an observation model does.
        activation: "silu", or "tanh" for an output that stays bounded far from the data.
        residual: add the state to the output, which suits a network that is the whole step.
        seed: sets the initial weights.
    """

    def __init__(
        self,
        dim: int,
        outputs: int | None = None,
        hidden: Sequence[int] = (64, 64),
        *,
        inputs: int = 0,
        activation: str = "silu",
        residual: bool = False,
        seed: int = 0,
    ) -> None:
        outputs = dim if outputs is None else outputs
        check_integer("dim", dim)
        check_integer("outputs", outputs)
        check_integer("inputs", inputs, minimum=0)
        if residual and outputs != dim:
            raise ValueError(f"residual=True needs {dim} outputs, one an input, got {outputs}")
        sizes = _hidden_sizes(hidden)
        settings = {"dim": int(dim), "outputs": int(outputs), "hidden": sizes}
        if inputs:  # left out otherwise, so that such a network is saved as in earlier releases
            settings["inputs"] = int(inputs)
        layers = [dim + inputs, *sizes, outputs]
        super().__init__(
            layers, layers[0], seed, activation=activation, residual=residual, **settings
        )
        if inputs:
            self.input_count = int(inputs)

    def features(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        count = self.input_count
        if state.shape[-1] != (dim := len(self.centre) - count):
            raise ValueError(f"Dense takes (..., {dim}), got {tuple(state.shape)}")
        if inputs is None and not count:
            return state
        if inputs is None or inputs.shape != (*state.shape[:-1], count):
            got = "none" if inputs is None else f"the shape {tuple(inputs.shape)}"
            raise ValueError(
                f"Dense was built with inputs={count}, but got {got} after the state. For u "
                "inputs, give it inputs=u, and its Stepper, SDE or observation with_inputs=True"
            )
        return torch.cat([state, inputs], -1)

    def forward(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        output = self.layers((self.features(state, inputs) - self.centre) / self.spread) * self.gain
        return state + output if self.residual else output


class PeriodicConv(Network):
    """A convolution around a ring of any length, followed by layers that act point by point.

    It maps `(..., fields * points)` to the same shape, one field after another. Every point shares
    the weights, so a short record of a large ring trains it.

    Args:
        reach: how many neighbours on each side a point sees.
        hidden: the channels of the hidden layers.
        fields: the number of variables at each point.
        activation, residual, seed: as in `Dense`.
    """

    def __init__(
        self,
        reach: int = 2,
        hidden: Sequence[int] = (16, 16),
        *,
        fields: int = 1,
        activation: str = "silu",
        residual: bool = False,
        seed: int = 0,
    ) -> None:
        check_integer("reach", reach, minimum=0)
        check_integer("fields", fields)
        channels = _hidden_sizes(hidden)
        sizes = [fields * (2 * reach + 1), *channels, fields]
        settings = {"reach": int(reach), "hidden": channels, "fields": int(fields)}
        super().__init__(sizes, fields, seed, activation=activation, residual=residual, **settings)
        self.reach, self.fields = reach, fields

    def features(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        if state.shape[-1] % self.fields:
            raise ValueError(
                f"PeriodicConv takes (..., {self.fields} * points), got {tuple(state.shape)}"
            )
        return state.unflatten(-1, (self.fields, -1)).mT

    def forward(self, state: Tensor) -> Tensor:
        # Channels come first: products with so few columns would be twice as slow.
        ring = ((self.features(state) - self.centre) / self.spread).movedim(-1, 0)
        shifts = range(self.reach, -self.reach - 1, -1)
        channels = torch.cat([ring.roll(shift, -1) for shift in shifts]).flatten(1)
        for layer in self.layers:
            if isinstance(layer, nn.Linear):
                channels = torch.addmm(layer.bias[:, None], layer.weight, channels)
            else:
                channels = layer(channels)
        output = (channels * self.gain[:, None]).view(ring.shape).movedim(0, -2).flatten(-2)
        return state + output if self.residual else output


class Corrected(nn.Module):
    """physics(x) + network(x), as a step, a drift or an observation operator.

    The physics gets the time and the inputs, if its wrapper has `with_time` or `with_inputs`.

    Args:
        with_inputs: call `network(x, u)` rather than `network(x)`. A `Dense` with `inputs` is
            called so anyway.
    """

    with_inputs = False

    def __init__(
        self, physics: Callable[..., Any], network: nn.Module, *, with_inputs: bool = False
    ) -> None:
        super().__init__()
        self.physics = UserFunction("physics", physics, None)
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {network!r}")
        check_type("with_inputs", with_inputs, bool, "True or False")
        self.network = network
        if with_inputs or (isinstance(network, Network) and network.input_count):
            self.with_inputs = True

    def forward(
        self, state: Tensor, time: Tensor | None = None, inputs: Tensor | None = None
    ) -> Tensor:
        if inputs is None and time is not None and time.ndim == state.ndim:
            time, inputs = None, time  # called as fn(x, u): only inputs have the state's axes
        if self.with_inputs and inputs is None:
            raise ValueError(
                "the network of Corrected takes inputs, but got none. Give its Stepper, SDE or "
                "observation with_inputs=True"
            )
        known = self.physics(state, time, inputs)
        learned = self.network(state, inputs) if self.with_inputs else self.network(state)
        if learned.shape != known.shape:
            raise ValueError(
                f"network must return the shape of the physics, {tuple(known.shape)}, "
                f"but returned {tuple(learned.shape)}"
            )
        return known + learned


def _hidden_sizes(hidden: Sequence[int]) -> list[int]:
    if not isinstance(hidden, Sequence):
        raise TypeError(f"hidden must list the sizes of layers, such as (64, 64), got {hidden!r}")
    for size in hidden:
        check_integer("hidden", size)
    return [int(size) for size in hidden]
