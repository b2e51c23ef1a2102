"""Looking at a mask where that is free, to skip the work that rare cases need."""

import math

import torch
from torch import Tensor


def can_look_at(tensor: Tensor) -> bool:
    """False wherever a look would wait for a device, or break a trace or a `vmap`."""
    if torch.compiler.is_compiling():
        return False
    return tensor.is_cpu and torch.func.debug_unwrap(tensor) is tensor


def surely_all(mask: Tensor) -> bool:
    return can_look_at(mask) and bool(mask if mask.numel() == 1 else mask.all())


def surely_none(mask: Tensor) -> bool:
    return can_look_at(mask) and not (mask if mask.numel() == 1 else mask.any())


def surely_no_nan(tensor: Tensor) -> bool:
    if not can_look_at(tensor):
        return False
    return not math.isnan((tensor if tensor.numel() == 1 else tensor.detach().sum()).item())
