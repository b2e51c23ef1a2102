"""One analysis of an ensemble, as a pure function of tensors that compiles to a single graph."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.ensemble.inflation import Inflation, adaptive_factors, relaxation_factors
from torchpf.methods.ensemble.subdomains import Subdomain
from torchpf.numerics.linalg.ensemble_updates import Evidence
from torchpf.numerics.linalg.orthogonal import amplified_rounding, stiffness_limit
from torchpf.numerics.masks import surely_no_nan
from torchpf.numerics.population import ONE_PROCESS, Population
from torchpf.statespace.bounds import Bounds
from torchpf.statespace.data.moments import When
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.space.neighbourhoods import Neighbourhoods

STIFF = stiffness_limit(torch.float64)


class Departures(NamedTuple):
    """A forecast as `ensemble_updates` takes it: in float64, since the update squares it."""

    spread: Tensor  # (*batch, k, M)
    innovation: Tensor  # (*batch, 1, k)
    anomalies: Tensor  # (*batch, d, M)


class Update(NamedTuple):
    particles: Tensor  # (*batch, M, d)
    mean: Tensor  # (*batch, d)
    variance: Tensor  # (*batch, d)
    log_likelihood: Tensor  # (*batch)
    innovation: Tensor  # (*batch): its square over its predicted variance, per component
    rounding: Tensor  # (*batch): about how large its error is, in standard deviations
    stiffness: Tensor  # (*batch): the largest ratio of a predicted variance to its error's
    checksum: Tensor  # (): finite if all of the above is, and no experiment is stiff
    factors: Tensor | None  # of adaptive inflation, in float64: (*batch, 1 or d, 1)
    relaxed: Tensor | None  # (*batch, 1, d): what relaxation multiplied the anomalies by


def depart(
    observation: GaussianObservation,
    forecast: Tensor,
    values: Tensor,
    step: When,
    subdomain: Subdomain,
) -> tuple[Tensor, Departures, Tensor]:
    """Of members `(*batch, M, d)`: their mean `(*batch, 1, d)`, departures and `Update.stiffness`.

    The first two are of the subdomain's variables and problems.
    """
    residuals = observation.ensemble_residuals(forecast, values, step, subdomain.ranks)
    residuals = subdomain.values.by_columns(residuals).double()
    innovation = residuals.mean(-2, keepdim=True)
    spread = ((innovation - residuals) / math.sqrt(residuals.shape[-2] - 1)).mT
    del residuals  # each of these may be as large as the ensemble
    stiffness = subdomain.values.whole(spread.detach().square().sum(-1)).amax(-1)
    least_squares = subdomain.least_squares(spread, innovation)
    del spread
    members = subdomain.variables.by_columns(forecast).double()
    centre = members.mean(-2, keepdim=True)
    return centre, Departures(*least_squares, (members - centre).mT), stiffness


# From the departures, random numbers, local tables and adaptive factors to the new members minus
# the old mean. The last argument asks for `stiff_updates`. The evidence ignores the factors: they
# are fitted to the observation, so with them any observation would look likely.
Rule = Callable[
    [Departures, Any, Neighbourhoods | None, Tensor | None, bool], tuple[Tensor, Evidence]
]


def analyse(
    rule: Rule,
    observation: GaussianObservation,
    forecast: Tensor,
    values: Tensor,
    step: When,
    randomness: Tensor | None,
    subdomain: Subdomain,
    inflation: Inflation,
    stiff: bool,
) -> Update:
    """Update the members `(*batch, M, d)`, locally or globally; inflate and summarise."""
    centre, departures, stiffness = depart(observation, forecast, values, step, subdomain)
    near, variables = subdomain.near, subdomain.variables
    factors = relaxed = None
    if (confidence := inflation.confidence) is not None:
        factors = adaptive_factors(*departures[:2], centre.shape[-1], near, confidence, stiff)
    updated, evidence = rule(departures, randomness, near, factors, stiff)
    observed: Tensor | int = values.shape[-1]
    widening = inflation.fixed
    if not surely_no_nan(values):
        counts = (values == values).sum(-1, keepdim=True, dtype=centre.dtype)
        observed, widening = counts[..., 0, 0].clamp_min(1), torch.where(counts > 0, widening, 1)
    shift = (updated := updated.mT).mean(-2, keepdim=True)
    mean, anomalies = centre + shift, updated - shift
    del updated  # it is as large as the ensemble
    if inflation.relaxation is not None:
        relaxed = relaxation_factors(departures.anomalies.mT, anomalies, inflation.relaxation)
        anomalies, relaxed = anomalies * relaxed, variables.whole(relaxed)
    anomalies = anomalies * widening
    variance = anomalies.square().sum(-2) / (anomalies.shape[-2] - 1)
    members = (mean + anomalies).to(values.dtype).contiguous()
    del departures, anomalies
    normalizer = observation.log_constant_at_fixed_errors(values, step)[..., 0]
    log_likelihood = normalizer - torch.add(
        evidence.half_log_det, evidence.squared_distance, alpha=0.5
    )
    innovation = evidence.squared_distance / observed
    if factors is not None:
        factors = factors if near is None else variables.whole(factors.mT).mT
        stiffness = stiffness * factors.detach().amax((-2, -1)).square()
    rounding = rounding_error(stiffness, values.dtype, stiff)
    mean, variance = variables.whole(mean[..., 0, :]), variables.whole(variance)
    parts = [variables.by_rows(members), mean, variance, log_likelihood, innovation, rounding]
    if values.dtype != centre.dtype:
        parts = [part.to(values.dtype) for part in parts]
    checksum = (parts[2].sum(-1) + parts[3]).detach().where(stiffness < STIFF, math.nan)
    checksum = checksum.sum() if checksum.ndim else checksum
    return Update._make([*parts, stiffness, checksum, factors, relaxed])


def rounding_error(stiffness: Tensor, dtype: torch.dtype, stiff: bool) -> Tensor:
    """`Update.rounding`, for members of this dtype. Only the `stiff` algebra squares nothing."""
    rounding = stiffness.sqrt() * amplified_rounding(dtype)
    if stiff:
        return rounding
    return torch.add(rounding, stiffness, alpha=10 * torch.finfo(stiffness.dtype).eps)


def within_bounds(bounds: Bounds, members: Tensor, ranks: Population) -> tuple[Tensor, ...]:
    """The members put back within the bounds, their mean and variance, and the share moved."""
    kept = bounds(members)
    variance, mean = ranks.variance_and_mean(kept)
    moved = (kept != members).any(-1, keepdim=True).to(kept.dtype)
    return kept, mean, variance, ranks.average(moved)[..., 0, 0]


def replace_lost(members: Tensor, lost: Tensor, ranks: Population = ONE_PROCESS) -> Tensor:
    """Put the `lost` `(*batch, M, 1)` at the mean of the rest, and keep the rest's covariance."""
    alive, dead = (ranks.total(x.sum(-2, keepdim=True)).to(members.dtype) for x in (~lost, lost))
    known = members.masked_fill(lost, 0)
    mean = ranks.total(known.sum(-2, keepdim=True)) / alive
    widening = ((alive + dead - 1) / (alive - 1)).sqrt()
    mended = mean + (known - mean).masked_fill(lost, 0) * widening
    return torch.where(dead > 0, mended, members)
