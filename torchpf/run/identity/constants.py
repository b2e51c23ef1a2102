"""A record of a model's inventory, and what has changed between two records.

The user's numbers are matched by value, so renaming or wrapping a function is no change. The
tensors of modules are matched by name, and a name that only one side has is left to the probes.
"""

import collections
import hashlib
import math
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.run.identity.checksums import SPIN_UP, agree, checksums, tolerance
from torchpf.run.identity.conversion import Number
from torchpf.run.identity.inventory import Inventory

Record = dict[str, Any]


class Comparison(NamedTuple):
    changes: list[str]
    edited: bool  # whether the code differs
    rounding: float  # the largest relative tolerance that a match needed
    spun_up: bool  # whether a tensor of the prior matched only within the tolerance SPIN_UP


def record(inventory: Inventory) -> Record:
    def entries(groups: dict[str, list[Number]]) -> dict[str, list[Record]]:
        return {label: list(map(_entry, values)) for label, values in groups.items()}

    return {
        "held": entries(inventory.held),
        "read": entries(inventory.read),
        "literals": entries(inventory.literals),
        "code": hashlib.sha256(ascii(inventory.code).encode()).hexdigest()[:16],
        "reading": "source" if inventory.from_source else str(sys.implementation.cache_tag),
    }


def varying(start: Record, now: Inventory) -> set[str]:
    """The labels of what has changed while the model ran, such as work arrays and caches."""
    before, after = start["held"] | start["read"], now.held | now.read
    return {
        label
        for label in before.keys() | after.keys()
        if [each["stamp"] for each in before.get(label, ())]
        != list(map(_stamp, after.get(label, ())))
    }


def compare(old: Record, new: Record, ignored: set[str], elsewhere: bool) -> Comparison:
    """The differences between two records, apart from the `ignored` labels.

    `elsewhere` says that the records come from processors that round differently.
    """
    changes, roundings, spun_up = [], [0.0], False

    def same(was: Record, now: Record) -> bool:
        if was["stamp"] == now["stamp"]:
            return True
        relative = min(was["tolerance"], now["tolerance"])
        if "value" in was and "value" in now:
            close = math.isclose(was["value"], now["value"], rel_tol=relative)
        else:
            close = "sums" in was and "sums" in now and agree(was, now, relative)
        roundings.append(relative * close)
        return close

    for group in ("held", "read"):
        for label, before in old[group].items():
            after = new[group].get(label, ())
            if label in ignored or len(after) != len(before):
                continue
            for was, now in zip(before, after, strict=True):
                if same(was, now):
                    continue
                of_prior = group == "held" and label.startswith("prior.") and "sums" in was
                if elsewhere and of_prior and "sums" in now and agree(was, now, SPIN_UP):
                    spun_up = True
                else:
                    changes.append(_message(label, was, now))
                    break
    alike = old["reading"] == new["reading"]  # bytecode holds other numbers than its source
    if alike and not changes:
        removed, added = _unmatched(old, new, ignored), _unmatched(new, old, ignored)
        for _, was in list(removed):  # those that are left may still agree within rounding
            partners = (index for index, (_, now) in enumerate(added) if same(was, now))
            if (index := next(partners, None)) is not None:
                added.pop(index)
                removed = [each for each in removed if each[1] is not was]
        if len(removed) == len(added) == 1:
            changes.append(_message(added[0][0], removed[0][1], added[0][1]))
        else:
            changes += dict.fromkeys(f"{label} has changed" for label, _ in (*added, *removed))
    edited = not alike or old["code"] != new["code"]
    return Comparison(changes, edited, max(roundings), spun_up)


def _unmatched(one: Record, other: Record, ignored: set[str]) -> list[tuple[str, Record]]:
    """The user's numbers in `one` that have no exact partner in `other`."""

    def listed(side: Record) -> list[tuple[str, Record]]:
        groups = side["read"] | {f"a number in {k}": v for k, v in side["literals"].items()}
        return [(label, each) for label in groups if label not in ignored for each in groups[label]]

    partners = collections.Counter(each["stamp"] for _, each in listed(other))
    left = []
    for label, each in listed(one):
        partners[each["stamp"]] -= 1
        left += [(label, each)] if partners[each["stamp"]] < 0 else []
    return left


def _message(label: str, was: Record, now: Record) -> str:
    if "value" in was and "value" in now:
        return f"{label} was {was['value']!r} and is now {now['value']!r}"
    return f"{label} has changed"


def _stamp(value: Number) -> str:
    """A short text that is equal for numbers or arrays that are exactly equal."""
    if not isinstance(value, Tensor):
        return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
    numbers = value.float() if value.dtype == torch.bfloat16 else value  # NumPy lacks that type
    data = np.ascontiguousarray(numbers.numpy(force=True)).reshape(-1).view(np.uint8).data
    return f"{tuple(value.shape)} {zlib.crc32(data)}"


def _entry(value: Number) -> Record:
    if isinstance(value, int):
        return {"stamp": _stamp(value), "tolerance": 0.0, "value": value}
    tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    relative = tolerance(tensor.dtype)
    if tensor.dtype == torch.float64 and tensor.frac().any() and (tensor.float() == tensor).all():
        relative = tolerance(torch.float32)  # it may have been computed in float32
    entry = {"stamp": _stamp(value), "tolerance": relative}
    if not isinstance(value, Tensor):
        return entry | {"value": value}
    sizes = value.double().nan_to_num(0.0, 0.0, 0.0).abs()
    return entry | checksums(value, sizes + sizes.mean())  # near a zero, errors are not relative
