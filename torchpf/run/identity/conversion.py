"""Numbers and arrays of any library as plain numbers and tensors."""

import array
import contextlib
import datetime
import decimal
import enum
import numbers
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpf.run.identity.ownership import package_of

MOST_ELEMENTS = 2**24  # of a larger array, so many are read, evenly spaced

Number = int | float | Tensor


def as_number(value: Any) -> int | float:
    return int(value) if isinstance(value, numbers.Integral | np.bool_) else float(value)


def plain_parts(value: Any) -> list[Any] | None:
    """The texts and numbers of a date, a range or the like; None for anything else."""
    if isinstance(value, datetime.date | datetime.time):
        return [int(digits) for digits in re.findall(r"\d+", value.isoformat())]
    if isinstance(value, datetime.timedelta):
        return [value.days, value.seconds, value.microseconds]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return [np.array([value])]
    if isinstance(value, range | slice):
        return [value.start, value.stop, value.step]
    if isinstance(value, complex | decimal.Decimal):
        return [float(value.real), float(value.imag)]
    if isinstance(value, enum.Enum):
        return [value.value]
    if isinstance(value, array.array | bytes | bytearray):
        return [np.asarray(memoryview(value))]
    return None


def labels_of(value: Any) -> list[Any]:
    """The axes of a pandas or xarray object, by which its values may be looked up."""
    if package_of(type(value)) == "xarray":
        return list(getattr(value, "indexes", {}).values())
    return list(getattr(value, "axes", ())) if package_of(type(value)) == "pandas" else []


def as_array(value: Any) -> Number | None:
    """A tensor on the CPU, or a number if it has no axes; None for what is no array of numbers."""
    if isinstance(value, list | tuple | range) and len(value) > 16:
        with contextlib.suppress(Exception):  # then it is taken item by item
            if isinstance(value[0], Tensor):
                value = torch.stack(list[Any](value))
            elif isinstance(value[0], numbers.Number | list | tuple | np.ndarray):
                value = np.asarray(value)
    elif package_of(type(value)) in ("pandas", "xarray") and hasattr(value, "to_numpy"):
        value = np.asarray(value.to_numpy()) if np.size(value) <= MOST_ELEMENTS else None
    elif package_of(type(value)) == "scipy" and hasattr(value, "tocoo"):
        entries = value.tocoo()
        value = np.stack([*entries.coords, entries.data])
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        value = value.astype(f"{value.dtype.kind}8[us]").view(np.int64)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if value.size > MOST_ELEMENTS:
            value = value.flat[:: -(-value.size // MOST_ELEMENTS)]
        kind = value.dtype.kind
        wide = np.int64 if kind in "biu" else np.complex128 if kind == "c" else np.float64
        value = torch.from_numpy(np.array(value, np.float32 if value.dtype == "f4" else wide))
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
        return None
    tensor = value.detach()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        tensor = torch.cat([entries.indices().flatten(), entries.values().flatten()])
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    if tensor.numel() > MOST_ELEMENTS:
        tensor = tensor.flatten()[:: -(-tensor.numel() // MOST_ELEMENTS)]
    return tensor.cpu() if tensor.ndim else as_number(tensor.item())
