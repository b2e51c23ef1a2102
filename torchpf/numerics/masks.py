"""Looking at a mask where that is free, to skip the work that rare cases need."""

import torch
from torch import Tensor


def surely_all(mask: Tensor) -> bool:
    """False wherever a look would wait for a device, or break a trace or a `vmap`."""
    if (
        torch.compiler.is_compiling()
        or not mask.is_cpu
        or torch.func.debug_unwrap(mask) is not mask
    ):
        return False
    return bool(mask if mask.numel() == 1 else mask.all())
