"""Looking at a mask where that is free, to skip the work that rare cases need."""

import math

import torch
from torch import Tensor

from torchpf.compilation.dispatcher import is_transformed, is_watched


def can_look_at(tensor: Tensor) -> bool:
    """False where a look would wait for a device, break a trace or `vmap`, or mislead a probe."""
    if torch.compiler.is_compiling() or is_watched():
        return False
    return tensor.is_cpu and not is_transformed(tensor)


def surely_all(mask: Tensor) -> bool:
    return can_look_at(mask) and bool(mask if mask.numel() == 1 else mask.all())


def surely_none(mask: Tensor) -> bool:
    return can_look_at(mask) and not (mask if mask.numel() == 1 else mask.any())


def mark_as_complete(tensor: Tensor) -> None:
    """For one that was found to hold no NaN, and is never written to."""
    vars(tensor)["holds_no_nan"] = True


def surely_no_nan(tensor: Tensor) -> bool:
    if not can_look_at(tensor):
        return not torch.compiler.is_compiling() and "holds_no_nan" in vars(tensor)
    return not math.isnan((tensor if tensor.numel() == 1 else tensor.detach().sum()).item())
