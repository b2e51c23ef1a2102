"""Tables in text: the encoding, the separator, comments and quotes."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchpf.io.cells import DATE, is_value
from torchpf.io.sources.columns import Rows, gather
from torchpf.io.sources.sections import (
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    Layout,
    Row,
    find_layout,
    has_names,
    is_units,
)
from torchpf.io.table import Request, Table, quoted

ONE_COLUMN = "\n"  # a separator that no line holds
SEPARATORS = ("\t", ";", "|", ",", " ", ONE_COLUMN)  # in order of preference
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)[#%!\s]*")
END_COMMENT = re.compile(r"^(\s*[-+.\d][^\"#]*?)\s+#\s.*")
WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
UNSPLIT = re.compile(r"\d[,;\s]+[-+.]?\d|\d[,;]$")  # several numbers in one cell: a wrong separator


class Attempt(NamedTuple):
    separator: str
    rows: list[Row]
    layout: Layout


def read_text(content: bytes | str, source: str, request: Request) -> Table:
    table = Table(source, [], [])
    text = content if isinstance(content, str) else _decode(content, table, request.encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ValueError(
            f"{source} is not a table in text, nor .xlsx, .npy, .npz or netCDF. "
            "Save it as CSV, or pass encoding= if it is text"
        )
    lines = text.split("\n")
    del text
    stated = request.separator
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        stated, lines[0] = stated or declared[1], ""
    separator, sample, layout = _best_attempt(lines, source, stated, request)
    table.separator = separator
    _describe_header(table, sample, layout, request, stated)
    rows = _split(lines, separator, layout.first_line)
    gather(table, _aligned(rows, lines, layout) if separator == " " else rows, layout, request)
    if len(table.columns) == 1:
        _check_blank_lines(table, lines)
        _check_first_word(table, sample, layout)
    return table


def marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)


def _decode(content: bytes, table: Table, encoding: str | None) -> str:
    encoding = encoding or marked_encoding(content)
    top = content[:2000]
    if encoding is None and top.count(0) > len(top) / 4:
        even, odd = top[::2].count(0), top[1::2].count(0)
        if min(even, odd) < max(even, odd) / 10:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be one such as 'cp1252', got {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{table.at(line)} is not {encoding} text. Pass the right encoding="
            ) from None
    # Digits are the same in every code page, so only names can come out wrong.
    table.hint = " (read as Windows-1252; pass encoding= for another code page)"
    table.doubtful_names = "is not UTF-8 and was read as Windows-1252"
    return content.decode("cp1252", errors="replace")


def _split(lines: Sequence[str], separator: str, first_line: int) -> Rows:
    """The cells of each line from `first_line` on that is neither blank nor a comment."""
    index, end = first_line - 1, len(lines)
    between = None if separator == " " else separator
    while index < end:
        line = lines[index]
        index += 1
        if line[:1].isdigit() and '"' not in line and "#" not in line and "|" not in line:
            yield index, line.split(between)  # the fast path, for nearly every line
            continue
        if COMMENT.match(line) or not line.strip(" \xa0"):
            continue
        number = index
        if "#" in line:
            line = END_COMMENT.sub(r"\1", line)
        if '"' in line and line.count('"') % 2:
            line, index = _whole_record(lines, separator, index)
        if cells := _cells(line, separator):
            yield number, cells


def _whole_record(lines: Sequence[str], separator: str, index: int) -> tuple[str, int]:
    """Join line `index` with the lines that its open quote spans. Also return the next index."""
    if re.search(rf'(^|{re.escape(separator)})"[^"]+$', lines[index - 1]):
        for last in range(index, min(index + 20, len(lines))):
            if lines[last].count('"') % 2:
                if re.match(rf'([^"]|"")*"({re.escape(separator)}|$)', lines[last]):
                    return " ".join(lines[index - 1 : last + 1]), last + 1
                break
    return lines[index - 1], index


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        if '"' in line or "|" in line:
            words = WORD.findall(line)
            return [inner.replace('""', '"') or word for inner, word in words if word != "|"]
        return line.split()
    if '"' not in line:
        return line.split(separator)
    if separator == ONE_COLUMN:
        return [line.strip().removeprefix('"').removesuffix('"')]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a field beyond the csv module's size limit
        return line.split(separator)


def _sample(lines: Sequence[str], separator: str, header: int | str) -> list[Row]:
    """The top rows, with the comments among them, since a comment may hold the names."""
    top = header if isinstance(header, int) and header else 1
    rows, size = [], 0
    for line, cells in _split(lines, separator, top):
        rows.append(Row(line, [cell.strip() for cell in cells]))
        size += len(lines[line - 1]) // 8
        if len(rows) >= SAMPLE_ROWS or (size > SAMPLE_CELLS and len(rows) > 5):
            break
    for line in range(top, rows[-1].line if rows else 0):
        if marker := COMMENT.match(lines[line - 1]):
            cells = _cells(lines[line - 1][marker.end() :], separator)
            rows.append(Row(line, [cell.strip() for cell in cells], comment=True))
    return sorted(rows)


def _best_attempt(lines: list[str], source: str, stated: str | None, request: Request) -> Attempt:
    """Try each separator, and take the one under which the top looks most like a table."""
    header = request.header
    if isinstance(header, int) and header and not "".join(lines[header - 1 : header]).strip():
        raise ValueError(f"header={header}, but {source} has no text on that line; the first is 1")
    attempts = []
    for separator in [stated] if stated else SEPARATORS:
        rows = _sample(lines, separator, header)
        if stated or separator == ONE_COLUMN or any(len(row.cells) > 1 for row in rows):
            layout = find_layout(rows, request, exact=separator == " ")
            if layout and (stated or separator == ONE_COLUMN or layout.width > 1):
                attempts.append(Attempt(separator, rows, layout))
    if not attempts:
        if not any(map(str.strip, lines)):
            raise ValueError(f"{source} is empty")
        top = next(line for line in lines if line.strip())
        raise ValueError(
            f"{source} has no rows of numbers; it starts with {quoted(top)}. If it does hold a "
            "table, pass separator=, or header= with the line of the names"
        )

    def covered(attempt: Attempt) -> int:
        return sum(attempt.layout.starts_as_data(row.cells) for row in attempt.rows)

    def merit(attempt: Attempt) -> tuple[bool, bool, bool, int]:
        separator, rows, layout = attempt
        data = [row.cells for row in rows if row.line >= layout.first_line and not row.comment]
        unsplit = sum(
            any(UNSPLIT.search(c) and not is_value(c) for c in cells) for cells in data[:50]
        )
        signs = (layout.header is not None) + (2 * unsplit < len(data[:50]))
        clashes = separator == request.decimal
        return has_names(layout.header, request), not clashes, layout.width > 1, signs

    most = max(map(covered, attempts))
    return max((attempt for attempt in attempts if 2 * covered(attempt) >= most), key=merit)


def _describe_header(
    table: Table, sample: list[Row], layout: Layout, request: Request, stated: str | None
) -> None:
    """Say where the names were found, or why the line above the data cannot hold them."""
    above, header = layout.above, layout.header
    if header:
        if table.separator == " " and len(header.cells) != layout.width:
            layout.header = None  # a stated line that only ends the notes above the data
            table.hint += f" (line {header.line} does not name each of the {layout.width} columns)"
        else:
            table.hint = f" on line {header.line}{table.hint}"
    if header or not above or above.comment or request.header is False:
        return
    data = [row for row in sample if row.line >= layout.first_line and not row.comment]
    top = data[0]
    if table.separator == " " and len(above.cells) == layout.width - 1:
        if all(map(DATE.fullmatch, [*top.cells[:2], " ".join(top.cells[:2])])):
            layout.header = above._replace(cells=[above.cells[0], "", *above.cells[1:]])
            return
        if all(row.cells[0].isdigit() for row in data) and top.cells[0] == "1":  # R's row names
            layout.header = above._replace(cells=["", *above.cells])
            return
    if table.separator == "," and above.line == top.line - 1 and not stated:
        pairs = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in data)
        if pairs and len(above.cells) == 1:
            raise ValueError(
                f"{table.at(top.line)}: {quoted(','.join(top.cells))} may be one "
                "number or two. Pass decimal=',' for one, or separator=',' for two"
            )
        if 1 < len(above.cells) < layout.width:
            _raise_mismatch(table, above, layout)
    table.hint += f" (line {above.line} does not name each of the {layout.width} columns)"


def _raise_mismatch(table: Table, header: Row, layout: Layout) -> None:
    raise ValueError(
        f"{table.at(header.line)} has {len(header.cells)} names for {layout.width} "
        "columns. Put quotes round any name or number that holds the separator, or pass "
        "header=False and give columns by position"
    )


def _aligned(rows: Rows, lines: Sequence[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Place the cells of each short whitespace-separated row under those of the last full row."""
    template = layout.header.line if layout.header else None
    for line, cells in rows:
        if len(cells) == layout.width:
            template = line
        elif template and len(cells) < layout.width:
            fields = [word.span() for word in WORD.finditer(lines[template - 1])][: layout.width]
            spans = [word.span() for word in WORD.finditer(lines[line - 1])][: len(cells)]
            under = [[i for i, (a, b) in enumerate(fields) if a < d and c < b] for c, d in spans]
            places = [found[0] for found in under if len(found) == 1]
            padded = "  " in lines[template - 1] or "  " in lines[line - 1]
            if padded and len(set(places)) == len(cells) and all(map(is_value, cells)):
                placed = dict(zip(places, cells, strict=True))
                cells = [placed.get(position, "") for position in range(layout.width)]
        yield line, cells


def _check_first_word(table: Table, sample: list[Row], layout: Layout) -> None:
    """Warn of a second word above a single column, which may be a name or a missing value."""
    above = [row for row in sample if 0 < layout.first_line - row.line <= 2 and not row.comment]
    if len(above) == 2 and all(re.fullmatch(r"\S+", " ".join(row.cells)) for row in above):
        line, cells, _ = above[1]
        if not is_units(cells):
            table.warnings.append(
                f"{table.at(line)}: {quoted(cells[0])} was not read as data. If it "
                f"marks a missing value, pass missing={quoted(cells[0])}"
            )


def _check_blank_lines(table: Table, lines: Sequence[str]) -> None:
    """Warn of a blank line in a single column, which may be spacing or a missing value."""
    assert table.lines is not None
    for line in table.lines[:-1][np.diff(table.lines) > 1]:
        if not lines[line].strip():
            table.warnings.append(
                f"{table.at(line + 1)} is blank and was skipped, so later values move "
                "up a step. Write NaN there if it stands for a missing value"
            )
            return
