"""Where compiled code is kept for later processes: in a folder of Inductor's own cache."""

import contextlib
import functools
import getpass
import hashlib
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

import torch

PACKAGE = Path(__file__).parents[1]


def cache_folder() -> Path | None:
    """For this version and this processor. None if caching is off, or others could write there."""
    settings = getattr(torch.compiler, "config", None)  # older versions of torch have none
    if getattr(settings, "force_disable_caches", False) or not hasattr(os, "getuid"):
        return None
    try:
        folder = _root() / f"torchpf_{_environment()}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, KeyError):  # KeyError: a user without a name, as in some containers
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def is_first_kernel() -> bool:
    """Whether Inductor has built nothing yet, and has not precompiled its C++ headers."""
    with contextlib.suppress(OSError, KeyError):
        headers = default_root().glob("precompiled_headers/*.?ch")
        return not (any(headers) or any(_root().glob("*/*.main.so")))
    return False


def _root() -> Path:
    return Path(os.environ.get("TORCHINDUCTOR_CACHE_DIR") or default_root())


def default_root() -> Path:
    user = re.sub(r'[\\/:*?"<>|]', "_", getpass.getuser())
    return Path(tempfile.gettempdir(), f"torchinductor_{user}")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _environment() -> str:
    files = sorted(each for each in PACKAGE.rglob("*") if each.suffix in (".py", ".c"))
    sources = hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
    return digest(sources, sys.version, torch.__version__, torch.__file__, _processor())


def _processor() -> str:
    """Kernels use every instruction that it has, and unlike nodes may share a disk."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
