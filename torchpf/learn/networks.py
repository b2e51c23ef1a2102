"""Two small networks, and the sum of physics and a network.

Both networks are smooth, so their adjoints are too, and both start as the zero function, so an
untrained correction or closure leaves the physics as it is.
"""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.statespace.functions import (
    FlatFunction,
    Shape,
    UserFunction,
    call_checked,
    call_with_shape,
)
from torchpf.support.checks import check_choice, check_integer, check_type


class Square(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return features.square()


ACTIVATIONS = {"silu": nn.SiLU, "tanh": nn.Tanh, "square": Square}


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Layers that are built inside get their weights from this seed alone."""
    check_integer("seed", seed, minimum=0)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


def perceptron(sizes: Sequence[int], activation: str) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class Network(FlatFunction, abc.ABC):
    """A multilayer perceptron with standardised inputs and outputs.

    `settings` holds the arguments from which a saved network is built again.
    """

    centre: Tensor
    spread: Tensor
    gain: Tensor
    input_count = 0  # how many of a record's inputs it takes after the state

    def __init__(
        self, sizes: Sequence[int], scales: int, seed: int, inputs: int, **settings: Any
    ) -> None:
        super().__init__()
        if inputs:  # left out otherwise, so that such a network is saved as in earlier releases
            self.input_count = settings["inputs"] = int(inputs)
        check_choice("activation", settings["activation"], ACTIVATIONS)
        self.settings, self.residual = settings, settings["residual"]
        with seeded(seed):
            self.layers = perceptron(sizes, settings["activation"])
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

    def check_inputs(self, state: Tensor, inputs: Tensor | None) -> None:
        count = self.input_count
        if inputs is None and not count:
            return
        if inputs is None or inputs.shape != (*state.shape[:-1], count):
            got = "none" if inputs is None else f"the shape {tuple(inputs.shape)}"
            raise ValueError(
                f"{type(self).__name__} was built with inputs={count}, but got {got} after the "
                "state. For u inputs, give it inputs=u, and its Stepper, SDE or observation "
                "with_inputs=True"
            )

    @torch.no_grad()
    def standardize(self, samples: Tensor, inputs: Tensor | None = None) -> None:
        """Take the network's units from typical states. `train` does this; before `fit`, you do.

        Args:
            samples: states `(..., d)`. Their means and scales are set for the features, and their
                scales for outputs as many as the state's.
            inputs: `(..., u)`, for a network that takes them.
        """
        rows = self.features(samples, inputs).reshape(-1, len(self.centre))
        spread = rows.std(0, correction=0)
        self.centre.copy_(rows.mean(0))
        self.spread.copy_(torch.where(spread > 0, spread, 1.0))
        if len(self.gain) == len(self.spread) - self.input_count:
            self.gain.copy_(self.spread[: len(self.gain)])


class Dense(Network):
    """A fully connected network from `(..., dim)` to `(..., outputs)`, for small states.

    It is smooth, starts as the zero function, and takes the units of its arguments and outputs from
    the data when `train` first sees them.

    Args:
        dim: the size of the state.
        outputs: the size of the output; `dim` by default.
        hidden: the sizes of the hidden layers.
        inputs: how many of the record's inputs it takes as further features. It is then called as
            `network(x, u)`, which `with_inputs=True` of a dynamics or an observation model does.
        activation: "silu", "tanh" for an output that stays bounded far from the data, or "square",
            with which one hidden layer gives any quadratic law, such as advection.
        residual: add the state to the output, which suits a network that is the whole step.
        seed: sets the initial weights.

    Example:
        >>> step = pf.Stepper(pf.learn.Dense(3, hidden=[32, 32], residual=True), dim=3)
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
        sizes = hidden_sizes(hidden)
        settings = {"dim": int(dim), "outputs": int(outputs), "hidden": sizes}
        layers = [dim + inputs, *sizes, outputs]
        super().__init__(
            layers, layers[0], seed, inputs, activation=activation, residual=residual, **settings
        )

    def features(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        if state.shape[-1] != (dim := len(self.centre) - self.input_count):
            raise ValueError(f"Dense takes (..., {dim}), got {tuple(state.shape)}")
        self.check_inputs(state, inputs)
        return state if inputs is None else torch.cat([state, inputs], -1)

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
        inputs, activation, residual, seed: as in `Dense`. Every point sees the same inputs.

    Example:
        >>> pf.learn.PeriodicConv(reach=2, hidden=[8])(torch.zeros(5, 40)).shape
        torch.Size([5, 40])
    """

    def __init__(
        self,
        reach: int = 2,
        hidden: Sequence[int] = (16, 16),
        *,
        fields: int = 1,
        inputs: int = 0,
        activation: str = "silu",
        residual: bool = False,
        seed: int = 0,
    ) -> None:
        check_integer("reach", reach, minimum=0)
        check_integer("fields", fields)
        check_integer("inputs", inputs, minimum=0)
        channels = hidden_sizes(hidden)
        sizes = [fields * (2 * reach + 1) + inputs, *channels, fields]
        settings = {"reach": int(reach), "hidden": channels, "fields": int(fields)}
        super().__init__(
            sizes,
            fields + inputs,
            seed,
            inputs,
            activation=activation,
            residual=residual,
            **settings,
        )
        self.reach, self.fields = reach, fields

    def with_shape(self, shape: Shape, rows: Tensor, *others: Tensor) -> Tensor:
        if shape[:-1] not in ((), (self.fields,)):
            raise ValueError(
                f"PeriodicConv with fields={self.fields} needs the shape ({self.fields}, points), "
                f"got {shape}. For more axes, use a convolution of torch.nn"
            )
        return self(rows, *others)

    def features(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        if state.shape[-1] % self.fields:
            raise ValueError(
                f"PeriodicConv takes (..., {self.fields} * points), got {tuple(state.shape)}"
            )
        self.check_inputs(state, inputs)
        points = state.unflatten(-1, (self.fields, -1)).mT
        if inputs is None:
            return points
        return torch.cat([points, inputs[..., None, :].expand(*points.shape[:-1], -1)], -1)

    def forward(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        # Channels come first: products with so few columns would be twice as slow.
        features = ((self.features(state, inputs) - self.centre) / self.spread).movedim(-1, 0)
        ring, driving = features.split([self.fields, self.input_count])
        shifts = range(self.reach, -self.reach - 1, -1)
        channels = torch.cat([*(ring.roll(shift, -1) for shift in shifts), driving]).flatten(1)
        for layer in self.layers:
            if isinstance(layer, nn.Linear):
                channels = torch.addmm(layer.bias[:, None], layer.weight, channels)
            else:
                channels = layer(channels)
        output = (channels * self.gain[:, None]).view(ring.shape).movedim(0, -2).flatten(-2)
        return state + output if self.residual else output


class Corrected(FlatFunction):
    """The sum physics(x) + network(x), as a step, a drift or an observation operator.

    The physics gets the time and the inputs, if its wrapper has `with_time` or `with_inputs`. Under
    `shape=`, both get fields of that shape.

    Args:
        physics: a function or module of the state: what is known.
        network: a module whose output has the same shape: what is to be learned.
        with_inputs: call `network(x, u)` rather than `network(x)`. A ready network with `inputs` is
            called so anyway.

    Example:
        >>> drift = pf.learn.Corrected(torch.neg, pf.learn.Dense(2, hidden=[16]))
        >>> dynamics = pf.SDE(drift, dim=2, dt=0.1)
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

    def takes_rows(self) -> bool:
        return type(self).forward is Corrected.forward  # a user's own gets fields

    def with_shape(self, shape: Shape, rows: Tensor, *others: Tensor) -> Tensor:
        return self(rows, *others, shape=shape)

    def forward(
        self,
        state: Tensor,
        time: Tensor | None = None,
        inputs: Tensor | None = None,
        *,
        shape: Shape | None = None,
    ) -> Tensor:
        if inputs is None and time is not None and time.ndim == state.ndim:
            time, inputs = None, time  # called as fn(x, u): only inputs have the state's axes
        if self.with_inputs and inputs is None:
            raise ValueError(
                "the network of Corrected takes inputs, but got none. Give its Stepper, SDE or "
                "observation with_inputs=True"
            )
        driving = [inputs] if inputs is not None and self.with_inputs else []
        if shape is None:
            known, learned = self.physics(state, time, inputs), self.network(state, *driving)
        else:
            given = [each for each in (time, inputs) if each is not None]
            physics = functools.partial(call_with_shape, "physics", self.physics.function, shape)
            known = call_checked("physics", physics, state, state.shape[-1], *given)
            learned = call_with_shape("network", self.network, shape, state, *driving)
        if learned.shape != known.shape:
            raise ValueError(
                f"network must return the shape of the physics, {tuple(known.shape)}, "
                f"but returned {tuple(learned.shape)}"
            )
        return known + learned


def hidden_sizes(hidden: Sequence[int]) -> list[int]:
    if not isinstance(hidden, Sequence):
        raise TypeError(f"hidden must list the sizes of layers, such as (64, 64), got {hidden!r}")
    for size in hidden:
        check_integer("hidden", size)
    return [int(size) for size in hidden]
