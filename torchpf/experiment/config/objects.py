"""From names in a configuration to the objects that they stand for.

`{name: X, ...}` calls X with the other keys as arguments, and `{import: X}` is X itself.
"""

import hashlib
import importlib
import inspect
import sys
import types
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import torch

import torchpf
import torchpf.problems
from torchpf.io.table import closest

NOT_ARGUMENTS = ("name", "label", "init_args")
# A public callable without a top-level name, such as Covariance.from_factor, is saved under the
# module that held it in release 0.1.0. The path is part of a grid point's identity, so it stays.
MOVED_MODULES = {
    "torchpf.numerics.covariance": "torchpf.numerics.linalg.covariance",
    "torchpf.run.marginals": "torchpf.results.marginals",
    "torchpf.run.result": "torchpf.results.result",
    "torchpf.run.scores": "torchpf.results.scores",
}


def suggestion(word: Any, choices: Collection[str]) -> str:
    """The end of a message about a `word` that is not among the `choices`."""
    if ":" in str(word) or "=" in str(word):
        return "Write `key: value`, with a space after the colon"
    if close := closest(str(word), choices):
        return f"Did you mean {close!r}?"
    return f"The choices are {', '.join(choices)}" if choices else "It takes none"


def check_keys(what: str, keys: Collection[Any], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            raise ValueError(f"{what} has no setting {key!r}. {suggestion(key, known)}")


def find(name: Any, folder: str | None = None) -> Any:
    """Resolve a torchpf export, a problem, or an import path whose module may lie in `folder`."""
    if not isinstance(name, str):
        raise ValueError(f"a name must be text, got {name!r}")
    parts = _parts(name.rstrip("."))
    if len(parts) == 1:
        for package in (torchpf.problems, torchpf):
            if name in package.__all__:
                return getattr(package, name)
        known = [*torchpf.problems.__all__, *(each for each in torchpf.__all__ if each[0] < "a")]
        close = closest(name, known)
        raise ValueError(
            f"{name!r} is neither a torchpf name nor an import path such as my_module.build, "
            "for the function build in my_module.py. "
            + (f"Did you mean {close!r}?" if close else "`torchpf list` shows the names")
        )
    if parts[-1] == "py":
        example = f"{Path(name).stem}.build"
        raise ValueError(f"{name!r} is a file: name a function in it, such as {example}")
    if moved := MOVED_MODULES.get(".".join(parts[:3])):
        parts[:3] = moved.split(".")
    found = _module(parts[0], folder, name)
    for count, part in enumerate(parts[1:], 1):
        if not hasattr(found, part) and hasattr(found, "__path__"):
            _imported(f"{found.__name__}.{part}")
        if not hasattr(found, part):
            public = [each for each in dir(found) if not each.startswith("_")]
            raise ValueError(
                f"{'.'.join(parts[:count])} has no {part!r}. {suggestion(part, public[:200])}"
            )
        found = getattr(found, part)
    return found


def build(spec: Any, folder: str | None = None, **offered: Any) -> Any:
    """Build the value of a setting. A callable gets those `offered` arguments that it takes."""
    if isinstance(spec, list):
        return [build(each, folder) for each in spec]
    if not isinstance(spec, dict):
        return spec
    if "import" in spec:
        return find(spec["import"], folder)
    if "name" not in spec:
        return {key: build(value, folder) for key, value in spec.items()}
    target, given = find(spec["name"], folder), arguments(spec)
    if not given and (isinstance(target, torch.nn.Module) or not callable(target)):
        return target
    taken = {key: value for key, value in offered.items() if key in _parameters(target)}
    return target(**taken | {key: build(value, folder) for key, value in given.items()})


def check(spec: Any, where: str, folder: str | None, offered: Collection[str] = ()) -> None:
    """Raise for a misspelt name or argument, without calling anything."""
    if isinstance(spec, list):
        for each in spec:
            check(each, where, folder)
    if not isinstance(spec, dict):
        return
    if "name" in spec or "import" in spec:
        name = spec.get("name", spec.get("import"))
        try:
            target = find(name, folder)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        if "import" in spec:
            check_keys(where, spec, ["import"])
        elif not isinstance(target, torch.nn.Module):
            check_arguments(f"{where}: {name}", target, arguments(spec), offered)
    for key, value in arguments(spec).items():
        check(value, f"{where}.{key}", folder)


def check_arguments(
    what: str, target: Any, given: Collection[str], offered: Collection[str] = ()
) -> None:
    parameters = _parameters(target)
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    named = {key: each for key, each in parameters.items() if each.kind not in variadic}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        check_keys(what, given, named)
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in given and key not in offered:
            raise ValueError(f"{what} needs the setting {key!r}")


def defaults(name: Any) -> dict[str, Any]:
    """The defaults of a torchpf export or a problem. Any other name has none."""
    if name not in (*torchpf.problems.__all__, *torchpf.__all__):
        return {}
    parameters = _parameters(find(name)).items()
    return {key: each.default for key, each in parameters if each.default is not each.empty}


def arguments(spec: dict[str, Any]) -> dict[str, Any]:
    """The arguments in a spec, with Lightning's `init_args`, which can pass one called "name"."""
    nested = spec.get("init_args") or {}
    if not isinstance(nested, dict):
        raise ValueError(f"init_args must hold `key: value` settings, got {nested!r}")
    return nested | {key: value for key, value in spec.items() if key not in NOT_ARGUMENTS}


def own_modules(spec: Any, folder: str | Path) -> Iterator[Path]:
    """The files and packages in `folder` that a configuration names."""
    if isinstance(spec, dict):
        for key in ("name", "import"):
            if isinstance(spec.get(key), str) and len(parts := _parts(spec[key])) > 1:
                paths = Path(folder, f"{parts[0]}.py"), Path(folder, parts[0])
                yield from (path for path in paths if parts[0].isidentifier() and path.exists())
        spec = list(spec.values())
    if isinstance(spec, list):
        for each in spec:
            yield from own_modules(each, folder)


def _parts(name: str) -> list[str]:
    return name.replace(".py:", ".").replace(":", ".").split(".")


def _parameters(target: Any) -> dict[str, inspect.Parameter]:
    if not callable(target):
        return {}
    try:
        return dict(inspect.signature(target).parameters)
    except ValueError:  # a built-in without a signature
        return {"any": inspect.Parameter("any", inspect.Parameter.VAR_KEYWORD)}


def _module(name: str, folder: str | None, whole: str) -> Any:
    if folder is not None and folder not in sys.path and Path(folder).is_dir():
        sys.path.append(folder)  # for a package there, and for what the user's module imports
    if folder is not None and name.isidentifier() and Path(folder, f"{name}.py").is_file():
        return _from_file(Path(folder, f"{name}.py"))
    module = _imported(name) if name.isidentifier() else None
    if module is None:
        raise ValueError(
            f"{whole!r} cannot be imported: there is no module {name!r} beside the configuration "
            "or among the installed packages"
        )
    return module


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return None


def _from_file(path: Path) -> types.ModuleType:
    """Import a file under a hash of its path and content, so that no two model.py collide."""
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:8]}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
