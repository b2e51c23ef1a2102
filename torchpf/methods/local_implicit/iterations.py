"""Gauss-Newton iterations on all the local problems at once, with the ensemble for derivatives.

1. Run the members that the present maps give.
2. Undo the maps on what comes out. That leaves the paths that the prior's members would have if
   the model were linear about the present estimate.
3. Solve each local problem for those, and move its map part of the way to the minimum. Where the
   run blew up, move it back instead.

The last maps go all the way, and are applied to the paths of step 2 without another run. So a
single iteration is the analysis of the LETKF.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.ensemble.analysis import STIFF
from torchpf.methods.local_implicit.local_maps import LocalMaps
from torchpf.methods.local_implicit.local_problems import LocalProblems
from torchpf.methods.local_implicit.reruns import Window
from torchpf.methods.local_implicit.stand_ins import LeastSquares, StandIns
from torchpf.methods.local_implicit.widening import prior_weight

RELAXATION = 0.6  # the share of the way that a map moves, after the first iteration
EXTENSION = 3  # times the iterations, for likelihoods far sharper than the forecast
TRUST_RADIUS = 3.0  # the longest move before a rerun, in standard deviations of the prior
SHORT_STEP = 0.15  # likewise


class Solution(NamedTuple):
    paths: Tensor  # the posterior's members, as rows `(*batch, d, L + 1, M)`
    maps: LocalMaps
    stand_ins: StandIns
    least_squares: LeastSquares
    iterations: int
    last_steps: list[Tensor]  # (*batch, G, 1, 1): the length of each problem's last move
    stiffness: Tensor  # (*batch): the largest ratio of a predicted variance to its error's
    stiff: bool
    growth: Tensor | None  # see `StandIns.growth`

    def carried(self, rows: Tensor) -> Tensor:
        """Other rows of the prior's members, combined as the paths were."""
        rows = self.maps.apply_to_states(rows)
        return rows if self.growth is None else self.maps.stretch(rows, self.growth)


def iterate(
    window: Window,
    problems: LocalProblems,
    stand_ins: StandIns,
    iterations: int,
    adaptive: bool,
    ceiling: Tensor,
) -> Solution:
    """`ceiling` `(*batch, d, 1, 1)` is the scale by which a rerun or a move is judged wild."""
    paths = run = window.prior
    members = window.forecast
    maps: LocalMaps | None = None
    batch, size = paths.shape[:-3], paths.shape[-1]
    centres = [paths.new_zeros(*batch, len(x.variables), 1, size) for x in problems.near.patches]
    safe = centres  # those of each problem's latest run that did not blow up
    blown = [torch.zeros_like(w[..., :1], dtype=torch.bool) for w in centres]
    most = 1 if iterations == 1 else EXTENSION * iterations
    for iteration in range(most):
        if maps is not None:
            if window.is_linear:
                run = maps.apply_to_states(paths)
            else:
                run, paths, blown = _rerun(window, maps, paths, ceiling)
            members = stand_ins.members_of(run)
        last = iteration >= iterations - 1
        spread, innovation = least_squares = stand_ins.linearize(members, maps, last)
        stiffness = problems.subdomain.values.whole(spread.square().sum(-1)).amax(-1)
        stiff = bool((stiffness >= STIFF).any())
        weights = [
            prior_weight(w, stand_ins.worth(size)) if adaptive else torch.ones_like(w[..., :1])
            for w in centres
        ]
        maps = LocalMaps.solving(problems, spread, innovation, weights, stiff, stand_ins.sharpness)
        steps = [part.minimum - w for part, w in zip(maps.parts, centres, strict=True)]
        if last and (iteration == most - 1 or stand_ins.have_settled()):
            break
        share = RELAXATION if iteration else 1.0
        radius = math.inf if window.is_linear else TRUST_RADIUS
        onward = [w + _damped(x, share, radius) for w, x in zip(centres, steps, strict=True)]
        back = [(w + old) / 2 for w, old in zip(centres, safe, strict=True)]
        safe = list(map(torch.where, blown, safe, centres))
        centres = list(map(torch.where, blown, back, onward))
        maps = maps.centred_at(centres)
    assert maps is not None
    paths = maps.apply_to_states(paths)
    if (growth := stand_ins.growth(maps)) is not None:
        paths = maps.stretch(paths, growth)
    lengths = [
        x.norm(dim=-1, keepdim=True).masked_fill(mask, math.inf)
        for x, mask in zip(steps, blown, strict=True)
    ]
    if iterations > 1 and not window.is_linear:
        paths = _kept_near(paths, run, ceiling.maximum(window.prior.std(-1, keepdim=True)))
    return Solution(
        paths, maps, stand_ins, least_squares, iteration + 1, lengths, stiffness, stiff, growth
    )


def _damped(step: Tensor, share: float, radius: float) -> Tensor:
    """A short step is taken whole: after a sharp value, even the rest of it is many spreads."""
    length = step.norm(dim=-1, keepdim=True)
    return step * (radius / length).clamp_max(share).where(length > SHORT_STEP, 1)


def _kept_near(paths: Tensor, run: Tensor, limit: Tensor) -> Tensor:
    """Where the iterations have not converged, the last move could leave the model's range."""
    spread, mean = torch.std_mean(paths, -1, keepdim=True)
    last = run.mean(-1, keepdim=True)
    shrinkage = (limit / spread).nan_to_num(1).clamp_max(1)
    return mean.clamp(last - limit, last + limit) + shrinkage * (paths - mean)


def _rerun(
    window: Window, maps: LocalMaps, paths: Tensor, ceiling: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The rerun, it with the maps undone, and masks `(*batch, G, 1, 1)` of where it blew up.

    Where it is of no use, the last `paths` remain.
    """
    run, variables = window.rerun(maps), maps.problems.variables
    wild = window.is_wild(run, ceiling)
    if maps.problems.subdomain.ranks.anywhere((unusable := wild | window.scrambled).any()):
        run = run.where(~unusable, maps.apply_to_states(paths))
    paths, located = maps.undo(run, variables), maps.problems.near.located
    paths[..., located:, :, :] = window.prior[..., located:, :, :]  # no one map made these
    blown = [variables.gather(wild, part).any(-2, keepdim=True) for part in range(len(maps.parts))]
    return run, paths, blown
