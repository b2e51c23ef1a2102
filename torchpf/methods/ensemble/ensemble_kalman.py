"""The cycle that the ensemble Kalman filters share: forecast, update linearly, inflate.

They treat the forecast as Gaussian, with the ensemble's mean and covariance. So they converge to
the posterior only for linear models, but need far fewer members than a particle filter.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import CHECK_VALUES, Analysis, Context, Filter, gaussian_observation
from torchpf.methods.ensemble.localization import (
    check_locations,
    find_neighbourhoods,
    flag_unreached,
    is_small_and_fixed,
    update_locally,
    warn_of_unreached,
)
from torchpf.methods.kalman.gaussianity import ensemble_nonlinearity
from torchpf.methods.particle.cycle import draw_prior
from torchpf.numerics.linalg.ensemble_updates import Evidence, mean_weights
from torchpf.numerics.linalg.orthogonal import amplified_rounding, stiffness_limit
from torchpf.numerics.weights import overflowed
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observations import Reading
from torchpf.statespace.space.neighbourhoods import Neighbourhoods
from torchpf.support.checks import check_integer, check_positive

COMPILED_UP_TO = 2**17  # numbers in an ensemble; a larger analysis is all matrix products
STIFF = stiffness_limit(torch.float64)


class Members(NamedTuple):
    particles: Tensor  # (*batch, M, d)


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


def _depart(
    observation: GaussianObservation, forecast: Tensor, values: Tensor, step: Tensor
) -> tuple[Tensor, Departures]:
    """The mean `(*batch, 1, d)` of members `(*batch, M, d)`, and their departures from it."""
    residuals = observation.curvature_terms(forecast, values, step).double()
    innovation, members = residuals.mean(-2, keepdim=True), forecast.double()
    spread = (innovation - residuals) / math.sqrt(forecast.shape[-2] - 1)
    centre = members.mean(-2, keepdim=True)
    return centre, Departures(spread.mT, innovation, (members - centre).mT)


# From the departures, random numbers and local tables to the new members minus the old mean.
# The last argument asks for `stiff_updates`.
Rule = Callable[[Departures, Any, Neighbourhoods | None, bool], tuple[Tensor, Evidence]]


def _analysis(
    rule: Rule,
    observation: GaussianObservation,
    forecast: Tensor,
    values: Tensor,
    step: Tensor,
    randomness: Tensor | None,
    near: Neighbourhoods | None,
    inflation: Tensor,
    stiff: bool,
) -> Update:
    """Update the members `(*batch, M, d)`, locally if `near` is given; inflate and summarise."""
    centre, departures = _depart(observation, forecast, values, step)
    updated, evidence = rule(departures, randomness, near, stiff)
    observed = (values == values).sum(-1, keepdim=True, dtype=centre.dtype)
    shift = updated.mT.mean(-2, keepdim=True)
    mean, anomalies = centre + shift, updated.mT - shift
    anomalies = anomalies * torch.where(observed > 0, inflation, 1)
    variance = anomalies.square().sum(-2) / (anomalies.shape[-2] - 1)
    normalizer = observation.log_normalizer(values)[..., 0]
    log_likelihood = normalizer - torch.add(evidence.half_log_det, evidence.misfit, alpha=0.5)
    innovation = evidence.misfit / observed[..., 0, 0].clamp_min(1)
    stiffness = departures.spread.detach().square().sum(-1).amax(-1)
    rounding = stiffness.sqrt() * amplified_rounding(values.dtype)
    if not stiff:
        rounding = torch.add(rounding, stiffness, alpha=10 * torch.finfo(centre.dtype).eps)
    members = (mean + anomalies).contiguous()
    parts = [members, mean[..., 0, :], variance, log_likelihood, innovation, rounding]
    if values.dtype != centre.dtype:
        parts = [part.to(values.dtype) for part in parts]
    checksum = parts[2].detach().sum() + parts[3].detach().sum()
    return Update._make([*parts, stiffness, checksum.where(stiffness.amax() < STIFF, math.nan)])


def _replace_lost(members: Tensor, lost: Tensor) -> Tensor:
    """Put the `lost` `(*batch, M, 1)` at the mean of the rest, and keep the rest's covariance."""
    alive, known = (~lost).sum(-2, keepdim=True).to(members.dtype), members.masked_fill(lost, 0)
    mean = known.sum(-2, keepdim=True) / alive
    widening = ((members.shape[-2] - 1) / (alive - 1)).sqrt()
    mended = mean + (known - mean).masked_fill(lost, 0) * widening
    return torch.where(lost.any(-2, keepdim=True), mended, members)


