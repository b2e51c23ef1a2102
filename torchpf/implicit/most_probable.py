"""The most probable path of a window: the lowest minimum of F, and how far to trust it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.cost.start import is_transformed
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.free_runs import free_runs
from torchpf.implicit.laplace import (
    Profile,
    Spread,
    laplace_spread,
    state_nonlinearity,
    worst_profile,
)
from torchpf.implicit.maps import QuadraticMap
from torchpf.implicit.minima import TIE, log_masses, lowest
from torchpf.implicit.sampling.allocation import allocate_samples
from torchpf.implicit.sampling.draws import draw_samples
from torchpf.implicit.search import Search
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import departure, weigh
from torchpf.optimize.minimizer import Minimizer, Minimum, indices, rounding

OFF_CENTRE = 1e-3  # of the prior's standard deviation
SAMPLES = 256  # check Laplace's approximation where a sample advances at most so many numbers:
SAMPLED_UP_TO = 64


class MostProbable(NamedTuple):
    minima: list[Minimum]  # all that were found
    states: Tensor  # (N, T, d); NaN where the minimisation broke down
    path: Tensor | None  # (N, steps + 1, d)
    converged: Tensor  # (N,)
    spread: Spread | None = None  # this and the rest need a curvature
    log_evidence: Tensor | None = None  # (N, 1)
    diagnostics: Mapping[str, Tensor] = {}  # each (N,)


def most_probable(
    cost: WindowCost,
    minimizer: Minimizer,
    stream: RandomStream,
    checked: bool,
    *,
    explore: bool,
    everywhere: bool,
    keep_path: bool,
) -> MostProbable:
    """Minimise N costs, and take Laplace's approximation around the lowest minimum of each.

    Args:
        checked: try F away from the minimum, where the model may raise. See `with_precautions`.
        explore: if `checked`, follow the hints of pilot runs too.
        everywhere: give the variances at all T observations, not only at the last.
    """
    quadratic = cost.curved and cost.is_quadratic()
    profiled = checked and cost.curved and not quadratic
    minima = _search(cost, minimizer, explore and checked and not quadratic, stream)
    mode = best = lowest(minima)
    if profiled:
        profile = worst_profile(cost, best)
        if (lower := _past_saddles(cost, minimizer, best, profile)) is not None:
            minima.append(lower)
            mode = best = lowest(minima)
            profile = worst_profile(cost, best)
    if is_transformed(cost.start):
        # A change of variables moves a density's peak, by its Jacobian.
        of_states = dataclasses.replace(cost, start=cost.start.by_state_density())
        mode = lowest([minimizer.minimize(of_states, each.point) for each in minima])
        if profiled:
            mode = _past_saddles(of_states, minimizer, mode, worst_profile(of_states, mode)) or mode
    evaluation = cost.evaluate(mode.point, keep_path)
    states = evaluation.states[:, 0].masked_fill(_broken(cost, best)[:, None, None], torch.nan)
    path = None if evaluation.path is None else evaluation.path[:, 0]
    found = MostProbable(minima, states, path, best.converged & mode.converged)
    if not cost.curved:
        return found
    best.curvature = cost.exact_curvature(best.point)
    spread = laplace_spread(cost, best, everywhere)
    found = found._replace(
        spread=spread, log_evidence=cost.log_evidence(best.value, best.curvature)
    )
    nonlinearity, error = torch.zeros_like(spread.rounding), spread.rounding
    if profiled:
        centre = states if mode is best else cost.evaluate(best.point).states[:, 0]
        in_states = state_nonlinearity(cost, profile, centre, spread)
        nonlinearity = profile.nonlinearity().maximum(in_states)
        if explore and cost.numbers_advanced() <= SAMPLED_UP_TO:
            nonlinearity = nonlinearity.maximum(
                _against_samples(cost, found, stream.child("check"))
            )
    elif checked and cost.size:
        error = error.maximum(worst_profile(cost, best).rounding())
    return found._replace(diagnostics={"nonlinearity": nonlinearity, "rounding": error})


def _against_samples(cost: WindowCost, found: MostProbable, stream: RandomStream) -> Tensor:
    """`(N,)`: how far the estimate is from the implicit smoother's, or how uneven that one is."""
    assert found.spread is not None and found.log_evidence is not None
    log_weight, variances = torch.zeros_like(found.log_evidence), found.spread.variances
    runs = free_runs(cost, log_weight, SAMPLES, stream)
    allocation = allocate_samples(log_masses(cost, found.minima), log_weight, runs, SAMPLES, stream)
    samples = draw_samples(cost, found.minima, runs, allocation, QuadraticMap(), log_weight, stream)
    times = variances.shape[1]
    weighted = weigh(samples.states[:, :, -times:].flatten(2), samples.log_weights)
    means, log_evidence = found.states[:, -times:].flatten(1), found.log_evidence[:, 0]
    error = departure(weighted, means, variances.flatten(1), log_evidence)
    unevenness = (math.log(SAMPLES) - weighted.ess.log()).nan_to_num(math.log(SAMPLES)) / 5
    return error.maximum(unevenness)


def _search(
    cost: WindowCost, minimizer: Minimizer, explore: bool, stream: RandomStream
) -> list[Minimum]:
    log_weight = cost.values.new_zeros(len(cost.values), 1)
    if not cost.curved:
        # Without a curvature a saddle cannot be recognised, so the search must not start on one.
        noise = OFF_CENTRE * stream.normal(0, (cost.size,)).expand(len(log_weight), 1, -1)
        return [minimizer.minimize(cost, cost.guess_toward_observations(noise))]
    runs = free_runs(cost, log_weight, 0, stream) if explore else None
    return Search(minimizer).run(cost, stream, runs)


def _past_saddles(
    cost: WindowCost, minimizer: Minimizer, best: Minimum, profile: Profile
) -> Minimum | None:
    """Go on from where the profile is lower than `best`: a zero gradient is not yet a minimum."""
    values, places = profile.values.nan_to_num(torch.inf).min(-1, keepdim=True)
    falling = indices((values < best.value - TIE - rounding(best.value)) & best.converged[:, None])
    if len(falling) == 0:
        return None
    guesses = profile.points.take_along_dim(places[..., None], 1)[falling]
    lower = best.copy()
    lower.put(falling, minimizer.minimize(cost.select(falling), guesses))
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
