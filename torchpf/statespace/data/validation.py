"""Checks of a record's parts. Each error names the argument and the row."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpf.support.checks import as_floats

LAST_STEP = 2**31 - 1  # random streams count steps in 32 bits


def check_no_infinity(values: Tensor) -> None:
    if values.isinf().any():
        where = tuple(values.isinf().nonzero()[0].tolist())
        raise ValueError(f"values is infinite at index {where}; mark a missing value with NaN")


def as_steps(steps: Any) -> Tensor:
    """Increasing whole numbers from 0 up, as an int64 tensor `(T,)` on the CPU."""
    if not isinstance(steps, Iterable):
        raise TypeError(f"steps must list the observed steps, such as range(1, 101), got {steps!r}")
    if isinstance(steps, range) and steps and max(abs(steps[0]), abs(steps[-1])) > LAST_STEP:
        raise ValueError(f"steps must be between 0 and {LAST_STEP}, got {steps}")
    numbers = _as_list("steps", steps)
    whole = numbers.round()
    rules = {
        "whole numbers": ~((numbers - whole).abs() <= 1e-6),
        f"between 0 and {LAST_STEP}": (whole < 0) | (whole > LAST_STEP),
        "strictly increasing": whole.diff(prepend=whole[:1] - 1) <= 0,
    }
    _check_rules("steps", numbers, rules)
    return whole.long()


def as_model_times(at: Any) -> Tensor:
    """Increasing times from 0 up, as a float64 tensor `(T,)` on the CPU."""
    if not isinstance(at, Iterable):
        raise TypeError(f"at must list the model times, such as [0.4, 1.7], got {at!r}")
    if not isinstance(at, Tensor) and np.asarray(at).dtype.kind in "mM":
        raise TypeError(
            "at must be numbers, in the unit of the model's dt and counted from the prior, but "
            'holds dates. For days, pass (dates - start) / np.timedelta64(1, "D")'
        )
    times = _as_list("at", at).detach().clone()
    rules = {
        "finite and not negative": ~((times >= 0) & (times < math.inf)),
        "strictly increasing": times.diff(prepend=times.new_tensor([-1])) <= 0,
    }
    _check_rules("at", times, rules)
    return times


def _as_list(name: str, numbers: Iterable[Any]) -> Tensor:
    listed = numbers if isinstance(numbers, Tensor | np.ndarray) else list(numbers)
    found = as_floats(name, listed).cpu().double()
    if found.ndim != 1 or len(found) == 0:
        raise ValueError(f"{name} must be a non-empty list, got the shape {tuple(found.shape)}")
    return found


def _check_rules(name: str, numbers: Tensor, rules: dict[str, Tensor]) -> None:
    for rule, broken in rules.items():
        if broken.any():
            row = int(broken.nonzero()[0])
            raise ValueError(f"{name} must be {rule}, but {name}[{row}] is {float(numbers[row]):g}")


def as_inputs(
    inputs: Any, batch: tuple[int, ...], needed: range, names: Sequence[str] | None = None
) -> Tensor:
    """A copy `(*batch, N, u)` or `(N, u)` that has a finite number in each of the `needed` rows."""
    table = as_floats("inputs", inputs).clone()
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim == 0 or table.shape[:-2] not in ((), batch) or table.shape[-1] == 0:
        own = f"({', '.join(map(str, batch))}, N, u), or " if batch else ""
        raise ValueError(f"inputs must have the shape {own}(N, u), got {tuple(table.shape)}")
    if table.shape[-2] < needed.stop:
        raise ValueError(
            f"inputs has {table.shape[-2]} rows, but {needed.stop} are needed: row n drives the "
            "model from step n to step n + 1"
        )
    if (missing := ~table[..., needed.start : needed.stop, :].isfinite()).any():
        row, *experiment, column = missing.movedim(-2, 0).nonzero()[0].tolist()
        name = repr(names[column]) if names is not None and column < len(names) else column
        raise ValueError(
            f"inputs is missing or infinite in row {needed.start + row}, column {name}"
            f"{_of_experiment(experiment)}. The model cannot run without it: fill the gap, as "
            "read_observations does with fill="
        )
    return table


def as_deviations(sd: Any, values: Tensor) -> Tensor:
    """A copy in the shape of `values` `(*batch, T, k)`, which is NaN where they are."""
    deviations = as_floats("sd", sd).to(values.device)
    if deviations.ndim == 1 and values.shape[-1] == 1:
        deviations = deviations[:, None]
    if deviations.shape not in (values.shape, values.shape[-2:]):
        raise ValueError(
            f"sd must have the shape of values, {tuple(values.shape)}, "
            f"got {tuple(deviations.shape)}"
        )
    # A sum saves nothing for autograd, so many backward passes may go through one record.
    deviations = deviations + 0 * values.detach()
    if (invalid := ~values.isnan() & ~((deviations > 0) & (deviations < math.inf))).any():
        *experiment, row, column = index = invalid.nonzero()[0].tolist()
        raise ValueError(
            f"sd must be positive and finite wherever there is a value, but is "
            f"{float(deviations.detach()[tuple(index)]):g} in row {row}, column {column}"
            f"{_of_experiment(experiment)}"
        )
    return deviations


def _of_experiment(index: list[int]) -> str:
    return f" of experiment {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def as_names(name: str, names: Any, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = tuple(map(str, [names] if isinstance(names, str) else names))
    if len(labels) != count:
        raise ValueError(f"{name} has {len(labels)} entries for {count} components")
    return labels
