"""The guards of a trace, in a form that another process can check without importing Dynamo.

Most guards are Python expressions, and stay as they are. Those that compare the address of a class,
a function or a module compare its name and its code instead. Once that has passed, the addresses in
the new process are known, and the check is as quick as a few hundred comparisons.
"""

import ast
import builtins
import dataclasses
import enum
import functools
import math
import re
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpf.compilation.cache import digest
from torchpf.compilation.dispatcher import is_watched
from torchpf.compilation.shortcuts import Globals

GUARDS: Any = torch._C._dynamo.guards  # older versions of torch lack some of its classes

Check = Callable[[Sequence[Any]], bool]

LIBRARIES = ("builtins", "torch", "torchpf", *sys.stdlib_module_names)
# Guards whose text says all that they check, besides the type.
SPELT_OUT = {
    *("EQUALS_MATCH", "NONE_MATCH", "TRUE_MATCH", "FALSE_MATCH", "NOT_NONE", "LAMBDA_GUARD"),
    *("LENGTH_CHECK", "DICT_LENGTH", "DICT_CONTAINS", "NO_HASATTR", "OBJECT_ALIASING"),
    "FLOAT_IS_NAN",
}
# `TensorGuards` and `_plain_modes` check these, and the marks only steer a new compilation.
COVERED = {
    *("NO_TENSOR_ALIASING", "DIMENSION_DYNAMIC_MARKING_GUARD", "GLOBAL_STATE"),
    *("TORCH_FUNCTION_MODE_STACK", "DEFAULT_DEVICE"),
}
HELPERS = {
    "torch": torch,
    "math": math,
    "inf": math.inf,
    "__math_isnan": math.isnan,
    "___dict_contains": lambda key, table: key in table,
    "___from_numpy": torch.as_tensor,
}


class NotPortable(Exception):
    """Another process could not tell whether the trace holds there."""


class Value(NamedTuple):
    """One thing that the trace has read, such as `L['dynamics'].dt`."""

    expression: str  # in which `v7` stands for value number 7
    kind: str | None  # the portable name of its type, if that matters
    identity: str | None  # its own portable name, if that matters
    tensor: tuple[str, list[int | None], list[int | None]] | None  # its format, sizes and strides
    conditions: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class PortableGuards:
    values: tuple[Value, ...]
    conditions: tuple[str, ...]  # those that relate several values
    modules: dict[str, str]  # by their names in the guards
    modes: str

    @staticmethod
    def of(manager: Any, function: Any, arguments: Sequence[Any]) -> "PortableGuards":
        """From the guard manager of a trace of `function` that accepts these arguments."""
        if not _plain_modes():
            raise NotPortable("a mode of torch is active")
        reader = _Reader(function, arguments)
        conditions = tuple(reader.read_root(manager.root))
        names = set(re.findall(r"__import_(?!_\b)\w+", repr((reader.values, conditions))))
        modules = {name: function.__globals__[name].__name__ for name in sorted(names)}
        return PortableGuards(tuple(reader.values), conditions, modules, _modes())

    def bound(self, function: Any, arguments: Sequence[Any]) -> Check | None:
        """A quick check for this process, or None unless the guards hold for these arguments."""
        try:
            check = self._bound(function, arguments)
        except Exception:  # whatever the trace read may be missing, or of another type
            return None
        return check if check is not None and check(arguments) else None

    def _bound(self, function: Any, arguments: Sequence[Any]) -> Check | None:
        if self.modes != _modes():
            return None
        scope = _scope(function, arguments)
        scope["G"].update({key: sys.modules[name] for key, name in self.modules.items()})
        lines, tensors = [], {}
        for number, (expression, kind, identity, tensor, conditions) in enumerate(self.values):
            name, tests = f"v{number}", [*conditions]
            value = scope[name] = eval(expression, scope)
            if kind is not None:
                scope[f"type{number}"] = type(value)
                tests.insert(0, f"type({name}) is type{number}")
            if identity is not None:
                scope[f"own{number}"] = value
                tests.insert(0, f"{name} is own{number}")
            if tensor is not None:
                tensors[name] = value, *tensor[1:]
            if (
                (kind is not None and kind != portable_name(type(value)))
                or (identity is not None and identity != _identity(value, expression, scope))
                or (tensor is not None and tensor[0] != _format(value, len(tensor[1])))
                or not all(eval(each, scope) for each in conditions)
            ):
                return None
            lines += [f"{name} = {expression}", *(f"if not ({x}): return False" for x in tests)]
        examples, sizes, strides = map(list, zip(*tensors.values(), strict=True))
        own = GUARDS.TensorGuards(*examples, dynamic_dims_sizes=sizes, dynamic_dims_strides=strides)
        last = [f"tensors({', '.join(tensors)})", *self.conditions, "modes()", "plain_modes()"]
        # The check may outlive the run, and so must not hold its model or its ensemble.
        kept = {key: each for key, each in scope.items() if not re.fullmatch(r"v\d+|L", key)}
        kept |= {"tensors": own.check, "modes": GUARDS.GlobalStateGuard().check}
        kept |= {"plain_modes": _plain_modes, "names": function.__code__.co_varnames}
        body = ["L = dict(zip(names, arguments))", *lines, f"return ({') and ('.join(last)})"]
        indented = "".join(f"  {line}\n" for line in body)
        exec(f"def check(arguments):\n try:\n{indented} except Exception:\n  return False", kept)
        return kept["check"]


