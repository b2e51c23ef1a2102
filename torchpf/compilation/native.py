"""Builds the C files beside this one, which serve runs on a CPU.

Each repeats a Python module's arithmetic where torch's code is several times slower.
"""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from torchpf.compilation.cache import cache_folder, digest

FLAGS = ("-x", "c", "-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC")


def flags() -> tuple[str, ...]:
    """Compilers tend to leave the widest vector registers unused, unless they are asked."""
    widest = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return (*FLAGS, "-mprefer-vector-width=512") if widest else FLAGS


class Library:
    """C functions whose arguments are contiguous CPU tensors and 64-bit integers."""

    def __init__(self, path: str) -> None:
        self._functions = ctypes.CDLL(path)

    def call(self, name: str, *arguments: Tensor | int) -> None:
        getattr(self._functions, name)(*map(_as_argument, arguments))


def _as_argument(value: Tensor | int) -> ctypes.c_void_p | ctypes.c_int64:
    if isinstance(value, int):
        return ctypes.c_int64(value)
    assert value.is_cpu and value.is_contiguous()
    return ctypes.c_void_p(value.data_ptr())


@functools.cache
def build(name: str, *options: str) -> Library | None:
    """The file `name`.c, or None if it will not build."""
    source, compiler = Path(__file__).with_name(f"{name}.c"), os.environ.get("CXX", "g++")
    file = f"{name}_{digest(compiler, options)}.so"
    try:
        with tempfile.TemporaryDirectory(dir=(cache := cache_folder())) as folder:
            built = Path(folder, file)
            library = built if cache is None else cache / file
            if not library.exists():
                _compile(
                    [*shlex.split(compiler), *flags(), *options, str(source), "-o", str(built)]
                )
                built.replace(library)
            return Library(str(library))
    except (OSError, subprocess.CalledProcessError):
        return None


def _compile(command: list[str]) -> None:
    """Apple's clang refuses OpenMP. The functions then run on one thread, with the same numbers."""
    if subprocess.run([*command, "-fopenmp"], capture_output=True).returncode:
        subprocess.run(command, check=True, capture_output=True)


def native_normal_pairs(
    library: Library, elements: Tensor, positions: Tensor, key: Tensor
) -> Tensor:
    """`threefry.normal_pairs` by normals.c, to within float32 rounding."""
    elements, positions = elements.int().contiguous(), positions.int().contiguous()
    width, height = elements.shape[0], positions.shape[0]
    normals = elements.new_empty(height, 2, width, dtype=torch.float32)
    counters = elements, width, positions, height
    library.call("normal_pairs", *counters, key, normals, torch.get_num_threads())
    return normals


def native_words(
    library: Library, elements: Tensor, positions: Tensor, key: Tensor
) -> tuple[Tensor, ...]:
    """`threefry.random_words` by normals.c, bit for bit."""
    elements, positions = elements.int().contiguous(), positions.int().contiguous()
    width, height = elements.shape[0], positions.shape[0]
    words = elements.new_empty(2, height, width)
    library.call("random_words", elements, width, positions, height, key, words)
    return words.unbind()
