"""How the parts of a model settle on one dtype and device.

Tensors and modules are firm: they keep the dtype that the user gave them. Numbers, lists and NumPy
arrays are held in float64 until they meet a firm tensor, and then follow it.
"""

import contextlib
import copy
from collections.abc import Iterator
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
        """Keep `value` as the attribute `name`: a parameter if it is one, else a buffer."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
            return
        self.register_buffer(name, as_floats(name, value))
        if is_plain(value) if plain is None else plain:
            self._plain.add(name)

    def unify_dtype_and_device(self) -> None:
        """Give the plain numbers of every submodule the dtype and device of the firm tensors."""
        dtype, device = common_format(self, firm_only=True)
        settled = _converted(self, dtype, device)
        self._buffers, self._modules = settled._buffers, settled._modules


def is_plain(value: Any) -> bool:
    return not (isinstance(value, Tensor) and value.is_floating_point())


def _follows(module: nn.Module, name: str, tensor: Tensor) -> bool:
    untouched = tensor.dtype == torch.float64 and tensor.device.type == "cpu"
    return untouched and name in getattr(module, "_plain", ())


def _floating_tensors(root: nn.Module, firm_only: bool) -> Iterator[tuple[str, Tensor]]:
    for path, module in root.named_modules():
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            floating = tensor is not None and tensor.is_floating_point()
            if (
                tensor is not None
                and floating
                and not (firm_only and _follows(module, name, tensor))
            ):
                yield f"{path}.{name}".lstrip("."), tensor


def common_format(root: nn.Module, firm_only: bool = False) -> tuple[torch.dtype, torch.device]:
    """The one floating dtype and the one device of a module's tensors."""
    formats = {
        (tensor.dtype, tensor.device): name for name, tensor in _floating_tensors(root, firm_only)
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


def _converted(module: Module, dtype: torch.dtype, device: torch.device) -> Module:
    # A part may also belong to another model, so one that must change is copied first.
    changes: dict[str, Any] = {
        name: tensor.to(device, dtype) if _follows(module, name, tensor) else tensor
        for name, tensor in module._buffers.items()
        if tensor is not None
    }
    for name, tensor in changes.items():
        if isinstance(module, Part) and not tensor.is_floating_point():
            changes[name] = tensor.to(device)
    changes |= {name: _converted(child, dtype, device) for name, child in module.named_children()}
    changes = {name: value for name, value in changes.items() if value is not _held(module, name)}
    if not changes:
        return module
    twin = shallow_copy(module)
    for name, value in changes.items():
        setattr(twin, name, value)
    return twin


def converted(module: Module, like: Tensor) -> Module:
    """A copy of a part that no model owns, in the dtype and on the device of `like`."""
    return copy.deepcopy(module).to(like.device, like.dtype)


def _held(module: nn.Module, name: str) -> Any:
    return module._buffers[name] if name in module._buffers else module._modules[name]


@contextlib.contextmanager
def evaluating(root: nn.Module) -> Iterator[None]:
    """Switch off dropout and batch statistics, which would mix particles, and restore them."""
    training = [module for module in root.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
