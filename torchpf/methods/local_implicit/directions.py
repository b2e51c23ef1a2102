"""For each value, the direction in the ensemble along which its likelihood changes.

It is given as each member's coordinate u, linear in the state, with mean 0 and standard deviation 1
over the members. A regression on the members would miss it where the sensor is even about their
mean, as x^2 is about 0. So it comes from central differences.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpf.methods.local_implicit.observer import Observer
from torchpf.statespace.observation.likelihoods import GaussianObservation

SIDES = (1.5, -1.5, 3.0, -3.0)  # standard deviations, at which to look for a slope off the mean
LONG_STEP = 8.0  # anomalies, over which a staircase looks like a line
ULPS = 100  # the shortest step, in units in the last place of the state

Signal = Callable[[Tensor], Tensor | None]  # from states (*batch, N, d) to (*batch, N, k)


def directions(
    observer: Observer, members: Tensor, within_bounds: Callable[[Tensor], Tensor]
) -> Tensor:
    """Float64 `(*batch, k, M)`, for members `(*batch, M, d)`. A value without any has zeros."""
    deviation, mean = torch.std_mean(members, -2, keepdim=True)
    subdomain, eps = observer.subdomain, torch.finfo(members.dtype).eps
    missing = subdomain.values.own(observer.values).isnan().mT
    offsets = subdomain.variables.whole((mean.abs() / deviation).nan_to_num(0, 0))
    resolution = offsets.amax(-1, keepdim=True) * eps
    short_step = (ULPS * resolution).clamp(eps**0.25, 1)

    def attempts() -> Iterator[tuple[Signal, Tensor, Tensor | float]]:
        """A threshold has no slope on one side, and a law's mean may not depend on the state."""
        for side in 0, *SIDES:
            for signal in signals:
                yield signal, mean + side * deviation, short_step
        yield signals[0], mean, LONG_STEP

    signals = _signals(observer)
    rows = torch.zeros_like(missing, dtype=torch.float64).expand(
        *missing.shape[:-1], members.shape[-2]
    )
    for signal, centre, step in attempts():
        offsets = step * (members - mean)
        pairs = signal(within_bounds(torch.cat([centre + offsets, centre - offsets], -2)))
        if pairs is not None:
            rows = _standardized_differences(pairs).where(is_flat(rows) & ~missing, rows)
            if not subdomain.ranks.anywhere((is_flat(rows) & ~missing).any()):
                break
    return rows


def _signals(observer: Observer) -> list[Signal]:
    """What changes with each value's likelihood, the plainest first."""
    observation = observer.observation
    if isinstance(observation, GaussianObservation):  # whitening mixes correlated values
        return [lambda states: observer.fit(observation.curvature_terms, states)]
    return [observer.expected_values, lambda states: observer.fit(observation.misfit_terms, states)]


def is_flat(rows: Tensor) -> Tensor:
    return (rows == 0).all(-1, keepdim=True)


def _standardized_differences(pairs: Tensor) -> Tensor:
    """From `(*batch, 2 M, k)` to `(*batch, k, M)`. Those that are only rounding become zeros."""
    ahead, behind = pairs.double().mT.chunk(2, -1)
    deviation, mean = torch.std_mean(ahead - behind, -1, keepdim=True)
    rounding = torch.finfo(pairs.dtype).eps * ahead.abs().amax(-1, keepdim=True).clamp_min(1e-30)
    return ((ahead - behind - mean) / deviation).where(deviation > ULPS / 10 * rounding, 0)
