"""A particle filter that nudges its particles towards the next observation (van Leeuwen 2010).

For each observation y:

1. Resample the particles, and run the model freely up to the onset.
2. From there on, shift the mean of each step's noise down the gradient of the misfit to y.
3. Take the last step by the optimal proposal, or to where the weights are equal.
4. Multiply each weight by p(y | x), and by the model's density of its noise over the proposal's.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.free_runs import DEFENSIVE_SHARE
from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    Ensemble,
    ParticleFilter,
    observe,
    resample,
    uniform_source,
)
from torchpf.methods.particle.optimal_proposal import (
    STEERED_REMEDIES,
    after_last_step,
    defensive_log_ratio,
    noise_acts_linearly,
    optimal_noise,
    optimal_step,
    proposal_draws,
    unsteered_diagnostics,
)
from torchpf.methods.particle.paths import Stretch, path_mean
from torchpf.methods.requirements import alternatives
from torchpf.numerics.autodiff import gradient
from torchpf.numerics.weights import weighted_sum
from torchpf.statespace.data.moments import Moment, When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import check_number, check_type

PERTURBATION = 1e-3  # of the proposal's spread, after the equal-weights move


@dataclasses.dataclass(frozen=True)
class NudgingFilter(ParticleFilter):
    """A particle filter that pulls the model noise towards the coming observation.

    It needs additive model noise and Gaussian observation errors, but no adjoint of the model. The
    weights pay for the pull, so without `equal_weights` it converges to the posterior. Under a
    nonlinear operator a tenth of the particles then go unpulled, in case it hides a second mode.

    Args:
        particles, resample_below, resampler: as in `SIR`.
        strength: the pull is this times Q H^T R^-1 (y - H x) at the end of the interval, Q being
            one step's noise covariance. It is damped so that it never overshoots. 1 keeps the
            weights even; an ensemble that is too small for its model needs much more.
        onset: the share of the interval after which the pull rises linearly from zero.
        equal_weights: in the last step, move the best particles to where their weights are equal
            and drop the rest. The ensemble then cannot collapse, but it is biased at any size, and
            there is no log-likelihood. Otherwise the last step is the optimal proposal.
        retained: the share of the particles that the equal-weights step keeps.

    Example:
        >>> model = pf.problems.lorenz63_weak()
        >>> twin = pf.simulate(model, [50, 100], seed=0)
        >>> result = pf.assimilate(model, twin.observations, pf.NudgingFilter(100), seed=0)
    """

    particles: int
    _: dataclasses.KW_ONLY
    strength: float = 1.0
    onset: float = 0.5
    equal_weights: bool = False
    retained: float = 0.8
    resample_below: float = 0.5
    resampler: str = "systematic"

    default_capabilities = Capabilities(
        needs_gaussian_errors=True, needs_additive_noise=True, shardable=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("strength", self.strength, low=0)
        check_number("onset", self.onset, 0, 1)
        check_type("equal_weights", self.equal_weights, bool, "True or False")
        check_number("retained", self.retained, 0, 1)

    def capabilities(self) -> Capabilities:
        if not self.equal_weights:
            return self.default_capabilities
        return dataclasses.replace(self.default_capabilities, differentiable=False, shardable=False)

    def check(self, model: StateSpaceModel) -> None:
        if model.dynamics.noise_dim == 0:
            raise ValueError(
                "NudgingFilter pulls through additive noise, so it needs a noise_cov above zero. "
                + alternatives(self, model)
            )

    def remedies(self) -> dict[str, str]:
        return STEERED_REMEDIES

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        parents, diagnostics, stretches = state, unsteered_diagnostics(context), []
        particles, log_weights = state.particles, state.log_weights
        if reading.step > reading.start:
            below = 1 if self.equal_weights else self.resample_below
            parents = resample(
                context, state, self.particles, below, self.resampler, reading.number
            )
            stretches = [Stretch(parents.particles, reading.start, self._onset(reading))]
            particles, log_ratio = self._approach(context, stretches[0], reading)
            log_weights = parents.log_weights + log_ratio
            if self.equal_weights:
                particles, log_ratio = self._equalize(context, particles, log_weights, reading)
            else:
                particles, log_ratio, diagnostics = optimal_step(context, particles, reading)
            log_weights = log_weights + log_ratio
        state, analysis = observe(context, particles, log_weights, reading, parents.lineage)
        if self.equal_weights:
            analysis.log_likelihood = None
        else:
            analysis.diagnostics |= diagnostics
        steered = self._replay(context, stretches, state.log_weights, reading, analysis.mean)
        analysis.path_mean = path_mean(context, [reading], analysis, stretches, steered=steered)
        return state, analysis

    def _onset(self, reading: Reading) -> int:
        """The step from which the particles are pulled."""
        onset = reading.start + math.floor(self.onset * (reading.step - reading.start))
        return min(onset, reading.step - 1)

    def _approach(
        self, context: Context, stretch: Stretch, reading: Reading
    ) -> tuple[Tensor, Tensor]:
        """The particles at the step before the reading, and the log of model over proposal."""
        particles = context.advance(stretch.origins, reading, stop=stretch.stop)
        free = self._free(context, particles, reading)
        log_ratio = torch.zeros_like(particles[..., 0])
        for step in range(stretch.stop, reading.step - 1):
            particles, term = self._nudge(context, particles, free, reading, step)
            log_ratio = log_ratio + term
        if free is not None:
            log_ratio = defensive_log_ratio(log_ratio, context.like + DEFENSIVE_SHARE)
        return particles, log_ratio

    def _free(self, context: Context, particles: Tensor, reading: Reading) -> Tensor | None:
        """A mask `(*batch, M)` of the particles that are not pulled; None if all of them are."""
        if self.equal_weights or noise_acts_linearly(context.model):
            return None
        uniform = uniform_source(context, "unpulled", reading.number)
        return uniform(particles.shape[:-1]) < DEFENSIVE_SHARE

    def _nudge(
        self, context: Context, particles: Tensor, free: Tensor | None, reading: Reading, step: int
    ) -> tuple[Tensor, Tensor]:
        """The particles one step later, and the log of the model's density over the pulled one."""
        model, compiler, onset = context.model, context.compiler, self._onset(reading)
        forecast = context.step_mean(particles, reading, step)
        shape = (*forecast.shape[:-1], model.dynamics.noise_dim)
        draws = context.stream.child("nudging").normal(step, shape)
        rate = context.like + self.strength * (step + 1 - onset) / (reading.step - onset)
        goal = _goal(context, reading, step)
        damping = rate * (reading.step - step)
        return compiler(_pulled, model, forecast, draws, free, goal, rate, damping)

    def _equalize(
        self, context: Context, before: Tensor, log_weights: Tensor, reading: Reading
    ) -> tuple[Tensor, Tensor]:
        """The last step: stretch each particle's best move until its cost is a common target."""
        stream = context.stream
        forecast = context.step_mean(before, reading, reading.step - 1)
        draws = proposal_draws(context, forecast, reading)
        best, _ = optimal_noise(context, forecast, reading, torch.zeros_like(draws))
        scatter = optimal_noise(context, forecast, reading, draws)[0] - best
        goal = _goal(context, reading, reading.step - 1)
        residuals_at = functools.partial(_residuals, context.model, forecast, goal)
        unmoved = residuals_at(torch.zeros_like(best)).square().sum(-1) / 2
        least = (residuals_at(best).square().sum(-1) + best.square().sum(-1)) / 2
        costs = (least - log_weights).nan_to_num(math.inf, math.inf)
        ranks = (costs.isfinite().sum(-1, keepdim=True) * self.retained).round().long().clamp_min(1)
        slack = costs.sort().values.gather(-1, ranks - 1) - costs
        # Along the best move the cost is a parabola, which meets the target on both sides.
        sides = stream.child("sides").uniform(reading.number, slack.shape) < 0.5
        stretch = (slack / (unmoved - least)).sqrt().nan_to_num(0, 0, 0)
        noise = best * torch.where(sides, 1 + stretch, 1 - stretch)[..., None]
        log_ratio = (noise.square().sum(-1) / -2).masked_fill(slack < 0, -math.inf)
        # With nothing observed there is nothing to equalise: the step is a plain forecast.
        unobserved = reading.values.isnan().all(-1)
        noise = torch.where(unobserved[..., None], draws, noise + PERTURBATION * scatter)
        return after_last_step(context, forecast, noise, reading), log_ratio.masked_fill(
            unobserved, 0
        )

    def _replay(
        self,
        context: Context,
        stretches: list[Stretch],
        log_weights: Tensor,
        reading: Reading,
        last: Tensor,
    ) -> Iterator[Tensor]:
        """The mean under the final weights after each nudged step, and then the `last` mean."""
        for origins, start, onset, _ in stretches:
            particles = context.advance(origins, reading, start, onset)
            free, weights, sums = self._free(context, particles, reading), log_weights.exp(), []
            for step in range(onset, reading.step - 1):
                particles = self._nudge(context, particles, free, reading, step)[0]
                sums.append(weighted_sum(weights, particles.nan_to_num(0, 0, 0)))
            if sums:
                yield from context.population.total(torch.stack(sums))
        yield last


