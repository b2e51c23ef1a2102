"""Finding the minima of F: first guesses, a coarse grid, restarts, and the hints of pilot runs."""

import dataclasses
import math

import torch
from torch import Tensor

from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.exploration import seek_further_minima
from torchpf.implicit.free_runs import SCATTER, FreeRuns, normals_for
from torchpf.numerics.random import RandomStream
from torchpf.optimize.minimizer import Minimizer, Minimum, indices
from torchpf.statespace.observation.likelihoods import has_squared_misfit

TAIL = 7.0  # a chi-square variable exceeds the restart threshold with probability < e^-7


@dataclasses.dataclass(frozen=True)
class Search:
    """How the minima of each problem are looked for."""

    minimizer: Minimizer
    starts: int = 1
    restarts: int = 0
    multigrid: int = 1

    @torch.no_grad()
    def run(
        self,
        cost: WindowCost,
        stream: RandomStream,
        runs: FreeRuns | None,
        copied: Tensor | None = None,
    ) -> list[Minimum]:
        """The minima of E x P problems: one for each start, then those that `runs` hint at.

        Args:
            stream: serves this search alone.
            copied: `(E, P)`, the parents that equal the one before them. By default P is 1.
        """
        if copied is None:
            copied = torch.zeros(len(cost.values), 1, dtype=torch.bool, device=stream.device)
        distinct = indices(~copied)
        unforced = None if runs is None else runs.unforced[distinct]
        experiments = distinct // copied.shape[-1]
        if len(distinct) == copied.numel():
            minima = self._from_starts(cost, stream, unforced, experiments)
        else:
            minima = self._from_starts(cost.select(distinct), stream, unforced, experiments)
            owners = (~copied).flatten().cumsum(0) - 1
            minima = [minimum.select(owners) for minimum in minima]
        if runs is None or runs.pilots is None:
            return minima
        return seek_further_minima(cost, minima, runs.pilots, runs.log_weights, self.minimizer)

    def _from_starts(
        self, cost: WindowCost, stream: RandomStream, unforced: Tensor | None, experiments: Tensor
    ) -> list[Minimum]:
        count = len(cost.values)
        everyone = torch.arange(count, device=stream.device)
        noise = cost.values.new_zeros(count, 1, cost.size)
        # A path starts from a guess near the observations. In noise variables the first Newton step
        # goes there anyway, and that guess is a second start: a fit to the observations alone.
        on_path = isinstance(cost, PathCost)
        found = [self._descend(cost, noise, on_path, unforced)]
        if self.starts > 1:
            found.append(self._descend(cost, noise, not on_path, unforced))
        if self.starts > 2:
            extra = self.starts - 2
            draws = stream.child("seeds").normal(0, ((extra + 1) // 2, count, 1, cost.size))
            draws = torch.stack([draws, -draws], 1).flatten(0, 1)[:extra].flatten(0, 1)
            minima = self._descend(cost.select(everyone.repeat(extra)), SCATTER * draws, on_path)
            found += [minima.select(everyone + start * count) for start in range(extra)]
        if has_squared_misfit(cost.observation):
            self._restart(cost, found, stream.child("restarts"), experiments)
        return found

    def _descend(
        self, cost: WindowCost, noise: Tensor, guided: bool, run: Tensor | None = None
    ) -> Minimum:
        """Minimise from the free run that `noise` drives, on the coarse grid first if there is one.

        Args:
            guided: first move that run towards the observations.
            run: that run, if it is already made.
        """
        coarse = cost.coarsened(self.multigrid) if isinstance(cost, PathCost) else None
        if coarse is None:
            return self._minimize_from(cost, noise, guided, run)
        rough = self._minimize_from(coarse, noise[..., : coarse.size], guided).point
        minimum = self.minimizer.minimize(cost, coarse.interpolated(rough))
        if len(overflowed := indices(~minimum.value.isfinite())):  # long steps may be unstable
            again = self._minimize_from(cost.select(overflowed), noise[overflowed], guided)
            minimum.put(overflowed, again)
        return minimum

    def _minimize_from(
        self, cost: WindowCost, noise: Tensor, guided: bool, run: Tensor | None = None
    ) -> Minimum:
        if guided:
            return self.minimizer.minimize(cost, cost.guess_toward_observations(noise, run))
        return self.minimizer.minimize(cost, cost.from_noise(noise) if run is None else run)

    def _restart(
        self, cost: WindowCost, found: list[Minimum], stream: RandomStream, groups: Tensor
    ) -> None:
        """Try fresh guesses where twice the best cost is too large for a chi-square variable.

        A group with one plausible minimum is left as it is. `groups` is `(N,)`, sorted.
        """
        observed = cost.observed_count()
        plausible = observed / 2 + (observed * TAIL).sqrt() + TAIL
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