class EnsembleKalman(Filter):
    """A subclass writes `draw`, and gives `half_width` a value if it localises."""

    particles: int
    inflation: float

    def __post_init__(self) -> None:
        check_integer("particles", self.particles, minimum=2)
        check_positive("inflation", self.inflation)
        if (half_width := getattr(self, "half_width", None)) is not None:
            check_positive("half_width", half_width)

    def check(self, model: StateSpaceModel) -> None:
        gaussian_observation(self, model)
        if getattr(self, "half_width", None) is not None:
            check_locations(self, model)

    def remedies(self) -> dict[str, str]:
        return {"innovation": f"{CHECK_VALUES}, more inflation, or more particles"}

    def start(self, context: Context) -> Members:
        ensemble = draw_prior(context, self.particles)
        context.cache["equal weights"] = ensemble.log_weights
        context.cache["none lost"] = torch.zeros_like(ensemble.ess, dtype=torch.long)
        # A tensor, so that one compiled graph serves every value.
        context.cache["inflation"] = context.like.double() + self.inflation
        return Members(ensemble.particles)

    @abc.abstractmethod
    def draw(self, context: Context, reading: Reading) -> tuple[Rule, Tensor | None]:
        """The update rule, and the random numbers that it takes for this reading."""

    def _analyse(
        self,
        context: Context,
        forecast: Tensor,
        reading: Reading,
        near: Neighbourhoods | None,
        stiff: bool = False,
    ) -> Update:
        rule, randomness = self.draw(context, reading)
        observation, step = context.model.observation, context.step(reading.step)
        assert isinstance(observation, GaussianObservation)
        values, inflation = reading.values, context.cache["inflation"]
        arguments = rule, observation, forecast, values, step, randomness, near, inflation, stiff
        one_graph = near is None or is_small_and_fixed(context, near)
        if one_graph and not stiff and forecast.numel() <= COMPILED_UP_TO:
            return context.compiler(_analysis, *arguments)
        return _analysis(*arguments)

    def update(
        self, context: Context, state: Members, reading: Reading
    ) -> tuple[Members, Analysis]:
        forecast = context.propagator.advance(state.particles, reading.start, reading.step)
        near, lost, count = None, None, context.cache["none lost"]
        if (half_width := getattr(self, "half_width", None)) is not None:
            near = find_neighbourhoods(context, reading, half_width, self.particles)
        update = self._analyse(context, forecast, reading, near)
        flagged = not math.isfinite(flag_unreached(context, reading, near, update.checksum))
        if flagged:
            warn_of_unreached(self, context, reading, near)
        if flagged and not math.isfinite(update.checksum):
            observation, step = context.model.observation, context.step(reading.step)
            residuals = observation.curvature_terms(forecast, reading.values, step)
            lost = (overflowed(forecast) | overflowed(residuals))[..., None]
            forecast, count = _replace_lost(forecast, lost), lost.sum((-2, -1))
            update = self._analyse(context, forecast, reading, near) if count.any() else update
            # Singular vectors have no usable derivative, so a differentiable run can only warn.
            if not torch.is_grad_enabled() and (update.stiffness >= STIFF).any():
                update = self._analyse(context, forecast, reading, near, stiff=True)
        analysis = Analysis(
            mean=update.mean,
            variance=update.variance,
            log_likelihood=update.log_likelihood,
            particles=update.particles,
            log_weights=context.cache["equal weights"],
            diagnostics={
                "innovation": update.innovation,
                "lost": count,
                "rounding": update.rounding,
            },
        )
        error = ensemble_nonlinearity(context, reading, forecast, analysis, self.inflation)
        if error is not None:
            analysis.diagnostics["nonlinearity"] = error
        if "path" in context.keep:
            earlier = _smoothed_means(context, state.particles, forecast, reading, near, lost)
            analysis.path_mean = torch.stack([*earlier, update.mean], -2)
            if near is not None:  # a global parameter is constant over the interval
                analysis.path_mean[..., near.located :] = update.mean[..., None, near.located :]
        return Members(update.particles), analysis


def _smoothed_means(
    context: Context,
    members: Tensor,
    forecast: Tensor,
    reading: Reading,
    near: Neighbourhoods | None,
    lost: Tensor | None,
) -> list[Tensor]:
    """Replay the steps before a reading, and combine the members as its analysis does."""
    observation = context.model.observation
    assert isinstance(observation, GaussianObservation)
    _, departures = _depart(observation, forecast, reading.values, context.step(reading.step))
    spread, innovation, anomalies = departures
    if near is None:
        weights = mean_weights(spread, innovation)
    else:
        weights = update_locally(
            lambda *local: mean_weights(*local[:2]).expand_as(local[2]),
            near, spread, innovation, torch.zeros_like(anomalies),
        )  # fmt: skip
    weights, means = weights.mT.to(members.dtype), []
    for step in range(reading.start, reading.step):
        if step > reading.start:
            members = context.propagator.advance(members, step - 1, step)
        usable = members if lost is None else _replace_lost(members, lost)
        mean = usable.mean(-2)
        means.append(mean + (weights * (usable - mean[..., None, :])).sum(-2))
    return means