class Goal(NamedTuple):
    values: Tensor
    observed: When
    step: When | None  # the one being taken, if its length is not the model's


def _goal(context: Context, reading: Reading, step: int) -> Goal:
    taken = None if reading.time is None else context.moment_of_step(reading, step)
    if isinstance(taken, Moment):
        taken = Moment(taken.step, dt=taken.dt)
    return Goal(reading.values, context.moment(reading), taken)


def _residuals(model: StateSpaceModel, states: Tensor, goal: Goal, noise: Tensor) -> Tensor:
    assert isinstance(model.dynamics, AdditiveDynamics)
    moved = model.dynamics.add_step_noise(states, noise, goal.step)
    return model.observation.curvature_terms(moved, goal.values, goal.observed)


def _pulled(
    model: StateSpaceModel,
    forecast: Tensor,
    draws: Tensor,
    free: Tensor | None,
    goal: Goal,
    rate: Tensor,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    """Add noise whose mean goes down the misfit. `damping` is `rate` times the steps left."""
    assert isinstance(model.dynamics, AdditiveDynamics)
    residuals_at = functools.partial(_residuals, model, forecast.detach(), goal)
    if torch.compiler.is_compiling():  # it traces torch.func, but not plain autograd
        residuals, pull_back, *_ = torch.func.vjp(residuals_at, torch.zeros_like(draws))
        slope = pull_back(residuals)[0]
    else:
        with torch.enable_grad():
            residuals = residuals_at(zero := torch.zeros_like(draws, requires_grad=True))
        slope = gradient(residuals, zero, residuals.detach())
    with torch.no_grad():
        # A step of slope / stiffness would reach the observation at once.
        direction = slope / torch.linalg.vector_norm(slope, dim=-1, keepdim=True)
        stiffness = (
            (residuals_at(-direction) - residuals).square().sum(-1, keepdim=True).nan_to_num(0)
        )
        pull = slope * (-rate / (1 + damping * stiffness))
    noise = draws + (pull if free is None else pull.masked_fill(free[..., None], 0))
    log_ratio = -(pull * torch.sub(noise, pull, alpha=0.5)).sum(-1)
    return model.dynamics.add_step_noise(forecast, noise, goal.step), log_ratio
