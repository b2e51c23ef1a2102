"""The values that the names in a user's function stand for, found without running it."""

import ast
import collections
import dataclasses
import functools
import inspect
import sys
import types
from typing import Any

from torch import nn

from torchpf.run.identity.ownership import (
    closure_of,
    is_installed,
    is_own_function,
    package_of,
    unwrapped,
)
from torchpf.run.identity.slicing import Path, Slice, is_mutation, path_of, sliced

MISSING: Any = object()

Place = tuple[int, Any]  # the id of an object, and one of its attributes or keys


@dataclasses.dataclass
class Stores:
    """Where the code stores values as it runs. Those values are state, and not constants."""

    written: set[Place] = dataclasses.field(default_factory=set)
    used: set[Place] = dataclasses.field(default_factory=set)  # those that a result depends on
    collects: bool = False  # whether one of them is a list or the like


class Scope:
    """The values that the names in one function stand for."""

    def __init__(
        self, function: Any, bound: dict[str, Any], stores: Stores, callers: tuple[Any, ...] = ()
    ) -> None:
        """With `callers`, which ignore its result, the slice holds the function's effects alone."""
        self._stores, self._callers = stores, (*callers, function)
        self.name: str = function.__qualname__.replace(".<locals>", "")
        self._bound, self._globals = bound, function.__globals__
        self._cells = dict(
            zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        )
        self._closure, self._locals = closure_of(function), set(function.__code__.co_varnames)
        self.slice: Slice = sliced(function.__code__, self._has_effect, self._is_used, not callers)
        self._locals = self.slice.local_names
        for path in self.slice.written:
            value, count, place = self.resolve(path)
            if count and (len(path) > 1 or path[0] not in bound):
                stores.written.add(place)
                stores.collects |= isinstance(value, list | set | dict | collections.deque)

    def resolve(self, path: Path, written: Any = ()) -> tuple[Any, int, Place]:
        """The value of the longest known start of `path`, that start's length, and its place.

        A value whose place is among the `written` is `MISSING`.
        """
        name = path[0] if path else ""
        if name in self._bound or name in self._locals:
            value, place = self._bound.get(name, MISSING), (id(self), name)
        elif name in self._cells:
            value, place = self._closure.get(name, MISSING), (id(self._cells[name]), name)
        else:
            value, place = self._globals.get(name, MISSING), (id(self._globals), name)
        count = int(value is not MISSING)
        for part in path[1:] if count else ():
            if place in written or (inner := _member(value, part)) is MISSING:
                break
            value, count, place = inner, count + 1, (id(value), part)
        return MISSING if place in written else value, count, place

    def value(self, node: ast.AST, written: Any = ()) -> Any:
        value, count, _ = self.resolve(path := path_of(node) or (), written)
        return value if count == len(path) else MISSING

    def _is_used(self, path: Path) -> bool:
        return self.resolve(path, self._stores.used)[2] in self._stores.used

    def _has_effect(self, call: ast.Call, on_needed: bool) -> bool:
        path = path_of(call.func) or ("",)
        callee, count, _ = self.resolve(path)
        if not count or callee is None or is_mutation(call) or str(path[-1]).startswith("save"):
            return False
        if is_own_function(callee):
            function = unwrapped(callee)
            owner = [callee.__self__] if inspect.ismethod(callee) else []
            bound = dict(zip(function.__code__.co_varnames, owner, strict=False))
            if function in self._callers:
                return False
            return bool(Scope(function, bound, self._stores, self._callers).slice.nodes)
        package = package_of(callee if inspect.isroutine(callee) else type(callee))
        standard = package in sys.stdlib_module_names and "ctypes" not in package
        return on_needed and (not standard or type(callee).__name__ == "fortran")


def _member(value: Any, part: Any) -> Any:
    """An attribute or an item, found without running the user's code."""
    if isinstance(value, dict) and part in value:
        return value[part]
    if isinstance(value, list | tuple) and type(part) is int:
        return value[part] if part < len(value) else MISSING
    plain = isinstance(value, types.ModuleType | types.SimpleNamespace | nn.Module)
    if not isinstance(part, str) or not (plain or not is_installed(_class_of(value))):
        return MISSING
    static = inspect.getattr_static(value, part, MISSING)
    if isinstance(static, property | functools.cached_property):
        getter = static.fget if isinstance(static, property) else static.func
        return types.MethodType(getter, value) if getter else MISSING
    cached = inspect.getattr_static(type(value), part, None)
    if isinstance(cached, functools.cached_property):
        return types.MethodType(cached.func, value)
    known = static is not MISSING or isinstance(value, nn.Module | types.ModuleType)
    return getattr(value, part, MISSING) if known else MISSING


def _class_of(value: Any) -> type:
    return value if isinstance(value, type) else type(value)
