"""How the dates of a record keep pace with its steps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchpf.support.durations import DAY, MEAN_SECONDS, as_length

if TYPE_CHECKING:
    from torchpf.statespace.observations import Observations

UNITS = MEAN_SECONDS | {"day": DAY, "h": 3600, "min": 60}


def clock_of(record: "Observations") -> np.ndarray:
    """`(T,)`: the steps, or the model times of a record that fits no grid."""
    return (record.steps if record.at is None else record.at).numpy()


def usual_spacing(record: "Observations") -> float:
    """The median distance between two rows, on the clock. It is one that occurs."""
    clock = clock_of(record)
    gaps = np.diff(clock) if len(clock) > 1 else clock
    return np.sort(gaps)[(len(gaps) - 1) // 2].item() or 1


def pace(record: "Observations", unit: str = "second") -> float | None:
    """The seconds or calendar months in one unit of the clock, if the record has dates."""
    if record.times is None or record.times.dtype.kind != "M" or len(record) < 2:
        return None
    first, last = record.times[[0, -1]].astype("datetime64[M]" if unit == "month" else "M8[us]")
    elapsed = (last - first).astype(float) / (1 if unit == "month" else 1e6)
    return float(elapsed / np.ptp(clock_of(record)))


def step_length(record: "Observations") -> str | None:
    """The time that one step covers, as text, if the record has dates."""
    if record.at is not None or (seconds := pace(record)) is None:
        return None
    return _as_text(seconds)


def _as_text(seconds: float) -> str:
    unit, size = next((each for each in UNITS.items() if seconds > 0.9 * each[1]), ("s", 1))
    return f"{seconds / size:.{2 if unit in MEAN_SECONDS else 4}g} {unit}"


def rows_in(name: str, duration: Any, record: "Observations") -> int:
    """How many rows at the record's usual spacing make up a duration such as "6h"."""
    length = as_length(name, duration)
    if length.unit == "number" or (seconds := pace(record)) is None:
        raise ValueError(
            f"{name} must be a number of rows, or else a duration such as '6h' for a record with "
            f"dates, got {duration!r}"
        )
    spacing = usual_spacing(record)
    # Months differ in length, so they count only in a record whose rows are whole months apart.
    one_row = spacing * (pace(record, length.unit) or 0)
    is_regular = length.unit == "second" or (one_row >= 1 and _is_whole(one_row))
    if not is_regular or not _is_whole(rows := length.amount / one_row):
        raise ValueError(
            f"{name} is {duration!r}, which is no whole number of rows: they are "
            f"{_as_text(seconds * spacing)} apart"
        )
    return round(rows)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) <= min(number, 10) / 100
