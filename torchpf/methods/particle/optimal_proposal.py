"""The optimal proposal (Doucet, Godsill & Andrieu 2000), for the last step to an observation.

For each observation y:

1. Resample the particles, if their weights have become uneven.
2. Run the model freely up to the step before y.
3. Draw the last step's noise from its law given y: a Gaussian, by linear least squares.
4. Multiply each weight by p(y | x), and by the model's density of that noise over the proposal's.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.free_runs import DEFENSIVE_SHARE
from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    UNSTEERED_REMEDIES,
    Ensemble,
    ParticleFilter,
    observe,
    uniform_source,
)
from torchpf.methods.particle.lookahead import resample_by_lookahead
from torchpf.methods.particle.paths import Stretch, path_mean
from torchpf.numerics.affinity import is_affine
from torchpf.numerics.autodiff import gradient, jacobian
from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observation.operators import Selection
from torchpf.support.checks import check_type
from torchpf.support.memory import check_fits

SAFE_FREE_DRAWS = 10.0  # so many that explain the observation would find a mode that was missed
STEERED_REMEDIES = UNSTEERED_REMEDIES | {
    "nonlinearity": "ImplicitFilter, which seeks several modes, or more particles"
}


@dataclasses.dataclass(frozen=True)
class OptimalProposal(ParticleFilter):
    """A particle filter whose last step before each observation is steered towards it.

    It needs additive model noise and Gaussian observation errors, and converges to the posterior.
    A nonlinear operator is linearised at the ensemble's mean. The weights correct for that, and a
    tenth of the particles are left unsteered, in case it hides a second mode. So are most of those
    that the linearisation would lead astray.
    Pick it when observations come at every step; otherwise `ImplicitFilter` steers all the steps.

    Args:
        particles, resample_below, resampler: as in `SIR`.
        adapted: resample by how well each parent explains the observation before the last noise is
            drawn, so that a good parent has many different children. It needs a linear operator.
            The weights then end equal, and the diagnostic "parent_ess" shows a collapse.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.OptimalProposal(500), seed=0)
    """

    particles: int
    _: dataclasses.KW_ONLY
    resample_below: float = 0.5
    resampler: str = "systematic"
    adapted: bool = False

    default_capabilities = Capabilities(
        needs_gaussian_errors=True, needs_additive_noise=True, shardable=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type("adapted", self.adapted, bool, "True or False")

    def check(self, model: StateSpaceModel) -> None:
        assert isinstance(model.observation, GaussianObservation)
        if self.adapted and not model.observation.operator.linear:
            raise ValueError(
                "adapted=True needs a matrix or indices as the observation operator. "
                "ImplicitFilter adapts with any"
            )
        bounded = model.dynamics.declared_bounds is not None
        if self.adapted and (bounded or model.observation.errors_follow_prediction):
            raise ValueError(
                "adapted=True draws from a Gaussian alone, whose tails are too light under bounds "
                "or a cov that is a function. Leave it out, or use ImplicitFilter"
            )

    def remedies(self) -> dict[str, str]:
        return STEERED_REMEDIES

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        if reading.step == reading.start:
            state, analysis = observe(
                context, state.particles, state.log_weights, reading, state.lineage
            )
            analysis.path_mean = path_mean(
                context, [reading], analysis, [], steered=[analysis.mean]
            )
            analysis.diagnostics |= unsteered_diagnostics(context)
            return state, analysis
        parents = self.resample_if_uneven(context, state, reading)
        before = context.advance(parents.particles, reading, stop=reading.step - 1)
        if self.adapted and context.model.dynamics.noise_dim:
            state, analysis, log_weights_before = self._adapt(context, before, parents, reading)
        else:
            particles, log_ratio, diagnostics = optimal_step(context, before, reading)
            log_weights = parents.log_weights + log_ratio
            state, analysis = observe(context, particles, log_weights, reading, parents.lineage)
            analysis.diagnostics |= diagnostics
            log_weights_before = state.log_weights
        stretch = Stretch(parents.particles, reading.start, reading.step - 1)
        analysis.path_mean = path_mean(
            context,
            [reading],
            analysis,
            [stretch],
            steered=[analysis.mean],
            log_weights=log_weights_before,
        )
        return state, analysis

    def _adapt(
        self, context: Context, before: Tensor, parents: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis, Tensor]:
        """The last step, and the log-weights of `before` given the reading."""
        step = context.moment(reading)
        forecast = context.step_mean(before, reading, reading.step - 1)
        draws = proposal_draws(context, forecast, reading)
        mode, scatter, half_log_det = _optimal_law(context, forecast, reading, draws)
        with torch.no_grad():
            best = after_last_step(context, forecast, mode, reading)
            lookahead = context.model.observation.log_prob(best, reading.values, step)
            lookahead = lookahead - mode.square().sum(-1) / 2
        chosen = resample_by_lookahead(
            context,
            self,
            forecast,
            parents.log_weights,
            lookahead,
            lineage=parents.lineage,
            uniform=uniform_source(context, "adapting", reading.number),
            always=True,
            carried=[mode],
        )
        noise = chosen.carried[0] + scatter
        log_weights = chosen.corrected_log_weights() + gaussian_log_ratio(
            noise, draws, half_log_det
        )
        particles = after_last_step(context, chosen.particles, noise, reading)
        state, analysis = observe(context, particles, log_weights, reading, chosen.lineage)
        analysis.diagnostics["lost"] = chosen.candidates.lost
        return state, analysis, chosen.candidates.log_weights


class SteeredStep(NamedTuple):
    particles: Tensor  # (*batch, M, d)
    log_ratio: Tensor  # (*batch, M): the log of the model's density over the proposal's
    diagnostics: dict[str, Tensor]


def optimal_step(context: Context, before: Tensor, reading: Reading) -> SteeredStep:
    """Take states `(*batch, M, d)` from the step before a reading to it."""
    dynamics = context.model.dynamics
    assert isinstance(dynamics, AdditiveDynamics)
    forecast = context.step_mean(before, reading, reading.step - 1)
    diagnostics = unsteered_diagnostics(context)
    if dynamics.noise_dim == 0:
        particles = dynamics.put_within_bounds(forecast)
        return SteeredStep(particles, forecast.new_zeros(forecast.shape[:-1]), diagnostics)
    draws = proposal_draws(context, forecast, reading)
    residuals = functools.partial(_residuals, context, forecast.detach(), reading=reading)
    if diagnostics and not is_affine(residuals, draws):
        noise, log_ratio, diagnostics["nonlinearity"] = _defensive_mixture(
            context, forecast, reading, draws
        )
    else:
        noise, half_log_det = optimal_noise(context, forecast, reading, draws)
        log_ratio = gaussian_log_ratio(noise, draws, half_log_det)
    return SteeredStep(after_last_step(context, forecast, noise, reading), log_ratio, diagnostics)


def after_last_step(context: Context, forecast: Tensor, noise: Tensor, reading: Reading) -> Tensor:
    """The states at the reading, from the last step's mean and its noise."""
    dynamics = context.model.dynamics
    assert isinstance(dynamics, AdditiveDynamics)
    if reading.time is None:
        return dynamics.add_step_noise(forecast, noise, None)
    return dynamics.add_step_noise(
        forecast, noise, context.moment_of_step(reading, reading.step - 1)
    )


