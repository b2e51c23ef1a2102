"""What was released keeps working: no public name, argument, default or field may disappear.

After adding to the interface, record it with `python tests/test_interface.py`.
"""

import dataclasses
import inspect
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import public
import yaml

import torchpf as pf

RECORD = Path(__file__).with_name("interface.json")
# The fields of these are public. Of other classes, only the members that the reference lists are.
WITH_FIELDS = {"Assimilation", "Result", "Observations", "Study", "Twin", "Forecast"}
WITH_FIELDS |= {"Posterior", "Maximum"}


def arguments(function):
    """Each argument's position, or None if it is a keyword, and whether it is required."""
    parameters = inspect.signature(function).parameters.values()
    return {
        each.name: [None if each.kind == each.KEYWORD_ONLY else index, each.default is each.empty]
        for index, each in enumerate(parameters)
    }


def interface():
    found = {}
    for name in set(public.listed()) - set(public.exported()):
        member = public.named(name)
        found[f"torchpf.{name}"] = arguments(member) if callable(member) else {}
    for prefix in "", ".problems", ".scores", ".learn", ".infer":
        module = getattr(pf, prefix[1:]) if prefix else pf
        for name in module.__all__:
            value, path = getattr(module, name), f"torchpf{prefix}.{name}"
            plain = not callable(value) or name in (
                "AssimilationError",
                "AssimilationWarning",
                "Evidence",
            )
            found[path] = {} if plain else arguments(value)
            if name in WITH_FIELDS:
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                for member in {*vars(value), *(field.name for field in fields)}:
                    function = getattr(value, member, None)
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = (
                            arguments(function) if callable(function) else {}
                        )
    return found


def breaks(released, current):
    for path, before in released.items():
        if (now := current.get(path)) is None:
            yield f"{path} is gone"
            continue
        for name, (position, required) in before.items():
            if name not in now or position not in (None, now[name][0]) or now[name][1] > required:
                yield f"{name} of {path} is gone, has moved or is now required"
        yield from (f"{path} now requires {name}" for name in now.keys() - before if now[name][1])


def test_nothing_released_is_broken_and_all_that_is_public_is_recorded():
    released, current = json.loads(RECORD.read_text()), interface()
    assert list(breaks(released, current)) == []
    assert released == current, "record the additions with `python tests/test_interface.py`"


def test_a_break_is_noticed():
    released = {"f": arguments(lambda a, b=1: 0), "g": {}}
    assert len(list(breaks(released, {"f": arguments(lambda a, c, b=1: 0)}))) == 3


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((RECORD.parents[1] / "pyproject.toml").read_text())["project"]
    citation = yaml.safe_load((RECORD.parents[1] / "CITATION.cff").read_text())
    assert project["version"] == citation["version"] == pf.__version__


def test_the_import_stays_light():
    heavy = "{'lightning', 'matplotlib', 'pandas', 'scipy', 'xarray'}"
    code = f"import sys, torchpf; sys.exit(' '.join({heavy} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    if RECORD.exists() and (broken := list(breaks(json.loads(RECORD.read_text()), interface()))):
        sys.exit("\n".join(broken))
    lines = [
        f"{json.dumps(path)}: {json.dumps(each)}" for path, each in sorted(interface().items())
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
