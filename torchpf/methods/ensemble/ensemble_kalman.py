"""The cycle that the ensemble Kalman filters share. For each observation:

1. Forecast: run every member through the model, with its noise.
2. Analyse: move the members by a Kalman update with the ensemble's own mean and covariance.
   Adaptive inflation widens the forecast first.
3. Relax and inflate the members' spread around their new mean, and put them back within any bounds.

They treat the forecast as Gaussian. So they converge to the posterior only for linear models, but
need far fewer members than a particle filter.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.methods.base import CHECK_VALUES, Capabilities, EnsembleMethod, Filter
from torchpf.methods.context import Analysis, Context
from torchpf.methods.ensemble.analysis import (
    STIFF,
    Rule,
    Update,
    analyse,
    depart,
    replace_lost,
    within_bounds,
)
from torchpf.methods.ensemble.inflation import ADAPTIVE, Inflation, check_inflation
from torchpf.methods.ensemble.localization import Localizer, update_locally
from torchpf.methods.ensemble.subdomains import Subdomain, Subdomains
from torchpf.methods.kalman.errors import with_fixed_errors
from torchpf.methods.kalman.gaussianity import ensemble_nonlinearity
from torchpf.methods.particle.cycle import check_ensemble_fits, draw_prior, evenly_spaced
from torchpf.methods.screening import check_screen, screened
from torchpf.numerics.linalg.ensemble_updates import mean_weights
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import overflowed
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.space.half_widths import HalfWidth, as_half_width
from torchpf.statespace.space.neighbourhoods import Neighbourhoods
from torchpf.support.checks import check_integer, check_number

COMPILED_UP_TO = 2**17  # numbers in an ensemble; a larger analysis is all matrix products

Draw = Callable[[Reading], Tensor | None]  # the random numbers that a `Rule` takes for a reading


class Members(NamedTuple):
    particles: Tensor  # (*batch, M, d)

    def typical_states(self, count: int, stream: RandomStream) -> Tensor:
        return evenly_spaced(self.particles, count)


class Workspace(NamedTuple):
    rule: Rule  # the subclass's update: `_perturb` of enkf.py or `_transform` of etkf.py
    draw: Draw
    subdomains: Subdomains
    inflation: Inflation
    equal_log_weights: Tensor  # (*batch, M)
    none_lost: Tensor  # (*batch)


class EnsembleKalman(EnsembleMethod, Filter):
    """A subclass writes `update_rule`."""

    inflation: float | Literal["adaptive"]
    relaxation: float
    screen: float | None
    half_width: HalfWidth | None  # None for a global analysis

    default_capabilities = Capabilities(needs_gaussian_errors=True)
    confidence: ClassVar[float]  # in the forecast's spread: the higher, the less adaptive inflation

    def __post_init__(self) -> None:
        check_integer("particles", self.particles, minimum=2)
        check_inflation(self.inflation)
        check_number("relaxation", self.relaxation, 0, 1)
        check_screen(self.screen)
        if self.half_width is not None:
            object.__setattr__(self, "half_width", as_half_width(self.half_width))

    def capabilities(self) -> Capabilities:
        local = self.half_width is not None
        return dataclasses.replace(self.default_capabilities, needs_locations=local)

    def remedies(self) -> dict[str, str]:
        spread = (
            "more relaxation or model noise" if self.inflation == ADAPTIVE else "more inflation"
        )
        return {"innovation": f"{CHECK_VALUES}, {spread}, or more particles"}

    def _fixed_inflation(self) -> float:
        return 1.0 if isinstance(self.inflation, str) else self.inflation

    @abc.abstractmethod
    def update_rule(self, context: Context) -> tuple[Rule, Draw]:
        """How the members are updated, and where the random numbers for that come from."""

    def make_workspace(self, context: Context[None]) -> Workspace:
        like, members, half_width = context.like, self.particles, self.half_width
        check_ensemble_fits(context, shape := (*context.batch, context.population.share(members)))
        return Workspace(
            *self.update_rule(context),
            subdomains=Subdomains(context, half_width, members),
            inflation=Inflation(
                fixed=like.double() + self._fixed_inflation(),
                relaxation=like.double() + self.relaxation if self.relaxation else None,
                confidence=self.confidence if self.inflation == ADAPTIVE else None,
            ),
            equal_log_weights=like.new_full(shape, -math.log(members)),
            none_lost=like.new_zeros(context.batch, dtype=torch.long),
        )

    def start(self, context: Context) -> Members:
        return Members(draw_prior(context, self.particles).particles)

    def longest_stretch(self, context: Context) -> int:
        numbers = math.prod(context.batch) * self.particles * context.model.dynamics.state_dim
        plain = self.half_width is None and not (context.keep_path or torch.is_grad_enabled())
        return COMPILED_UP_TO // numbers if plain else 1

    def update(
        self, context: Context[Workspace], state: Members, reading: Reading
    ) -> tuple[Members, Analysis]:
        workspace, ranks = context.workspace, context.population
        forecast = context.advance(state.particles, reading)
        screening = screened(context, reading, forecast, self.screen)
        given, reading = screening.reading, with_fixed_errors(context, screening.reading, forecast)
        subdomain, locations = workspace.subdomains(reading), context.model.dynamics.locations
        located = None if subdomain.near is None or locations is None else len(locations.points)
        update, lost = _analyse(context, forecast, reading, subdomain), None
        if self._went_wrong(workspace.subdomains.localizer, reading, subdomain.near, update):
            forecast, lost, update = _analyse_with_care(
                context, forecast, reading, subdomain, update
            )
        analysis = Analysis(
            mean=update.mean,
            variance=update.variance,
            log_likelihood=update.log_likelihood,
            particles=update.particles,
            log_weights=workspace.equal_log_weights,
            diagnostics={
                "innovation": update.innovation,
                "lost": workspace.none_lost if lost is None else ranks.total(lost.sum((-2, -1))),
                "rounding": update.rounding,
            },
        )
        if update.factors is not None:
            factors = update.factors[..., :located, 0]
            analysis.diagnostics["inflation"] = factors.mean(-1).to(forecast.dtype)
        if (bounds := context.model.dynamics.declared_bounds) is not None:
            *kept, share = _compiler(context)(within_bounds, bounds, update.particles, ranks)
            analysis.particles, analysis.mean, analysis.variance = kept
            analysis.diagnostics["clipped"] = share
            update = update._replace(particles=kept[0], mean=kept[1])
        widened: Tensor | float = self._fixed_inflation()
        if update.relaxed is not None:
            widened = update.relaxed.to(forecast.dtype) * widened
        error = ensemble_nonlinearity(context, given, forecast, self.particles, analysis, widened)
        if error is not None:
            analysis.diagnostics["nonlinearity"] = error
        if context.keep_path:
            earlier = _smoothed_means(
                context, state.particles, forecast, reading, subdomain, lost, update.factors
            )
            analysis.path_mean = torch.stack([*earlier, update.mean], -2)
            if located is not None:  # a global parameter is constant over the interval
                analysis.path_mean[..., located:] = update.mean[..., None, located:]
        return Members(update.particles), screening.report(analysis)

    def _went_wrong(
        self,
        localizer: Localizer | None,
        reading: Reading,
        near: Neighbourhoods | None,
        update: Update,
    ) -> bool:
        """Whether a member overflowed, or a sensor is far sharper than the spread (is stiff).

        The same read of the host tells of values that are out of range, which get a warning.
        """
        if localizer is not None and near is not None:
            if math.isfinite(localizer.flag_unreached(reading, near, update.checksum)):
                return False
            localizer.warn_of_unreached(type(self).__name__, reading, near)
        return not math.isfinite(update.checksum)


def _compiler(context: Context) -> Compiler:
    """For work across members, which communicates if they are sharded."""
    return context.compiler if context.population.whole else Compiler()


def _analyse(
    context: Context[Workspace],
    forecast: Tensor,
    reading: Reading,
    subdomain: Subdomain,
    stiff: bool = False,
) -> Update:
    """`analyse`, compiled where that pays."""
    rule, draw, subdomains, inflation, *_ = context.workspace
    localizer, near = subdomains.localizer, subdomain.near
    observation, step = context.model.observation, context.moment(reading)
    assert isinstance(observation, GaussianObservation)
    values, randomness = reading.values, draw(reading)
    arguments = rule, observation, forecast, values, step, randomness, subdomain, inflation, stiff
    one_graph = localizer is None or near is None or localizer.suits_one_graph(near)
    if one_graph and not stiff and forecast.numel() <= COMPILED_UP_TO:
        return _compiler(context)(analyse, *arguments)
    return analyse(*arguments)


def _analyse_with_care(
    context: Context[Workspace],
    forecast: Tensor,
    reading: Reading,
    subdomain: Subdomain,
    update: Update,
) -> tuple[Tensor, Tensor, Update]:
    """Redo an `update` without the overflowed members, and by singular values if it is stiff.

    Returns the mended forecast, the mask `(*batch, M, 1)` of the lost members, and the new update.
    """
    observation, step = context.model.observation, context.moment(reading)
    residuals = observation.curvature_terms(forecast, reading.values, step)
    lost = (overflowed(forecast) | overflowed(residuals))[..., None]
    forecast = context.model.dynamics.put_within_bounds(
        replace_lost(forecast, lost, subdomain.ranks)
    )
    if subdomain.ranks.anywhere(lost.any()):
        update = _analyse(context, forecast, reading, subdomain)
    # Singular vectors have no usable derivative, so a differentiable run can only warn.
    if not torch.is_grad_enabled() and (update.stiffness >= STIFF).any():
        update = _analyse(context, forecast, reading, subdomain, stiff=True)
    return forecast, lost, update


def _smoothed_means(
    context: Context,
    members: Tensor,
    forecast: Tensor,
    reading: Reading,
    subdomain: Subdomain,
    lost: Tensor | None,
    factors: Tensor | None,
) -> list[Tensor]:
    """Replay the steps before a reading, and combine the members as its analysis does."""
    observation = context.model.observation
    assert isinstance(observation, GaussianObservation)
    when, near, variables = context.moment(reading), subdomain.near, subdomain.variables
    _, departures, _ = depart(observation, forecast, reading.values, when, subdomain)
    spread, innovation, anomalies = departures
    if near is not None and factors is not None:
        factors = variables.own(factors.mT).mT
    if near is None:
        weights = mean_weights(spread if factors is None else spread * factors, innovation)
    else:
        weights = update_locally(
            lambda *local: mean_weights(*local[:2]).expand_as(local[2]),
            near, spread, innovation, torch.zeros_like(anomalies), factors=factors,
        )  # fmt: skip
    if factors is not None:  # the weights are those of the inflated anomalies
        weights = weights * factors
    weights, means = weights.mT.to(members.dtype), []
    for step in range(reading.start, reading.step):
        if step > reading.start:
            members = context.advance(members, reading, step - 1, step)
        usable = members if lost is None else replace_lost(members, lost, subdomain.ranks)
        mean = (usable := variables.by_columns(usable)).mean(-2)
        means.append(variables.whole(mean + (weights * (usable - mean[..., None, :])).sum(-2)))
    return means
