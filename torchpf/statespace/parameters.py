"""Constant parameters, estimated along with the state by becoming a part of it."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.checks import check_type
from torchpf.numerics.parts import shallow_copy
from torchpf.statespace.distribution_observation import DistributionObservation
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.functions import owner_of
from torchpf.statespace.likelihoods import AdditiveObservation, ObservationModel
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.operators import Operator
from torchpf.statespace.priors import JointPrior, as_prior

Layout = dict[str, tuple[int, tuple[int, ...]]]  # a tensor's name, first column and shape


def with_parameters(model: StateSpaceModel, priors: Mapping[str, Any]) -> StateSpaceModel:
    """A model whose state ends with some of `model`'s parameters, which stay constant in time.

    Each particle runs the model with its own values, through `torch.vmap`, so the model's code
    needs no change. `model` itself is left as it is.

    Args:
        priors: the prior of each parameter or buffer, in the order of appending. A key is a name
            from `model.state_dict()`, or the end of one. It must belong to the dynamics or to the
            observation operator. A matrix is appended row by row.
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("priors", priors, Mapping, 'a dictionary such as {"forcing": Gaussian(8, 1)}')
    if not priors:
        raise ValueError("priors must name at least one parameter")
    dim = column = model.dynamics.state_dim
    parts, layout = [model.prior], {}
    for key, prior in priors.items():
        name, shape = _find(model, key)
        if name in layout:
            raise ValueError(f"priors names {name} twice")
        try:
            parts.append(as_prior(prior, math.prod(shape)))
        except ValueError as error:
            message = f"priors[{key!r}] must cover the shape {shape} of {name}: {error}"
            raise ValueError(message) from None
        layout[name], column = (column, shape), column + math.prod(shape)
    dynamics = _Augmented(model.dynamics, column, _within(layout, "dynamics."))
    observation = _observing(model.observation, dim, _within(layout, "observation.operator."))
    return StateSpaceModel(JointPrior(parts), dynamics, observation)


def _find(model: StateSpaceModel, key: str) -> tuple[str, tuple[int, ...]]:
    shapes = {
        name: tuple(tensor.shape)
        for name, tensor in (*model.named_parameters(), *model.named_buffers())
        if name.startswith(("dynamics.", "observation.operator."))
        and tensor.is_floating_point()
        and ".locations." not in name
    }
    matches = [name for name in shapes if f".{name}".endswith(f".{key}")]
    if len(matches) != 1:
        raise ValueError(
            f"priors has the key {key!r}, which must be the end of exactly one of these names: "
            f"{', '.join(matches or shapes)}. Only the tensors of an nn.Module have names"
        )
    return matches[0], shapes[matches[0]]


def _within(layout: Layout, prefix: str) -> Layout:
    return {
        name.removeprefix(prefix): place
        for name, place in layout.items()
        if name.startswith(prefix)
    }


def _call_each(
    module: nn.Module, layout: Layout, dim: int, state: Tensor, others: list[Tensor], step: Tensor
) -> Tensor:
    """`module(state[..., :dim], *others, step)`, with each row's own parameters."""
    if not layout:
        return module(state[..., :dim], *others, step)

    def one(row: Tensor, now: Tensor, *rest: Tensor) -> Tensor:
        tensors = {
            name: row[first : first + math.prod(shape)].reshape(shape)
            for name, (first, shape) in layout.items()
        }
        arguments = (row[None, :dim].clone(), *(each[None] for each in rest), now)
        return torch.func.functional_call(module, tensors, arguments)[0]

    leading = state.shape[:-1]
    rows = [each.reshape(leading.numel(), each.shape[-1]) for each in (state, *others)]
    steps = step.expand(leading).flatten() if step.ndim else step
    axes = (0, 0 if step.ndim else None, *[0] * len(others))
    return torch.vmap(one, axes)(rows[0], steps, *rows[1:]).reshape(*leading, -1)


class _Augmented(Dynamics):
    def __init__(self, inner: Dynamics, dim: int, layout: Layout) -> None:
        super().__init__(dim, inner.noise_dim, inner.dt)
        self.inner, self.layout = inner, layout

    def forward(self, state: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        dim = self.inner.state_dim
        moved = _call_each(self.inner, self.layout, dim, state, [noise], step)
        return torch.cat([moved, state[..., dim:]], -1)


class _AugmentedOperator(Operator):
    def __init__(self, inner: Operator, dim: int, layout: Layout) -> None:
        super().__init__()
        self.inner, self.dim, self.layout = inner, dim, layout
        self.linear = inner.linear and not layout

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return _call_each(self.inner, self.layout, self.dim, state, [], step)


class _OfLeading(nn.Module):
    def __init__(self, function: Any, dim: int) -> None:
        super().__init__()
        self.function, self.dim, self.owner = function, dim, owner_of("fn", function)

    def forward(self, state: Tensor, *time: Tensor) -> Any:
        return self.function(state[..., : self.dim], *time)


def _observing(observation: ObservationModel, dim: int, layout: Layout) -> ObservationModel:
    if isinstance(observation, DistributionObservation):
        leading = _OfLeading(observation.fn, dim)
        return DistributionObservation(leading, with_time=observation.with_time)
    if not isinstance(observation, AdditiveObservation):
        raise TypeError(f"with_parameters cannot extend a {type(observation).__name__}")
    observation = shallow_copy(observation)
    observation.operator = _AugmentedOperator(observation.operator, dim, layout)
    return observation
