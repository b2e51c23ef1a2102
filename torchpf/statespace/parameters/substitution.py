"""Running a part of a model with each particle's own values in the place of some of its tensors.

An extended state is the model's own state, followed by the values of the estimated tensors.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpf.compilation.compiler import run_eagerly
from torchpf.numerics.generators import host_states
from torchpf.statespace.data.moments import Moment, When, as_moment, with_data
from torchpf.statespace.functions import NO_GRADIENT, map_tensors
from torchpf.support.modules import own_tensors

# How code that `torch.vmap` cannot run may be handed the values `(N, *shape)` of all N particles.
LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {
    "particles first": lambda values: values if values.ndim > 1 else values[:, None],
    "particles last": lambda values: values.movedim(0, -1),
    "columns": lambda values: values.movedim(0, -1)[..., None],
}

# `function(module, state, step, *others)`, from the model's own states `(N, d)` to `(N, k)`.
Call = Callable[..., Tensor]


@dataclasses.dataclass(frozen=True, eq=False)
class Estimated:
    """A tensor whose values have become a part of the state.

    Attributes:
        originals: the tensor itself, which a closure may hold.
        holders: each module that holds it, with the attribute's name.
    """

    name: str
    shape: tuple[int, ...]
    originals: tuple[Tensor, ...]
    holders: tuple[tuple[nn.Module, str], ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def tensors(self) -> list[Tensor]:
        """Every tensor that stands for it now. `.to()` gives a module new buffers."""
        return [*self.originals, *[getattr(module, name) for module, name in self.holders]]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Estimated":
        # The closures in a copied model still hold the tensors and modules of the original.
        originals, holders = copy.deepcopy((self.originals, self.holders), memo)
        return Estimated(self.name, self.shape, self.originals + originals, self.holders + holders)


class _Replacing(TorchFunctionMode):
    """Replaces tensors as they enter an operation, which reaches closures and globals too.

    Without `values`, it raises on meeting one.
    """

    def __init__(
        self, estimated: Sequence[Estimated], values: Sequence[Tensor] | None, mapping: str | None
    ) -> None:
        super().__init__()
        self.estimated, self.values, self.mapping = estimated, values, mapping
        self.targets = [
            (tensor, index) for index, each in enumerate(estimated) for tensor in each.tensors()
        ]

    def _replaced(self, tensor: Tensor) -> Tensor:
        for target, index in self.targets:
            if tensor is not target:
                continue
            if self.values is None:
                raise ValueError(
                    f"a part of the model reads {self.estimated[index].name} now, but did not "
                    "when with_parameters tried it. Read it in every call, and choose between "
                    "cases with torch.where instead of if"
                )
            return self.values[index]
        return tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, values = map_tensors(self._replaced, args), self.values or ()
        kwargs = map_tensors(self._replaced, kwargs or {})
        if self.mapping in LAYOUTS and func is Tensor.item:
            if any(args[0] is each for each in values):
                return args[0].detach().cpu().numpy()
        elif self.mapping == "vmap":
            # Distributions draw in place into a new tensor, so each particle needs its own.
            if func is torch.empty:
                like = func(*args, **kwargs)
                return values[0].new_empty(like.shape, dtype=like.dtype, device=like.device)
            if func is Tensor.new and isinstance(args[-1], torch.Size):
                return values[0].new_empty(args[-1], dtype=args[0].dtype)
        return func(*args, **kwargs)


class _Calling(nn.Module):
    """Lets `functional_call` run any function of a module."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Call, *arguments: Any) -> Tensor:
        return function(self.module, *arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class Substitution:
    """How one part of a model is run on extended states.

    Attributes:
        aliases: a name for each place that holds an estimated tensor, and that tensor's index.
        mapping: "vmap", a key of `LAYOUTS`, or None if the part reads no estimated tensor.
        detached: the part's name, if it depends on the extended state outside autograd.
        branches: whether the part may run code that no trial call reached.
        in_state: whether the values are a part of the state, or else come with the moment.
        traceable: whether a compiled call would replace every use of the tensors.
    """

    estimated: tuple[Estimated, ...]
    aliases: dict[str, int]
    mapping: str | None = None
    detached: str | None = None
    branches: bool = False
    in_state: bool = True
    traceable: bool = True

    @property
    def size(self) -> int:
        """The number q of columns that the estimated tensors take."""
        return sum([each.size for each in self.estimated])

    def extended(self, state: Tensor, when: When) -> Tensor:
        """The model's states, followed by the values."""
        if self.in_state:
            return state
        if (values := as_moment(when).parameters) is None:
            raise ValueError("a part of a model from by_experiment runs only within that model")
        return torch.cat([state, values.expand(*state.shape[:-1], -1)], -1)

    def __call__(
        self, function: Call, module: nn.Module, state: Tensor, step: When, *others: Tensor
    ) -> Tensor:
        """`function` of extended states `(..., d + q)`, each with its own values: `(..., k)`.

        `step` broadcasts against the leading axes of `state`, and so do those of `others`.
        """
        if not self.in_state:
            step = with_data(step, parameters=None)
        if self.mapping is None:
            return self.unaffected(function, module, self.leading(state), step, *others)
        if not self.traceable:
            run_eagerly("a closure reads a property, such as .T, of a parameter that is replaced")
        if isinstance(step, Moment):
            function, step, others = _with_data_in_rows(function, step, others)
        if self.detached and state.requires_grad and torch.is_grad_enabled():
            raise ValueError(NO_GRADIENT.format(name=self.detached))
        shape = torch.broadcast_tensors(*[each[..., :0] for each in (state, *others)])[0].shape[:-1]
        rows = [  # cut apart first, so that a compiled kernel need not join them at all
            each.expand(*shape, -1).reshape(math.prod(shape), each.shape[-1])
            for each in (self.leading(state), state[..., -self.size :], *others)
        ]
        if step.ndim:
            output = self._at_steps(function, module, step.expand(shape).flatten(), rows)
        else:
            output = self._mapped(function, module, step, rows)
        return output.reshape(*shape, output.shape[-1])

    def unaffected(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that was not seen to read an estimated tensor, and raise if it does."""
        with _Replacing(self.estimated, None, None):
            return function(*arguments)

    def leading(self, state: Tensor) -> Tensor:
        """The model's own states `(..., d)` in extended ones."""
        return state[..., : -self.size]

    def values(self, state: Tensor) -> list[Tensor]:
        """The values `(..., *shape)` of each estimated tensor in extended states."""
        pieces = state[..., -self.size :].split([each.size for each in self.estimated], -1)
        return [
            piece.reshape((*state.shape[:-1], *each.shape))
            for piece, each in zip(pieces, self.estimated, strict=True)
        ]

    def with_values(
        self, values: Sequence[Tensor], function: Call, module: nn.Module, *arguments: Any
    ) -> Tensor:
        """`function(module, *arguments)`, with `values` in the place of the estimated tensors."""
        with _Replacing(self.estimated, values, self.mapping):
            return self.with_attributes(values, function, module, *arguments)

    def with_attributes(
        self, values: Sequence[Tensor], function: Call, module: nn.Module, *arguments: Any
    ) -> Tensor:
        """The same, but only where the part holds the tensors: a closure keeps the originals."""
        named = {f"module.{name}": values[index] for name, index in self.aliases.items()}
        return torch.func.functional_call(
            _Calling(module), named, (function, *arguments), tie_weights=False
        )

    def _mapped(
        self, function: Call, module: nn.Module, step: Tensor, rows: list[Tensor]
    ) -> Tensor:
        if self.mapping in LAYOUTS:
            values = [LAYOUTS[self.mapping](each).clone() for each in self.values(rows[1])]
            return self.with_values(values, function, module, rows[0].clone(), step, *rows[2:])

        def one(now: Tensor, row: Tensor, values: Tensor, *others: Tensor) -> Tensor:
            arguments = row[None].clone(), now, *[each[None] for each in others]
            return self.with_values(self.values(values), function, module, *arguments)[0]

        axes = (0 if step.ndim else None, *[0] * len(rows))
        watched = self.branches and not torch.compiler.is_compiling()
        before = host_states() if watched else None
        output = torch.vmap(one, axes, randomness="different")(step, *rows)
        if watched and host_states() != before:
            raise ValueError(
                "a part of the model draws from NumPy's or Python's generator now, but did not "
                "when with_parameters tried it, so all particles would get the same draws. Draw "
                "in every call, or from torch"
            )
        return output

    def _at_steps(
        self, function: Call, module: nn.Module, steps: Tensor, rows: list[Tensor]
    ) -> Tensor:
        """Take each row at its own step."""
        if self.mapping == "vmap":
            try:
                return self._mapped(function, module, steps, rows)
            except (RuntimeError, ValueError):
                pass  # the function needs its step as a number
        ordered, order = steps.sort(stable=True)
        distinct, counts = ordered.unique_consecutive(return_counts=True)
        parts = [
            self._mapped(function, module, step, [each[group] for each in rows])
            for step, group in zip(distinct, order.split(counts.tolist()), strict=True)
        ]
        return torch.cat(parts)[order.argsort()]


def _with_data_in_rows(
    function: Call, moment: Moment, others: tuple[Tensor, ...]
) -> tuple[Call, Tensor, tuple[Tensor, ...]]:
    """The same call with a plain step, and the moment's data as further arguments `(..., w)`."""
    data = {name: each for name, each in moment._asdict().items() if each is not None}
    by_row = [name for name in ("inputs", "parameters", "sd") if name in data]
    by_step = [name for name in ("time", "dt", "restarts") if name in data and data[name].ndim]

    def call(module: nn.Module, state: Tensor, step: Tensor, *rows: Tensor) -> Tensor:
        own = dict(zip(by_row + by_step, rows[len(others) :], strict=True))
        own |= {name: own[name][0, 0] for name in by_step}  # the rows of a call share their step
        return function(
            module, state, Moment(**(data | own | {"step": step})), *rows[: len(others)]
        )

    columns = [data[name] for name in by_row] + [data[name][..., None] for name in by_step]
    return call, moment.step, (*others, *columns)


def slots(root: nn.Module) -> list[tuple[str, nn.Module, str, Tensor]]:
    """The full name, module, attribute and tensor of each parameter and buffer, with repeats."""
    return [
        (f"{path}.{name}".lstrip("."), module, name, tensor)
        for path, module in root.named_modules(remove_duplicate=False)
        for name, tensor in own_tensors(module)
    ]
