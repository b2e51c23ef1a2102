"""The public names, as the pages of docs/reference list them."""

import functools
import re
from pathlib import Path

import torchpf as pf

MODULES = "problems", "scores", "learn", "infer"


def listed():
    """Such as "SIR", "infer.sample" and "Result.plot"."""
    for page in sorted(Path(__file__).parents[1].glob("docs/reference/*.md")):
        for line in re.findall(r"^- (`.*)", page.read_text(encoding="utf-8"), re.MULTILINE):
            name, *members = re.findall(r"`([\w.]+)`", line)
            yield from [name, *(f"{name}.{member}" for member in members)]


def exported():
    yield from (name for name in pf.__all__ if name not in MODULES)
    yield from (f"{module}.{name}" for module in MODULES for name in getattr(pf, module).__all__)


def named(name):
    return functools.reduce(getattr, name.split("."), pf)
