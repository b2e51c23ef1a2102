"""Following up the pilot runs that hint at a minimum of F which the search has missed.

1. A pilot is a hint if it fits the observations well, and F is far lower there than the parabola
   around every known minimum predicts.
2. Minimise from the best hints of each experiment.
3. If that finds a new minimum with a fair share of the mass, minimise from it for every parent of
   the experiment, since neighbouring parents have the same modes. Then go back to 1.
"""

import math

import torch
from torch import Tensor

from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.free_runs import Pilots
from torchpf.implicit.minima import APART, MINOR_MODE, laplace_mass, log_masses
from torchpf.optimize.minimizer import Minimizer, Minimum, indices, is_flat

MOST_ROUNDS = 10
MARGIN = 3.0  # a difference in F that is worth following up
BENDING = 0.5  # and the share of F's rise by which a parabola may be off within one basin


def seek_further_minima(
    cost: WindowCost,
    minima: list[Minimum],
    pilots: Pilots,
    log_weights: Tensor,
    minimizer: Minimizer,
) -> list[Minimum]:
    """`minima`, then one more for each round. A problem without a new one has the value inf there.

    Args:
        log_weights: of the parents of the E x P problems, `(E, P)`.
    """
    experiments, each = len(log_weights), pilots.points.shape[1]
    prior, misfit = cost.select(pilots.problems).prior_and_misfit(pilots.points)
    # On a path, a linear sensor's term is a parabola, and only the model's term can be off.
    exact_misfit = isinstance(cost, PathCost) and cost.has_least_squares_misfit()

    def explained_by(minimum: Minimum) -> Tensor:
        own, value = minimum.select(pilots.problems), prior + misfit
        parabola = own.value + own.curvature.energy(pilots.points - own.point) / 2
        rise = prior if exact_misfit else (value - own.value).clamp_min(0)
        return (parabola <= value + MARGIN + BENDING * rise).view(experiments, -1)

    fit = (-misfit - 0 * prior).nan_to_num(-math.inf, -math.inf, -math.inf).view(experiments, -1)
    hints, minima = _fit_well(fit), list(minima)
    for minimum in minima:
        hints &= ~explained_by(minimum)
    for _ in range(MOST_ROUNDS):
        best = fit.masked_fill(~hints, -math.inf).topk(fit.shape[-1] // 8).indices
        tried = indices(hints & torch.zeros_like(hints).scatter(-1, best, True))
        if len(tried) == 0:
            break
        problems, guesses = (
            pilots.problems[tried // each],
            pilots.points[tried // each, tried % each],
        )
        found = minimizer.minimize(cost.select(problems), guesses[:, None])
        gains = torch.full_like(fit, -math.inf)
        gains.view(-1)[tried] = _gain(cost, minima, log_weights, problems, found)
        gain, winner = gains.max(-1)
        gaining = indices(gain > -math.inf)
        if len(gaining) == 0:
            break
        winners = gaining * fit.shape[-1] + winner[gaining]
        new = found.select(torch.searchsorted(tried, winners))
        minima.append(_for_every_parent(cost, minima[0], new, gaining, log_weights, minimizer))
        hints.view(-1)[tried] = gains.view(-1)[tried] > -math.inf
        hints.view(-1)[winners] = False
        hints &= (gain > -math.inf)[:, None] & ~explained_by(minima[-1])
    return minima


def _fit_well(fit: Tensor) -> Tensor:
    """Of log-likelihoods `(E, S)`: those near the best, and the best quarter in any case."""
    leading = fit.topk(fit.shape[-1] // 4).values
    return (fit >= torch.minimum(leading[:, :1] - MARGIN, leading[:, -1:])) & (fit > -math.inf)


def _gain(
    cost: WindowCost, known: list[Minimum], log_weights: Tensor, problems: Tensor, found: Minimum
) -> Tensor:
    """The log-mass of each minimum `found` for `problems`; -inf unless it is new and matters."""
    mass = laplace_mass(cost.select(problems), found)[:, 0]
    totals = log_masses(cost, known).logsumexp(-1).view_as(log_weights)
    evidence = (log_weights + totals).logsumexp(-1) - log_weights.logsumexp(-1)
    new = mass > evidence[problems // log_weights.shape[-1]] + math.log(MINOR_MODE)
    settled = is_flat(found.curvature.whiten_gradient(found.gradient), found.value, 0.1)
    for minimum in known:
        own = minimum.select(problems)
        apart = ~(own.curvature.energy(found.point - own.point) < APART)
        far_lower = ~(found.value > own.value - MARGIN)
        new &= ((apart & settled) | far_lower)[:, 0]
    return mass.masked_fill(~new, -math.inf)


def _for_every_parent(
    cost: WindowCost,
    template: Minimum,
    new: Minimum,
    experiments: Tensor,
    log_weights: Tensor,
    minimizer: Minimizer,
) -> Minimum:
    """Minima of all the problems, from one `new` minimum for each of some `experiments`."""
    everyone = torch.arange(log_weights.numel(), device=experiments.device)
    problems = everyone.view_as(log_weights)[experiments].flatten()
    if (parents := log_weights.shape[-1]) > 1:
        new = minimizer.minimize(cost.select(problems), new.point.repeat_interleave(parents, 0))
    return template.only_for(problems, new)
