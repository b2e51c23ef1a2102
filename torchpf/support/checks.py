"""Argument checks whose messages name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def check_integer(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Require a finite number in the closed interval from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be finite and between {low:g} and {high:g}, got {value}")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, got {value}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r}")


def as_floats(name: str, value: Any) -> Tensor:
    """A floating tensor as it is; anything else as a float64 copy, with masked entries NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
        return value if value.is_floating_point() else value.double()
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError(f"got {value!r}")
        array = np.ma.filled(np.ma.array(_without_na(value), dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of real numbers: {error}") from None
    return torch.from_numpy(np.array(array, order="C"))


def _without_na(value: Any) -> Any:
    """pandas marks a gap in a nullable column with an object that NumPy cannot convert."""
    array = np.ma.asarray(value)
    if array.dtype != object:
        return array
    import pandas as pd

    return np.ma.where(pd.isna(array.data), np.nan, array)
