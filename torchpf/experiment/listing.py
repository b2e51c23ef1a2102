"""What `torchpf list` shows."""

import dataclasses
import inspect
from typing import Any

import torchpf
from torchpf.experiment.config import objects, yaml_text
from torchpf.experiment.config.configuration import presets
from torchpf.methods.base import Method


def everything() -> str:
    """List the presets, problems, records and methods, with a line on each."""
    exports = [getattr(torchpf, name) for name in torchpf.__all__ if name[0].isupper()]
    problems = [getattr(torchpf.problems, name) for name in torchpf.problems.__all__]
    methods = [each for each in exports if inspect.isclass(each) and issubclass(each, Method)]
    records = [each for each in problems if each.__name__.endswith("_observations")]
    sections = {
        "Presets (torchpf run NAME)": {
            name: yaml_text.read(path).get("description", "") for name, path in presets().items()
        },
        "Problems": _first_sentences([each for each in problems if each not in records]),
        "Observations": _first_sentences(records),
        "Methods": _first_sentences(methods),
    }
    width = max(len(name) for entries in sections.values() for name in entries)
    lines = []
    for title, entries in sections.items():
        lines += [title, *(f"  {name:{width}}  {text}" for name, text in entries.items()), ""]
    return "\n".join([*lines, "`torchpf list NAME` shows the settings of one."])


def details(name: str) -> str:
    """Show a preset's file, or else the settings and the docstring of what has this name."""
    if name in presets():
        problem = f"\n\n{_settings(name)}" if name in torchpf.problems.__all__ else ""
        text = presets()[name].read_text(encoding="utf-8").strip()
        return f"# The preset {name}\n{text}{problem}"
    return _settings(name)


def _settings(name: str) -> str:
    target = objects.find(name)
    lines = [f"# {line}".rstrip() for line in (inspect.getdoc(target) or "").splitlines()]
    lines.append(f"name: {name}")
    for key, parameter in inspect.signature(target).parameters.items():
        lines.append(f"{key}: {_default(parameter.default)}".rstrip())
    return "\n".join(lines)


def _default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return " # required"
    if dataclasses.is_dataclass(value):
        return type(value).__name__
    if repr(value) == "<factory>":  # how a signature shows a dataclass's default_factory
        return ""
    return str(list(value) if isinstance(value, tuple) else value)


def _first_sentences(documented: list[Any]) -> dict[str, str]:
    lines = {each.__name__: (inspect.getdoc(each) or "").split("\n")[0] for each in documented}
    return {name: line.split(". ")[0].rstrip(".") for name, line in lines.items()}
