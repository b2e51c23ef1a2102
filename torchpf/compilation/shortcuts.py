"""Calling what was compiled without the wrappers of `torch.compile`.

Entering and leaving those wrappers costs more than a small kernel. A shortcut does the rest of what
Dynamo does: it evaluates the guards of a trace, and then runs the bytecode of that trace.
"""

import types
from collections.abc import Callable, Sequence
from typing import Any

import torch

# AOTAutograd's usual wrappers. They only replay writes to inputs and views between outputs.
_PLAIN_WRAPPERS = ["SerializableCompiledFunction", "forward", "runtime_wrapper"]


class Shortcut:
    """One entry of Dynamo's cache for a function, whose graph is compiled as `kernel`."""

    def __init__(self, function: Any, entry: Any, kernel: Callable[..., Any]) -> None:
        self._names, self.guards = function.__code__.co_varnames, entry.guard_manager
        self._code, self._check = function.__code__, self.guards.root.check
        scope = Globals(function.__globals__)
        for name in entry.code.co_names:
            if name.startswith("__compiled_fn"):
                scope[name] = kernel
            elif name == "__import_torch_dot__dynamo_dot_utils":
                scope[name] = _accessors(entry.code, function.__globals__[name])
            elif name.startswith("__import_") and name in function.__globals__:
                scope[name] = function.__globals__[name]
        self.run = types.FunctionType(entry.code, scope)

    def accepts(self, arguments: Sequence[Any]) -> bool:
        return self._is_alive() and self._check(dict(zip(self._names, arguments, strict=False)))

    def _is_alive(self) -> bool:
        """Dynamo drops an entry when an object dies whose address the guards compare."""
        if hasattr(self.guards, "cache_entry"):  # up to torch 2.15
            return self.guards.cache_entry is not None
        entries = torch._dynamo.eval_frame._debug_get_cache_entry_list(self._code)
        return any(entry.guard_manager is self.guards for entry in entries)


def _accessors(code: types.CodeType, utilities: types.ModuleType) -> types.SimpleNamespace:
    """The helpers that the bytecode takes from Dynamo, without its wrappers where that is known."""
    used = {name: getattr(utilities, name) for name in code.co_names if hasattr(utilities, name)}
    plain = {f"call_{x}": getattr(torch.Tensor, x) for x in ("size", "stride", "storage_offset")}
    return types.SimpleNamespace(**used | plain)


class Globals(dict[str, Any]):
    """A few names of its own in front of the current globals of a module."""

    def __init__(self, module: dict[str, Any]) -> None:
        self._module = module

    def __missing__(self, name: str) -> Any:
        return self._module[name]


def find_shortcut(
    function: Callable[..., Any], arguments: Sequence[Any], kernel: Callable[..., Any]
) -> Shortcut | None:
    """The entry that has just served this call with `kernel`, if `function` is a plain function."""
    from torch._dynamo.eval_frame import _debug_get_cache_entry_list

    if not isinstance(function, types.FunctionType) or function.__closure__:
        return None
    if function.__code__.co_argcount != len(arguments):
        return None
    for entry in _debug_get_cache_entry_list(function.__code__):
        callees = (function.__globals__.get(name) for name in entry.code.co_names)
        if any(getattr(each, "kernel", None) is kernel for each in callees):
            return Shortcut(function, entry, kernel)
    return None


def generated_code(kernel: Any, graph: torch.fx.GraphModule) -> Callable[[list[Any]], Any] | None:
    """Inductor's own function for a graph without writes or aliases, if its wrappers are plain."""
    from torch._inductor.output_code import CompiledFxGraph

    inner, wrappers = kernel, []
    while hasattr(inner, "__wrapped__"):
        is_function = isinstance(inner, types.FunctionType)
        wrappers.append(inner.__code__.co_name if is_function else type(inner).__name__)
        inner = inner.__wrapped__
    if sorted(wrappers) != _PLAIN_WRAPPERS or not isinstance(inner, CompiledFxGraph):
        return None
    if graph.state_dict() or torch._C._is_any_autocast_enabled():  # the wrappers handle these too
        return None
    return inner.current_callable
