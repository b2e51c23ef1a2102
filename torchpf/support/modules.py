"""The base class of a model's parts, which gives them one dtype and device, and module helpers.

Floating tensors and modules are strongly typed: they keep the dtype that the user gave them. Plain
values (numbers, lists and NumPy arrays) are weakly typed: they are held in float64 on the CPU until
they share a model with a strongly typed tensor, and then take its dtype and device.
"""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpf.support.checks import as_floats

Module = TypeVar("Module", bound=nn.Module)


class Part(nn.Module):
    """A module that remembers which of its buffers were given as plain numbers."""

    def __init__(self) -> None:
        super().__init__()
        self._plain: set[str] = set()

    def hold(self, name: str, value: Any, plain: bool | None = None) -> None:
        """Keep `value` as the attribute `name`: a parameter if it is one, else a buffer.

        `plain` says whether the buffer is weakly typed. By default, the type of `value` decides.
        """
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
            return
        self.register_buffer(name, as_floats(name, value))
        if is_plain(value) if plain is None else plain:
            self._plain.add(name)

    def is_weakly_typed(self, name: str) -> bool:
        """Whether the buffer `name` was given as plain numbers, and is not yet converted."""
        tensor = self._buffers.get(name) if name in self._plain else None
        return tensor is not None and tensor.dtype == torch.float64 and tensor.is_cpu

    def unify_dtype_and_device(self) -> None:
        """Convert the weakly typed buffers of all submodules to the format of the other tensors."""
        buffers, children = _conversions(self, *common_format(self, strong_only=True))
        self._buffers, self._modules = self._buffers | buffers, self._modules | children


def is_plain(value: Any) -> bool:
    """Whether `value` is weakly typed, as is anything but a floating tensor."""
    return not (isinstance(value, Tensor) and value.is_floating_point())


def own_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """The parameters, then the buffers, of `module` but not of its submodules, under every name."""
    yield from module.named_parameters(recurse=False, remove_duplicate=False)
    yield from module.named_buffers(recurse=False, remove_duplicate=False)


def _floating_tensors(root: nn.Module, strong_only: bool) -> Iterator[tuple[str, Tensor]]:
    for path, module in root.named_modules():
        for name, tensor in own_tensors(module):
            skipped = strong_only and isinstance(module, Part) and module.is_weakly_typed(name)
            if tensor.is_floating_point() and not skipped:
                yield f"{path}.{name}".lstrip("."), tensor


def common_format(root: nn.Module, strong_only: bool = False) -> tuple[torch.dtype, torch.device]:
    """The floating dtype and the device that all of a module's tensors must share.

    With `strong_only`, weakly typed buffers do not count. The default is float64 on the CPU.
    """
    formats = {
        (tensor.dtype, tensor.device): name for name, tensor in _floating_tensors(root, strong_only)
    }
    if len(formats) > 1:
        found = ", ".join(f"{name} is {kind} on {place}" for (kind, place), name in formats.items())
        raise TypeError(
            f"the model mixes dtypes or devices: {found}. Convert its tensors and modules to one, "
            "with .double(), .float() or .to(...)"
        )
    return next(iter(formats), (torch.float64, torch.device("cpu")))


def shallow_copy(module: Module) -> Module:
    """A module that shares tensors and submodules with `module`, but not its attributes."""
    twin = object.__new__(type(module))
    twin.__dict__.update(
        {name: copy.copy(value) if isinstance(value, dict | set) else value
         for name, value in module.__dict__.items()}
    )  # fmt: skip
    return twin


def with_buffer(module: Module, name: str, tensor: Tensor) -> Module:
    """A shallow copy in which `name`, a parameter or a buffer of `module`, is this buffer."""
    twin = shallow_copy(module)
    # `register_buffer` would refuse a parameter's name, and reset whether a buffer is persistent.
    parameters, buffers = twin._parameters, twin._buffers  # noqa: SLF001
    parameters.pop(name, None)
    buffers[name] = tensor
    return twin


def with_children(module: Module, children: Mapping[str, nn.Module]) -> Module:
    """A shallow copy with these submodules replaced. The class's `__setattr__` is not called."""
    twin = shallow_copy(module)
    for name, child in children.items():
        twin.add_module(name, child)
    return twin


def _conversions(
    module: nn.Module, dtype: torch.dtype, device: torch.device
) -> tuple[dict[str, Tensor], dict[str, nn.Module]]:
    """The buffers and the children of `module` that must change, each in its converted form."""
    buffers, children = {}, {}
    if isinstance(module, Part):
        for name, old in module.named_buffers(recurse=False, remove_duplicate=False):
            if module.is_weakly_typed(name):
                new = old.to(device, dtype)
            else:
                new = old if old.is_floating_point() else old.to(device)
            if new is not old:
                buffers[name] = new
    for name, child in module.named_children():
        # Copy on write, because the child may also belong to another model.
        its_buffers, its_children = _conversions(child, dtype, device)
        if its_buffers or its_children:
            children[name] = with_children(child, its_children)
            for key, tensor in its_buffers.items():
                children[name] = with_buffer(children[name], key, tensor)
    return buffers, children


def converted(module: Module, like: Tensor) -> Module:
    """A copy of a part that no model owns, in the dtype and on the device of `like`."""
    return copy.deepcopy(module).to(like.device, like.dtype)


def evaluating(root: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Switch off dropout and batch statistics, which would mix particles, and restore them."""
    return switching(root.modules(), "training", False)


@contextlib.contextmanager
def switching(modules: Iterable[nn.Module], flag: str, value: bool) -> Iterator[None]:
    """Give the modules' attribute `flag` this value, and afterwards the one that each had."""
    changed = [module for module in modules if getattr(module, flag) != value]
    for module in changed:
        setattr(module, flag, value)
    try:
        yield
    finally:
        for module in changed:
            setattr(module, flag, not value)
