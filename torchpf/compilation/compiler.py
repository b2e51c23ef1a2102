"""`torch.compile` as an accelerator: a function gives its eager result, or runs eagerly and warns.

Only pure functions are compiled (tracing.py), every call passes the guards of its trace
(shortcuts.py), and each run compares some calls with the eager function (agreement.py). Later
processes take the traces from a cache (kernel_store.py).
"""

import collections
import contextlib
import dataclasses
import functools
import logging
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from torchpf.compilation.agreement import agrees_with_eager
from torchpf.compilation.graph_audit import Unfaithful
from torchpf.compilation.kernel_store import StoredTrace, recall, store
from torchpf.compilation.shortcuts import Shortcut, find_shortcut
from torchpf.compilation.tracing import Trace, compile_strictly, traces_used
from torchpf.support.errors import warn_caller

Output = TypeVar("Output")
Prepare = Callable[..., tuple[Any, ...]]  # from a call's arguments to those that Dynamo should see

CHECK_EVERY = 1000  # calls of a trace from one comparison with the eager function to the next
CHECK_EVERY_UPDATES = 20  # the same in calls of `forget`
MOST_TRACES = 16  # of one function in one run
COMPILING = "torchpf is compiling the model, which takes 10 to 60 s. Later runs use the result."


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return compile_strictly(function)


def _unchanged(*arguments: Any) -> tuple[Any, ...]:
    return arguments


