"""Names for components, and the choice of components and experiments by name or position."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

Choice = int | str | slice | Iterable[int | str] | None
MOST_LISTED = 12  # names in an error message


def row_label(row: int, times: np.ndarray | None) -> str:
    """An observation in a message: "13 (2024-05-14)"."""
    if times is None:
        return str(row)
    dated = times.dtype.kind == "M"
    return f"{row} ({np.datetime_as_string(times[row], 'auto') if dated else times[row]})"


def names_or_numbers(names: Sequence[str] | None, letter: str, count: int) -> list[str]:
    """The names of `count` components. Without any they are numbered: x0, x1 and so on."""
    if names is None:
        return [f"{letter}{position}" for position in range(count)]
    if len(names) != count:
        raise ValueError(f"the result has {len(names)} names for {count} components")
    return list(names)


def batch_axes(rank: int) -> list[str]:
    """The names of a batch's axes, in tables and datasets."""
    return ["experiment"] if rank == 1 else [f"experiment_{axis}" for axis in range(rank)]


def are_chosen(names: Sequence[str] | None) -> bool:
    """Whether the user has named the state. `with_parameters` numbers one that has no names."""
    return names is not None and names[0] != "x0"


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats, as in a, a_2. A name that occurs once is never changed."""
    taken, counts, made = set(names), dict.fromkeys(names, 0), []
    for name in names:
        counts[name] += 1
        label = name
        if counts[name] > 1:
            while (label := f"{name}_{counts[name]}") in taken:
                counts[name] += 1
            taken.add(label)
        made.append(label)
    return made


def positions_of(argument: str, choice: Choice, names: Sequence[str]) -> list[int]:
    """The chosen components. A name that several have stands for them all."""
    if isinstance(choice, slice):
        return list(range(len(names))[choice])
    items: Any = choice.tolist() if isinstance(choice, Tensor | np.ndarray) else choice
    positions = []
    for item in items if isinstance(items, Iterable) and not isinstance(items, str) else [items]:
        if not isinstance(item, str):
            positions.append(_position(argument, item, len(names), "names or positions"))
        elif item in names:
            positions += [position for position, name in enumerate(names) if name == item]
        else:
            listed = ", ".join(map(repr, names[:MOST_LISTED]))
            listed += f", ... {names[-1]!r}" if len(names) > MOST_LISTED else ""
            raise ValueError(f"{argument} has the unknown name {item!r}. Choose from {listed}")
    return positions


def experiment_index(experiment: Any, batch: Sequence[int]) -> tuple[int, ...]:
    """One position on each axis of the batch: by default, the first experiment's."""
    if experiment is None:
        return (0,) * len(batch)
    if not batch:
        raise ValueError(f"experiment is {experiment!r}, but there is no batch: leave it out")
    index = experiment if isinstance(experiment, tuple | list) else [experiment]
    if len(index) != len(batch):
        raise ValueError(
            f"experiment needs a position on each axis of the batch {tuple(batch)}, "
            f"got {experiment!r}"
        )
    pairs = zip(index, batch, strict=True)
    return tuple(_position("experiment", each, size, "positions") for each, size in pairs)


def _position(argument: str, value: Any, count: int, expected: str) -> int:
    try:
        if isinstance(value, bool):  # a mask would be read as the positions 0 and 1
            raise TypeError
        position = operator.index(value)
    except TypeError:
        raise TypeError(f"{argument} takes {expected}, got {value!r}") from None
    if not -count <= position < count:
        raise ValueError(f"{argument} has no position {position}: they run from 0 to {count - 1}")
    return position % count
