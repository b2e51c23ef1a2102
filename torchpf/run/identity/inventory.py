"""The numbers that a model is made of, found without running it.

Those that the user's code reads are collected from its source, closures, globals and objects.
Of torchpf and other installed packages only the data count, so that they can be upgraded.
"""

import ast
import collections
import contextlib
import functools
import inspect
import numbers
import os
import sys
import types
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from torchpf.run.identity.conversion import Number, as_array, as_number, labels_of, plain_parts
from torchpf.run.identity.ownership import (
    PACKAGE,
    closure_of,
    is_installed,
    is_own_function,
    package_of,
    unwrapped,
)
from torchpf.run.identity.scopes import MISSING, Scope, Stores
from torchpf.run.identity.slicing import is_mutation, path_of
from torchpf.statespace.external.programs import Program

DEEPEST, MOST_WALKS = 40, 5
LARGEST_FILE = 2**26  # bytes
PROGRAMS = (b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe")  # how compiled files start


class Inventory:
    """What a walk through a model finds.

    Attributes:
        held: the tensors and integer settings of modules, by their dotted names.
        read: the numbers and arrays that the user's code reads, by a label for messages.
        literals: the numbers written in that code, by the name of the function.
        code: its literals, operators, texts and calls of libraries, in order.
        from_source: whether all of it had its source.
    """

    def __init__(self, model: nn.Module) -> None:
        self.held: dict[str, list[Number]] = {}
        self.read: dict[str, list[Number]] = collections.defaultdict(list)
        self.literals: dict[str, list[Number]] = collections.defaultdict(list)
        self.code: list[str] = []
        self.from_source = True
        self._seen: dict[Any, Any] = {}  # the values are kept so that no id is used again
        self._stores = Stores()
        self._depth = known = 0
        # Iterate to a fixed point: a value may be read before the code that writes it is met.
        for _ in range(MOST_WALKS):
            for found in (self.held, self.read, self.literals, self.code, self._seen):
                found.clear()
            self._take(model, "")
            before, known = known, len(self._stores.written) + len(self._stores.used)
            if known == before:
                break

    @property
    def collects(self) -> bool:
        """Whether the user's code stores values in a list or the like."""
        return self._stores.collects

    def _is_new(self, key: Any, value: Any) -> bool:
        new = key not in self._seen and self._depth < DEEPEST
        self._seen[key] = value
        return new

    def _take(self, value: Any, label: str) -> None:
        """Record `value`, and all that can be reached from it, under `label`."""
        if isinstance(value, str | os.PathLike):
            self.code.append(str(value))
            self._take_file(str(value), label)
        elif isinstance(value, numbers.Real | np.bool_) and not isinstance(value, np.timedelta64):
            self.read[label].append(as_number(value))
        elif value is None or isinstance(value, types.ModuleType):
            return
        elif self._is_new(id(value), value):
            depth, self._depth = self._depth, self._depth + 1
            with contextlib.suppress(Exception):  # what cannot be read is left to the probes
                self._take_object(value, label)
            self._depth = depth

    def _take_file(self, path: str, label: str) -> None:
        """The content of a data file that the code names. Programs differ between machines."""
        named = ("." in path or os.sep in path) and os.path.isfile(path)
        if named and os.path.getsize(path) <= LARGEST_FILE:
            with contextlib.suppress(OSError), open(path, "rb") as file:
                if not (content := file.read()).startswith(PROGRAMS):
                    self.read[f"the file {label}"].append(torch.tensor([zlib.crc32(content)]))

    def _take_object(self, value: Any, label: str) -> None:
        self._take(labels_of(value) or None, label)
        if (array := as_array(value)) is not None:
            self.read[label].append(array)
        elif (parts := plain_parts(value)) is not None:
            self._take(parts, label)
        elif package_of(type(value)) == "pandas" and hasattr(value, "to_numpy"):
            self._take(value.to_numpy().tolist(), label)  # numbers among texts or zoned times
        elif isinstance(value, Mapping):
            kept = {key: each for key, each in value.items() if not self._is_written(value, key)}
            self._take([key for key in kept if not isinstance(key, str)], label)
            self._take(list(kept.values()), label)
        elif isinstance(value, set | frozenset):
            self._take(sorted(value, key=repr), label)
        elif isinstance(value, list | tuple):
            for each in value:
                self._take(each, label)
        elif isinstance(value, nn.Module):
            self._take_module(value, label)
        elif isinstance(value, Program):  # not its paths, which differ between machines
            self._take(value.arguments, label)
            for path in value.files:
                self._take_file(path, os.path.basename(path))
        elif isinstance(value, functools.partial):
            self._take(value.func, label)
            if package_of(value.func) != PACKAGE:
                self._take([value.args, value.keywords], label)
        elif inspect.isroutine(value) or hasattr(type(value), "py_func"):
            self._take_function(value, label)
        elif isinstance(value, type) and is_installed(value):
            self.code += [] if package_of(value) == PACKAGE else [value.__name__]
        elif isinstance(value, types.SimpleNamespace | type) or not is_installed(type(value)):
            self._take_own_object(value, label)
        elif package_of(type(value)) not in (PACKAGE, *sys.stdlib_module_names):
            for name in _constructor_arguments(type(value)):  # a distribution, an interpolant
                with contextlib.suppress(Exception):
                    self._take(getattr(value, name), label)
            self._take(getattr(value, "__wrapped__", None), label)

    def _take_module(self, module: nn.Module, label: str) -> None:
        own = not is_installed(type(module))
        children, non_persistent, hooks = _registered(module)
        held: dict[str, Any] = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        if own:  # its buffers may be counters, so they count only where its code reads them
            self._take_own_object(module, label)
        else:
            held |= dict(module.named_buffers(recurse=False, remove_duplicate=False))
        if not own and not type(module).__name__.startswith("_"):
            given = _constructor_arguments(type(module))
            held |= {k: v for k, v in vars(module).items() if k in given and type(v) is int}
        for name, value in held.items():
            if name in non_persistent or self._is_written(module, name):
                continue
            if (number := value if type(value) is int else as_array(value)) is not None:
                self.held[f"{label}.{name}".lstrip(".")] = [number]
        others = {} if own else vars(module)
        for name, value in (others | children).items():
            if package_of(type(module)) != PACKAGE and isinstance(value, float | np.ndarray):
                self._take(value, f"{label}.{name}")
            elif callable(value) or isinstance(value, torch.distributions.Distribution | Program):
                self._take(value, f"{label}.{name}".lstrip("."))
        self._take(hooks, label)

    def _take_own_object(self, value: Any, label: str) -> None:
        """Of a user's object, record the methods that a library may call, or else its data."""
        if isinstance(value, type) or not callable(value):
            slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
            for name, each in {**getattr(value, "__dict__", {}), **slots}.items():
                if not name.startswith("__") and not self._is_written(value, name):
                    self._take(each, f"{label}.{name}")
            return
        classes = type(value).__mro__
        inherited = {name for each in classes if is_installed(each) for name in vars(each)}
        called = {name for name in inherited - set(dir(nn.Module)) if not name.startswith("_")}
        for name in sorted(called | {"forward", "__call__"}):
            for each in classes:
                if (method := vars(each).get(name)) and is_own_function(method):
                    self._take_function(types.MethodType(method, value), label)

    def _take_function(self, function: Any, label: str) -> None:
        if is_own_function(function):
            self._walk_function(function, [], {})
            return
        owner = getattr(function, "__self__", None)
        if package_of(function) != PACKAGE and not isinstance(owner, nn.Module):
            self.code.append(getattr(function, "__name__", ""))
        self._take(owner, label)
        for cell in closure_of(getattr(function, "__func__", function)).values():
            if callable(cell):  # a wrapper, such as that of torch.vmap
                self._take(cell, label)

    def _walk_function(self, function: Any, given: list[Any], named: dict[str, Any]) -> None:
        """`given` and `named` are its arguments, or `MISSING` where only a run would tell."""
        if inspect.ismethod(function):
            given = [function.__self__, *given]
        function = unwrapped(function)
        code = function.__code__
        names = code.co_varnames[: code.co_argcount]
        bound = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
        bound |= (function.__kwdefaults__ or {}) | dict(zip(names, given, strict=False)) | named
        if not self._is_new((id(function), *map(id, bound.values())), (function, bound)):
            return
        scope = Scope(function, bound, self._stores)
        self.from_source &= scope.slice.from_source
        self._depth += 1
        for node in scope.slice.nodes:
            self._walk(node, scope)
        self._depth -= 1

    def _is_written(self, owner: Any, key: Any) -> bool:
        return (id(owner), key) in self._stores.written

    def _walk(self, node: ast.AST, scope: Scope) -> None:
        if isinstance(node, ast.Constant):
            self.code.append(repr(node.value))
            if isinstance(node.value, int | float) and not isinstance(node.value, bool):
                self.literals[scope.name].append(node.value)
            elif isinstance(node.value, str):
                self._take_file(node.value, f"{node.value} in {scope.name}")
        elif path := path_of(node):
            value, count, place = scope.resolve(path, self._stores.written)
            self._stores.used |= {place} & self._stores.written
            if count:
                self._take(value, f"{'.'.join(map(str, path[:count]))} in {scope.name}")
            for part in path[max(count, 1) :] if value is not MISSING or not count else ():
                self._walk(ast.Constant(part), scope)
        elif isinstance(node, ast.Call) and is_own_function(callee := scope.value(node.func)):
            self._walk_call(node, callee, scope)
        elif not (is_mutation(node) and isinstance(scope.value(node.func.value), list)):  # type: ignore[attr-defined]
            if isinstance(node, ast.operator | ast.unaryop | ast.cmpop | ast.boolop):
                self.code.append(type(node).__name__)
            elif isinstance(node, ast.Attribute):
                self.code.append(node.attr)
            for child in ast.iter_child_nodes(node):
                self._walk(child, scope)

    def _walk_call(self, call: ast.Call, callee: Any, scope: Scope) -> None:
        """An argument that is known beforehand counts only as far as the callee reads it."""
        code = unwrapped(callee).__code__
        plain = not code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
        plain &= not any(isinstance(each, ast.Starred) for each in call.args)

        def known(node: ast.AST, passed_on: bool) -> Any:
            value = scope.value(node, self._stores.written) if passed_on else MISSING
            if value is MISSING:
                self._walk(node, scope)
            return value

        given = [known(each, plain) for each in call.args]
        named = {
            str(each.arg): known(each.value, plain and bool(each.arg)) for each in call.keywords
        }
        self._walk_function(callee, given, named)


def _registered(module: nn.Module) -> tuple[dict[str, Any], set[str], list[Any]]:
    """A module's children under every name, its non-persistent buffers, and its forward hooks."""
    # torch has no public way to list these; `named_children` drops a child's second name.
    hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]  # noqa: SLF001
    return module._modules, module._non_persistent_buffers_set, hooks  # noqa: SLF001


def _constructor_arguments(kind: type) -> list[str]:
    names: list[str] = []
    for each in kind.__mro__:
        code = getattr(vars(each).get("__init__"), "__code__", None)
        if code is not None:
            names += code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
    return list(dict.fromkeys(names))
