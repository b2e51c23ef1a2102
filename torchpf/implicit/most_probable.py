"""The most probable path of a window: the lowest minimum of F, and how far to trust it."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.free_runs import free_runs
from torchpf.implicit.laplace import Profile, worst_profile
from torchpf.implicit.minima import TIE, lowest
from torchpf.implicit.modes import Search
from torchpf.implicit.start import is_transformed
from torchpf.implicit.window import WindowCost
from torchpf.numerics.random import RandomStream
from torchpf.optimize.base import Minimizer, Minimum, indices, rounding

OFF_CENTRE = 1e-3  # of the prior's standard deviation


class MostProbable(NamedTuple):
    minima: list[Minimum]  # all that were found
    lowest: Minimum  # the centre of Laplace's approximation
    mode: Minimum  # the same, unless the prior is bounded: then the peak of the state's own density
    broken: Tensor  # (N,): the minimiser handed back a point that must not pass for an estimate
    diagnostics: dict[str, Tensor]  # each (N,)


def most_probable(
    cost: WindowCost, minimizer: Minimizer, explore: bool, stream: RandomStream
) -> MostProbable:
    """Minimise N costs. With `explore`, follow the hints of pilot runs too."""
    minima, diagnostics = _search(cost, minimizer, explore, stream)
    mode = best = lowest(minima)
    if is_transformed(cost.start):
        # A change of variables moves a density's peak, by its Jacobian.
        of_states = dataclasses.replace(cost, start=cost.start.by_state_density())
        mode = lowest([minimizer.minimize(of_states, each.point) for each in minima])
    return MostProbable(minima, best, mode, _broken(cost, best), diagnostics)


def _search(
    cost: WindowCost, minimizer: Minimizer, explore: bool, stream: RandomStream
) -> tuple[list[Minimum], dict[str, Tensor]]:
    zeros = cost.values.new_zeros(len(cost.values))
    if not cost.curved:
        # Without a curvature a saddle cannot be recognised, so the search must not start on one.
        noise = OFF_CENTRE * stream.normal(0, (cost.size,)).expand(len(zeros), 1, -1)
        return [minimizer.minimize(cost, cost.bent(noise))], {}
    quadratic = cost.is_quadratic()
    runs = free_runs(cost, zeros[:, None], 0, stream) if explore and not quadratic else None
    minima = Search(minimizer).run(cost, stream, runs)
    diagnostics = {"nonlinearity": zeros, "rounding": zeros}
    if cost.size == 0:
        return minima, diagnostics
    profile = worst_profile(cost, lowest(minima))
    if quadratic:
        return minima, diagnostics | {"rounding": profile.rounding()}
    if (lower := _past_saddles(cost, minimizer, lowest(minima), profile)) is not None:
        minima.append(lower)
        profile = worst_profile(cost, lowest(minima))
    return minima, diagnostics | {"nonlinearity": profile.nonlinearity()}


def _past_saddles(
    cost: WindowCost, minimizer: Minimizer, best: Minimum, profile: Profile
) -> Minimum | None:
    """Go on from where the profile is lower than `best`: a zero gradient is not yet a minimum."""
    values, places = profile.values.nan_to_num(torch.inf).min(-1, keepdim=True)
    falling = indices((values < best.value - TIE - rounding(best.value)) & best.converged[:, None])
    if len(falling) == 0:
        return None
    seeds = profile.points.take_along_dim(places[..., None], 1)[falling]
    lower = best.copy()
    lower.put(falling, minimizer.minimize(cost.select(falling), seeds))
    return lower


def _broken(cost: WindowCost, minimum: Minimum) -> Tensor:
    """Where the minimiser could not start, or was stopped by a gradient that is not finite."""
    broken = ~(minimum.value[:, 0].isfinite() & minimum.gradient.isfinite().all(-1)[:, 0])
    if len(stuck := indices(~minimum.converged & ~broken)):
        last = minimum.select(stuck)
        ahead = last.point - last.curvature.solve(last.gradient)
        value, gradient = cost.select(stuck).value_and_gradient(ahead)
        broken[stuck] = ((value < last.value) & ~gradient.isfinite().all(-1))[:, 0]
    return broken
