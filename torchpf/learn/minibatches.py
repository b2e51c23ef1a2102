"""Several records of different lengths: their checks, and their padding to one batch."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import batch_of
from torchpf.support.checks import check_type

MOST_PADDING = 4  # a record joins a batch of up to so many times its own length

Data = Observations | Sequence[Observations] | DataLoader[Any]


def as_records(name: str, minibatch: Any) -> list[Observations]:
    records = [minibatch] if isinstance(minibatch, Observations) else minibatch
    if not isinstance(records, list | tuple):
        raise TypeError(
            f"{name} must be an Observations or a list of them, got a {type(records).__name__}"
        )
    if not records:
        raise ValueError(f"{name} is empty")
    for number, record in enumerate(records):
        check_type(f"{name}[{number}]", record, Observations, "an Observations")
    return list(records)


def as_minibatches(name: str, data: Data) -> Iterable[Any]:
    """A loader as it is, but for its collation, and anything else as a single minibatch."""
    if not isinstance(data, DataLoader):
        whole: Any = [as_records(name, data)]  # Lightning would take a list for several loaders
        return DataLoader(whole, batch_size=None, collate_fn=list)
    if data.collate_fn is default_collate:  # which stacks tensors, and knows no records
        data = copy.copy(data)
        data.collate_fn = list
    return data


def check_suits(model: StateSpaceModel, record: Observations, name: str) -> None:
    """Alone, because a batch of records must not be taken for the model's own experiments."""
    try:
        model.check_inputs(record.inputs)
        if model.experiment_parameters is not None:
            model.experiment_parameters.columns(record.batch)
        if (own := batch_of(model.prior)) and own != record.batch[-len(own) :]:
            raise ValueError(f"the prior's mean is for a batch of {own}, not of {record.batch}")
    except ValueError as error:
        raise ValueError(f"{name} does not suit the model: {error}") from None


def groups_of(records: Sequence[Observations], pad: bool) -> list[list[int]]:
    """The places of the records that can share a batch, each group's longest first."""
    groups: list[list[int]] = []
    for number in sorted(range(len(records)), key=lambda each: -len(records[each])):
        joined = (each for each in groups if _can_join(records[number], records[each[0]], pad))
        if (group := next(joined, None)) is None:
            groups.append(group := [])
        group.append(number)
    return groups


def padded(records: Sequence[Observations]) -> Observations:
    """A batch on the first record's steps. The others end in missing values and steady inputs."""
    longest = records[0]
    count, rows = len(longest), len(longest) if longest.at is not None else int(longest.steps[-1])
    tables = {"values": [_extended(each.values, count, math.nan) for each in records]}
    if longest.sd is not None:
        tables["sd"] = [_extended(each.sd, count, math.nan) for each in records]
    if longest.inputs is not None:
        own = [_extended(_used_inputs(each), max(1, rows), None) for each in records]
        tables["inputs"] = [each.expand(*longest.batch, -1, -1) for each in own]
    device = longest.values.device
    stacks = {name: torch.stack([x.to(device) for x in each]) for name, each in tables.items()}
    return longest.replace(**stacks)


def _can_join(record: Observations, longest: Observations, pad: bool) -> bool:
    def outline(each: Observations) -> tuple[Any, ...]:
        times = each.steps if each.at is None else each.at
        width = None if each.inputs is None else each.inputs.shape[-1]
        kinds = each.batch, each.values.shape[-1], width, each.sd is None, each.at is None
        return *kinds, times[: len(record)].tolist()

    fits = len(longest) <= (MOST_PADDING if pad else 1) * len(record)
    return fits and outline(record) == outline(longest)


def _used_inputs(record: Observations) -> Tensor:
    assert record.inputs is not None
    return record.inputs[..., : max(1, int(record.steps[-1])), :]


def _extended(table: Tensor | None, rows: int, filler: float | None) -> Tensor:
    """`(..., n, k)` with so many rows. The new ones hold `filler`, or else repeat the last."""
    assert table is not None
    last = table[..., -1:, :] if filler is None else torch.full_like(table[..., -1:, :], filler)
    return torch.cat([table, last.expand(*table.shape[:-2], rows - table.shape[-2], -1)], -2)
