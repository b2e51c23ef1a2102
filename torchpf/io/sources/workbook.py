"""Tables in .xlsx workbooks. Formulas give their saved results; nothing is evaluated."""

import datetime
import io
import warnings
from collections.abc import Iterator
from typing import Any

from torchpf.io.sources.columns import gather
from torchpf.io.sources.limits import check_cells
from torchpf.io.sources.optional import require
from torchpf.io.sources.sections import SAMPLE_ROWS, Layout, Row, find_layout, has_names, trimmed
from torchpf.io.table import Request, Table, listing, matches

Sheet = tuple[str, list[Row], Layout]


def read_workbook(content: bytes, source: str, request: Request) -> Table:
    openpyxl = require("openpyxl", "excel", source)
    with warnings.catch_warnings():  # openpyxl remarks on styles and extensions that it skips
        warnings.filterwarnings("ignore", module="openpyxl")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        sheets = []
        for title in _titles([sheet.title for sheet in values.worksheets], source, request):
            rows = _rows(values[title], formulas[title], source)
            top = request.header if isinstance(request.header, int) else 0
            if layout := find_layout(rows[: top + SAMPLE_ROWS], request, exact=False):
                sheets.append((title, rows, layout))
    title, rows, layout = _choose(sheets, source, request)
    table = Table(f"{source}, sheet {title!r}", [], [], line_word="row")
    table.hint = f" in row {layout.header.line}" if layout.header else ""
    data = (row for row in rows if row.line >= layout.first_line and not row.comment)
    gather(table, ((row.line, row.cells) for row in data), layout, request)
    return table


def _titles(titles: list[str], source: str, request: Request) -> list[str]:
    sheet = request.sheet
    if sheet is None:
        return titles
    if isinstance(sheet, int) and -len(titles) <= sheet < len(titles):
        return [titles[sheet]]
    if found := matches(str(sheet), titles):
        return [titles[found[0]]]
    raise ValueError(f"sheet is {sheet!r}, but {source} has the sheets {listing(titles)}")


def _choose(sheets: list[Sheet], source: str, request: Request) -> Sheet:
    sheets = [sheet for sheet in sheets if has_names(sheet[2].header, request)] or sheets
    if not sheets:
        raise ValueError(f"{source} has no rows of numbers")
    if len(sheets) > 1:
        titles = [title for title, _, _ in sheets]
        raise ValueError(f"{source} has tables on the sheets {listing(titles)}. Pass sheet=")
    return sheets[0]


def _rows(values: Any, formulas: Any, source: str) -> list[Row]:
    """A sheet as rows of text, all of one width."""
    rows, width, unsaved = [], 0, False
    for line, cells in enumerate(_all_rows(values), 1):
        rows.append(Row(line, [_text(cell.value) for cell in cells]))
        width = max(width, len(cells))
        check_cells(source, line * width)
        # A stored cell without a value is only formatted, or is a formula that was never run.
        for cell in cells:
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                rows[-1].cells[cell.column - 1], unsaved = "=", True
    if unsaved:
        for row, cells in zip(rows, _all_rows(formulas), strict=True):
            for position, cell in enumerate(cells):
                if row.cells[position] == "=":
                    row.cells[position] = _text(cell.value)
    while rows and not any(rows[-1].cells):
        rows.pop()
    width = max((len(trimmed(row.cells)) for row in rows), default=0)
    return [
        Row(line, (cells + [""] * width)[:width], comment="".join(cells[:1]).startswith("# "))
        for line, cells, _ in rows
    ]


def _all_rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state the size wrongly
    return sheet.iter_rows()


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()
