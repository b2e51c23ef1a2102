"""What a verification scores: at which leads, which values, and from which row on."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.results.labels import names_or_numbers, positions_of
from torchpf.run.identity.settings import digest
from torchpf.statespace.data.frames import without_labels
from torchpf.statespace.data.pace import clock_of, rows_in
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_number
from torchpf.support.durations import is_duration

DRAWS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Targets:
    """The checked arguments of `verify`."""

    record: Observations  # with every value
    leads: tuple[int, ...]  # increasing
    withheld: Tensor | None  # (*batch, T, k)
    start: int
    level: float
    draws: int

    def given(self) -> Observations:
        """The record as the method gets it."""
        if self.withheld is None:
            return self.record
        return self.record.replace(values=self.record.values.masked_fill(self.withheld, math.nan))

    def scored(self) -> Tensor:
        """`(*batch, T, k)`: which values are to be scored."""
        chosen = ~self.record.values.isnan()
        chosen[..., : self.start, :] = False
        return chosen if self.withheld is None else chosen & self.withheld

    def description(self) -> dict[str, Any]:
        """Plain values that differ between any two sets of targets of one run."""
        values = self.record.values.masked_fill(~self.scored(), math.nan)
        settings = {name: getattr(self, name) for name in ("start", "level", "draws")}
        scored = digest(self.record.replace(values=values))
        return {"leads": list(self.leads), **settings, "scored values": scored}


def choose_targets(
    record: Observations,
    leads: Any = (1,),
    withhold: Any = None,
    start: Any = None,
    level: float = 0.9,
    draws: int = DRAWS,
) -> Targets:
    check_number("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.9 does, got {level}")
    check_integer("draws", draws, minimum=2)
    leads, withheld = as_leads("leads", leads, record), _as_mask(withhold, record)
    if leads[-1] > len(record):
        raise ValueError(f"leads has {leads[-1]}, but counts rows, and there are {len(record)}")
    if leads[0] == 0 and withheld is None:
        raise ValueError(
            "leads has 0, which scores an estimate against values that it has already seen. "
            "Choose some to withhold, or start the leads at 1"
        )
    first = row_of("start", start, record)
    targets = Targets(record, leads, withheld, first, float(level), int(draws))
    if not targets.scored().any():
        subject = "observations has" if withheld is None else "withhold chooses"
        raise ValueError(f"{subject} no value to score from row {targets.start} on")
    return targets


def listed_leads(name: str, leads: Any) -> list[Any]:
    """Each is a number of rows, or a duration."""
    if isinstance(leads, Tensor | np.ndarray):
        leads = leads.numpy(force=True) if isinstance(leads, Tensor) else leads
        leads = list(leads.flat) if leads.dtype.kind == "m" else leads.tolist()
    several = isinstance(leads, Iterable) and not isinstance(leads, str)
    if not (listed := list(leads) if several else [leads]):
        raise ValueError(f"{name} is empty")
    for lead in listed:
        if not is_duration(lead):
            check_integer(f"each of {name}", lead, minimum=0)
    _check_order(name, [lead for lead in listed if not is_duration(lead)], listed)
    return listed


def _check_order(name: str, rows: list[int], given: list[Any]) -> None:
    if rows != sorted(set(rows)):
        raise ValueError(f"{name} must increase, got {given}")


def as_leads(name: str, leads: Any, record: Observations) -> tuple[int, ...]:
    listed = listed_leads(name, leads)
    rows = [rows_in(f"one of {name}", x, record) if is_duration(x) else int(x) for x in listed]
    gaps = np.diff(clock_of(record))
    if any(map(is_duration, listed)) and not np.allclose(gaps, gaps[0]):
        raise ValueError(
            f"{name} has a duration, which needs evenly spaced rows, but the record skips times "
            f"after row {int((gaps > gaps.min()).argmax())}. Fill them with rows of NaN, as "
            "read_observations does with empty_rows=True, or give the leads in rows"
        )
    _check_order(name, rows, listed)
    return tuple(rows)


def _as_mask(withhold: Any, record: Observations) -> Tensor | None:
    """The number of axes says what a mask is of, so that their sizes never have to."""
    if withhold is None or withhold is False:
        return None
    shape, device = tuple(record.values.shape), record.values.device
    try:
        array = withhold.numpy(force=True) if isinstance(withhold, Tensor) else np.array(withhold)
    except ValueError:
        raise ValueError("withhold has rows of different lengths") from None
    if array.dtype != bool:
        return _of_sensors(withhold, record).to(device).expand(shape)
    if array.shape not in ((), shape[-2:-1], shape[-2:], shape):
        of_values = " or ".join(map(str, dict.fromkeys([shape[-2:], shape])))
        raise ValueError(
            f"as a mask, withhold must have the shape {shape[-2:-1]} for times or {of_values} for "
            f"values, got {array.shape}. Choose sensors by name or position"
        )
    columns = without_labels(withhold).names
    if array.ndim == 2 and columns and record.names and columns != record.names:
        raise ValueError(f"withhold has the columns {columns}, but the values are {record.names}")
    mask = torch.tensor(array.copy(), device=device)
    return (mask[:, None] if mask.ndim == 1 else mask).expand(shape)


def _of_sensors(withhold: Any, record: Observations) -> Tensor:
    names = names_or_numbers(record.names, "y", record.values.shape[-1])
    positions = positions_of("withhold", withhold, names)
    if len(set(positions)) < len(positions):
        raise ValueError("withhold chooses a sensor twice. A mask must hold True and False")
    mask = torch.zeros(len(names), dtype=torch.bool, device="cpu")
    mask[positions] = True
    return mask


def row_of(name: str, start: Any, record: Observations) -> int:
    """The first row at a time. An integer is a row itself, also where times are whole numbers."""
    if start is None:
        return 0
    if isinstance(start, numbers.Integral):
        check_integer(name, start, minimum=0)
        if int(start) >= len(record):
            hint = "" if record.times is None else f'. To name a time, write "{start}"'
            raise ValueError(f"{name} is row {start}, but there are {len(record)} rows{hint}")
        return int(start)
    if (times := record.times) is None:
        raise ValueError(f"{name} must be a row number, as the record has no times, got {start!r}")
    if not (later := _reached(name, times, start)).any():
        raise ValueError(f"{name} is {start!r}, but the times run from {times[0]} to {times[-1]}")
    return int(later.argmax())


def _reached(name: str, times: np.ndarray, start: Any) -> np.ndarray:
    """`(T,)`: the numbers or dates from `start` on, or the labels that equal it."""
    if times.dtype.kind == "O" and isinstance(times[0], datetime.date):
        times = np.array([_as_date(each) for each in times])
    if times.dtype.kind not in "iufM":
        return times.astype(str) == str(start)
    dated = times.dtype.kind == "M"
    try:
        return times >= (_as_date(start) if dated else float(start))
    except (TypeError, ValueError):
        example = 'a date such as "2020-01-31"' if dated else "a number"
        raise ValueError(f"{name} must be a row number or {example}, got {start!r}") from None


def _as_date(date: Any) -> np.datetime64:
    if isinstance(date, datetime.datetime) and date.tzinfo is not None:
        date = date.astimezone(datetime.UTC).replace(tzinfo=None)  # as a record holds its dates
    return np.datetime64(date)
