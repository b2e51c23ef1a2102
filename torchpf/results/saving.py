"""The fields of a result or a forecast, in a file of either kind."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpf.results import datasets
from torchpf.statespace.space.grid import Grid
from torchpf.support.files import PathLike, read_any_archive, write_archive

TUPLES = ("names", "state_names", "input_names", "levels")


def write_fields(path: PathLike, kind: str, fields: dict[str, Any]) -> None:
    if Path(path).suffix.lower() in datasets.SUFFIXES:
        datasets.write(path, fields)
    else:
        grid = fields["grid"] and fields["grid"].settings()
        write_archive(path, kind, fields | {"times": pack_times(fields["times"]), "grid": grid})


def read_fields(path: PathLike) -> tuple[str, dict[str, Any]]:
    """Whether it is a "result" or a "forecast", and its fields."""
    if datasets.recognises(path):
        kind, fields = datasets.read(path)
    else:
        kind, fields = read_any_archive(path, list(datasets.KINDS))
        fields["times"] = unpack_times(fields.get("times"))
        fields["grid"] = Grid(**fields["grid"]) if fields.get("grid") else None
    return kind, fields | {x: tuple(fields[x]) for x in TUPLES if fields.get(x) is not None}


def pack_times(times: np.ndarray | None) -> dict[str, Any] | None:
    """Times as tensors and text, since a NumPy array cannot be loaded without running code."""
    if times is None:
        return None
    if times.dtype.kind not in "biufmM":
        return {"dtype": "str", "values": times.astype(str).tolist()}
    numbers = times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
    return {"dtype": times.dtype.str, "values": torch.from_numpy(numbers)}


def unpack_times(packed: dict[str, Any] | None) -> np.ndarray | None:
    return None if packed is None else np.asarray(packed["values"]).astype(packed["dtype"])
