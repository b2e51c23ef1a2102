"""The rows of a text file or a sheet, gathered into columns."""

from array import array
from collections.abc import Iterable

import numpy as np

from torchpf.io.cells import FLAWED, TEXT
from torchpf.io.sources.limits import check_cells
from torchpf.io.sources.sections import Layout, trimmed
from torchpf.io.table import Request, Table, quoted

Rows = Iterable[tuple[int, list[str]]]  # line numbers and cells
BLOCK_CELLS = 20_000  # held as Python strings at one time


def gather(table: Table, rows: Rows, layout: Layout, request: Request) -> None:
    """Fill an empty `table` with the `rows` from the first of the data on, less the footer."""
    names = list(trimmed(layout.header.cells)) if layout.header else []
    width = max(layout.width, len(names))
    uneven: dict[int, list[str]] = {}
    grid, lines = _as_grid(rows, width, uneven, table.source)
    end = len(grid)
    while end > 1 and layout.is_footer(uneven.get(lines[end - 1]) or grid[end - 1].tolist()):
        end -= 1
    table.names = [" ".join(name.split()) for name in names] + [""] * (width - len(names))
    table.columns, table.lines = list(grid[:end].T), lines[:end]
    for line, cells in zip(lines[end:], grid[end:].tolist(), strict=True):
        if line not in uneven and layout.footer_may_be_data(cells, line == lines[end - 1] + 1):
            table.warnings.append(
                f"{table.at(line)}: {quoted(' '.join(cells).strip())} was left out as a footer. "
                "If it is data, correct it; if not, put # before it"
            )
            break
    if request.header == "auto" and not request.names:
        _check_name(table, layout)
    _check_uneven(table, {n: cells for n, cells in uneven.items() if n <= lines[end - 1]}, names)
    if names:  # files joined end to end repeat their header
        repeats = np.flatnonzero(grid[:end, len(names) - 1] == names[-1])
        repeats = repeats[(grid[repeats, : len(names)] == np.array(names, TEXT)).all(1)]
        if len(repeats):
            table.keep(~np.isin(np.arange(end), repeats))
    else:
        counts = width > 1 and grid[0].tolist() == [str(position) for position in range(width)]
        if counts and np.strings.count(grid[1:20], ".").any():
            table.warnings.append(
                f"{table.where(0)} counts 0, 1, ... and was read as data. If it numbers the "
                f"columns, pass header={lines[0]}"
            )


def _as_grid(
    rows: Rows, width: int, uneven: dict[int, list[str]], source: str
) -> tuple[np.ndarray, np.ndarray]:
    """The cells `(T, width)` and lines `(T,)`. A row of another width also goes into `uneven`."""
    lines, blocks = array("q"), []
    block: list[str] = []  # flat, since a list kept for each row sets off the garbage collector
    for line, cells in rows:
        if len(cells) != width:
            cells = [cell.strip() for cell in cells]
            if any(cells) and (len(cells) < width or any(cells[width:])):
                uneven[line] = cells
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        block += cells
        if len(block) > BLOCK_CELLS:
            check_cells(source, len(lines) * width)
            blocks.append(np.array(list(map(str.strip, block)), TEXT))
            block = []
    check_cells(source, len(lines) * width)
    blocks.append(np.array(list(map(str.strip, block)), TEXT))
    return np.concatenate(blocks).reshape(-1, width), np.array(lines)


def _check_name(table: Table, layout: Layout) -> None:
    """Warn if the name of a single column looks like a malformed first value."""
    header = layout.header
    if header and not header.comment and layout.width == 1 and FLAWED.fullmatch(table.names[0]):
        table.warnings.append(
            f"{table.at(header.line)}: {quoted(table.names[0])} was read as the name. If it is a "
            f"value, correct it; if not, pass header={header.line}"
        )


def _check_uneven(table: Table, uneven: dict[int, list[str]], names: list[str]) -> None:
    """Refuse rows whose fields cannot be matched to columns, and warn of rows that end early."""
    width, short = len(table.columns), []
    for line, cells in uneven.items():
        problem = (
            f"{table.at(line)} has {len(cells)} "
            f"field{'s' * (len(cells) != 1)} where the table has {width}"
        )
        if len(cells) > width or table.separator == " ":
            raise ValueError(
                f"{problem}: {quoted((table.separator or ' ').join(cells))}. Correct the line or "
                f"put # before it; or pass separator= if it is not {table.separator!r}, or "
                "header= with the line of the names if the table starts further down"
            )
        if len(cells) < (len(names) or width):
            short.append(problem)
    if short:
        others = f", and {len(short) - 1} more lines are short" if len(short) > 1 else ""
        table.warnings.append(f"{short[0]}{others}. The last fields were read as missing")
