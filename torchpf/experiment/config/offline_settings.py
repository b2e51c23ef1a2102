"""The configuration of `torchpf analyse`."""

import dataclasses
import glob
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpf.experiment.config import grid, objects, yaml_text
from torchpf.io.loading import TableSettings
from torchpf.io.stations.long_form import read_stations
from torchpf.support.checks import check_integer, check_number, check_type
from torchpf.support.files import PathLike

REQUIRED = ("members", "fields", "observations", "method", "out")
KEYS = (*REQUIRED, "select", "mask", "mesh", "vertical", "period", "bounds", "seed", "device")


def offline_settings(source: PathLike, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Paths in the file are relative to it, and those in `overrides` to the current folder."""
    path = Path(source).expanduser().absolute()
    config = yaml_text.read(path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold `key: value` settings, such as `members: in/*.nc`")
    config = _written_out(config, path.parent)
    for key, value in overrides.items():
        config = _written_out(grid.assigned(config, key, value), Path.cwd())
    objects.check_keys("the configuration", config, KEYS)
    for key in REQUIRED:
        if key not in config:
            raise ValueError(f"the configuration needs {key}, in the file or as --{key}=...")
    if "name" not in config["method"] or "path" not in config["observations"]:
        raise ValueError("method needs a name, such as LETKF, and observations needs a path")
    objects.check(config["method"], "method", str(path.parent), offered=["particles"])
    known = [*inspect.signature(read_stations).parameters]
    known += [field.name for field in dataclasses.fields(TableSettings)]
    objects.check_keys("observations", config["observations"], set(known) - {"grid", "layout"})
    for key in "select", "bounds", "period":
        check_type(key, config.get(key, {}), dict, "`key: value` settings")
    for axis, position in config.get("select", {}).items():
        check_integer(f"select.{axis}", position, minimum=-(2**31))
    objects.check_keys("bounds", config.get("bounds", {}), config["fields"])
    if isinstance(config.get("mask"), dict):
        objects.check_keys("mask", config["mask"], config["fields"])
    for name, pair in config.get("bounds", {}).items():
        if not isinstance(pair, list) or len(pair) != 2:
            raise ValueError(f"bounds.{name} must be [low, high], with null for none, got {pair!r}")
        for limit in filter(lambda each: each is not None, pair):
            check_number(f"bounds.{name}", limit)
    mesh = Path(config["mesh"]) if "mesh" in config else None
    return config | {"folder": str(path.parent), "mesh": mesh}


def _written_out(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With short forms in full, and paths absolute."""
    config = {key: value for key, value in config.items() if value is not None}
    for key, name in ("observations", "path"), ("method", "name"):
        if key in config and not isinstance(config[key], dict):
            config[key] = {name: config[key]}
    for key in config.keys() & {"members", "fields"}:
        listed = config[key] if isinstance(config[key], list) else [config[key]]
        config[key] = [str(each) for each in listed]
    if "members" in config:
        config["members"] = [_absolute(x, folder, is_pattern=True) for x in config["members"]]
    for key in config.keys() & {"out", "mesh"}:
        config[key] = _absolute(config[key], folder)
    if "path" in (own := config.get("observations", {})):
        config["observations"] = own | {"path": _absolute(own["path"], folder)}
    return config


def _absolute(path: Any, folder: Path, is_pattern: bool = False) -> str:
    name = os.path.expanduser(str(path))
    # Brackets in the folder's own name are no part of a pattern.
    escaped = is_pattern and not (folder / name).is_file()
    return os.path.join(glob.escape(str(folder)) if escaped else folder, name)
