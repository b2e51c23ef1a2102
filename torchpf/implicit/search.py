"""Finding the minima of F: first guesses, a coarse grid, restarts, and the hints of pilot runs."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.exploration import seek_further_minima
from torchpf.implicit.free_runs import SCATTER, FreeRuns, normals_for
from torchpf.implicit.minima import APART, MINOR_MODE, count_modes, laplace_mass, log_masses
from torchpf.numerics.random import RandomStream
from torchpf.optimize.minimizer import Minimizer, Minimum, indices, picked
from torchpf.statespace.observation.likelihoods import has_squared_misfit

TAIL = 7.0  # a chi-square variable exceeds the restart threshold with probability < e^-7
SCOUTS = 16  # parents of each experiment
FAR_HEAVIER = 1.0  # the log of a ratio of masses that no rough minimum explains


class Guess(NamedTuple):
    """For some problems, in order: the free run that the `noise` drives."""

    problems: Tensor  # (N,)
    noise: Tensor  # (N, 1, n)
    guided: bool  # whether that run is moved towards the observations
    run: Tensor | None = None  # that run, if it is already made

    @property
    def size(self) -> int:
        return self.noise.shape[-1]

    def select(self, problems: Tensor) -> "Guess":
        run = None if self.run is None else self.run[problems]
        return Guess(self.problems[problems], self.noise[problems], self.guided, run)

    def cut_to(self, size: int) -> "Guess":
        return Guess(self.problems, self.noise[..., :size], self.guided)

    def point(self, cost: WindowCost) -> Tensor:
        if len(self.problems) < len(cost.values):
            cost = cost.select(self.problems)
        if self.guided:
            return cost.guess_toward_observations(self.noise, self.run)
        return cost.from_noise(self.noise) if self.run is None else self.run


@dataclasses.dataclass(frozen=True)
class Search:
    """How the minima of each problem are looked for.

    Neighbouring parents have the same modes. So with `scouting`, a few try the further starts, and
    the others follow only if that finds something.
    """

    minimizer: Minimizer
    starts: int = 1
    restarts: int = 0
    multigrid: int = 1
    scouting: bool = False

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
        everyone = torch.arange(len(cost.values), device=stream.device)
        noise = cost.values.new_zeros(len(everyone), 1, cost.size)
        # A path starts from a guess near the observations. In noise variables the first Newton step
        # goes there anyway, and that guess is a second start: a fit to the observations alone.
        first = Guess(everyone, noise, isinstance(cost, PathCost), unforced)
        scouts = _scouts(experiments) if self.scouting and self.starts > 1 else everyone
        found = self._descend(cost, [first, *self._further(first, scouts, stream)])
        if len(scouts) < len(everyone):
            wanting = _wanting_more(cost, found, scouts, experiments)
            guesses = self._further(first, wanting, stream) if len(wanting) else []
            found[1:] = [found[0].only_for(wanting, x) for x in self._descend(cost, guesses)]
        if has_squared_misfit(cost.observation):
            self._restart(cost, found, stream.child("restarts"), experiments)
        return found

    def _further(self, first: Guess, problems: Tensor, stream: RandomStream) -> list[Guess]:
        """The starts after the `first`, for some problems. The random ones come in pairs."""
        guesses = []
        if self.starts > 1:
            guesses.append(first.select(problems)._replace(guided=not first.guided))
        for pair in range((self.starts - 1) // 2):
            draws = normals_for(stream.child("seeds").at(pair), problems[:, None], first.size)
            draws = SCATTER * draws.to(first.noise.dtype)
            guesses += [Guess(problems, each, first.guided) for each in (draws, -draws)]
        return guesses[: self.starts - 1]

    def _descend(self, cost: WindowCost, guesses: list[Guess]) -> list[Minimum]:
        """From all guesses in one batch, and on the coarse grid first if there is one."""
        if not guesses:
            return []
        problems = torch.cat([each.problems for each in guesses])
        coarse = cost.coarsened(self.multigrid) if isinstance(cost, PathCost) else None
        whole = len(guesses) == 1 and len(problems) == len(cost.values)
        joint = cost if whole else cost.select(problems)
        if len(guesses) > 1:
            joint = dataclasses.replace(joint, rivals=problems)
        if coarse is None:
            minimum = self.minimizer.minimize(joint, _points(cost, guesses))
        else:
            points = _points(coarse, [each.cut_to(coarse.size) for each in guesses])
            rough = self.minimizer.minimize(coarse := coarse.select(problems), points).point
            minimum = self.minimizer.minimize(joint, coarse.interpolated(rough))
            if len(overflowed := indices(~minimum.value.isfinite())):  # long steps may be unstable
                points = _points(cost, guesses)[overflowed]
                minimum.put(overflowed, self.minimizer.minimize(joint.select(overflowed), points))
        if len(guesses) == 1:
            return [minimum]
        return minimum.split([len(each.problems) for each in guesses])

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
            (again,) = self._descend(cost, [Guess(problems, SCATTER * noise.to(best.dtype), True)])
            again.iterations = found[0].iterations[problems] + again.iterations
            found[0].iterations[problems] = again.iterations
            better = indices(again.value < best[problems])
            found[0].put(problems[better], again.select(better))


def _points(cost: WindowCost, guesses: list[Guess]) -> Tensor:
    first, *others = (each.point(cost) for each in guesses)
    return torch.cat([first, *others]) if others else first


def _scouts(experiments: Tensor) -> Tensor:
    """Evenly spaced problems of each experiment, or all of a small one. The labels are sorted."""
    sizes = experiments.bincount()
    firsts, gaps = sizes.cumsum(0) - sizes, (sizes // SCOUTS).clamp_min(1)
    places = torch.arange(len(experiments), device=experiments.device) - picked(firsts, experiments)
    return indices(places % picked(gaps, experiments) == 0)


def _wanting_more(
    cost: WindowCost, found: list[Minimum], scouts: Tensor, experiments: Tensor
) -> Tensor:
    """The problems whose first start broke down, and all in an experiment whose scouts gained."""
    own, broken = found[0].select(scouts), ~found[0].value[:, 0].isfinite()
    ends = torch.cat([each.point for each in found[1:]], 1)
    if (own.curvature.energy(ends - own.point) < APART).all():
        return indices(broken)
    known = laplace_mass(cost, found[0])[:, 0]
    masses = log_masses(cost.select(scouts), [own, *found[1:]])
    totals = masses.logsumexp(-1)

    def best(chosen: Tensor) -> Tensor:
        """For each problem, the greatest mass among these scouts of its experiment."""
        each, table = totals.where(chosen, -math.inf), torch.full_like(known, -math.inf)
        return table.scatter_reduce(0, experiments[scouts], each, "amax")[experiments]

    minor = best(totals > -math.inf) + math.log(MINOR_MODE)
    heavier = totals > known[scouts] + FAR_HEAVIER
    # Where only first starts of no weight were beaten, as on a flat likelihood, only those repeat.
    stuck = heavier & (known < minor)[scouts] & (count_modes(masses) == 1)
    rivalled = (heavier | (count_modes(masses) > 1)) & ~stuck
    return indices((best(rivalled) > minor) | ((best(stuck) > minor) & (known < minor)) | broken)
