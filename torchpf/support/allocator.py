"""Keeps glibc's allocator from handing each temporary tensor back to the system.

Memory that comes back from the system must be paged in anew, which can take twice as long as the
arithmetic on it.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

import numpy as np

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # the parameters of `mallopt`
LARGEST_REUSED, DEFAULT_THRESHOLD = 30 * 2**20, 2**17


def raise_thresholds() -> None:
    """Once it has freed a block this large, glibc reuses smaller ones."""
    np.empty(LARGEST_REUSED, np.uint8)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """The same for the length of a block, where the thresholds are fixed, as in Dask's workers."""
    fixed = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not fixed.isdecimal() or platform.libc_ver()[0] != "glibc":
        yield
        return
    library, mapped = ctypes.CDLL(None), os.environ.get("MALLOC_MMAP_THRESHOLD_", "")
    library.mallopt(MMAP_THRESHOLD, LARGEST_REUSED)
    library.mallopt(TRIM_THRESHOLD, max(int(fixed), 2 * LARGEST_REUSED))
    try:
        yield
    finally:
        library.mallopt(MMAP_THRESHOLD, int(mapped) if mapped.isdecimal() else DEFAULT_THRESHOLD)
        library.mallopt(TRIM_THRESHOLD, int(fixed))
