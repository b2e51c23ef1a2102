"""How much memory a process may use on a device, and the refusal of a job that needs more."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch
from torch import Tensor


def device_kind(device: torch.device) -> str:
    """The key, "cpu" or "cuda", of a table of working sizes. Any accelerator counts as CUDA."""
    return "cpu" if device.type == "cpu" else "cuda"


def device_memory(device: torch.device) -> int:
    """The lowest of its limits, in bytes. Free memory varies, and a seed must repeat."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = *control_group_limits(Path("/")), *_address_limits(), *_dask_limits()
    return min([psutil.virtual_memory().total, *limits])


@functools.cache
def control_group_limits(root: Path) -> list[int]:
    """Of this process's groups and all those above them, as SLURM and containers set them."""
    files, mount = [], root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # A container may see only its own group, at the top of the mount.
            groups = [own := PurePosixPath(path.lstrip("/")), *own.parents]
            if not controllers:  # version 2
                files += [mount / group / "memory.max" for group in groups]
            elif "memory" in controllers.split(","):
                files += [mount / controllers / x / "memory.limit_in_bytes" for x in groups]
    limits = []
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(file.read_text()))
    return limits


def _address_limits() -> Iterator[int]:
    """Those of `ulimit -v` and `ulimit -d`."""
    if sys.platform == "linux":
        import resource

        limits = (resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (limit for limit in limits if limit != resource.RLIM_INFINITY)


def _dask_limits() -> Iterator[int]:
    if (dask := sys.modules.get("distributed")) is not None:
        with contextlib.suppress(ValueError):  # this is no task of a worker
            if limit := dask.get_worker().memory_manager.memory_limit:
                yield limit


def check_fits(what: str, elements: float, like: Tensor, remedy: str) -> None:
    """Refuse, before allocating, `elements` numbers that the device of `like` cannot hold."""
    needed = elements * like.element_size()
    if needed > 2**28 and needed > (total := device_memory(like.device)):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this process may use "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
