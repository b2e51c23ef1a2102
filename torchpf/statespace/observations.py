"""A record: the observed values, when they fall, and the inputs and errors that come with them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.statespace.data.frames import aligned, are_dates, warn_of_uneven_dates, without_labels
from torchpf.statespace.data.pace import step_length
from torchpf.statespace.data.validation import (
    as_deviations,
    as_inputs,
    as_model_times,
    as_names,
    as_steps,
    check_no_infinity,
)
from torchpf.support.checks import as_floats, check_integer, check_type


class Observations:
    """A record of observations, with the inputs and errors that belong to it.

    All arguments but `every` are attributes too, as is the `batch`. A slice, such as `record[:10]`,
    is a stretch of the record at the same steps.

    Args:
        values: `(*batch, T, k)`, or `(T,)` for one series. NaN marks a missing component. A pandas
            table also gives the `times` and `names`.
        every: observation i falls at step `(i + 1) * every`.
        steps: the T increasing steps instead. They may start at 0 and be uneven.
        times: T labels (numbers, dates or text) that results and plots carry along.
        names, input_names: of the k components, and of the u inputs.
        inputs: what drives the model: `(*batch, N, u)`, or `(N, u)` for all experiments, with N at
            least the last step. Row n holds from step n to n + 1, and the observation at step n + 1
            sees it too; one at step 0 sees row 0. With `at`, row i leads to observation i.
        sd: each value's own standard deviation or scale, in the shape of `values`. It takes the
            place of the observation model's.
        at: instead of either, T increasing model times that need fit no grid. An `SDE` crosses each
            interval in equal steps of at most its `dt`.

    Example:
        >>> record = pf.Observations([1.2, float("nan"), 0.9], every=10)
        >>> record.steps.tolist(), record.values.shape
        ([10, 20, 30], torch.Size([3, 1]))
    """

    inputs: Tensor | None = None
    input_names: tuple[str, ...] | None = None
    sd: Tensor | None = None
    at: Tensor | None = None

    def __init__(
        self,
        values: Any,
        every: int = 1,
        steps: Iterable[int] | None = None,
        *,
        times: Any = None,
        names: Sequence[str] | None = None,
        inputs: Any = None,
        sd: Any = None,
        at: Any = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        table = without_labels(values)
        self.values: Tensor = _as_values(table.numbers)
        self.rows_cut_off = 0  # from the start by a slice, which leaves the prior where it was
        count, width = self.values.shape[-2:]
        if at is not None:
            if every != 1 or steps is not None:
                raise ValueError("give either at, every or steps, not several")
            self.at = as_model_times(at)
            if len(self.at) != count:
                raise ValueError(f"at has {len(self.at)} entries for {count} observations")
        elif steps is None and table.times is not None and are_dates(table.times):
            warn_of_uneven_dates(table.times)
        self.steps: Tensor = _observed_steps(every, steps, count)
        self.times = _as_times(next((x for x in (times, table.times) if x is not None), self.at))
        if self.times is not None and self.times.shape != (count,):
            raise ValueError(f"times must have the shape ({count},), got {self.times.shape}")
        self.names = as_names("names", table.names if names is None else names, width)
        if sd is not None:
            self.sd = as_deviations(
                aligned("sd", sd, np.arange(count), self.times).numbers, self.values
            )
        if inputs is not None:
            self._take_inputs(inputs, input_names)
        elif input_names is not None:
            raise ValueError("input_names is given, but no inputs")

    def _take_inputs(self, inputs: Any, names: Sequence[str] | None) -> None:
        table = aligned("inputs", inputs, self.steps.numpy() - 1, self.times)
        names = table.names if names is None else [names] if isinstance(names, str) else names
        needed = range(max(1, int(self.steps[-1])))
        self.inputs = as_inputs(table.numbers, self.batch, needed, names)
        self.input_names = as_names("input_names", names, self.inputs.shape[-1])
        if self.at is not None and self.inputs.shape[-2] != len(self):
            raise ValueError(
                f"with at, inputs must have one row for each of the {len(self)} observations, got "
                f"{self.inputs.shape[-2]}. For a change between two, add a row of missing values"
            )

    @staticmethod
    def stack(records: Iterable["Observations"]) -> "Observations":
        """Return `records` of the same times and components as a batch, on a new first axis."""
        records = list(records)
        if not records:
            raise ValueError("records is empty")
        for number, record in enumerate(records):
            check_type(f"records[{number}]", record, Observations, "an Observations")
            if (name := _first_difference(records[0], record)) is not None:
                raise ValueError(f"records[{number}] differs from records[0] in its {name}")
        first, changes = records[0], {"values": torch.stack([each.values for each in records])}
        if first.sd is not None:
            changes["sd"] = torch.stack([each.sd for each in records if each.sd is not None])
        if tables := [each.inputs for each in records if each.inputs is not None]:
            rows = min(table.shape[-2] for table in tables)
            own = [table[..., :rows, :].expand(*first.batch, -1, -1) for table in tables]
            changes["inputs"] = torch.stack(own)
        return first.replace(**changes)

    def replace(self, **changes: Any) -> "Observations":
        """Return a copy with `changes` to its arguments, as in `record.replace(sd=None)`."""
        names = "values", "times", "names", "inputs", "sd", "input_names"
        arguments = {name: getattr(self, name) for name in names}
        if not changes.keys() & {"every", "steps", "at"}:
            arguments |= {"steps": self.steps} if self.at is None else {"at": self.at}
        elif self.at is not None and np.array_equal(arguments["times"], self.at.numpy()):
            arguments["times"] = None  # they only repeated the model times that now change
        if "inputs" in changes and changes["inputs"] is None:
            arguments["input_names"] = None
        if self.inputs is not None and self.at is None and "inputs" not in changes:
            self._check_same_steps(changes)
        changed = Observations(**arguments | changes)
        changed.rows_cut_off = 0 if changes.keys() & {"every", "steps", "at"} else self.rows_cut_off
        return changed

    def _check_same_steps(self, changes: dict[str, Any]) -> None:
        if changes.keys() & {"every", "steps"}:
            steps = _observed_steps(changes.get("every", 1), changes.get("steps"), len(self))
            if not steps.equal(self.steps):
                raise ValueError(
                    "the rows of inputs count from step 0, so with other steps they would drive "
                    "other times. Give inputs= too; for steps - k, that is inputs[..., k:, :]"
                )

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.values.shape[:-2])

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, period: slice) -> "Observations":
        """A stretch of the record, at the same steps. It keeps the inputs from step 0 on."""
        ends = (period.start, period.stop) if isinstance(period, slice) else [period]
        if not isinstance(period, slice) or not all(
            x is None or hasattr(x, "__index__") for x in ends
        ):
            raise TypeError(
                f"Observations takes a slice of times by position, such as [:10], got {period!r}. "
                "For dates, give since= and until= to read_observations"
            )
        stretch = self._rows(period)
        stretch.rows_cut_off = self.rows_cut_off + range(len(self))[period][0]
        return stretch

    def _rows(self, period: slice) -> "Observations":
        changes = {
            "values": self.values[..., period, :],
            "times": None if self.times is None else self.times[period],
            "sd": None if self.sd is None else self.sd[..., period, :],
        }
        if self.at is None:
            return self.replace(steps=self.steps[period], inputs=self.inputs, **changes)
        if self.inputs is not None:
            if (rows := range(len(self))[period]) != range(len(rows)):
                raise ValueError(
                    "with at, each row holds inputs that the later rows need, so a stretch must "
                    "start at the first. To leave values out, make them NaN"
                )
            changes["inputs"] = self.inputs[..., period, :]
        return self.replace(at=self.at[period], **changes)

    def __repr__(self) -> str:
        span = f"steps {int(self.steps[0])} to {int(self.steps[-1])}"
        if self.at is not None:
            span = f"at {float(self.at[0]):g} to {float(self.at[-1]):g}"
        if (length := step_length(self)) is not None:
            span += f", {length} a step"
        extras = "" if self.inputs is None else f", inputs {tuple(self.inputs.shape)}"
        extras += "" if self.sd is None else ", with sd"
        return f"Observations(shape={tuple(self.values.shape)}, {span}{extras})"


def _as_values(numbers: Any) -> Tensor:
    values = as_floats("values", numbers).clone()
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 0 or values.numel() == 0:
        raise ValueError(
            f"values must have the shape (*batch, T, k) or (T,) and not be empty, "
            f"got {tuple(values.shape)}"
        )
    check_no_infinity(values)
    return values


def _observed_steps(every: int, steps: Iterable[int] | None, count: int) -> Tensor:
    check_integer("every", every)
    if steps is not None and every != 1:
        raise ValueError("give either every or steps, not both")
    found = as_steps(range(every, (count + 1) * every, every) if steps is None else steps)
    if len(found) != count:
        raise ValueError(f"steps has {len(found)} entries for {count} observations")
    return found


def _as_times(times: Any) -> np.ndarray | None:
    times = times.numpy(force=True) if isinstance(times, Tensor) else times
    return None if times is None else np.array(times)


def _first_difference(one: Observations, other: Observations) -> str | None:
    """What keeps two records from sharing a batch, if anything."""

    def outline(record: Observations) -> dict[str, Any]:
        return {
            "shape": record.values.shape,
            "steps": record.steps,
            "model times": record.at,
            "times": record.times,
            "names": record.names,
            "number of inputs": None if record.inputs is None else record.inputs.shape[-1],
            "input_names": record.input_names,
            "having an sd": record.sd is None,
        }

    ours, theirs = outline(one), outline(other)
    return next((name for name in ours if not np.array_equal(ours[name], theirs[name])), None)
