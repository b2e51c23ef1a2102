"""Columns as numbers: missing-value codes, stray text, and codes that nobody declared."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpf.io.cells import (
    DATE,
    FLAWED,
    TEXT,
    decimal_mark,
    is_number,
    is_text,
    parse_number,
    parse_numbers,
    without_flag,
)
from torchpf.io.table import Table, first, listing, quoted

Code = float | str
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9]
_NINES += [99999.99, 999999, 9999999, 99999999, 8888, 88888, 32767, 6999, 7999]
_OTHERS = [-9.99, -9.999, -888, -777, -7777, -999.25, -32768, 65535]
COMMON_CODES = np.array([*_NINES, *(-code for code in _NINES), *_OTHERS], np.float32)
HUGE = 1e20  # climate models fill with 1e20, netCDF with 1e37


def missing_codes(table: Table, missing: Any) -> dict[int | None, list[Code]]:
    """The declared codes by column position; under None, those for every column."""
    if not isinstance(missing, Mapping):
        return {None: _as_codes(missing)}
    codes: dict[int | None, list[Code]] = {None: []}
    for key, value in missing.items():
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise TypeError(f"missing must have column names or positions as keys, got {key!r}")
        for position in table.find(key if isinstance(key, str) else int(key), "missing"):
            codes.setdefault(position, []).extend(_as_codes(value))
    return codes


def missing_words(missing: Any) -> frozenset[str]:
    """Every declared word, whichever column it is for."""
    groups = missing.values() if isinstance(missing, Mapping) else [missing]
    codes = [code for group in groups for code in _as_codes(group)]
    return frozenset(code for code in codes if isinstance(code, str))


def _as_codes(value: Any) -> list[Code]:
    many = isinstance(value, list | tuple | set | frozenset | np.ndarray)
    codes = [code for code in (value if many else [value]) if code is not None]
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
            raise TypeError(
                f"missing must be a number, a word, a list or a dict by column, got {code!r}"
            )
    return [code.strip() if isinstance(code, str) else float(code) for code in codes]


def read_values(table: Table, position: int, codes: Sequence[Code]) -> np.ndarray:
    """One column as float64 `(T, *batch)`, with NaN for what is missing."""
    column, name, mark = table.columns[position], table.name(position), table.decimal or "."
    if is_text(column):
        if table.strip_flags:
            column = np.array([c if c in codes else without_flag(c) for c in column.tolist()], TEXT)
            table = replace(table, columns=list(table.columns))
            table.columns[position] = column
        mark = decimal_mark(table, position)
        parsed = parse_numbers(column, mark, [code for code in codes if isinstance(code, str)])
        if isinstance(parsed, int):
            raise ValueError(_not_a_number(table, position, parsed, mark))
        column = parsed
    elif column.dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} in {table.source} holds {column.dtype}, not real numbers. Leave it out of "
            "columns=, or pass it as time="
        )
    values = column.astype(np.float64)
    for code in codes:
        number = _code_as_number(code, mark)
        if number is not None:
            with np.errstate(over="ignore"):  # compared in the column's own precision
                values[column == number] = np.nan
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{table.where(first(infinite))}: {name!r} is infinite. Correct it, or pass "
            f"missing='{values[infinite][0]}' to read it as a missing value"
        )
    return values


def _code_as_number(code: Code, mark: str) -> float | None:
    if not isinstance(code, str):
        return code
    number = parse_number(code, mark)
    return parse_number(code, ".") if number is None else number


def _not_a_number(table: Table, position: int, row: int, mark: str) -> str:
    cells = table.columns[position]
    cell, key = cells[row], table.key(position)
    problem = f"{table.where(row)}: {quoted(cell)} in {table.name(position)!r} is not a number"
    if is_number(cell):
        return f"{problem} with the decimal mark {mark!r}. Correct it, or pass the right decimal="
    if cell.startswith("="):
        return f"{problem} but a formula with no saved result. Open and save it in a spreadsheet"
    if DATE.fullmatch(cell) and row == 0:
        return f"{problem}. If the column holds the times, pass time={key!r}"
    remedy = f"If it marks a missing value, pass missing={quoted(cell)}"
    if (number := without_flag(cell)) != cell:
        remedy += f"; to read it as {number}, strip_flags=True"
    if not any(map(is_number, cells[:1000].tolist())):
        return f"{problem}. Name the columns to read in columns=. {remedy}"
    if (
        table.lines is not None
        and row < 50
        and not FLAWED.fullmatch(cell)
        and not any(is_number(c[row]) for c in table.columns if is_text(c))
    ):
        remedy += f"; if the names are on this {table.line_word}, header={table.lines[row]}"
    return f"{problem}. {remedy}; otherwise correct it"


def check_values(table: Table, positions: Sequence[int], values: np.ndarray) -> None:
    """Warn of empty columns, and of common codes or repeated values far from a column's others.

    `values` is `(T, *batch, k)`.
    """
    flat = values.reshape(-1, len(positions))
    blank = np.flatnonzero(np.isnan(flat).all(0)).tolist()
    if empty := [table.name(positions[i]) for i in blank]:
        table.warnings.append(f"{table.source} has no values at all in {listing(empty, 5)}")
    with np.errstate(over="ignore"):
        suspect = np.isin(flat.astype(np.float32), COMMON_CODES) | (np.abs(flat) >= 0.999 * HUGE)
    found = {}
    for i in np.flatnonzero(suspect.any(0)).tolist():
        rest = flat[~suspect[:, i] & ~np.isnan(flat[:, i]), i]
        candidates = np.unique(flat[suspect[:, i], i]).tolist()
        codes = [code for code in candidates if _is_outlier(code, rest)]
        if codes and sum(abs(code) >= 0.999 * HUGE for code in candidates) <= 2:
            found[i] = codes
    for i in range(len(positions)):
        if codes := _repeated_outliers(flat[~np.isin(flat[:, i], found.get(i, [])), i]):
            found[i] = found.get(i, []) + codes
    if not found:
        return
    i, (code, *_) = next(iter(found.items()))
    hits = values[..., i] == code
    shown = {table.key(positions[i]): codes for i, codes in list(found.items())[:20]}
    setting = {key: codes[0] if len(codes) == 1 else codes for key, codes in shown.items()}
    others = ", as do values in other columns" if len(found) > 1 else ""
    table.warnings.append(
        f"{table.where(first(hits))}: {code:g} in {table.name(positions[i])!r} "
        f"({hits.sum()} of {hits.size} values) looks like a code for a missing value{others}. "
        f"It was read as a number. If it is a code, pass missing={setting}"
    )


def _repeated_outliers(column: np.ndarray) -> list[float]:
    """Up to two values at each end of a column that repeat, and lie far from all the others."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(levels) < 3 or max(counts[0], counts[-1]) < 2:
        return []
    for below, above in itertools.product((2, 1, 0), repeat=2):
        rest = levels[below : len(levels) - above]
        ends = [*range(below), *range(-above, 0)]
        if not 0 < len(ends) < len(rest) or counts[ends].min() < 2:
            continue
        codes = levels[ends]
        # The range of a few values says little about how far the next may lie.
        far = (3 + 12 / len(rest)) * np.ptp(rest)
        # Zero is often real: a dry day, a pump at rest.
        real_zero = 0 in codes and (len(rest) < 5 or 2 * counts[levels == 0][0] >= counts.sum())
        if (np.maximum(rest[0] - codes, codes - rest[-1]) > far).all() and not real_zero:
            return codes.tolist()
    return []


def _is_outlier(code: float, rest: np.ndarray) -> bool:
    """Whether `code` lies too far from the `rest` of its column to be a measurement."""
    if len(rest) == 0:
        return True
    low, high = float(rest.min()), float(rest.max())
    distance = max(low - code, code - high)
    if code <= -99 and (low >= 0 or (code <= -999 and distance > 0.1 * -code)):
        return True
    return distance > max(0.5 * (high - low), 0.1 * abs(code))
