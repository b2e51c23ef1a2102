"""Dynamo and Inductor, set up to guard all that a trace assumes and to refuse impure functions."""

import contextlib
import contextvars
import dataclasses
import gc
import inspect
import re
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import fx

from torchpf.compilation.cache import is_first_kernel
from torchpf.compilation.graph_audit import Unfaithful, audit
from torchpf.compilation.shortcuts import generated_code

DYNAMO_SETTINGS = {
    # By default Dynamo saves time by assuming that these four things never change.
    "skip_nnmodule_hook_guards": False,
    "skip_no_tensor_aliasing_guards_on_parameters": False,
    "skip_tensor_guards_with_matching_dict_tags": False,
    "assume_dunder_attributes_remain_unchanged": False,
    # The defaults of these two add work to each call.
    "record_runtime_overhead": False,
    "specialize_float": True,
}
# How Dynamo's guards name the globals of PyTorch, torchpf and Python, and compare code.
_LIBRARIES = ("G['__import_torch_dot_", "G['__import_torchpf_dot_", "G['__builtins_dict_")
_CONTAINER_TABLES = re.compile(r"_pytree('\])?\.[A-Z_]+$")  # in which `torch.func` looks up types
_CODE_GUARDS = ("MODULE_MATCH", "CLASS_MATCH", "BUILTIN_MATCH", "CLOSURE_MATCH")


@dataclasses.dataclass(eq=False)
class Trace:
    """One compiled graph of a function."""

    kernel: Callable[..., Any]
    epsilon: float  # the machine epsilon of the coarsest dtype that it computes in
    generated: Callable[[list[Any]], Any] | None = None  # all that `kernel` calls, if it is plain
    stored: bool = False  # whether it has been offered to the cache


class _Watch(NamedTuple):
    used: list[Trace]
    on_compiling: Callable[[], None]
    alone: bool


_WATCH: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


def compile_strictly(function: Callable[..., Any]) -> Callable[..., Any]:
    settings: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 128}
    compiled = torch.compile(function, backend=_backend, **settings)

    def call(*arguments: Any) -> Any:
        with torch._dynamo.config.patch(DYNAMO_SETTINGS):
            return compiled(*arguments)

    return call


@contextlib.contextmanager
def traces_used(on_compiling: Callable[[], None], alone: bool = False) -> Iterator[list[Trace]]:
    """Collect the traces that run inside the block, and tell when a new one is compiled.

    If it is `alone`, no other is likely to follow.
    """
    used: list[Trace] = []
    token, collecting = _WATCH.set(_Watch(used, on_compiling, alone)), gc.isenabled()
    gc.disable()  # a compilation makes millions of objects, and each collection walks them all
    try:
        yield used
    finally:
        _WATCH.reset(token)
        if collecting:
            gc.enable()


def _backend(graph: fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
    from torch._dynamo.eval_frame import innermost_fn
    from torch._dynamo.symbolic_convert import InstructionTranslator
    from torch._inductor.compile_fx import compile_fx

    from torchpf.compilation.graph_passes import inductor_options

    output = InstructionTranslator.current_tx().output  # Dynamo's record of the trace
    _refuse_python_effects(output)
    _drop_library_guards(output)
    _guard_methods(output)
    found = audit(graph, examples)
    options = inductor_options(found.in_place)
    if (watch := _WATCH.get()) is not None:
        watch.on_compiling()
        if watch.alone and is_first_kernel():  # the headers repay their time only from the second
            options["cpp_cache_precompile_headers"] = False
    compiled: Any = compile_fx(graph, examples, config_patches=options)
    kernel = innermost_fn(compiled)  # Dynamo puts its own wrapper around `run`
    call = None if found.aliases else generated_code(kernel, graph)
    trace = Trace(kernel if call is None else lambda *x: call([*x]), found.epsilon, call)

    def run(*inputs: Any) -> Any:
        if (watch := _WATCH.get()) is not None:
            watch.used.append(trace)
        return trace.kernel(*inputs)

    run.kernel = trace.kernel  # type: ignore[attr-defined]  # how `find_shortcut` knows the entry
    return run


def _refuse_python_effects(output: Any) -> None:
    """Dynamo would replay them, but a kernel's calls and layouts are not those of an eager run."""
    if output.random_calls:
        raise Unfaithful("it draws its own random numbers, with Python's random module")
    undone = sum(map(_is_undone, output.side_effects._get_modified_vars()))
    if len(output.get_replayed_side_effect_source_refs()) > undone:
        raise Unfaithful("it changes a Python object, such as an attribute, a list or a global")


def _is_undone(changed: Any) -> bool:
    """Whether it is one of the two changes by which a model's parameters are swapped for a call."""
    from torch._dynamo.variables import ConstDictVariable
    from torch._dynamo.variables.base import ValueMutationExisting
    from torch._dynamo.variables.torch_function import TorchFunctionModeStackVariable

    if isinstance(changed, TorchFunctionModeStackVariable):
        return not changed.symbolic_stack
    if type(changed) is not ConstDictVariable or changed.source is None:
        return False
    before, after = (list(each.values()) for each in (changed.original_items, changed.items))
    return (
        isinstance(changed.mutation_type, ValueMutationExisting)
        and changed.source.name.endswith(("._buffers", "._parameters"))
        and len(before) == len(after)
        # Realising a tensor that the trace never read would add an input to the finished graph.
        and all(x is y or x.realize() is y.realize() for x, y in zip(before, after, strict=True))
    )


def _drop_library_guards(output: Any) -> None:
    """Take the code of the libraries as fixed, since checking it would slow every call."""
    guards = output.guards.inner
    tensors = {each.name for each in guards if each.create_fn_name() == "TENSOR_MATCH"}
    for guard in list(guards):
        kind, name = guard.create_fn_name(), guard.name
        if (
            (kind in _CODE_GUARDS and name.startswith(_LIBRARIES))
            or (kind == "DUPLICATE_INPUT" and name.endswith((".torch", "G['torch']")))
            or (kind == "TYPE_MATCH" and name.endswith(".mT") and name[:-3] in tensors)
            or _CONTAINER_TABLES.search(name)
            or kind == "AUTOGRAD_SAVED_TENSORS_HOOKS"  # no gradients are kept
        ):
            guards.remove(guard)


def _guard_methods(output: Any) -> None:
    """Trace anew once a class's method is replaced, as a notebook's autoreload does.

    Dynamo guards the class of each object, but takes the methods of a class to be fixed.
    """
    from torch._dynamo.guards import GuardBuilder, install_guard
    from torch._dynamo.source import AttrSource, GlobalSource

    traced = {id(code) for code in output.tracing_context.traced_code}
    classes = {base for each in output.side_effects.keepalive for base in type(each).__mro__}
    for owner in classes:
        if owner.__module__.partition(".")[0] in ("builtins", "torch", "torchpf"):
            continue
        # An inherited method counts too, since the class may come to override it.
        for name in {name for base in owner.__mro__ for name in vars(base)}:
            found = inspect.getattr_static(owner, name, None)
            method = found.__func__ if isinstance(found, classmethod | staticmethod) else found
            if not isinstance(method, types.FunctionType):
                continue
            if name == "__call__" or id(method.__code__) in traced:
                source = AttrSource(GlobalSource(output.install_global_by_id("owner", owner)), name)
                install_guard(AttrSource(source, "__code__").make_guard(GuardBuilder.ID_MATCH))
                if method is found:  # two closures may share their code
                    install_guard(source.make_guard(GuardBuilder.ID_MATCH))
