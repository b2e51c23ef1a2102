"""Compiled models: an executable or a shared library, run in a temporary folder for each member."""

import dataclasses
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpf.statespace.external.children import run_command
from torchpf.support.checks import check_type

STATE_IN, EXTRAS_IN, STATE_OUT = "state.in", "extras.in", "state.out"


@dataclasses.dataclass(frozen=True)
class Program:
    """An executable with its arguments. All paths are absolute."""

    path: str
    arguments: tuple[str, ...]
    files: tuple[str, ...]

    def command(self) -> list[str]:
        return [self.path, *self.arguments]

    @property
    def takes_seed(self) -> bool:
        return any("{seed}" in each for each in self.arguments)

    def run(
        self, member: np.ndarray, extras: np.ndarray, step: int, seed: int, timeout: float | None
    ) -> np.ndarray:
        """Return the new state. `extras` holds the inputs, then the parameters."""
        command = [
            each.replace("{step}", str(step)).replace("{seed}", str(seed))
            for each in self.command()
        ]
        with tempfile.TemporaryDirectory(prefix="torchpf-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            for file in self.files:
                shutil.copy(file, folder)
            member.tofile(folder / STATE_IN)
            extras.tofile(folder / EXTRAS_IN)
            content = run_command(command, folder, STATE_OUT, timeout)
        if len(content) != member.nbytes:
            raise WrongAnswer(
                f"{STATE_OUT} must hold {len(member)} float64 numbers, which are {member.nbytes} "
                f"bytes, but has {len(content)} bytes. In Fortran, open it with access='stream'"
            )
        return np.frombuffer(content, np.float64)


class Library(Program):
    """A function of a shared library. A new interpreter hosts it, so OpenMP is safe in it."""

    def command(self) -> list[str]:
        host = Path(__file__).with_name("library_host.py")
        return [sys.executable, "-I", "-S", str(host), self.path, *self.arguments]


class WrongAnswer(Exception):
    """The model's answer has the wrong form, which is a mistake in its code and ends the run."""


def as_executable(command: Any, files: Any) -> Program:
    words = _as_texts("command", command, 'a list of arguments, such as ["./model", "{step}"]')
    if not words:
        raise ValueError("command must start with a program, but is empty")
    if (program := shutil.which(words[0])) is None:
        raise ValueError(
            f"command starts with {words[0]!r}, which is neither an executable file nor on the "
            'PATH. Write "./model" for a program in this folder'
        )
    return Program(os.path.abspath(program), words[1:], _as_files(files))


def as_library(path: Any, symbol: Any, files: Any) -> Library:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a shared library, got {path!r}")
    check_type("symbol", symbol, str, "the name of a function in the library")
    return Library(_existing("path", path), (symbol, "{step}", "{seed}"), _as_files(files))


def _as_texts(name: str, values: Any, example: str) -> tuple[str, ...]:
    if (
        isinstance(values, str)
        or not isinstance(values, Sequence)
        or not all(isinstance(each, str | os.PathLike | int | float) for each in values)
    ):
        raise TypeError(f"{name} must be {example}, got {values!r}")
    return tuple(os.fspath(x) if isinstance(x, os.PathLike) else str(x) for x in values)


def _as_files(files: Any) -> tuple[str, ...]:
    paths = tuple(_existing("files", x) for x in _as_texts("files", files, "a list of paths"))
    names = [STATE_IN, EXTRAS_IN, STATE_OUT, *map(os.path.basename, paths)]
    if len(set(names)) < len(names):
        raise ValueError(f"files must have distinct names, other than {names[:3]}, got {names[3:]}")
    return paths


def _existing(name: str, path: str | os.PathLike[str]) -> str:
    if not os.path.isfile(path):
        raise ValueError(f"{name} names {os.fspath(path)!r}, which is no file")
    return os.path.abspath(path)
