"""Explicit time steps for dx/dt = drift(x, t)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Drift = Callable[[Tensor, Any], Tensor]


def _later(time: Tensor | None, interval: float | Tensor) -> Tensor | None:
    return None if time is None else time + interval


def add_scaled(state: Tensor, slope: Tensor, scale: float | Tensor) -> Tensor:
    """state + scale * slope, in one operation."""
    if isinstance(scale, Tensor):
        return torch.addcmul(state, slope, scale)
    return torch.add(state, slope, alpha=scale)


def euler(drift: Drift, state: Tensor, time: Tensor | None, dt: float | Tensor) -> Tensor:
    return add_scaled(state, drift(state, time), dt)


def rk4(drift: Drift, state: Tensor, time: Tensor | None, dt: float | Tensor) -> Tensor:
    midway = _later(time, dt / 2)
    first = drift(state, time)
    second = drift(add_scaled(state, first, dt / 2), midway)
    third = drift(add_scaled(state, second, dt / 2), midway)
    fourth = drift(add_scaled(state, third, dt), _later(time, dt))
    return add_scaled(state, torch.add(first + fourth, second + third, alpha=2), dt / 6)


SCHEMES = {"euler": euler, "rk4": rk4}