class _Reader:
    """Walks Dynamo's tree of guards, in which each node reads a value from its parent's."""

    def __init__(self, function: Any, arguments: Sequence[Any]) -> None:
        self.values: list[Value] = []
        self._scope = _scope(function, arguments)

    def read_root(self, root: Any) -> Iterator[str]:
        nodes: list[Any] = []
        for child in root.get_child_managers():
            nodes += child.get_child_managers() if child.get_source() == "G" else [child]
        # A class whose methods are guarded has no name, and is found from one of its objects.
        for node in sorted(nodes, key=lambda each: each.get_source().startswith("G['owner_")):
            if (expression := self._at_top(node.get_source())) is not None:
                self._read(node, expression)
        for guard in (*root.get_leaf_guards(), *root.get_epilogue_lambda_guards()):
            if type(guard).__name__ not in COVERED:
                yield from (each for each in _texts(guard) if "_dot__dynamo" not in each)

    def _at_top(self, source: str) -> str | None:
        """An expression for an argument or a global, or None for a part of the libraries."""
        if not source.startswith("G["):
            return source
        name, value = ast.literal_eval(source[2:-1]), eval(source, self._scope)
        if name.startswith("__import_torch_dot__dynamo"):
            return None
        if name.startswith("__builtins_dict_"):
            return "vars(builtins)"
        if name.startswith("___unnamed_scope_") and "_tuple_new" in value:  # of a named tuple
            return None
        return self._way_to_class(value) if name.startswith("owner_") else source

    def _way_to_class(self, owner: type) -> str:
        for number in range(len(self.values)):
            for way in f"type(v{number})", f"v{number}":
                found = eval(way, self._scope)
                if isinstance(found, type) and owner in found.__mro__:
                    return f"{way}.__mro__[{found.__mro__.index(owner)}]"
        raise NotPortable(f"nothing leads to {owner}")

    def _read(self, node: Any, expression: str) -> None:
        source, name = node.get_source(), f"v{len(self.values)}"
        value = self._scope[name] = eval(expression, self._scope)
        typed, identity, tensor, conditions = False, None, None, list[str]()
        for guard in node.get_leaf_guards():
            match type(guard).__name__:
                case "ID_MATCH":
                    identity = _identity(value, expression, self._scope)
                case "TENSOR_MATCH":
                    lists = re.findall(r"(?:size|stride)=(\[.*?\])", guard.verbose_code_parts()[0])
                    sizes, strides = map(ast.literal_eval, lists[:2])
                    tensor = _format(value, len(sizes)), sizes, strides
                case "TYPE_MATCH":
                    typed = True
                case kind if kind not in COVERED:
                    typed = True
                    conditions += [each.replace(source, f"({name})") for each in _texts(guard)]
        if isinstance(node, GUARDS.DictGuardManager):
            typed, conditions = True, [*conditions, f"len({name}) == {len(value)}"]
            children = [x for pair in node.get_key_value_managers().values() for x in pair if x]
        else:
            children = node.get_child_managers()
        own_type = portable_name(type(value)) if typed else None
        self.values.append(Value(expression, own_type, identity, tensor, tuple(conditions)))
        for child in children:
            if not _changes_on_import(value, child.get_source()):
                self._read(child, child.get_source().replace(source, f"({name})"))


