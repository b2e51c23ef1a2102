"""Records from a configuration: real observations, and the times, inputs and errors of twins."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch

import torchpf
from torchpf.experiment.config import objects
from torchpf.experiment.config.configuration import Config
from torchpf.experiment.config.twins_section import FROM_FILES
from torchpf.run.simulate import Twin, simulate
from torchpf.statespace.data.validation import as_model_times, as_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import as_floats, check_integer


def read_record(where: str, spec: Config, folder: str | None) -> Observations:
    """From a file, or from a function."""
    if "name" in spec:
        record = objects.build(spec, folder)
        check_kind(where, spec, record, Observations)
        return record
    read = torchpf.read_observations(**{key: each for key, each in spec.items() if key != "every"})
    check_integer(f"{where}.every", every := spec.get("every", 1))
    if every == 1:
        return read
    if read.at is not None:
        raise ValueError(
            f"{where}.every does not go with exact_times, where the model's dt sets the steps"
        )
    inputs = None if read.inputs is None else read.inputs.repeat_interleave(every, -2)
    return read.replace(steps=read.steps * every, inputs=inputs)


def check_kind(key: str, spec: Config, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{key}: {spec['name']} must give a {kind.__name__}, but gave a {type(value).__name__}"
        )


def twin_steps(twins: Config) -> Sequence[int]:
    every = twins.get("every", 1)
    return twins["steps"] if "steps" in twins else range(every, twins["until"] + 1, every)


def twin_design(twins: Config, folder: str | None) -> Observations:
    """A record with the twins' times, inputs, errors and gaps. Its values mean nothing."""
    if "like" in twins:
        design = read_record("twins.like", twins["like"], folder)
        if design.batch and design.batch != (twins.get("count", design.batch[0]),):
            raise ValueError(
                f"twins.like is a batch of {design.batch}, which takes one twin for each record: "
                "it needs one axis, and twins.count must be its size or left out"
            )
        return design
    tables: dict[str, Any] = {
        key: _table(key, twins[key], folder) for key in ("inputs", "sd") if key in twins
    }
    try:
        timing: dict[str, Any] = (
            {"at": as_model_times(twins["at"])}
            if "at" in twins
            else {"steps": as_steps(twin_steps(twins))}
        )
        own = any(table.ndim > 2 for table in tables.values())  # each twin has its own rows
        width = tables["sd"].shape[-1] if "sd" in tables and tables["sd"].ndim > 1 else 1
        shape = *[twins.get("count", 1)] * own, len(*timing.values()), width
        return Observations(torch.zeros(shape, device="cpu"), **timing, **tables)
    except (ValueError, TypeError) as error:
        error.args = (f"twins: {error}",)
        raise


def _table(key: str, spec: Any, folder: str | None) -> torch.Tensor:
    where = f"twins.{key}"
    if isinstance(spec, list) or "name" in spec:
        return as_floats(where, objects.build(spec, folder))
    table = read_record(where, spec, folder)
    if key == "inputs" and (gaps := table.steps.diff() != 1).any():
        raise ValueError(
            f"{where} takes one row for each step, but the file skips some after row "
            f"{int(gaps.nonzero()[0])}. Under twins.like, inputs are matched by their times"
        )
    return table.values


def takes_tables(twins: Config) -> bool:
    """Whether the twins depend on more than their settings and their model."""
    return any(key in twins for key in FROM_FILES)


def twin_batch(twins: Config, design: Observations) -> tuple[int, ...]:
    return design.batch or (twins.get("count", 1),)


def simulate_like(
    model: StateSpaceModel, twins: Config, design: Observations, **options: Any
) -> Twin:
    """`options` are those of `simulate`."""
    twin = simulate(
        model,
        design.steps if design.at is None else None,
        twin_batch(twins, design),
        twins["seed"],
        at=design.at,
        inputs=design.inputs,
        sd=None if design.sd is None else design.sd.nan_to_num(1),  # of values that are dropped
        **options,
    )
    if "like" not in twins:
        return twin
    values = twin.observations.values
    values = values.masked_fill(design.values.isnan().to(values.device), math.nan)
    return dataclasses.replace(twin, observations=design.replace(values=values))