@dataclasses.dataclass(eq=False)
class _Use:
    """How one run has used one trace."""

    epsilon: float
    shortcut: Shortcut | StoredTrace | None = None
    unchecked: int = 0  # the calls that are left before the next comparison

    def compare_if_due(
        self, output: Any, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> None:
        if self.unchecked <= 0:
            self.unchecked = CHECK_EVERY
            if not agrees_with_eager(output, function, arguments, self.epsilon):
                if isinstance(self.shortcut, StoredTrace):
                    self.shortcut.discard()
                raise Unfaithful("its compiled form gave other numbers than its eager form")
        self.unchecked -= 1


_Uses = dict[Trace | StoredTrace, _Use]


def _form(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """All but the values of the tensors, and the insides of other objects."""
    form: list[Any] = []
    for each in arguments:
        if isinstance(each, torch.Tensor):
            form += each.shape, each.stride(), each.dtype
        else:
            form.append(_form(each) if isinstance(each, tuple) else id(each))
    return tuple(form)


class Compiler:
    """Calls pure functions of tensors, compiled if that was asked for and is possible.

    With `builds`, even an eager run may use those of our C functions that change no digit.
    """

    def __init__(self, enabled: bool = False, builds: bool = False) -> None:
        self.enabled, self.builds = enabled, builds or enabled
        self._refused: set[Callable[..., Any]] = set()
        self._uses: dict[Callable[..., Any], _Uses] = collections.defaultdict(dict)
        # The calls that have passed their guards, with none of the user's code run since.
        # Their arguments are held, so that no other object takes the address of one.
        self._passed: dict[Any, tuple[_Use, tuple[Any, ...]]] = {}
        self._last_step: Callable[[], Any] | None = None  # a weak reference to its output
        self._steady = self._announced = False

    @contextlib.contextmanager
    def steady(self, promised: bool = True) -> Iterator[None]:
        """For a block that runs no impure code of the user's, so that guards need one check."""
        self._passed.clear()
        self._steady, self._last_step = promised, None
        try:
            yield
        finally:
            self._passed.clear()
            self._steady = False

    def forget(self) -> None:
        """Bring the next comparisons closer, because the model may have changed."""
        self._passed.clear()
        for uses in self._uses.values():
            for use in uses.values():
                use.unchecked -= CHECK_EVERY // CHECK_EVERY_UPDATES

    def compiles(self, function: Callable[..., Any]) -> bool:
        return self.enabled and function not in self._refused and not torch.is_grad_enabled()

    def __call__(
        self, function: Callable[..., Output], *arguments: Any, prepare: Prepare = _unchanged
    ) -> Output:
        """`function(*arguments)`, compiled if that is enabled and possible.

        `prepare` may change how the arguments are compiled, but not their values. It also marks a
        loop of steps: if such a call is given the very tensor that the one before it returned, none
        of the user's code may have run in between.
        """
        if not self.compiles(function):
            return function(*arguments)
        try:
            output, use = self._call_compiled(function, arguments, prepare)
            if use is not None:
                use.compare_if_due(output, function, arguments)
            return output
        except Exception as error:
            message = _message(error)
        output = function(*arguments)  # a mistake in the model itself is raised from here
        if not self._refused:
            warn_caller(f"{message} Pass compile=False to skip the attempt.", UserWarning)
        self._refused.add(function)
        return output

    def _call_compiled(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], prepare: Prepare
    ) -> tuple[Any, _Use | None]:
        if torch.nn.modules.module._has_any_global_hook():  # no guard of Dynamo's notices these
            raise Unfaithful("a hook is registered for all modules")
        form, in_loop = None, prepare is not _unchanged
        if (self._steady and not self._refused) or (in_loop and self._continues_loop(arguments)):
            form = function, _form(arguments)
        else:
            self._passed.clear()
        uses, (use, _) = self._uses[function], self._passed.get(form, (None, None))
        if use is None:
            accepting = (x for x in uses.values() if x.shortcut and x.shortcut.accepts(arguments))
            if (use := next(accepting, None)) is not None and form is not None:
                self._passed[form] = use, arguments
        if use is not None and use.shortcut is not None:
            output = use.shortcut.run(*arguments)
            is_step = in_loop and isinstance(output, torch.Tensor)
            self._last_step = weakref.ref(output) if is_step else None
            return output, use
        self._last_step = None
        if len(uses) >= MOST_TRACES:
            raise Unfaithful(f"it changed {MOST_TRACES} times, and each change is compiled anew")
        if (stored := recall(function, arguments)) is not None:
            return stored.run(*arguments), uses.setdefault(stored, _Use(stored.epsilon, stored))
        arguments = prepare(*arguments)
        with traces_used(self._announce, getattr(function, "is_whole_cycle", False)) as traces:
            output = _compiled(function)(*arguments)
        if not traces:
            return output, None
        use = uses.setdefault(trace := traces[0], _Use(trace.epsilon))
        use.shortcut = use.shortcut or find_shortcut(function, arguments, trace.kernel)
        if isinstance(use.shortcut, Shortcut) and not trace.stored:
            trace.stored = True
            store(function, arguments, use.shortcut, trace)
        return output, use

    def _continues_loop(self, arguments: tuple[Any, ...]) -> bool:
        output = None if self._last_step is None else self._last_step()
        return output is not None and any(each is output for each in arguments)

    def _announce(self) -> None:
        if not self._announced:
            self._announced = True
            logging.getLogger("torchpf").warning(COMPILING)

    def any_size(self, tensor: torch.Tensor, *axes: int) -> torch.Tensor:
        """Let one compiled kernel serve every length of these axes."""
        if self.enabled and axes:  # as `maybe_mark_dynamic`, which would import Dynamo
            marks = vars(tensor)
            marks.setdefault("_dynamo_weak_dynamic_indices", set()).update(axes)
            marks["_has_dynamo_dim_marking"] = True
        return tensor


def run_eagerly(reason: str) -> None:
    """Make the compilation of the function that is being traced fail, for this reason."""
    if torch.compiler.is_compiling():
        torch._dynamo.graph_break(reason)


def _message(error: Exception) -> str:
    cause = getattr(error, "inner_exception", error)  # Dynamo wraps what a backend raises
    if isinstance(cause, Unfaithful):
        return f"A part of the model runs eagerly, because {cause}."
    reason = str(cause).strip().split("\n")[0]
    return (
        f"torch.compile failed ({type(cause).__name__}: {reason}), so this part runs eagerly, "
        "with the same results."
    )


def constant_result(function: Callable[..., Output]) -> Callable[..., Output]:
    """As `torch.compiler.assume_constant_result`, which takes seconds to import Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def whole_cycle(function: Callable[..., Output]) -> Callable[..., Output]:
    """Mark a function that is often all that a run compiles."""
    function.is_whole_cycle = True  # type: ignore[attr-defined]
    return function
