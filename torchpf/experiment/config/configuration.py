"""A preset, a YAML file or a dict as a list of checked configurations, one for each grid point."""

import dataclasses
import datetime
import inspect
import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchpf
from torchpf.experiment.config import grid, objects, yaml_text
from torchpf.experiment.config.forecast_section import FORECAST_KEYS, checked_forecast
from torchpf.experiment.config.twins_section import (
    FILE_KEYS,
    FROM_FILES,
    TWIN_KEYS,
    check_source,
    check_twins,
)
from torchpf.experiment.config.verify_section import VERIFY_KEYS, checked_section
from torchpf.run.identity.settings import default_of
from torchpf.support.checks import check_choice, check_integer
from torchpf.support.files import PathLike

Config = dict[str, Any]

PRESETS = Path(__file__).parents[1] / "presets"
DEFAULTS: Config = {
    "keep": [],
    "burn_in": 0,
    "on_failure": "raise",
    "compile": "auto",
    "logger": True,
}
KEYS = (
    *("description", "label", "problem", "twins", "observations", "method", "verify", "seed"),
    *("forecast", *DEFAULTS, "dtype", "device", "import_from"),
)
OPTIONS = ("out", "overwrite", "workers", "scheduler", "debug")  # of the command, not of a file
INFERENCE = ("priors", "maximize", "sample", "smooth")  # the sections of `torchpf infer`
SYNONYMS = {
    "model": "problem",
    "filter": "method",
    "data": "observations",
    "verification": "verify",
}
NAMING = ("name", "class_path", "import")
DTYPES = {"float32": torch.float32, "float64": torch.float64}
TABLES = (".csv", ".tsv", ".txt", ".dat", ".data", ".xlsx", ".npy", ".npz", ".nc", ".gz")
# An override of the first key takes the place of the others.
DISPLACES = {
    "observations": ("twins",),
    "twins": ("observations",),
    "twins.steps": ("twins.every", "twins.until", "twins.at"),
    "twins.until": ("twins.steps", "twins.at"),
    "twins.at": ("twins.every", "twins.until", "twins.steps"),
}


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(PRESETS.glob("*.yaml"))}


def locate(source: PathLike) -> Path:
    """Return the path of a configuration file, or of the preset of that name."""
    path, known = Path(source).expanduser(), presets()
    if path.is_file():
        return path
    if str(source) in known:
        return known[str(source)]
    if str(source) in torchpf.problems.__all__:
        raise FileNotFoundError(
            f"{source} is not a preset: name it in a configuration file. "
            f"The presets are {', '.join(known)}"
        )
    nearby = [str(path.with_name(each.name)) for each in path.parent.glob("*.y*ml")]
    raise FileNotFoundError(
        f"{source} is neither a file nor a preset. {objects.suggestion(source, [*known, *nearby])}"
    )


def configurations(
    source: PathLike | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    sections: Collection[str] = (),
) -> list[Config]:
    """Expand a source and its overrides into a checked configuration for each grid point.

    Paths in a file are relative to that file. Those in a dict or an override are relative to the
    current folder. `sections` are further top-level keys, which the caller checks.
    """
    folder = Path.cwd()
    if isinstance(source, Mapping):
        settings = _plain(source, 0)
    else:
        path = locate(source)
        if path.suffix.lower() in (".py", *TABLES) and path.suffix.lower() != ".txt":
            key = "problem: module.function" if path.suffix == ".py" else "observations: FILE"
            raise ValueError(f"{path} is not a configuration: name it in a YAML file, as `{key}`")
        settings = yaml_text.read(path)
        if not isinstance(settings, dict):
            raise ValueError(f"{path} must hold `key: value` settings, such as `method: SIR`")
        if path.parent != PRESETS:
            folder = path.absolute().parent
    points = [_normalised(point, folder) for point in grid.expand(settings)]
    for key, value in (overrides or {}).items():
        alternatives = grid.expand(_plain(value, key.count(".")))
        grid.check_size(len(points) * len(alternatives))
        points = _distinct(
            [_overridden(point, key, each) for point in points for each in alternatives]
        )
    return [_checked(point, sections) for point in _distinct(points)]


def _distinct(points: list[Config]) -> list[Config]:
    return list({canonical(point): point for point in points}.values())


def canonical(settings: Config) -> str:
    """Serialise settings so that equal ones give equal text, for use as a key."""
    return json.dumps(grid.flatten(settings), sort_keys=True, default=str)


