"""Tables as text and as CSV. What users named stays plain text in both."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpf.support.files import replacing

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[str, Any]


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    table = table.rename(columns=_escape_formula)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(position, table.iloc[:, position].map(_escape_formula))
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False)


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula (CSV injection)."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value) else value


def figure_text(value: Any, error: Any = None) -> str:
    """Format a number as "0.0421 ± 0.0013": two digits of the error, and decimals to match."""
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return ""
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return str(value)
    number = float(value)
    if isinstance(error, numbers.Real) and 0 < float(error) < math.inf:
        decimals = max(0, 1 - math.floor(math.log10(error)))
        if decimals > 7 or abs(number) >= 1e9:
            return f"{number:.3g} ± {error:.2g}"
        return f"{number:.{decimals}f} ± {error:.{decimals}f}"
    if abs(number) < 1e9 and (number.is_integer() or abs(number) >= 1000):
        return f"{number:.0f}"
    return f"{number:.4g}"


def cells(rows: Sequence[Row], columns: Sequence[str] | None = None) -> list[list[str]]:
    """Format the headings, then each row. A column x_se is shown as the error of column x."""
    if columns is None:
        every = dict.fromkeys(key for row in rows for key in row)
        columns = [key for key in every if not (key.endswith("_se") and key[:-3] in every)]
    body = [[figure_text(row.get(key), row.get(f"{key}_se")) for key in columns] for row in rows]
    return [list(columns), *body]


def markdown(lines: list[list[str]]) -> str:
    """A table that reads well in a terminal too."""
    lines = [[printable(cell).replace("|", "\\|") for cell in line] for line in lines]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "| "
        + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        + " |"
        for line in lines
    )


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
