"""Readable names for grid points, made of the settings that tell them apart."""

import collections
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from torchpf.experiment.config.configuration import Config
from torchpf.experiment.config.grid import flatten

LONGEST_FOLDER = 120  # bytes
UNSHOWN = ("description", "import_from", "logger", "label", "method", "method.label")
RESERVED = ("name", "method", "status", "seconds", "rmse", "spread", "ess", "crps", "coverage")


def label(config: Config) -> str:
    method = config["method"]
    return str(config.get("label", method.get("label", re.split("[.:]", method["name"])[-1])))


def shown(config: Config) -> dict[str, Any]:
    """Settings by dotted key, each a number, a truth value or text."""
    return {
        key: value if isinstance(value, int | float | str) else str(value)
        for key, value in flatten(config).items()
        if key not in UNSHOWN and not key.startswith("logger.")
    }


def columns(configs: Sequence[Config]) -> dict[str, str]:
    """A short heading for each setting that varies, and for the ensemble size."""
    rows = [shown(config) for config in configs]
    keys = dict.fromkeys(key for row in rows for key in row)
    varying = [key for key in keys if key == "method.particles" or _varies(key, rows)]
    counts = collections.Counter([*RESERVED, *(key.split(".")[-1] for key in varying)])
    return {key: key if counts[short := key.split(".")[-1]] > 1 else short for key in varying}


def names(configs: Sequence[Config]) -> list[str]:
    """A distinct name for each configuration, such as "SIR particles=100 every=400"."""
    rows, headings = [shown(config) for config in configs], columns(configs)
    groups = collections.defaultdict(list)
    for config, row in zip(configs, rows, strict=True):
        groups[label(config)].append(row)
    distinguishing = {
        name: [key for key in headings if key == "method.particles" or _varies(key, group)]
        for name, group in groups.items()
    }
    made: dict[str, None] = {}
    for config, row in zip(configs, rows, strict=True):
        keys = sorted(distinguishing[label(config)], key=lambda key: not key.startswith("method."))
        parts = [f"{headings[key]}={_brief(key, row[key])}" for key in keys if key in row]
        made[unused(" ".join([label(config), *parts]), made, " ")] = None
    return list(made)


def folder_name(name: str) -> str:
    """One path component that is safe on every system, whatever the name holds."""
    safe = re.sub(r"[^\w=.+-]+", "_", name).encode()[:LONGEST_FOLDER].decode(errors="ignore")
    safe = re.sub(r"\.\.+", ".", safe).strip("=.+-_") or "run"
    reserved = re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe, re.IGNORECASE)
    return f"run_{safe}" if reserved else safe


def unused(name: str, taken: Collection[str], separator: str) -> str:
    """Number `name` if it is taken. Case is ignored, as some file systems ignore it."""
    lowered = {each.lower() for each in taken}
    candidate, number = name, 1
    while candidate.lower() in lowered:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate


def _varies(key: str, rows: Sequence[dict[str, Any]]) -> bool:
    return len({repr(row.get(key)) for row in rows}) > 1


def _brief(key: str, value: Any) -> str:
    text = Path(str(value)).name if key.endswith(("path", "inputs_from")) else str(value)
    return text if len(text) <= 40 else f"{text[:39]}…"
