"""The setting `half_width`: one number, or one for each axis, each observed value, or both."""

import numbers
from typing import Any, cast

import numpy as np

from torchpf.support.checks import check_positive

HalfWidth = float | tuple[float, ...] | tuple[tuple[float, ...], ...]


def as_half_width(value: Any) -> HalfWidth:
    """Check a `half_width`. A number is returned as it is, and an array as tuples of floats.

    Tuples keep a frozen dataclass hashable, comparable and fit to be saved.
    """
    if not isinstance(listed := _listed(value), list):
        check_positive("half_width", listed)
        return cast(float, value if isinstance(value, numbers.Real) else listed)
    rows = [each if isinstance(each, list) else [each] for each in listed]
    forms = {len(each) if isinstance(each, list) else None for each in listed}
    if len(forms) != 1 or 0 in forms or any(isinstance(x, list) for row in rows for x in row):
        raise ValueError(
            "half_width must be a number, a vector, or a table with equally long rows, "
            f"and not empty, got {value!r:.200}"
        )
    for row in rows:
        for each in row:
            check_positive("half_width", each)
    if forms == {None}:
        return tuple(map(float, listed))
    return tuple(tuple(map(float, row)) for row in rows)


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_listed(each) for each in value] if isinstance(value, list | tuple | range) else value


def half_width_table(half_width: HalfWidth, count: int, axes: int) -> np.ndarray:
    """The half-widths `(k, D)` of `count` values along `axes` axes. A `(D,)` vector means axes."""
    widths = np.array(half_width, dtype=np.float64)
    if widths.shape not in ((), (axes,), (count,), (count, 1), (count, axes)):
        raise ValueError(
            f"half_width has the shape {widths.shape}, but there are D = {axes} axes in the "
            f"locations and k = {count} observed values. Give one number, (D,) for the axes, "
            "(k,) or (k, 1) for the values, or (k, D) for both"
        )
    if widths.ndim == 1 and len(widths) != axes:
        widths = widths[:, None]
    return np.broadcast_to(widths, (count, axes))


def split_half_width(half_width: HalfWidth, has_vertical: bool) -> tuple[Any, Any]:
    """The horizontal and the vertical half-widths. The latter is None unless a pair gives it."""
    widths = np.array(half_width, dtype=np.float64)
    if not has_vertical or widths.shape[-1:] != (2,):
        return half_width, None
    return (widths[0], widths[1]) if widths.ndim == 1 else (widths[:, :1], widths[:, 1:])
