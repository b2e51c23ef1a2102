"""What a traced graph does besides returning values, found by running it once on copies.

The dispatcher sees each operator after Python's spellings are resolved, and the operator's own
schema and tags say whether it writes to memory or draws random numbers.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode

from torchpf.compilation.dispatcher import tensors_in


class Unfaithful(Exception):
    """A compiled function might not do what the eager one does. The message is the reason."""


class Audit(NamedTuple):
    in_place: bool  # whether the graph overwrites any of its intermediate tensors
    aliases: bool  # whether an output shares its memory with an input or another output
    epsilon: float  # the machine epsilon of the coarsest dtype that it computes in


def audit(graph: fx.GraphModule, examples: Sequence[Any]) -> Audit:
    """Describe a graph. Raise `Unfaithful` if it draws random numbers or changes its inputs."""
    inputs = [_copy(each) for each in examples]
    tensors = [each for each in inputs if isinstance(each, Tensor)]
    devices = {each.device for each in tensors if each.is_cuda}
    with torch.random.fork_rng(devices), _not_compiling(), _Recorder() as recorder:
        outputs = tensors_in(graph(*inputs))
    if recorder.random:
        raise Unfaithful(f"it draws its own random numbers, with {recorder.random}")
    for copy, example in zip(inputs, examples, strict=True):
        if not isinstance(copy, Tensor):
            continue
        # Batch normalisation updates its statistics although its schema declares no write.
        if _memory(copy) in recorder.written or not _same(copy, example):
            raise Unfaithful("it changes a tensor of the model in place")
    memories = [_memory(each) for each in (*tensors, *outputs)]
    return Audit(bool(recorder.written), len(set(memories)) < len(memories), recorder.epsilon)


@contextlib.contextmanager
def _not_compiling() -> Iterator[None]:
    """The Python code of a custom operator may ask, and must answer as it would at run time."""
    flags = vars(torch.compiler)
    name = "_SESSIONS_ACTIVE" if "_SESSIONS_ACTIVE" in flags else "_is_compiling_flag"  # to 2.15
    before, flags[name] = flags[name], False
    try:
        yield
    finally:
        flags[name] = before


def _copy(example: Any) -> Any:
    if isinstance(example, torch.SymInt | torch.SymFloat):
        return example.node.hint
    if not isinstance(example, Tensor):
        return example
    if example.is_conj() or example.is_neg():
        return example.clone()
    # The strides stay as they are, since they decide whether a reshape is a view.
    memory = example.untyped_storage().clone()
    layout = example.storage_offset(), example.shape, example.stride()
    return example.new_empty(0).set_(memory, *layout)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _same(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.random: Any = None
        self.written: dict[int, Tensor] = {}  # held, so that no address is used twice
        self.epsilon = torch.finfo(torch.float64).eps

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, declared = kwargs or {}, operator._schema.arguments
        given = {each.name: each.default_value for each in declared}
        given |= dict(zip(given, args, strict=False)) | kwargs
        # Attention and recurrent layers carry the tag even when their dropout is off.
        inactive = given.get("dropout_p") == 0 or given.get("train", given.get("training")) is False
        if torch.Tag.nondeterministic_seeded in operator.tags and not inactive:
            self.random = operator
        for argument in declared:
            if argument.alias_info and argument.alias_info.is_write:
                for tensor in tensors_in(given[argument.name]):
                    self.written[_memory(tensor)] = tensor
        output = operator(*args, **kwargs)
        for tensor in () if operator.is_view else tensors_in(output):
            if tensor.is_floating_point() or tensor.is_complex():
                self.epsilon = max(self.epsilon, torch.finfo(tensor.dtype).eps)
        return output