def without_defaults(config: Config) -> Config:
    """Drop the settings that have torchpf's own default, so that a release may add new ones."""

    def stripped(spec: Any) -> Any:
        if not isinstance(spec, dict):
            return spec
        defaults = objects.defaults(spec.get("name"))
        return {
            key: stripped(value)
            for key, value in spec.items()
            if key not in defaults or _differs(value, defaults[key])
        }

    return stripped({k: v for k, v in config.items() if k not in DEFAULTS or v != DEFAULTS[k]})


def _plain(value: Any, depth: int) -> Any:
    """Convert Python objects to the plain values by which a YAML file would name them."""
    if depth > yaml_text.MOST_DEPTH:
        raise ValueError(f"the configuration nests more than {yaml_text.MOST_DEPTH} levels deep")
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(each, depth + 1) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each, depth + 1) for each in value]
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, os.PathLike | torch.device | torch.dtype | datetime.date):
        return str(value).removeprefix("torch." if isinstance(value, torch.dtype) else "")
    if inspect.isclass(value) or inspect.isfunction(value):
        return {"import": _import_path(value)}
    if dataclasses.is_dataclass(value):
        name = _import_path(type(value))
        settings = {
            field.name: setting
            for field in dataclasses.fields(value)
            if field.init and _differs(setting := getattr(value, field.name), field.default)
            if name not in torchpf.__all__ or _differs(setting, default_of(field))
        }
        return {"name": name} | _plain(settings, depth)
    raise TypeError(
        f"a configuration cannot hold a {type(value).__name__}: give the function that makes it"
    )


def _differs(value: Any, default: Any) -> bool:
    return type(value) is not type(default) or bool(value != default)


def _import_path(target: Any) -> str:
    """The name under which a class or a function is saved, and `objects.find` finds it."""
    for package in (torchpf.problems, torchpf):
        if target.__name__ in package.__all__ and getattr(package, target.__name__) is target:
            return target.__name__
    if "<" in target.__qualname__:
        raise TypeError(f"{target.__qualname__} has no import path: define it in a module, by def")
    released = {now: then for then, now in objects.MOVED_MODULES.items()}
    return f"{released.get(target.__module__, target.__module__)}.{target.__qualname__}"


def _overridden(point: Config, key: str, value: Any) -> Config:
    if value is not None:
        for displaced in (*DISPLACES.get(key, ()), *DISPLACES.get(key.split(".")[0], ())):
            if displaced in grid.flatten(point) or displaced in point:
                point = grid.assigned(point, displaced, None)
    if key == "observations.path" and "." not in point.get("observations", {}).get("name", "."):
        point = point | {"observations": None}  # a file instead of a record that ships with torchpf
    changed = _normalised(grid.assigned(point, key, value), Path.cwd())
    size = point.get("method", {}).get("particles")
    if key == "method" and size is not None and _takes_particles(changed.get("method", {})):
        changed["method"] = changed["method"] | {"particles": size}
    return changed


def _takes_particles(method: Config) -> bool:
    """Whether it is a method of torchpf's that needs an ensemble size and was given none."""
    if method.get("name") not in torchpf.__all__ or "particles" in objects.arguments(method):
        return False
    kind = objects.find(method["name"])
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return any(field.name == "particles" for field in fields)


def _normalised(point: Any, folder: Path) -> Config:
    """Write out short forms, and make paths absolute."""
    if not isinstance(point, dict):
        raise ValueError(f"a top-level grid lists groups of settings, got {point!r}")
    point = {key: value for key, value in point.items() if value is not None}
    for key in "verify", "forecast":
        if point.get(key) is False:
            del point[key]
    if not isinstance(point.get("forecast", {}), dict):
        point["forecast"] = {"ahead": point["forecast"]}
    if "observations" in point:
        point["observations"] = _as_source(point["observations"], folder)
    if isinstance(twins := point.get("twins"), dict) and not twins.keys() & set(NAMING):
        sources = {key: _as_source(twins[key], folder) for key in FROM_FILES if key in twins}
        point["twins"] = twins | sources
    for key in ("problem", "method", "observations", "twins"):
        if key in point:
            point[key] = _long_form(_as_spec(key, point[key]), folder, key != "observations")
    if twins := point.get("twins"):
        point["twins"] = twins = {key: value for key, value in twins.items() if value is not None}
        if "problem" in twins:
            twins["problem"] = _as_spec("twins.problem", twins["problem"])
    if isinstance(point.get("keep"), str):
        point["keep"] = [point["keep"]]
    if "import_from" in point:
        point["import_from"] = _absolute(point["import_from"], folder)
    elif any(objects.own_modules(point, folder)):
        point["import_from"] = str(folder)
    return point


