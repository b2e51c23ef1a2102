"""Calling a compiled graph directly, once Dynamo has twice chosen it for the same kind of call.

Dynamo checks every attribute of a model at each call, which costs more than a small kernel. Within
one run the model stands still, so the shapes of the tensors are enough to choose the graph.
"""

import contextvars
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor, fx, nn

Prepare = Callable[..., tuple[Any, ...]]  # from a call's arguments to those that Dynamo should see

_CALLS: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("calls", default=None)
_CONSTANTS = (nn.Module, types.FunctionType, int, float, str, type(None))


def backend(graph: fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
    """Inductor, with kernels that tell `Shortcuts` how they were called."""
    from torch._dynamo.eval_frame import innermost_fn
    from torch._inductor.compile_fx import compile_fx

    from torchpf.numerics.graph_passes import inductor_options

    kernel: Any = compile_fx(graph, examples, config_patches=inductor_options())
    bare = innermost_fn(kernel)  # without the wrappers that switch Dynamo off

    def run(*inputs: Any) -> Any:
        outputs = kernel(*inputs)
        if (calls := _CALLS.get()) is not None:
            calls.append((bare, inputs, outputs))
        return outputs

    return run


class _Route(NamedTuple):
    kernel: Callable[..., Any]
    inputs: list[Any]  # the model's tensors and the sizes, with None for the call's own tensors
    slots: list[tuple[int, int]]  # which input is which of the call's tensors
    layout: Any  # the result, with the number of an output in the place of each tensor


class Shortcuts:
    def __init__(self) -> None:
        self._tried: dict[Hashable, _Route | None] = {}
        self._routes: dict[Hashable, _Route] = {}

    def __call__(
        self, compiled: Callable[..., Any], arguments: tuple[Any, ...], prepare: Prepare
    ) -> Any:
        tensors: list[Tensor] = []
        try:
            key = compiled, _signature(arguments, tensors)
        except LookupError:
            return compiled(*prepare(*arguments))
        if (route := self._routes.get(key)) is not None:
            inputs = route.inputs.copy()
            for slot, number in route.slots:
                inputs[slot] = tensors[number]
            return _filled(route.layout, route.kernel(*inputs))
        arguments, tensors = prepare(*arguments), []
        if _signature(arguments, tensors) != key[1]:
            return compiled(*arguments)
        calls: list[Any] = []
        token = _CALLS.set(calls)
        try:
            result = compiled(*arguments)
        finally:
            _CALLS.reset(token)
        route = _route(tensors, result, *calls[0]) if len(calls) == 1 else None
        if route and _agree(route, self._tried.get(key)):
            self._routes[key] = route
        self._tried[key] = route
        return result


def _signature(values: Sequence[Any], tensors: list[Tensor]) -> Hashable:
    marks: list[Hashable] = []
    for value in values:
        if isinstance(value, Tensor):
            tensors.append(value)
            marks.append((value.shape, value.stride(), value.dtype, value.device))
        elif isinstance(value, _CONSTANTS):
            marks.append(value)
        elif isinstance(value, tuple | list):
            marks.append(_signature(value, tensors))
        else:
            raise LookupError  # it may change from call to call, unseen
    return tuple(marks)


def _route(
    tensors: list[Tensor], result: Any, kernel: Any, inputs: Sequence[Any], outputs: Sequence[Any]
) -> _Route | None:
    numbers = {id(tensor): number for number, tensor in enumerate(tensors)}
    if len(numbers) < len(tensors):
        return None  # the graph may count on two arguments being one tensor
    try:
        layout = _layout(result, {id(each): number for number, each in enumerate(outputs)})
    except LookupError:
        return None
    slots = [(slot, numbers[id(each)]) for slot, each in enumerate(inputs) if id(each) in numbers]
    return _Route(kernel, [None if id(each) in numbers else each for each in inputs], slots, layout)


def _agree(route: _Route, earlier: _Route | None) -> bool:
    """A function with a state of its own, such as a counter, gets another graph or other inputs."""
    if earlier is None or (route.kernel, *route[2:]) != (earlier.kernel, *earlier[2:]):
        return False
    return all(
        new is old or (isinstance(new, int) and new == old)
        for new, old in zip(route.inputs, earlier.inputs, strict=True)
    )


def _like(template: Any, items: list[Any]) -> Any:
    return template._make(items) if hasattr(template, "_make") else type(template)(items)


def _layout(result: Any, numbers: dict[int, int]) -> Any:
    if isinstance(result, tuple | list):
        return _like(result, [_layout(each, numbers) for each in result])
    return numbers[id(result)]


def _filled(layout: Any, outputs: Sequence[Any]) -> Any:
    if isinstance(layout, int):
        return outputs[layout]
    items = [outputs[each] if isinstance(each, int) else _filled(each, outputs) for each in layout]
    return _like(layout, items)
