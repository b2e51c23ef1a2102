"""Compiled traces on disk, which a later process calls without importing torch's compiler.

Importing Dynamo and Inductor and tracing again takes seconds, even when Inductor's cache has the
kernel. So a file here holds the rest of what they made: the guards, the bytecode that gathers the
graph's inputs, and the function that allocates its buffers and calls the C++ kernels.

Whatever cannot be stored or read is left to `torch.compile`, so nothing here raises.
"""

import contextlib
import dis
import functools
import importlib.util
import io
import marshal
import os
import pickle
import sys
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from torchpf.compilation.cache import cache_folder, digest
from torchpf.compilation.portable_guards import (
    LIBRARIES,
    NotPortable,
    PortableGuards,
    portable_name,
)
from torchpf.compilation.shortcuts import Globals, Shortcut
from torchpf.compilation.tracing import Trace
from torchpf.support.files import write_file

MOST_VARIANTS = 32  # are kept of one function for one kind of model, since each is tried in turn
COMPILER = ("torch._dynamo", "torch._inductor")


class StoredTrace:
    """Serves as a `Shortcut` does, once `binds` is true."""

    run: Callable[..., Any]

    def __init__(self, path: Path) -> None:
        self.path, self.accepts = path, _never
        self._guards, self.epsilon, self._program = pickle.loads(path.read_bytes())

    def binds(self, function: Any, arguments: Sequence[Any]) -> bool:
        if self.accepts(arguments):
            return True
        if (check := self._guards.bound(function, arguments)) is None:
            return False
        if self.accepts is _never:
            self.run = _program(function, self._program)
        self.accepts = check
        return True

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def recall(function: Any, arguments: Sequence[Any]) -> StoredTrace | None:
    """A trace from another process that holds for this call. Dynamo has those of this one."""
    if (folder := _folder(function, arguments)) is None:
        return None
    for path in folder.glob("*.trace"):
        with contextlib.suppress(Exception):
            is_own = path.name.startswith(_process(os.getpid()))
            if not is_own and (stored := _read(path)).binds(function, arguments):
                return stored
    return None


def store(function: Any, arguments: Sequence[Any], shortcut: Shortcut, trace: Trace) -> None:
    if trace.generated is None or (folder := _folder(function, arguments)) is None:
        return
    with contextlib.suppress(Exception):
        content = _content(function, arguments, shortcut, trace)
        for old in sorted(folder.glob("*.trace"), key=os.path.getmtime)[: 1 - MOST_VARIANTS]:
            old.unlink()
        write_file(folder / f"{_process(os.getpid())}_{digest(content)}.trace", content)


def _content(function: Any, arguments: Sequence[Any], shortcut: Shortcut, trace: Trace) -> bytes:
    guards = PortableGuards.of(shortcut.guards, function, arguments)
    if guards.bound(function, arguments) is None:
        raise NotPortable("its guards do not hold as they are written")
    gather = shortcut.run
    call: Any = getattr(trace.generated, "__func__", trace.generated)
    made = {name: each for name, each in _globals_of(gather).items() if name.startswith("_")}
    made = {name: None if each is trace.kernel else each for name, each in made.items()}
    generated = _globals_of(call)
    if "extern_kernels" in generated:
        table, names = generated["extern_kernels"], call.__code__.co_names
        used = {name: getattr(table, name) for name in names if hasattr(table, name)}
        generated["extern_kernels"] = types.SimpleNamespace(**used)
    _Pickler(file := io.BytesIO()).dump((gather.__code__, made, call.__code__, generated))
    _program(function, file.getvalue())(*arguments)  # it must run as it is stored
    return pickle.dumps((guards, trace.epsilon, file.getvalue()))


def _program(function: Any, content: bytes) -> Callable[..., Any]:
    gather, made, code, generated = pickle.loads(content)
    call = types.FunctionType(code, generated)
    if code.co_argcount == 2:  # a method that does not use its object
        call = functools.partial(call, None)  # type: ignore[assignment]
    scope = Globals(function.__globals__)
    scope.update({k: (lambda *x: call([*x])) if v is None else v for k, v in made.items()})
    return types.FunctionType(gather, scope)


def _globals_of(function: Any) -> dict[str, Any]:
    found = {}
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            with contextlib.suppress(KeyError):  # a built-in
                found[instruction.argval] = function.__globals__[instruction.argval]
    return found


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return _code, (marshal.dumps(value.replace(co_consts=())), value.co_consts)
        if isinstance(value, torch._ops._OpNamespace):
            return _operators, (value.name,)
        if isinstance(value, types.ModuleType) and not value.__name__.startswith(COMPILER):
            return _module, (value.__name__,)
        if isinstance(value, types.BuiltinFunctionType) and value.__name__ == "kernel":
            return _kernel, (value.__self__.__file__,)  # type: ignore[attr-defined]
        if isinstance(value, type | types.FunctionType):
            home = value.__module__
            if home.startswith(COMPILER) or home.partition(".")[0] not in (*LIBRARIES, "numpy"):
                raise NotPortable(f"loading it would import {home}")
        return NotImplemented


def _code(marshalled: bytes, constants: tuple[Any, ...]) -> types.CodeType:
    return marshal.loads(marshalled).replace(co_consts=constants)


def _operators(namespace: str) -> Any:
    return getattr(torch.ops, namespace)


def _module(name: str) -> types.ModuleType:
    return sys.modules[name]


def _kernel(path: str) -> Any:
    # An extension module of Inductor's reads this address as it is loaded.
    address = torch._C._dynamo.guards._torchinductor_pyobject_tensor_data_ptr  # type: ignore[attr-defined]
    os.environ["_TORCHINDUCTOR_PYOBJECT_TENSOR_DATA_PTR"] = str(address)
    spec: Any = importlib.util.spec_from_file_location(f"{digest(path)}.kernel", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.kernel


def _folder(function: Any, arguments: Sequence[Any]) -> Path | None:
    """It narrows the search, and the guards decide."""
    kinds: list[Any] = []
    for each in tree_leaves(tuple(arguments)):
        if isinstance(each, torch.Tensor):
            if not each.is_cpu:
                return None
            kinds += each.dtype, each.ndim
        elif isinstance(each, torch.nn.Module):
            parts = [x for module in each.modules() for x in (type(module), *vars(module).values())]
            kinds += [x.__qualname__ for x in parts if callable(x) and hasattr(x, "__qualname__")]
    is_plain = isinstance(function, types.FunctionType)
    if not (is_plain and _is_compiler_on()) or (folder := cache_folder()) is None:
        return None
    return folder / digest(portable_name(function), kinds)


def _is_compiler_on() -> bool:
    if "1" in map(os.environ.get, ("TORCHDYNAMO_DISABLE", "TORCH_COMPILE_DISABLE")):
        return False
    frames = sys.modules.get("torch._dynamo.eval_frame")
    return frames is None or frames._stance.stance == "default"


@functools.cache
def _process(number: int) -> str:
    """A name of its own, since the numbers of processes are used again."""
    return os.urandom(8).hex()


@functools.lru_cache(1024)
def _read(path: Path) -> StoredTrace:
    return StoredTrace(path)


def _never(arguments: Sequence[Any]) -> bool:
    return False
