"""The rows of a text file or a sheet, gathered into columns."""

import itertools
from array import array
from collections.abc import Iterable

import numpy as np

from torchpf.io.cells import FLAWED, TEXT, is_missing, is_value, parse_number
from torchpf.io.sources.limits import check_cells
from torchpf.io.sources.sections import Layout, trimmed
from torchpf.io.table import Request, Table, quoted
from torchpf.io.values import COMMON_CODES, HUGE

Rows = Iterable[tuple[int, list[str]]]  # line numbers and cells
BLOCK_CELLS = 20_000  # held as Python strings at one time


def gather(table: Table, rows: Rows, layout: Layout, request: Request) -> None:
    """Fill an empty `table` with the `rows` from the first of the data on, less the footer."""
    names = list(trimmed(layout.header.cells)) if layout.header else []
    width = max(layout.width, len(names))
    uneven: dict[int, list[str]] = {}
    if request.strip_flags:
        rows = ((n, row[:width] if _ends_in_remark(row, width) else row) for n, row in rows)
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
    elif request.header == "auto" and (row := _last_unlike_row(grid[: min(end, 200)])) is not None:
        table.warnings.append(
            f"{table.where(row)} is unlike the rows below it, and was read as data. If it "
            f"describes the table, pass header={lines[row]}; if it is data, header=False"
        )
    else:
        counts = width > 1 and grid[0].tolist() == [str(position) for position in range(width)]
        if counts and np.strings.count(grid[1:20], ".").any():
            table.warnings.append(
                f"{table.where(0)} counts 0, 1, ... and was read as data. If it numbers the "
                f"columns, pass header={lines[0]}"
            )


def _ends_in_remark(cells: list[str], width: int) -> bool:
    """Whether a row goes on beyond the table's width with a word, such as "Provisional"."""
    extra = "".join(cells[width : width + 1]).strip()
    return not (is_missing(extra) or is_value(extra) or FLAWED.fullmatch(extra))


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


def _last_unlike_row(grid: np.ndarray) -> int | None:
    """The last of the top three rows whose numbers lie far outside those of all later rows."""
    cells = np.strings.replace(grid[:, :50], ",", ".").tolist()
    numbers = np.array([[parse_number(cell, ".") for cell in row] for row in cells], float)
    numbers[np.abs(numbers) >= 0.999 * HUGE] = np.nan
    numbers[np.isin(numbers.astype(np.float32), COMMON_CODES)] = np.nan
    for row in reversed(range(min(3, len(grid) // 4))):
        low, high = np.fmin.reduce(numbers[row + 1 :]), np.fmax.reduce(numbers[row + 1 :])
        distance = np.maximum(low - numbers[row], numbers[row] - high)
        spread = np.where(high > low, high - low, 2)  # a constant month may step from 12 to 1
        if (distance > 10 * spread).sum() > 1 or (distance > 100 * spread).any():
            return row
    return None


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
    assert table.lines is not None
    width, short = len(table.columns), []
    notes = list(itertools.takewhile(uneven.__contains__, table.lines))
    if_notes = (
        "" if names or not notes else f". If the data start below it, pass header={notes[-1]}"
    )
    for line, cells in uneven.items():
        problem = (
            f"{table.at(line)} has {len(cells)} "
            f"field{'s' * (len(cells) != 1)} where the table has {width}"
        )
        if len(cells) > width or table.separator == " ":
            problem += f": {quoted((table.separator or ' ').join(cells))}"
            longer = max(cells, [column[-1] for column in table.columns], key=len)
            if _ends_in_remark(longer, min(width, len(cells))):
                problem += ". To ignore words after the last column, pass strip_flags=True"
            else:
                problem += if_notes
            raise ValueError(
                f"{problem}. You can correct the line or put # before it; or pass separator= if "
                f"it is not {table.separator!r}, or header= with the line of the names if the "
                "table starts further down"
            )
        if len(cells) < (len(names) or width):
            short.append(problem)
    if short:
        others = f", and {len(short) - 1} more lines are short" if len(short) > 1 else ""
        table.warnings.append(f"{short[0]}{others}. The last fields were read as missing{if_notes}")