def noise_acts_linearly(model: StateSpaceModel) -> bool:
    """Whether the residuals are plainly affine in the last step's noise."""
    assert isinstance(model.observation, GaussianObservation)
    return model.observation.has_linear_residuals and model.dynamics.declared_bounds is None


def unsteered_diagnostics(context: Context) -> dict[str, Tensor]:
    """Those of `optimal_step`, for a reading that needs no linearisation."""
    if noise_acts_linearly(context.model):
        return {}
    return {"nonlinearity": context.like.expand(context.batch)}


@torch.no_grad()
def _defensive_mixture(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The noise and log-ratio of a mixture of steered and free draws, and the nonlinearity.

    That is the error of the linearisation over the spread of the residuals, where the free draws
    are too few to make up for it.
    """
    population = context.population
    slope, residuals = _linearized(context, forecast, reading, draws)
    curvature = GramCurvature.of(slope)
    mode = curvature.fit(slope, residuals)
    reached = _residuals(context, forecast, mode, reading)
    helps = reached.square().sum(-1) + mode.square().sum(-1) <= residuals.square().sum(-1)
    shares = torch.where(helps, context.like + DEFENSIVE_SHARE, 1 - DEFENSIVE_SHARE)
    free = uniform_source(context, "free draws", reading.number)(draws.shape[:-1]) < shares
    noise = torch.where(free[..., None], draws, mode + curvature.color(draws))
    squares = curvature.energy(noise - mode) - noise.square().sum(-1)
    log_ratio = defensive_log_ratio(squares / 2 - curvature.half_log_det[..., None], shares)
    exact = _residuals(context, forecast, draws, reading)
    fits = population.weigh(forecast, exact.square().sum(-1) / -2).ess * DEFENSIVE_SHARE
    errors, changes = (
        population.total((each.square().nan_to_num(0, 0)).sum(-2))
        for each in (exact - residuals + draws @ slope.mT, exact - residuals)
    )
    nonlinearity = (errors / changes).nan_to_num(0, 0).amax(-1).sqrt()
    return noise, log_ratio, nonlinearity.masked_fill(fits >= SAFE_FREE_DRAWS, 0)


def gaussian_log_ratio(noise: Tensor, draws: Tensor, half_log_det: Tensor) -> Tensor:
    """log(model / proposal) of `noise`, which a Gaussian proposal made from standard `draws`."""
    return (draws.square() - noise.square()).sum(-1) / 2 - half_log_det


def defensive_log_ratio(log_ratio: Tensor, share: Tensor) -> Tensor:
    """From log(model / proposal) to the same for a mixture with this `share` of free draws."""
    steered = (-log_ratio).nan_to_num(-math.inf) + torch.log1p(-share)
    return -torch.logaddexp(steered, share.log())


def proposal_draws(context: Context, forecast: Tensor, reading: Reading) -> Tensor:
    shape = (*forecast.shape[:-1], context.model.dynamics.noise_dim)
    return context.stream.child("proposal").normal(reading.number, shape)


def optimal_noise(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """The last step's noise `(*batch, M, p)` given the reading, from standard normal `draws`.

    Also returns half the log-determinant of its precision.
    """
    mode, scatter, half_log_det = _optimal_law(context, forecast, reading, draws)
    return mode + scatter, half_log_det


@torch.no_grad()  # the weights are exact for any proposal, so its making needs no gradients
def _optimal_law(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`optimal_noise`, with the noise in two parts: its mode, and the scatter around that."""
    dynamics, observation = context.model.dynamics, context.model.observation
    assert isinstance(dynamics, AdditiveDynamics) and isinstance(observation, GaussianObservation)
    independent = isinstance(observation.operator, Selection) and all(
        isinstance(cov, DiagonalCovariance) for cov in (dynamics.noise_cov, observation.cov)
    )
    propose = _componentwise if independent and noise_acts_linearly(context.model) else _jointly
    return propose(context, forecast.detach(), reading, draws)


def _residuals(context: Context, states: Tensor, noise: Tensor, reading: Reading) -> Tensor:
    moved, step = after_last_step(context, states, noise, reading), context.moment(reading)
    return context.model.observation.curvature_terms(moved, reading.values, step)


def _componentwise(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each reading sees one noise component, so the precision is diagonal."""
    with torch.enable_grad():
        zero = torch.zeros_like(draws, requires_grad=True)
        residuals = _residuals(context, forecast, zero, reading)
    ones = torch.ones_like(draws[..., :1, :])
    origin = torch.zeros_like(forecast[..., :1, :])
    centred = reading._replace(values=reading.values * 0)
    slopes = _residuals(context, origin, ones, centred).expand_as(residuals)
    precision = 1 + gradient(residuals, zero, slopes)
    mean = -gradient(residuals, zero, residuals.detach()) / precision
    return mean, draws * precision.rsqrt(), precision.log().sum(-1) / 2


def _jointly(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    slope, residuals = _linearized(context, forecast, reading, draws)
    curvature = GramCurvature.of(slope)
    return (
        curvature.fit(slope, residuals),
        curvature.color(draws),
        curvature.half_log_det[..., None],
    )


def _linearized(
    context: Context, forecast: Tensor, reading: Reading, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """How the noise lowers the residuals `(*batch, k, p)`, and those before `(*batch, M, k)`."""
    numbers = 3 * reading.values.numel() * draws.shape[-1]
    check_fits("the gain of OptimalProposal", numbers, forecast, "Use LETKF or SIR.")
    centre = forecast.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(-2, keepdim=True)
    with torch.enable_grad():
        zero = torch.zeros_like(draws[..., :1, :], requires_grad=True)
        slope = -jacobian(_residuals(context, centre, zero, reading), zero)[..., 0, :, :]
    return slope, _residuals(context, forecast, zero.detach(), reading)
