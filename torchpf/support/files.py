"""Atomic writes, and versioned archives that load without running code."""

import contextlib
import os
import pickle
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT = 1
LATER_FORMATS = {"checkpoint": 2, "manifest": 2}  # the kinds of file that have changed since
UNFINISHED = ".unfinished"

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has written it in full."""
    path = Path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:  # torch and netCDF report a full disk as the latter
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        reason = getattr(cause, "strerror", None) or cause
        kept = "Its last good version is unharmed" if path.is_file() else "No file was left there"
        raise OSError(f"could not write {path}: {reason}. {kept}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_file(path: PathLike, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_archive(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Save tensors and plain values, in dicts and lists."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save({"torchpf": kind, "format": format_of(kind), "content": _compact(content)}, file)


def read_archive(path: PathLike, kind: str, remedy: str = "") -> dict[str, Any]:
    """What `write_archive` saved, on the CPU."""
    return read_any_archive(path, [kind], remedy)[1]


def read_any_archive(
    path: PathLike, kinds: list[str], remedy: str = ""
) -> tuple[str, dict[str, Any]]:
    """The same for a file of one of several kinds, with its kind."""
    kind = " or ".join(kinds)
    with open(path, "rb") as file:
        try:
            # torch would read any other start in its old format, which 2.5 does unsafely.
            if file.read(4) != b"PK\x03\x04":
                raise zipfile.BadZipFile
            with zipfile.ZipFile(file) as members:  # torch.load skips the checksums
                if members.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            saved = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            saved = None
        except Exception as error:
            raise ValueError(
                f"{path} is cut short, damaged or not a torchpf {kind}{remedy}"
            ) from error
    if not isinstance(saved, dict) or "torchpf" not in saved or "content" not in saved:
        raise ValueError(f"{path} is not a torchpf {kind}{remedy}")
    if saved["torchpf"] not in kinds:
        raise ValueError(f"{path} holds a torchpf {saved['torchpf']}, not a {kind}{remedy}")
    check_format(path, saved.get("format"), saved["torchpf"])
    return saved["torchpf"], saved["content"]


def saved_devices(path: PathLike) -> set[str]:
    """The types of the devices on which an archive's tensors were, such as "cuda"."""
    found = set()

    def note(storage: Any, location: str) -> Any:
        found.add(location.partition(":")[0])
        return storage

    torch.load(path, map_location=note, weights_only=True)
    return found


def format_of(kind: str) -> int:
    """The format in which this kind of file is written. All earlier ones are read too."""
    return LATER_FORMATS.get(kind, FORMAT)


def check_format(path: PathLike, version: Any, kind: str = "result") -> None:
    if version not in range(1, (latest := format_of(kind)) + 1):
        raise ValueError(
            f"{path} has format {version}, and this torchpf reads up to format {latest}. "
            "Upgrade torchpf"
        )


def _compact(value: Any) -> Any:
    """Prepare a value for saving. Views are copied, or `torch.save` writes their whole storage."""
    if isinstance(value, dict):
        return {name: _compact(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_compact(each) for each in value]
    if isinstance(value, np.generic):  # it could not be loaded without running code
        return value.item()
    if not isinstance(value, Tensor):
        return value
    tensor = value.detach()
    return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor
