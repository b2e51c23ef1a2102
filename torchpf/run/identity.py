"""What makes two runs the same run, so that one never goes on from the other's files.

Data are compared bit for bit. A model is compared by its tensors and by what it does to a fixed
state, which catches an edited function too; and within rounding, as machines differ in last bits.
"""

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.parts import common_format, evaluating
from torchpf.numerics.random import RandomStream
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import batch_of
from torchpf.statespace.propagation import Propagator


def digest(observations: Observations) -> str:
    values = observations.values.detach().cpu().double().nan_to_num(math.inf)  # NaNs differ in bits
    hasher = hashlib.sha256(str(tuple(values.shape)).encode())
    for tensor in (values, observations.steps):
        hasher.update(tensor.contiguous().numpy().data)
    return hasher.hexdigest()[:32]


def describe(value: Any) -> Any:
    """Settings as plain values, without memory addresses."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor | np.ndarray):
        tensor = value.cpu() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        return tensor.item() if tensor.ndim == 0 else _summary(tensor)
    if isinstance(value, torch.nn.Module):
        return {"class": type(value).__name__} | describe(dict(value.state_dict()))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__} | describe(fields)
    if isinstance(value, dict):
        return {str(name): describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", type(value).__name__)


@torch.no_grad()
def describe_model(model: StateSpaceModel, step: int) -> dict[str, Any]:
    """`step` is one at which the model is observed."""
    dtype, device = common_format(model)
    stream = RandomStream(0, dtype, device)
    batch = batch_of(model.prior)
    with evaluating(model):
        start = model.prior.sample(stream.child("prior"), (*batch, 1)).flatten(0, -2)[:1]
        moved = Propagator(model.dynamics, stream.child("dynamics")).advance(start.clone(), 0, 1)
        now = torch.full((), step, device=device)
        seen = model.observation.sample(start.clone(), now, stream.child("errors"), 0)
    settings = {
        f"{path}.{name}".lstrip("."): value
        for path, module in model.named_modules()
        for name, value in vars(module).items()
        if name != "training" and not name.startswith("_") and type(value) in (int, float, str)
        if type(module).__module__.startswith("torchpf.")  # a user's module may keep counters
    }
    probes = {"prior": start, "dynamics": moved, "observation": seen}
    return {"dtype": str(dtype)} | settings | describe(dict(model.state_dict()) | probes)


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """In words, each way in which two descriptions differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "checksums" in old and "checksums" in new:
            if not _agree(old, new):
                yield f"{name} has changed"
            return
        for key in old | new:
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-13) and repr(old) != repr(new):
            yield f"{name} was {old!r} and is now {new!r}"
    elif old != new:
        brief = len(repr(old)) < 30 and len(repr(new)) < 30
        yield f"{name} was {old!r} and is now {new!r}" if brief else f"{name} has changed"


def _summary(tensor: Tensor) -> dict[str, Any]:
    numbers = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    rounding = torch.finfo(numbers.dtype).eps if numbers.is_floating_point() else 0.0
    numbers = numbers.detach().cpu().to_dense().double().flatten().nan_to_num(0.0, 1.0, -1.0)
    weights = torch.arange(1, len(numbers) + 1, dtype=torch.float64, device="cpu").cos()
    checksums = [float(numbers.abs().sum()), float(numbers @ weights)]
    return {"shape": list(tensor.shape), "checksums": checksums, "rounding": rounding}


def _agree(old: dict[str, Any], new: dict[str, Any]) -> bool:
    allowed = max(8 * old["rounding"], 1e-12) * old["checksums"][0]
    pairs = zip(old["checksums"], new["checksums"], strict=True)
    return old["shape"] == new["shape"] and all(abs(was - now) <= allowed for was, now in pairs)