def _changes_on_import(parent: Any, source: str) -> bool:
    """Dynamo switches a default of torch.distributions off, and registers containers of its own."""
    if isinstance(parent, type):
        return source.endswith("._validate_args")
    return parent is torch.utils._pytree and source.endswith(".SUPPORTED_NODES")


def _texts(guard: Any) -> list[str]:
    if type(guard).__name__ not in SPELT_OUT or not (parts := guard.verbose_code_parts()):
        raise NotPortable(f"it has a guard {type(guard).__name__}")
    return [ast.unparse(ast.parse(part.splitlines()[0])) for part in parts]  # without comments


def _scope(function: Any, arguments: Sequence[Any]) -> dict[str, Any]:
    given = dict(zip(function.__code__.co_varnames, arguments, strict=False))
    return HELPERS | {"L": given, "G": Globals(function.__globals__), "builtins": builtins}


def _modes() -> str:
    return str(GUARDS.GlobalStateGuard().__getstate__())


def _plain_modes() -> bool:
    return not is_watched() and torch._C._functorch.peek_interpreter_stack() is None


def _format(tensor: Any, axes: int) -> str:
    flags = tensor.requires_grad, tensor.ndim == axes, torch._C._dispatch_keys(tensor)
    return repr((portable_name(type(tensor)), tensor.dtype, tensor.device, *flags))


def _identity(value: Any, expression: str, scope: dict[str, Any]) -> str:
    """The guards find a function's globals by the name of its module, so that counts too."""
    if expression.endswith(".__code__"):
        value = eval(expression.removesuffix(".__code__"), scope)
        value = getattr(value, "__func__", value)
    return portable_name(value)


def portable_name(value: Any) -> str:
    """The same in two processes only if the two objects behave alike."""
    if isinstance(value, type):
        return digest(*map(_outline, value.__mro__))
    if isinstance(value, types.FunctionType):
        if hasattr(value, "_dynamo_marked_constant") and not _in_library(value):
            raise NotPortable(f"the result of {value} is taken as a constant")
        return digest(value.__globals__.get("__name__"), _code(value.__code__))
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.BuiltinFunctionType):
        if isinstance(value.__self__, types.ModuleType | type | None):
            return f"{value.__module__}.{value.__qualname__}"
    elif value is None or isinstance(value, enum.Enum | np.ufunc | torch.dtype | bool):
        return repr(value)
    raise NotPortable(f"it depends on the address of a {type(value).__name__}")


def _in_library(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in LIBRARIES


def _outline(kind: type) -> tuple[Any, ...]:
    """Dynamo takes a class to be fixed. A later process may have an edited one of the same name."""
    members = {} if _in_library(kind) else vars(kind)
    own = [(key, _member(each)) for key, each in members.items() if key != "__slotnames__"]
    return kind.__module__, kind.__qualname__, own


def _member(member: Any) -> str:
    for wrapped in "fget", "__func__", "func":  # properties, class methods and cached properties
        member = getattr(member, wrapped, member)
    if isinstance(member, types.FunctionType):
        return _code(member.__code__)
    return repr(member) if isinstance(member, int | float | str | None) else type(member).__name__


@functools.lru_cache(4096)
def _code(code: types.CodeType) -> str:
    def constant(value: Any) -> Any:
        if isinstance(value, frozenset):  # its order differs from process to process
            return sorted(map(repr, value))
        return _code(value) if isinstance(value, types.CodeType) else value

    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    signature = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    constants = list(map(constant, code.co_consts))
    return digest(code.co_code, code.co_exceptiontable, constants, names, signature)
