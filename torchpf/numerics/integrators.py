"""Explicit time steps for dx/dt = drift(x, t)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Drift = Callable[[Tensor, Any], Tensor]


def _later(time: Tensor | None, interval: float) -> Tensor | None:
    return None if time is None else time + interval


def euler(drift: Drift, state: Tensor, time: Tensor | None, dt: float) -> Tensor:
    return torch.add(state, drift(state, time), alpha=dt)


def rk4(drift: Drift, state: Tensor, time: Tensor | None, dt: float) -> Tensor:
    midway = _later(time, dt / 2)
    first = drift(state, time)
    second = drift(torch.add(state, first, alpha=dt / 2), midway)
    third = drift(torch.add(state, second, alpha=dt / 2), midway)
    fourth = drift(torch.add(state, third, alpha=dt), _later(time, dt))
    return torch.add(state, torch.add(first + fourth, second + third, alpha=2), alpha=dt / 6)


SCHEMES = {"euler": euler, "rk4": rk4}
