"""How much memory a device has, and the refusal of a job that needs more."""

import contextlib
from pathlib import Path

import psutil
import torch
from torch import Tensor


def device_kind(device: torch.device) -> str:
    """The key, "cpu" or "cuda", of a table of working sizes. Any accelerator counts as CUDA."""
    return "cpu" if device.type == "cpu" else "cuda"


def device_memory(device: torch.device) -> int:
    """The device's total memory in bytes. Free memory varies, and a seed must repeat."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    with contextlib.suppress(OSError, ValueError):  # a container may allow less
        return min(
            int(Path("/sys/fs/cgroup/memory.max").read_text()), psutil.virtual_memory().total
        )
    return psutil.virtual_memory().total


def check_fits(what: str, elements: float, like: Tensor, remedy: str) -> None:
    """Refuse, before allocating, `elements` numbers that the device of `like` cannot hold."""
    needed = elements * like.element_size()
    if needed > 2**28 and needed > (total := device_memory(like.device)):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and the device has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
