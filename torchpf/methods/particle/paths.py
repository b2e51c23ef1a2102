"""`keep="path"` for particle methods: the mean at every step between two observations.

No path is stored. The noise depends only on the stream, so each free run of the model is replayed
once the final weights are known. Where particles were resampled on the way, a path gets the summed
weight of its descendants.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.numerics.summation import sums_by_label
from torchpf.statespace.data.readings import Reading


class Choice(NamedTuple):
    """Which of the paths so far each particle continues."""

    places: Tensor  # (*batch, M'), in the whole ensemble: see `places_in_ensemble`
    among: int  # the number of those paths


class Stretch(NamedTuple):
    """Steps over which the particles followed the model, without steering or resampling."""

    origins: Tensor  # (*batch, M, d), at step `start`
    start: int
    stop: int
    choice: Choice | None = None  # the resampling at its end, if there was one


def path_mean(
    context: Context,
    readings: Sequence[Reading],
    analysis: Analysis,
    stretches: Sequence[Stretch],
    *,
    steered: Iterable[Tensor] = (),
    log_weights: Tensor | None = None,
) -> Tensor | None:
    """The mean `(*batch, steps + 1, d)` along consecutive `stretches`, if the path is kept.

    Args:
        readings: those that the stretches lead to.
        steered: the mean `(*batch, d)` at each step after the last stretch.
        log_weights: those at the end of the last stretch. By default, the analysis's.
    """
    if not context.keep_path:
        return None
    log_weights = analysis.log_weights if log_weights is None else log_weights
    assert log_weights is not None
    forcing = context.forcing(*readings)
    means: list[Tensor] = []
    for origins, start, stop, choice in reversed(stretches):
        if choice is not None:
            log_weights = _summed_over_descendants(context, log_weights, choice)
        own = context.propagator.path_mean(origins, log_weights.exp(), start, stop, forcing)
        mean = context.population.total(own)
        means.insert(0, mean[..., :-1, :] if means else mean)  # the next one starts there
    return torch.cat([*means, *(mean[..., None, :] for mean in steered)], -2)


def places_in_ensemble(context: Context, particles: int) -> Tensor:
    """`(*batch, M)`: where this rank's particles lie in a whole ensemble of so many."""
    first, count = context.population.offset(particles), context.population.share(particles)
    places = torch.arange(first, first + count, device=context.stream.device)
    return places.expand(*context.batch, -1)


def _summed_over_descendants(context: Context, log_weights: Tensor, choice: Choice) -> Tensor:
    sums = context.population.total(sums_by_label(choice.places, log_weights.exp(), choice.among))
    return sums.gather(-1, places_in_ensemble(context, choice.among)).log()
