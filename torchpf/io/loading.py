"""What the table of observations and a table of inputs share: settings, loading, numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpf.io.selection import as_keys, mark_index
from torchpf.io.sources.detection import load_table
from torchpf.io.table import Key, Request, Table, listing
from torchpf.io.values import check_values, missing_codes, missing_words, read_values
from torchpf.support.checks import check_choice, check_integer, check_type


@dataclass(frozen=True)
class TableSettings:
    """The arguments of `read_observations` that say how one table is written."""

    time: Any = None
    missing: Any = None
    repeated: str = "error"
    time_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | str = "auto"
    encoding: str | None = None
    sheet: Key | None = None
    strip_flags: bool = False

    def __post_init__(self) -> None:
        check_choice("repeated", self.repeated, ("error", "first", "last", "mean"))
        check_type("strip_flags", self.strip_flags, bool, "True or False")
        if self.time_format is not None:
            check_type("time_format", self.time_format, str, "a format such as '%d/%m/%Y'")

    @property
    def time_keys(self) -> list[Key]:
        return [] if self.time is False else as_keys("time", self.time)


def open_table(
    path: Any,
    settings: TableSettings,
    keys: Sequence[Key],
    complete: bool,
    tabulate: Callable[[Any, str], Table] | None = None,
) -> Table:
    """Load a table for the columns `keys`. If they are `complete`, only the time is needed too."""
    keys = [*keys, *settings.time_keys]
    request = Request(
        names=[key for key in keys if isinstance(key, str)],
        only_names=complete and all(isinstance(key, str) for key in keys),
        time=settings.time_keys,
        missing=missing_words(settings.missing),
        header=settings.header,
        separator="\t" if settings.separator == r"\t" else settings.separator,
        decimal=settings.decimal,
        encoding=settings.encoding,
        sheet=settings.sheet,
        strip_flags=settings.strip_flags,
        tabulate=tabulate,
    )
    _check_request(request)
    table = load_table(path, request)
    if not table.columns or len(table) == 0:
        raise ValueError(f"{table.source} holds no observations")
    table.decimal, table.strip_flags = settings.decimal, settings.strip_flags
    mark_index(table)
    return table


def _check_request(request: Request) -> None:
    if request.header != "auto" and request.header is not False:
        if request.header in (0, None) or isinstance(request.header, bool | str):
            raise ValueError(
                "header must be 'auto', the line of the names counted from 1, or False for none, "
                f"got {request.header!r}"
            )
        check_integer("header", request.header)
    separator = request.separator
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"separator must be one character (' ' for whitespace), got {separator!r}")
    check_choice("decimal", request.decimal, (None, ".", ","))
    if request.encoding is not None:
        check_type("encoding", request.encoding, str, "a name such as 'cp1252'")


def read_columns(
    table: Table, positions: Sequence[int], missing: Any, batch: tuple[int, ...] | None = None
) -> np.ndarray:
    """Columns as numbers `(T, *batch, k)`. Those beside a `batch` may be shared by all of it."""
    codes = missing_codes(table, missing)
    columns = [read_values(table, p, codes[None] + codes.get(p, [])) for p in positions]
    shapes = {column.shape[1:] for column in columns}
    if batch is not None and shapes != {()}:
        if not shapes <= {(), batch}:
            raise ValueError(
                f"{listing(table.distinct_names(positions))} in {table.source} must have the batch "
                f"shape of the observed values, {batch}, or none, got {listing(shapes)}"
            )
        columns = [c if c.ndim > 1 else np.multiply.outer(c, np.ones(batch)) for c in columns]
    elif len(shapes) > 1:
        raise ValueError(f"The columns of {table.source} differ in their batch shape: {shapes}")
    values = np.stack(columns, -1)
    check_values(table, positions, values)
    return values


def read_names(table: Table, positions: Sequence[int], keys: Sequence[Key]) -> list[str]:
    """The columns' names, with a warning for those that the caller's `keys` do not confirm."""
    names = table.distinct_names(positions)
    foreign = [name for name in names if not name.isascii() and name not in keys]
    if foreign and table.doubtful_names:
        table.warnings.append(
            f"{table.source} {table.doubtful_names}. If {listing(foreign, 5)} is misspelt, "
            "pass encoding="
        )
    return names
