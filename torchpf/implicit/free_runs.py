"""Free runs of the model over a window, which guard a sampler against a Gaussian that misleads it.

Defensive runs are a tenth of the samples (Hesterberg 1995). They bound the weights wherever the
posterior has mass that the minima do not account for. Pilot runs are no samples: they only show
where to look for further minima, so that the proposal does not depend on its own draws.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import draw_ancestors, flat_indices

DEFENSIVE_SHARE = 0.1
SCATTER = 1.5  # pilots and random guesses lie this much further out than the prior's draws
FEWEST_PILOTS, MOST_PILOTS = 16, 128  # for each experiment
PILOT_NUMBERS = 2**12  # between those, as many as advance this many numbers
DRAWN_AHEAD = 2**24  # numbers in the defensive paths that may be held during the search


class Pilots(NamedTuple):
    problems: Tensor  # (E * K,): K parents of each experiment, chosen by their weights
    points: Tensor  # (E * K, S, n)


@dataclasses.dataclass(frozen=True)
class FreeRuns:
    """The free runs of E x P problems."""

    log_weights: Tensor  # (E, P): of the parents
    unforced: Tensor  # (E * P, 1, n): the run of each problem without noise
    pilots: Pilots | None
    parents: Tensor  # (E, R), sorted: the parent of each defensive run
    points: Tensor | None  # (E * R, n): those runs, if they were drawn ahead


@torch.no_grad()
def free_runs(
    cost: WindowCost, log_weights: Tensor, samples: int, stream: RandomStream
) -> FreeRuns:
    """The runs for `samples` samples of each experiment, whose parents have `log_weights`."""
    log_weights = log_weights.detach()

    def choose(purpose: str, count: int) -> Tensor:
        uniform = functools.partial(stream.child(purpose).uniform, 0)
        return draw_ancestors(log_weights, count, "systematic", uniform, stream.compiler.builds)

    def normals(purpose: str, problems: Tensor, each: int) -> Tensor:
        labels = torch.arange(len(problems) * each, device=problems.device).view(-1, each)
        return normals_for(stream.child(purpose), labels, cost.size)

    width, dim = log_weights.shape[-1], cost.start.centre.shape[-1]
    everyone = torch.arange(log_weights.numel(), device=log_weights.device)
    wanted = {"unforced": (everyone, log_weights.new_zeros(len(everyone), 1, cost.size).float())}
    if cost.curved:  # without a curvature there is no parabola to compare a pilot with
        count = min(max(FEWEST_PILOTS, PILOT_NUMBERS // cost.numbers_advanced()), MOST_PILOTS)
        each = math.ceil(count / width)
        problems = flat_indices(choose("pilot parents", math.ceil(count / each)), width)
        wanted["pilots"] = problems, SCATTER * normals("pilots", problems, each)
    parents = choose("defensive parents", int(DEFENSIVE_SHARE * samples + 0.5))
    held = parents.numel() * (cost.size + dim * cost.start.size)
    if isinstance(cost, PathCost) and 0 < held <= DRAWN_AHEAD:
        problems = flat_indices(parents, width)
        wanted["defensive"] = problems, normals("defensive", problems, 1)
    points = dict(zip(wanted, _run_together(cost, list(wanted.values())), strict=True))
    pilots = Pilots(wanted["pilots"][0], points["pilots"]) if cost.curved else None
    ahead = points["defensive"][:, 0] if "defensive" in points else None
    return FreeRuns(log_weights, points["unforced"], pilots, parents, ahead)


def _run_together(cost: WindowCost, wanted: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """The runs `(N, S, n)` for each pair of problems `(N,)` and their noise `(N, S, n)`.

    A path is made step by step, at a cost that hardly depends on the number of runs. So all of
    them share one pass.
    """
    if not isinstance(cost, PathCost):
        return [noise.to(cost.values.dtype) for _, noise in wanted]
    problems = torch.cat([each.repeat_interleave(noise.shape[1]) for each, noise in wanted])
    columns = torch.cat([noise.permute(2, 0, 1).flatten(1) for _, noise in wanted], 1)
    points = cost.select(problems).from_noise(columns.mT[:, None])[:, 0]
    pieces = points.split([noise[..., 0].numel() for _, noise in wanted])
    shapes = (noise.shape[:2] for _, noise in wanted)
    return [piece.unflatten(0, shape) for piece, shape in zip(pieces, shapes, strict=True)]


def normals_for(stream: RandomStream, labels: Tensor, size: int) -> Tensor:
    """Float32 normals `(N, S, size)` that depend on their labels `(N, S)`, not on their company."""
    normals = stream.steps(0, size, labels.flatten().int())
    return normals.unflatten(1, labels.shape).permute(1, 2, 0)
