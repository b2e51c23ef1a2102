"""The tables and figures of the experiments, in the form that publish.py puts into the docs."""

import argparse
import dataclasses
import math
import numbers
import platform
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchpf.experiment.output import tables

# A phrase of each warning, and its name in a table.
WARNINGS = {
    "collapsed": "collapse",
    "few ancestors": "ancestors",
    "smoothed paths": "paths",
    "far outside": "outliers",
    "did not converge": "convergence",
    "overflowed": "overflow",
    "fell along rays": "folds",
    "more modes": "modes",
    "far from the Gaussian": "not Gaussian",
    "precision": "precision",
}


def table(
    args: argparse.Namespace,
    name: str,
    rows: Any,
    columns: Iterable[str] | Mapping[str, str] | None = None,
) -> None:
    """Print a table as Markdown, and write it to `name.md` with its script and the processor.

    Args:
        rows: a data frame or dicts. A column x takes in x_se as its standard error.
        columns: the keys to show, or their headings by key.
    """
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else list(rows)
    if columns is None:
        columns = [key for row in rows for key in row if not key.endswith("_se")]
    headings = columns if isinstance(columns, Mapping) else {key: key for key in columns}
    body = [
        [cell(row.get(key), row.get(f"{key}_se"), heading) for key, heading in headings.items()]
        for row in rows
    ]
    text = tables.markdown([list(headings.values()), *body])
    print(text, end="\n\n", flush=True)
    source = f"*Written by `experiments/{script()}.py`, on an {processor()}.*"
    (args.out / f"{name}.md").write_text(f"{text}\n\n{source}\n", encoding="utf-8")


def cell(value: Any, error: Any = None, heading: str = "") -> str:
    """A number has three digits, or as many as its error warrants. Times have two."""
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or math.isnan(value):
        return tables.figure_text(value)
    if error is not None and error > 0:
        text = tables.figure_text(value, float(error))
    elif "coverage" in heading:
        text = f"{value:.2f}"
    elif isinstance(value, numbers.Integral) or not 1e-30 < abs(value) < 99.5:
        text = f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"
    else:
        digits = 2 if re.search("seconds|minutes|ratio", heading) or abs(value) < 1e-4 else 3
        text = f"{value:#.{digits}g}".rstrip(".")
    return "0" if text == "-0" else re.sub("^-", "−", text)


def call(method: Any, *hidden: str) -> str:
    """How a method is built, as code for a table. Defaults and `hidden` settings are left out."""
    settings = []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if field.name == "particles":
            settings.append(str(value))
        elif field.name not in hidden and value != field.default:
            settings.append(f"{field.name}={value!r}".replace("'", '"'))
    return f"`{type(method).__name__}({', '.join(settings)})`"


def gist(warnings: Iterable[str]) -> str:
    """Such as "collapse 12, outliers 3", with the number of twins that gave each warning."""
    found = []
    for warning in warnings:
        name = next((name for words, name in WARNINGS.items() if words in warning), "other")
        count = re.search(r"in (\d+) of \d+ experiments", warning)
        found.append(f"{name} {count[1]}" if count else name)
    return ", ".join(dict.fromkeys(found))


def figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Any, Any]:
    import matplotlib
    from matplotlib.figure import Figure

    from torchpf.results.plotting.style import STYLE

    matplotlib.rcParams.update(STYLE)
    size = options.pop("figsize", (min(2 + 3.6 * columns, 11), 0.8 + 2.6 * rows))
    made = Figure(figsize=size)
    return made, made.subplots(rows, columns, **options)


def save(made: Any, args: argparse.Namespace, name: str) -> None:
    made.savefig(args.out / f"{name}.png")


def processor() -> str:
    """Cloud machines hide the model, so the family is given too."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name, family = (re.search(rf"{key}\s*: (.*)", text) for key in ("model name", "cpu family"))
    return f"{name[1]} (family {family[1]})" if name and family else platform.machine()


def script() -> str:
    return Path(sys.argv[0]).stem