def _as_source(value: Any, folder: Path) -> Any:
    """Bare text names a file, or else a function."""
    if isinstance(value, str) and (value.lower().endswith(TABLES) or (folder / value).is_file()):
        return {"path": value}
    return grid.named(value)


def is_path(key: Any) -> bool:
    """Whether a setting of this name holds the path of a file."""
    return key in ("path", "inputs_from") or str(key).endswith("_path")


def _as_spec(key: str, value: Any) -> Config:
    value = grid.named(value)
    if not isinstance(value, dict):
        hint = ". For several, write `grid:` above the list" if isinstance(value, list) else ""
        raise ValueError(f"{key} takes a name or `key: value` settings, got {value!r}{hint}")
    return {"name" if each == "import" else each: setting for each, setting in value.items()}


def _long_form(value: Any, folder: Path, classes: bool) -> Any:
    if classes and isinstance(value, str) and value[:1].isupper() and value in torchpf.__all__:
        return {"name": value}
    if not isinstance(value, dict):
        return value
    expanded = {}
    for key, each in value.items():
        if key in (*NAMING, "label"):
            expanded["name" if key == "class_path" else key] = each
        elif isinstance(each, str) and is_path(key):
            expanded[key] = _absolute(each, folder)
        else:
            expanded[key] = _long_form(each, folder, classes)
    return expanded


def _absolute(path: Any, folder: Path) -> str:
    whole = folder / os.path.expanduser(str(path))
    if not whole.exists():  # it may have been typed on Windows
        whole = folder / os.path.expanduser(str(path).replace("\\", "/"))
    return str(whole)


def _checked(point: Config, sections: Collection[str]) -> Config:
    """Fill in the defaults and check every name, so that a misspelling fails before any run."""
    for key in point:
        if key not in (*KEYS, *sections) and (hint := _misplaced(key, point)):
            raise ValueError(f"{key!r} is no top-level setting. {hint}")
    objects.check_keys("the configuration", point, (*KEYS, *sections))
    config = {key: (DEFAULTS | point)[key] for key in (*KEYS, *sections) if key in DEFAULTS | point}
    folder = config.get("import_from")
    for key in ("problem", "method"):
        if "name" not in config.get(key, {}):
            raise ValueError(f"the configuration must name a {key}; `torchpf list` shows them")
        objects.check(config[key], key, folder)
    if ("twins" in config) == ("observations" in config):
        raise ValueError("give either observations (a file) or twins (simulated ones)")
    if "twins" in config:
        check_twins(config["twins"], folder)
    else:
        check_source("observations", config["observations"], folder)
    if "verify" in config:
        config["verify"] = checked_section(config["verify"])
    if "forecast" in config:
        config["forecast"] = checked_forecast(config["forecast"])
    check_integer("seed", config.get("seed", 0), minimum=0)
    check_integer("burn_in", config["burn_in"], minimum=0)
    check_choice("dtype", config.get("dtype", "float64"), DTYPES)
    check_choice("compile", config["compile"], ("auto", True, False))
    check_choice("on_failure", config["on_failure"], ("raise", "mask"))
    for name in config["keep"] if isinstance(config["keep"], list) else [config["keep"]]:
        check_choice("keep", name, ("path", "particles"))
    return config


def _misplaced(key: Any, point: Config) -> str | None:
    """A hint for a valid key that was put in the wrong place, or None."""
    if key in OPTIONS:
        return f"Give it on the command line, as --{key}"
    if key in INFERENCE:
        return "It belongs to `torchpf infer`"
    if key in SYNONYMS:
        return f"Did you mean {SYNONYMS[key]!r}?"
    data = ("twins", TWIN_KEYS) if "twins" in point else ("observations", FILE_KEYS)
    dotted = [*grid.flatten(point), "method.particles", *(f"{data[0]}.{each}" for each in data[1])]
    dotted += [f"verify.{each}" for each in VERIFY_KEYS]
    dotted += [f"forecast.{each}" for each in FORECAST_KEYS]
    return next((f"Did you mean {each!r}?" for each in dotted if each.endswith(f".{key}")), None)
