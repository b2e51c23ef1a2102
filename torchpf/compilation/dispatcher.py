"""The private hooks of torch's dispatcher and tracer that other folders need."""

import contextlib
import sys
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class EagerDispatchMode(TorchDispatchMode):
    """A mode that sees every operator, for code that runs inside `compilation_suspended`."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use imports the compiler, which takes seconds


def tensors_in(values: Any) -> list[Tensor]:
    """The tensors in nested lists, tuples and dicts, such as an operator's arguments."""
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


def compilation_suspended() -> contextlib.AbstractContextManager[Any]:
    """Inside, functions of the user's own `torch.compile` run eagerly, so their operators show."""
    if "torch._dynamo" not in sys.modules:  # importing it takes a second, and nothing is compiled
        return contextlib.nullcontext()
    if not hasattr(torch.compiler, "set_stance"):  # before torch 2.6
        return torch._dynamo.config.patch(disable=True)
    return torch.compiler.set_stance("force_eager")


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is inside `vmap` or another transform of `torch.func`."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_watched() -> bool:
    """Whether a mode of torch sees each operation, as those that probe a model do."""
    return bool(torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack())
