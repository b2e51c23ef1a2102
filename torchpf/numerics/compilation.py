"""`torch.compile` as an accelerator that may be absent: whatever fails to compile runs eagerly."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torchpf.numerics.checks import check_choice
from torchpf.numerics.shortcuts import Prepare, Shortcuts, backend

Output = TypeVar("Output")

# Compiling takes about half a minute from a cold cache. An eager run costs about 15 ns for each
# number that it advances by a step, plus the overhead of a few thousand numbers for each step.
WORTH_COMPILING = 1e9
STEP_OVERHEAD = 3000


def worth_compiling(numbers: float, steps: int) -> bool:
    """The rule behind `compile="auto"`. It reads sizes, not clocks, so that a seed repeats."""
    return (numbers + STEP_OVERHEAD) * steps >= WORTH_COMPILING


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    settings: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 128}
    return torch.compile(function, backend=backend, **settings)


def _unchanged(*arguments: Any) -> tuple[Any, ...]:
    return arguments


class Compiler:
    """Calls pure functions of tensors, compiled if that was asked for and is possible."""

    def __init__(self, enabled: bool = False) -> None:
        self.enabled = enabled
        self._refused: set[Callable[..., Any]] = set()
        self.forget()

    def forget(self) -> None:
        """Check the next calls in full, because the model may have changed."""
        self._shortcuts = Shortcuts()

    def compiles(self, function: Callable[..., Any]) -> bool:
        return self.enabled and function not in self._refused and not torch.is_grad_enabled()

    def __call__(
        self, function: Callable[..., Output], *arguments: Any, prepare: Prepare = _unchanged
    ) -> Output:
        """`prepare` may change how the arguments are compiled, but not their values."""
        if not self.compiles(function):
            return function(*arguments)
        try:
            return self._shortcuts(_compiled(function), arguments, prepare)
        except Exception as error:
            output = function(*arguments)  # a mistake in the model itself is raised from here
            if not self._refused:
                reason = str(error).strip().split("\n")[0]
                warnings.warn(
                    f"torch.compile failed ({type(error).__name__}: {reason}), so this part runs "
                    "eagerly, with the same results. Pass compile=False to skip the attempt.",
                    stacklevel=2,
                )
            self._refused.add(function)
            return output

    def any_size(self, tensor: torch.Tensor, *axes: int) -> torch.Tensor:
        """Let one compiled kernel serve every length of these axes."""
        for axis in axes if self.enabled else ():
            torch._dynamo.maybe_mark_dynamic(tensor, axis)
        return tensor


def as_compiler(compile: bool | str, numbers: float, steps: int) -> Compiler:
    """The compiler that a `compile=` argument asks for, to advance `numbers` by `steps`."""
    check_choice("compile", compile, ("auto", True, False))
    return Compiler(worth_compiling(numbers, steps) if compile == "auto" else bool(compile))
