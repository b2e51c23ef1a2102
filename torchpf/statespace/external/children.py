"""Child processes, in which a member can crash or be stopped without harm to its worker.

They do not use `multiprocessing`, which forbids children to a daemonic worker such as Dask's.
Answers and output go through files: a pipe stays open in every sibling that was forked meanwhile.
"""

import contextlib
import faulthandler
import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

import psutil
import torch

LAST_BYTES = 1000  # of a failed child's output, for its message

Answer = TypeVar("Answer")


class MemberFailure(Exception):
    """One member's run failed. The message reads on from "the model"."""


def run_command(command: Sequence[str], folder: Path, product: str, timeout: float | None) -> bytes:
    """Run `command` in `folder`, and return the content of the file `product` that it writes."""
    with tempfile.TemporaryFile() as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        _await_success(psutil.Popen(command, cwd=folder, **streams), timeout, log)
        if not (folder / product).is_file():  # Fortran's `stop` exits with status 0
            raise _failure(f"ended without writing {product}", log)
    return (folder / product).read_bytes()


def run_forked(function: Callable[[], Answer], timeout: float | None) -> Answer:
    """Return `function()`, computed in a copy of this process."""
    with tempfile.TemporaryFile() as answer, tempfile.TemporaryFile() as log:
        if (pid := os.fork()) == 0:
            try:
                _enter_child(log)
                pickle.dump(function(), answer)
                answer.flush()
                os._exit(0)
            finally:
                os._exit(1)  # the copy must never go on with its parent's program
        _await_success(psutil.Process(pid), timeout, log)
        if not answer.seek(0, os.SEEK_END):
            raise _failure("exited before it had an answer", log)
        answer.seek(0)
        return pickle.load(answer)


def _enter_child(log: IO[bytes]) -> None:
    gc.freeze()  # the parent's garbage has finalisers, which delete files
    faulthandler.disable()
    torch.set_num_threads(1)  # OpenMP would wait for threads that a fork does not copy
    for descriptor in 1, 2:
        os.dup2(log.fileno(), descriptor)
    # A new stream, since another thread may have held the lock of the old ones.
    sys.stdout = sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115


def _await_success(child: psutil.Process, timeout: float | None, log: IO[bytes]) -> None:
    try:
        status = child.wait(timeout)
    except BaseException as error:  # an interrupt must not leave the child running either
        _kill(child)
        if isinstance(error, psutil.TimeoutExpired):
            raise _failure(f"passed its time limit of {timeout:g} s", log) from None
        raise
    if status and status < 0:
        raise _failure(f"was killed by signal {-status} ({signal.strsignal(-status)})", log)
    if status:
        raise _failure(f"exited with status {status}", log)


def _kill(child: psutil.Process) -> None:
    """Its descendants too, as a script or an MPI launcher has some."""
    family: list[Any] = [child]
    with contextlib.suppress(psutil.Error):
        family += child.children(recursive=True)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()
    child.wait()


def _failure(what: str, log: IO[bytes]) -> MemberFailure:
    log.seek(max(0, log.seek(0, os.SEEK_END) - LAST_BYTES))
    printed = log.read().decode(errors="replace").strip()
    return MemberFailure(f"{what}, and last printed: {printed}" if printed else what)
