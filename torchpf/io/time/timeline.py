"""Where the rows of a record fall: on steps, or at exact model times."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchpf.io.table import Table, first
from torchpf.io.time.axis import Axis, make_axis
from torchpf.io.time.ordering import Order, find_order
from torchpf.io.time.steps import LONG_GAP, check_stray_time, default_start, to_steps
from torchpf.io.time.times import shown
from torchpf.support.checks import check_number, check_type
from torchpf.support.durations import DAY, MONTH, as_length


@dataclass(frozen=True)
class Timing:
    """The arguments of `read_observations` that relate the times to the model."""

    dt: Any
    start: Any
    tolerance: float | None
    exact: bool
    unit: Any

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, 0, 0.5)
        check_type("exact_times", self.exact, bool, "True or False")
        if self.exact and (self.dt is not None or self.tolerance is not None):
            raise ValueError(
                "exact_times=True puts the rows on no steps, so it takes neither dt nor tolerance. "
                "For dates, give the model's unit of time as unit="
            )
        if self.unit is not None and not self.exact:
            raise ValueError("unit is for exact_times=True. The length of one step is dt=")


class Timeline(NamedTuple):
    """Place x is the point `axis.start + x * axis.dt`. A table without times has no axis."""

    places: np.ndarray  # (T,) increasing steps, or model times if `exact`
    order: Order
    exact: bool = False
    times: np.ndarray | None = None  # (R,) in the table's order, like the points of the axis
    axis: Axis | None = None


def make_timeline(
    table: Table, times: np.ndarray, name: str, timing: Timing, repeated: str
) -> Timeline:
    if timing.exact:
        places, axis = _to_model_times(table, times, name, timing)
    else:
        places, axis = to_steps(table, times, name, timing.dt, timing.start, timing.tolerance)
    order = find_order(table, times, places, repeated)
    return Timeline(places[order.rows], order, timing.exact, times, axis)


def _to_model_times(
    table: Table, times: np.ndarray, name: str, timing: Timing
) -> tuple[np.ndarray, Axis]:
    axis = make_axis(times, name, _as_unit(times, name, timing.unit), timing.start)
    size = axis.dt or 1.0
    axis = axis._replace(dt=size)
    origin = default_start(table, axis, 0.0) if axis.start is None else axis.start
    places = (axis.points - origin) / size
    if times.dtype.kind == "f":  # start=0.7 is the first row, though float32 stores 0.69999999
        places[times == times.dtype.type(origin)] = 0.0
    if (places < 0).any():
        row = first(places < 0)
        raise ValueError(
            f"{table.where(row)}: the time {shown(times[row])} lies before start={timing.start!r}"
        )
    check_stray_time(table, times, places, 10 * LONG_GAP)  # exact times often come in bursts
    return places, axis._replace(start=origin)


def _as_unit(times: np.ndarray, name: str, unit: Any) -> datetime.timedelta | None:
    """The model's unit of time. It has one length throughout, so a month is the mean month."""
    if times.dtype.kind not in "MmO":
        if unit is not None:
            raise ValueError(
                f"unit is for dates, but {name!r} holds plain numbers, which are model times as "
                "they stand. If they spell dates, pass time_format="
            )
        return None
    length = None if unit is None else as_length("unit", unit)
    if length is None or length.unit == "number" or not 0 < length.amount < np.inf:
        raise ValueError(
            f"exact_times=True needs the model's unit of time for the times in {name!r}: pass a "
            f"duration such as unit='1 day', got {unit!r}"
        )
    if length.unit == "month" and times.dtype.kind == "O":
        raise ValueError(f"{name!r} has a calendar of its own, so give unit in days, got {unit!r}")
    return datetime.timedelta(
        seconds=length.amount * (MONTH * DAY if length.unit == "month" else 1)
    )
