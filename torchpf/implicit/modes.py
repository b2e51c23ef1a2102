"""Finding the minima of F: seeds, a coarse grid, restarts, and telling distinct minima apart."""

import dataclasses
import math

import torch
from torch import Tensor

from torchpf.implicit.path_cost import PathCost
from torchpf.implicit.window import WindowCost
from torchpf.numerics.random import RandomStream
from torchpf.optimize.base import Minimizer, Minimum, indices
from torchpf.statespace.likelihoods import GaussianObservation

SURPRISE = 7.0  # a chi-square variable exceeds the restart threshold with probability < e^-7
SCATTER = 1.5  # random seeds lie this much further out than the prior's draws
APART = 1.0  # minima whose squared distance, in standard deviations, is below this are one


@dataclasses.dataclass(frozen=True)
class Search:
    """How the minima of each problem are looked for."""

    minimizer: Minimizer
    starts: int = 1
    restarts: int = 0
    multigrid: int = 1

    @torch.no_grad()
    def run(
        self, cost: WindowCost, stream: RandomStream, groups: Tensor | None = None
    ) -> list[Minimum]:
        """One minimum of each problem for each start. `stream` serves this search alone.

        Args:
            groups: `(N,)`, sorted. One plausible minimum spares its whole group the restarts.
        """
        count = len(cost.values)
        everyone = torch.arange(count, device=stream.device)
        noise = cost.values.new_zeros(count, 1, cost.size)
        # A path is bent towards the observations. In noise variables the first Newton step does
        # that, and a bend gives a second seed: a fit to the observations alone.
        on_path = isinstance(cost, PathCost)
        found = [self._descend(cost, noise, bend=on_path)]
        if self.starts > 1:
            found.append(self._descend(cost, noise, bend=not on_path))
        if self.starts > 2:
            extra = self.starts - 2
            draws = stream.child("seeds").normal(0, ((extra + 1) // 2, count, 1, cost.size))
            draws = torch.stack([draws, -draws], 1).flatten(0, 1)[:extra].flatten(0, 1)
            minima = self._descend(cost.select(everyone.repeat(extra)), SCATTER * draws, on_path)
            found += [minima.select(everyone + start * count) for start in range(extra)]
        if isinstance(cost.observation, GaussianObservation):
            groups = everyone if groups is None else groups
            self._restart(cost, found, stream.child("restarts"), groups)
        return found

    def run_parents(self, cost: WindowCost, stream: RandomStream, copied: Tensor) -> list[Minimum]:
        """`run` for E x P parents. Those marked in `copied` `(E, P)` equal the one before them."""
        distinct, parents = indices(~copied), copied.shape[-1]
        if len(distinct) == copied.numel():
            return self.run(cost, stream, distinct // parents)
        minima = self.run(cost.select(distinct), stream, distinct // parents)
        owners = (~copied).flatten().cumsum(0) - 1
        return [minimum.select(owners) for minimum in minima]

    def _descend(self, cost: WindowCost, noise: Tensor, bend: bool) -> Minimum:
        coarse = cost.coarsened(self.multigrid) if isinstance(cost, PathCost) else None
        if coarse is None:
            return self.minimizer.minimize(cost, (cost.bent if bend else cost.from_noise)(noise))
        rough = self._descend_coarse(coarse, noise[..., : coarse.size], bend)
        minimum = self.minimizer.minimize(cost, coarse.interpolated(rough))
        if len(overflowed := indices(~minimum.value.isfinite())):  # long steps may be unstable
            single = dataclasses.replace(self, multigrid=1)
            minimum.put(
                overflowed, single._descend(cost.select(overflowed), noise[overflowed], bend)
            )
        return minimum

    def _descend_coarse(self, coarse: PathCost, noise: Tensor, bend: bool) -> Tensor:
        seed = (coarse.bent if bend else coarse.from_noise)(noise)
        return self.minimizer.minimize(coarse, seed).point

    def _restart(
        self, cost: WindowCost, found: list[Minimum], stream: RandomStream, groups: Tensor
    ) -> None:
        """Try fresh seeds where twice the best cost is too large for a chi-square variable."""
        observed = cost.observed_count()
        plausible = observed / 2 + (observed * SURPRISE).sqrt() + SURPRISE
        for attempt in range(self.restarts):
            best = torch.stack([each.value.nan_to_num(math.inf) for each in found]).amin(0)
            spared = groups.new_zeros(len(groups))
            spared.index_add_(0, groups, (best <= plausible)[:, 0].long())
            problems = indices(spared[groups] == 0)
            if len(problems) == 0:
                return
            noise = normals_for(stream.child(attempt), problems[:, None], cost.size)
            again = self._descend(cost.select(problems), SCATTER * noise.to(best.dtype), True)
            again.iterations = found[0].iterations[problems] + again.iterations
            found[0].iterations[problems] = again.iterations
            better = indices(again.value < best[problems])
            found[0].put(problems[better], again.select(better))


def normals_for(stream: RandomStream, labels: Tensor, size: int) -> Tensor:
    """Float32 normals `(N, S, size)` that depend on their labels `(N, S)`, not on their company."""
    normals = stream.steps(0, size, labels.flatten().int())
    return normals.unflatten(1, labels.shape).permute(1, 2, 0)


def log_masses(cost: WindowCost, minima: list[Minimum]) -> Tensor:
    """Laplace's estimate `(N, starts)` of the mass around each minimum.

    It is -inf where the minimisation broke down, or found a better start's minimum again.
    """
    masses = torch.cat([cost.log_evidence(each.value, each.curvature) for each in minima], -1)
    masses = masses.nan_to_num(-math.inf, -math.inf, -math.inf)
    if len(minima) == 1:
        return masses
    points = torch.cat([each.point for each in minima], 1)
    values = torch.cat([each.value for each in minima], -1)
    rank = values.masked_fill(masses == -math.inf, math.inf).argsort(stable=True).argsort()
    distances = torch.stack([each.curvature.energy(points - each.point) for each in minima], 1)
    repeated = (distances < APART) & (rank[:, :, None] < rank[:, None, :])
    return masses.masked_fill(repeated.any(1), -math.inf)
