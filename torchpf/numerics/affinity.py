"""A proof that a function is affine, from the operations that it applies to its argument.

Sampled values cannot give one: a model may be linear everywhere but beyond some threshold. Here
every operation on a tensor that depends on the argument must be one that is known to be affine in
it. Anything else, such as a comparison or a conversion to NumPy, ends the proof.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpf.compilation.dispatcher import EagerDispatchMode, compilation_suspended

_JOINTLY_AFFINE = (
    "add sub rsub neg sum mean cumsum cat stack clone copy fill zero _to_copy _unsafe_view roll "
    "flip repeat constant_pad_nd index gather index_select index_copy index_add index_put scatter "
    "scatter_add masked_fill where diag_embed _fft_r2c _fft_c2r _fft_c2c"
)
# For each operation, the positions of its factors, of which at most one may vary.
FACTORS: dict[str, tuple[int, ...]] = (
    dict.fromkeys(_JOINTLY_AFFINE.split(), ())
    | dict.fromkeys(["mul", "mm", "bmm", "mv", "dot", "convolution"], (0, 1))
    | dict.fromkeys(["addmm", "addmv", "addcmul", "baddbmm"], (1, 2))
)
# The position of the argument that each of these divides by, which must not vary.
DIVISORS = {"div": 1, "linalg_solve_triangular": 0, "_linalg_solve_ex": 0}
SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like"}
SHAPE_ONLY |= {"new_zeros", "new_ones", "new_full", "new_empty"}
UNSEEN_READS = Tensor.tolist, Tensor.data_ptr, Tensor.__dlpack__


class _NotAffine(BaseException):
    """Not an `Exception`, so that a model's own `except Exception` does not catch it."""


class _Tracker(EagerDispatchMode):
    """Taint tracking by storage, so that views and writes into other tensors are covered."""

    def __init__(self, argument: Tensor) -> None:
        super().__init__()
        self.varying = weakref.WeakSet([argument.untyped_storage()])

    def varies(self, value: Any) -> bool:
        return any(tensor.untyped_storage() in self.varying for tensor in _tensors(value))

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options, name = options or {}, operation.overloadpacket.__name__.rstrip("_")
        given = [*arguments, *options.values()]
        if any(tensor.layout != torch.strided for tensor in _tensors(given)):
            raise _NotAffine  # a sparse tensor has no storage to follow
        if name in SHAPE_ONLY or not self.varies(given):
            return operation(*arguments, **options)
        if name in FACTORS:
            affine = sum(self.varies(arguments[place]) for place in FACTORS[name]) < 2
        elif name in DIVISORS:
            affine = not (self.varies(arguments[DIVISORS[name]]) or options.get("rounding_mode"))
        elif name == "native_batch_norm":  # with fixed statistics
            affine = not (arguments[5] or self.varies(arguments[1:]))
        else:
            affine = operation.is_view and name != "detach"  # NumPy gets its values by `detach`
        if not affine or "reduce" in options:
            raise _NotAffine
        output = operation(*arguments, **options)
        for tensor in _tensors(output[0] if name == "_linalg_solve_ex" else output):
            if not (tensor.is_floating_point() or tensor.is_complex()):
                raise _NotAffine
            self.varying.add(tensor.untyped_storage())
        return output


class _NoReads(TorchFunctionMode):
    """Ends the proof at calls that read a tensor's values without passing the dispatcher."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function in UNSEEN_READS and arguments[0].is_floating_point():
            raise _NotAffine
        return function(*arguments, **(options or {}))


def _tensors(value: Any) -> Iterator[Tensor]:
    """The tensors in nested lists. It runs for each operation, where `tensors_in` is slower."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _tensors(each)


def is_affine(function: Callable[[Tensor], Any], argument: Tensor) -> bool:
    """True only if `function` is affine for all arguments of this shape. False proves nothing."""
    argument = argument.detach().clone()
    try:
        # With autograd on, no part of the function is replaced by a compiled kernel.
        with compilation_suspended(), torch.enable_grad(), _NoReads(), _Tracker(argument):
            function(argument)
    except (_NotAffine, Exception):  # TorchScript turns the first into a RuntimeError
        return False
    return True
