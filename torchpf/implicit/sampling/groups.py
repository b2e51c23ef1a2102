"""Cutting an allocation into rectangles of problems by samples, each of which is drawn at once.

Problems want different numbers of samples. Those that want about as many form a group, and are
padded to its width. Padding gets the slot past the last one, whose contents are dropped.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpf.implicit.sampling.allocation import Allocation, Quota

LANES = 8  # a compiled loop over samples is slow unless they fill its vector registers
ALIKE = 0.8  # a problem joins a group if it wants this share of the group's width
FEW = 2  # samples for each problem, on average
LARGER_FREE_GROUPS = 8  # free runs are made step by step, which pays only for many at once


class Group(NamedTuple):
    component: int  # that draws these samples
    active_components: list[int]  # those that any of the problems has
    problems: Tensor  # (N,)
    slots: Tensor  # (N, S)
    points: Tensor | None = None  # (N, S, n), if they are drawn already


def groups_of(
    allocation: Allocation, room: int, defensive_points: Tensor | None, compiled: bool
) -> Iterator[Group]:
    """Every sample of the allocation, about `room` at a time.

    Args:
        defensive_points: `(E * R, n)`, the defensive runs if they were drawn with the pilots.
    """
    quotas, free = [*allocation.guided, allocation.defensive], len(allocation.guided) - 1
    # One read of the host, for the counts and for which components each problem has.
    table = [*(quota.counts for quota in quotas), *(allocation.log_shares > -torch.inf).long().mT]
    counts, present = np.split(torch.stack(table).cpu().numpy(), [len(quotas)])
    several = present[:free].sum(0) > 1  # these go apart, since their samples cost more to weigh
    padding = allocation.parents.numel()
    for index, quota in enumerate(quotas if defensive_points is None else quotas[:-1]):
        component = min(index, free)
        space = room * LARGER_FREE_GROUPS if component == free else room
        parts = (~several, several) if several.any() else (True,)
        for wanted in (counts[index] * each for each in parts):
            if not wanted.any():
                continue
            active = _active(present & (wanted > 0))
            if _is_sparse(wanted, space):
                yield _one_by_one(component, active, quota, wanted)
                continue
            for problems, columns in _rectangles(wanted, space, compiled, quota.counts.device):
                slots = quota.first_slots[problems, None] + columns
                unused = columns >= quota.counts[problems, None]
                yield Group(component, active, problems, slots.masked_fill(unused, padding))
    if defensive_points is not None:
        yield from _drawn_already(allocation, defensive_points, counts[-1], present, room)


def _active(present: np.ndarray) -> list[int]:
    """From a mask `(K, problems)`."""
    return np.flatnonzero(present.any(1)).tolist()


def _is_sparse(wanted: np.ndarray, room: int) -> bool:
    """Whether the problems want so few samples each that they have nothing to share."""
    return bool(wanted.sum() <= min(FEW * np.count_nonzero(wanted), room // 16))


def _one_by_one(component: int, active: list[int], quota: Quota, wanted: np.ndarray) -> Group:
    """Each sample in a row of its own, which needs no padding."""
    owners = np.repeat(np.arange(len(wanted)), wanted)
    places = np.arange(len(owners)) - (wanted.cumsum() - wanted)[owners]
    problems, columns = torch.from_numpy(np.stack([owners, places])).to(quota.counts.device)
    return Group(component, active, problems, (quota.first_slots[problems] + columns)[:, None])


def _rectangles(
    wanted: np.ndarray, room: int, compiled: bool, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    """Problems that want about as many samples, and the numbers of the samples to draw for them."""
    lanes = LANES if compiled and room > 4 * LANES else 1
    order = np.argsort(-wanted, kind="stable")[: np.count_nonzero(wanted)]  # the widest first
    problems, negated = torch.from_numpy(order).to(device), -wanted[order]
    first = 0
    while first < len(order):
        width = int(wanted[order[first]])
        alike = int(np.searchsorted(negated, -ALIKE * width, "right")) - first
        if width > 1:
            width += -width % lanes
        alike = max(alike, room // 16 // width)  # a tiny group costs more than its padding
        height = max(1, min(alike, room // width))
        for start in range(0, width, room):  # one problem may want more than there is room for
            columns = torch.arange(start, min(start + room, width), device=device)
            yield problems[first : first + height], columns
        first += height


def _drawn_already(
    allocation: Allocation, points: Tensor, counts: np.ndarray, present: np.ndarray, room: int
) -> Iterator[Group]:
    """The defensive runs `(E * R, n)`, each in a row of its own."""
    owners = np.repeat(np.arange(len(counts)), counts)
    problems, parents = torch.from_numpy(owners).to(points.device), allocation.parents
    slots = torch.arange(parents.numel(), device=points.device).view_as(parents)
    slots = slots[:, -(len(points) // len(parents)) :].reshape(-1, 1)
    for first in range(0, len(owners), room):
        rows = slice(first, first + room)
        active = _active(present[:, owners[rows]])
        yield Group(len(present) - 1, active, problems[rows], slots[rows], points[rows, None])
