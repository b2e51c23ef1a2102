"""Data and settings as plain values, and the differences between two such descriptions.

A description lists the fields that have their default. A field that only one side has is no
difference if it is among those, so a release may add settings.
"""

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.linalg.covariance import Covariance
from torchpf.run.identity.checksums import fixed_numbers
from torchpf.statespace.observations import Observations
from torchpf.support.modules import common_format

# No field can have these names.
AT_DEFAULT, MODULE, ACTION = "at default", "is a module", "its action"


def digest(observations: Observations) -> str:
    """A hash of the observed values and their steps, and of any inputs, errors and times."""
    values = observations.values.detach().cpu().double().nan_to_num(math.inf)  # NaNs differ in bits
    hasher = hashlib.sha256(str(tuple(values.shape)).encode())
    for tensor in (values, observations.steps):
        hasher.update(tensor.contiguous().numpy().data)
    for name in "inputs", "sd", "at":
        if (table := getattr(observations, name)) is not None:
            # Rows that drive only a forecast have no effect on the run.
            used = (
                table[..., : max(1, int(observations.steps[-1])), :] if name == "inputs" else table
            )
            hasher.update(f"{name} {tuple(used.shape)}".encode())
            hasher.update(
                used.detach().cpu().double().nan_to_num(math.inf).contiguous().numpy().data
            )
    return hasher.hexdigest()[:32]


def default_of(field: dataclasses.Field[Any]) -> Any:
    """The field's default, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def describe(value: Any) -> Any:
    """Settings as plain values, without memory addresses."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor | np.ndarray):
        tensor = value.cpu() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        return tensor.item() if tensor.ndim == 0 else _summary(tensor)
    if isinstance(value, torch.nn.Module):
        return _describe_module(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = dataclasses.fields(value)
        settings = {field.name: describe(getattr(value, field.name)) for field in fields}
        at_default = [
            field.name
            for field in fields
            if (default := default_of(field)) is not dataclasses.MISSING
            and describe(default) == settings[field.name]
        ]
        return {"class": type(value).__name__, AT_DEFAULT: at_default} | settings
    if isinstance(value, dict):
        return {str(name): describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", type(value).__name__)


@torch.no_grad()
def _describe_module(module: torch.nn.Module) -> dict[str, Any]:
    described = {"class": type(module).__name__, MODULE: True} | describe(module.state_dict())
    if isinstance(module, Covariance):
        dtype, device = common_format(module)
        noise = fixed_numbers(1, module.rank).to(device, dtype)
        described[ACTION] = describe(module.color(noise))
    return described


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """In words, each way in which two descriptions differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "checksums" in old and "checksums" in new:
            if not summaries_agree(old, new):
                yield f"{name} has changed"
            return
        for key in _compared(old, new):
            path = name if key == ACTION else f"{name}.{key}".lstrip(".")
            yield from differences(old.get(key), new.get(key), path)
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-13) and repr(old) != repr(new):
            yield f"{name} was {old!r} and is now {new!r}"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        if any(any(differences(*pair)) for pair in zip(old, new, strict=True)):
            yield _changed(old, new, name)
    elif old != new:
        yield _changed(old, new, name)


def _changed(old: Any, new: Any, name: str) -> str:
    brief = len(repr(old)) < 30 and len(repr(new)) < 30
    return f"{name} was {old!r} and is now {new!r}" if brief else f"{name} has changed"


def _compared(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    shared = [key for key in old if key in new and key != AT_DEFAULT]
    if MODULE in new:  # a release may rename its class, and add or rename its tensors
        return [key for key in shared if key != "class" or ACTION not in shared]
    excused = {*shared, AT_DEFAULT, *old.get(AT_DEFAULT, ()), *new.get(AT_DEFAULT, ())}
    return shared + [key for key in old | new if key not in excused]


def _summary(tensor: Tensor) -> dict[str, Any]:
    """Files of format 1 hold these sums too, so they must stay as they are."""
    numbers = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    rounding = torch.finfo(numbers.dtype).eps if numbers.is_floating_point() else 0.0
    numbers = numbers.detach().cpu().to_dense().double().flatten().nan_to_num(0.0, 1.0, -1.0)
    weights = torch.arange(1, len(numbers) + 1, dtype=torch.float64, device="cpu").cos()
    checksums = [float(numbers.abs().sum()), float(numbers @ weights)]
    return {"shape": list(tensor.shape), "checksums": checksums, "rounding": rounding}


def summaries_agree(old: dict[str, Any], new: dict[str, Any], slack: float = 0.0) -> bool:
    """Whether two described tensors are the same within rounding, and `slack` more."""
    allowed = max(8 * old["rounding"], 1e-12) * old["checksums"][0] + slack
    pairs = zip(old["checksums"], new["checksums"], strict=True)
    return old["shape"] == new["shape"] and all(abs(was - now) <= allowed for was, now in pairs)
