"""Columns that hold each value's own standard deviation."""

from collections.abc import Sequence

import numpy as np

from torchpf.io.table import Table, listing
from torchpf.io.time.ordering import Order


def match_deviations(table: Table, observed: Sequence[int], errors: Sequence[int]) -> None:
    if len(errors) != len(observed):
        raise ValueError(
            f"sd must name one column for each observed column, but has {len(errors)} for "
            f"{listing(table.distinct_names(observed))} of {table.source}. Choose those in columns="
        )


def merge_deviations(
    table: Table, errors: Sequence[int], sd: np.ndarray, values: np.ndarray, order: Order
) -> np.ndarray:
    """Check `sd`, and put it in the order and shape of the merged `values` `(T, *batch, k)`."""
    shared = tuple(range(1, 1 + values.ndim - sd.ndim))
    present = ~np.isnan(values)
    sd = np.where(present, np.expand_dims(sd, shared), np.nan)
    invalid = present & ~(sd > 0)
    invalid[~order.is_used()] = False
    if invalid.any():
        row, *_, column = index = np.argwhere(invalid)[0]
        found = sd[tuple(index)]
        raise ValueError(
            f"{table.where(row)}: the sd in {table.name(errors[column])!r} is "
            f"{'missing' if np.isnan(found) else f'{found:g}'}, but must be positive beside a "
            "value. Correct it, or mark the value as missing"
        )
    if not order.averages:
        return order.merge(sd)
    # The standard deviation of a mean of independent values.
    return np.sqrt(order.merge(sd**2) / np.maximum(order.sum(present), 1))
