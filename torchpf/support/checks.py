"""Argument checks whose messages name the argument."""

import math
import numbers
import pickle
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


class ArgumentError(Exception):
    """A failed check. It keeps the rejected `value`, so that a caller can suggest a remedy."""

    def __init__(self, message: str, value: Any = None) -> None:
        super().__init__(message)
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        state = dict(vars(self))
        try:
            pickle.dumps(self.value)
        except Exception:  # a lambda, say; the error must still reach a parent process
            state["value"] = None
        return type(self), self.args, state


class NumberTypeError(ArgumentError, TypeError):
    """An argument is not a number, or not an integer where one is needed."""


class ChoiceError(ArgumentError, ValueError):
    """An argument is not among its allowed values."""


def check_integer(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise NumberTypeError(f"{name} must be an integer, got {value!r}", value)
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Require a finite number in the closed interval from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise NumberTypeError(f"{name} must be a number, got {value!r}", value)
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be finite and between {low:g} and {high:g}, got {value}")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, got {value}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        allowed = ", ".join(map(repr, choices))
        raise ChoiceError(f"{name} must be one of {allowed}, got {value!r}", value)


def check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r}")


def as_floats(name: str, value: Any) -> Tensor:
    """Return a floating tensor as it is, and anything else as float64 with NaN where masked."""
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
