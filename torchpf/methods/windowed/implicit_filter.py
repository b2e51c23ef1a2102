"""The implicit particle filter (Atkins, Morzfeld & Chorin 2013; Morzfeld & Chorin 2012).

Instead of running each particle blindly and hoping that it lands near the observation, it finds the
most probable way to get there, by minimising F, and draws paths around that one.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.start import Start
from torchpf.implicit.cost.variables import check_variables, search_size, window_cost
from torchpf.implicit.maps import Map, QuadraticMap, RandomMap
from torchpf.implicit.search import Search
from torchpf.methods.base import Analysis, Context, Filter, too_few
from torchpf.methods.particle.cycle import (
    Ensemble,
    check_resampling,
    draw_prior,
    observe,
    relaxed_by_kernel,
    repeats_previous,
    replay_mean,
    resample,
    sorted_along_principal_axis,
    summarize,
)
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.windowed.sampler import (
    MOST_MODES,
    SAMPLER_REMEDIES,
    Sampler,
    check_sampler,
    default_starts,
    sampling_minimizer,
)
from torchpf.optimize.minimizer import Minimizer
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observations import Reading
from torchpf.support.checks import check_integer, check_number, check_positive, check_type


@dataclasses.dataclass(frozen=True)
class ImplicitFilter(Filter):
    """A particle filter that steers every step towards the coming observation.

    Pick it when observations are sharp or far apart, or particles dear. It needs the derivatives of
    the model, and converges to the posterior unless `kernel` is used.

    Args:
        particles: the number of parents, each with a minimisation of its own.
        boost: samples for each parent. Estimates use all `particles * boost` of them.
        map: `QuadraticMap()` or `RandomMap()`.
        minimizer: by default `GaussNewton` for Gaussian observations and `LBFGS` for others.
        simplified: run the model freely up to the last step, and steer only that.
        kernel: h, up to 1. Each parent becomes a Gaussian with h^2 times the ensemble's covariance,
            so that a model without noise can be steered. This is an approximation.
        kernel_inflation: with `kernel`, multiplies the ensemble's spread.
        adapted: give the samples to the parents that explain the observation, not to all alike.
        variables: minimise over the "path" or the "noise". "auto" goes by the model's structure.
        starts: seeds for each parent, to find several modes. By default 1 for a linear operator
            with Gaussian errors, and otherwise 4.
        explore: unless the window is known to be linear and Gaussian, make a tenth of the samples
            free runs of the model, and seek further modes where pilot runs hint at one. Without
            it, a mode that the starts miss is lost without a sign.
        restarts: fresh seeds for the paths when the minimum of every parent is implausibly high.
        multigrid: first minimise a path of an `SDE` with steps up to this many times longer.
        resample_below, resampler: as for `SIR`. With `boost`, it resamples every time.
    """

    particles: int
    boost: int = 1
    map: Map = QuadraticMap()
    minimizer: Minimizer | None = None
    simplified: bool = False
    kernel: float = 0.0
    _: dataclasses.KW_ONLY
    kernel_inflation: float = 1.03
    adapted: bool = True
    variables: str = "auto"
    starts: int | None = None
    restarts: int = 2
    multigrid: int = 1
    resample_below: float = 0.5
    resampler: str = "systematic"
    explore: bool = True

    shardable = True
    needs_derivatives = True
    most_modes = MOST_MODES

    def __post_init__(self) -> None:
        check_resampling(self.particles, self.resample_below, self.resampler)
        check_sampler(self.map, self.minimizer, self.variables, self.starts, self.explore)
        check_integer("boost", self.boost)
        check_integer("restarts", self.restarts, minimum=0)
        check_integer("multigrid", self.multigrid)
        check_number("kernel", self.kernel, 0, 1)
        check_positive("kernel_inflation", self.kernel_inflation)
        check_type("simplified", self.simplified, bool, "True or False")
        check_type("adapted", self.adapted, bool, "True or False")
        if self.simplified and self.kernel:
            raise ValueError("kernel moves the window's first state, so simplified must be False")

    def check(self, model: StateSpaceModel) -> None:
        check_variables(self.variables, model)

    def ensemble_size(self) -> int:
        return self.particles * self.boost

    def fewest_particles(self) -> dict[str, float]:
        parents = dict.fromkeys(["parent_ess", "ancestor_ess"], too_few(self.particles))
        return relaxed_by_kernel(super().fewest_particles() | parents, self.kernel)

    def remedies(self) -> dict[str, str]:
        kernel = "a larger kernel" if self.kernel else "a kernel with a large boost"
        kernel = "simplified=False" if self.simplified else kernel
        wider = f"more particles, {kernel}, or an ensemble Kalman filter"
        return SAMPLER_REMEDIES | {"collapse": wider, "ancestors": wider, "breakdown": wider}

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        steps = 1 if self.simplified else gap
        return super().working_size(model, gap) + self.particles * search_size(model, steps)

    def start(self, context: Context) -> Ensemble:
        return draw_prior(context, self.particles, self.boost)

    def update(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        if reading.step == reading.start or not (self.kernel or context.model.dynamics.noise_dim):
            return self._unsteered(context, state, reading)
        parents = self._parents(context, state, reading.number)
        first = reading.step - 1 if self.simplified else reading.start
        origins = context.propagator.advance(parents.particles, reading.start, first)
        minimizer = sampling_minimizer(self.minimizer, context.model.observation)
        cost = window_cost(
            context.model,
            context.propagator,
            self._start(context, state, origins),
            [reading._replace(start=first)],
            self.variables,
            curved=self.map.uses_curvature or minimizer.uses_curvature,
        )
        if cost.curved:
            cost.check_curvature_fits()
        stream = context.stream.child("implicit").at(reading.number)
        restarts = self.restarts if isinstance(cost, PathCost) else 0
        search = Search(minimizer, self.starts or default_starts(cost), restarts, self.multigrid)
        sampler = Sampler(search, self.map, self.explore, self.adapted, self.resampler)
        count = origins.shape[-2]
        log_weights = parents.log_weights.reshape(-1, count)
        copied = repeats_previous(origins).view(-1, count)
        samples, diagnostics = sampler.sample(
            context, cost, log_weights, count * self.boost, stream, copied
        )
        shape = (*context.batch, count * self.boost)
        weighted = context.population.weigh(
            samples.states.reshape(*shape, -1), samples.log_weights.reshape(shape)
        )
        lineage = _descent(context, state, parents, samples.parents.view(shape), reading)
        state, analysis = summarize(context, weighted, lineage)
        analysis.diagnostics |= diagnostics
        if "path" in context.keep and self.simplified:
            shares = torch.zeros_like(parents.log_weights)
            shares = shares.scatter_add(-1, samples.parents.view(shape), state.log_weights.exp())
            free = replay_mean(context, parents.particles, shares.log(), reading.start, first)
            analysis.path_mean = torch.cat([free, analysis.mean[..., None, :]], -2)
        elif "path" in context.keep:
            path = context.population.total(samples.path_mean(weighted.log_total.reshape(-1)))
            analysis.path_mean = path.view(*context.batch, *path.shape[1:])
        return state, analysis

    def _parents(self, context: Context, state: Ensemble, number: int) -> Ensemble:
        if self.boost == 1:
            settings = self.particles, self.resample_below, self.resampler
            return resample(context, state, *settings, number)
        return resample(
            context, sorted_along_principal_axis(state), self.particles, 1.0, self.resampler, number
        )

    def _start(self, context: Context, ensemble: Ensemble, origins: Tensor) -> Start:
        if not self.kernel:
            return Start(origins.flatten(0, -2))
        mean, factor = context.population.factor(ensemble.particles, ensemble.log_weights.exp())
        # Shrinking the parents towards the mean leaves room for the kernels' own covariance.
        shrinkage = self.kernel_inflation * (1 - self.kernel**2) ** 0.5
        centres = mean[..., None, :] + shrinkage * (origins - mean[..., None, :])
        factors = (self.kernel_inflation * self.kernel * factor)[..., None, :, :]
        return Start(centres.flatten(0, -2), factors.expand(*origins.shape, -1).flatten(0, -3))

    def _unsteered(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        """Without a step, or without noise, there is nothing to choose: weigh as SIR does."""
        forecast = context.propagator.advance(state.particles, reading.start, reading.step)
        updated, analysis = observe(context, forecast, state.log_weights, reading, state.lineage)
        zeros = torch.zeros_like(updated.ess)
        analysis.diagnostics |= {"iterations": zeros, "converged": zeros + 1, "modes": zeros + 1}
        analysis.diagnostics["rounding"] = zeros
        misfit = analysis.diagnostics.pop("misfit", zeros)
        if isinstance(context.model.observation, GaussianObservation) and context.population.whole:
            analysis.diagnostics["innovation"] = misfit
        if isinstance(self.map, RandomMap):
            analysis.diagnostics["folded"] = zeros
        if "path" in context.keep:
            analysis.path_mean = replay_mean(
                context, state.particles, updated.log_weights, reading.start, reading.step
            )
        return updated, analysis


def _descent(
    context: Context, previous: Ensemble, parents: Ensemble, chosen: Tensor, reading: Reading
) -> Lineage:
    """The lineage of samples that come from the `chosen` parents `(*batch, samples)`."""
    labels = [
        each.gather(-1, chosen) for each in parents.lineage.labels(context, parents.log_weights)
    ]
    if reading.number == 0 and previous.particles.shape[-2] > 1:
        # Few parents lose nothing of a prior that is a single point.
        certain = repeats_previous(previous.particles)[..., 1:].all(-1, keepdim=True)
        labels = [torch.where(certain, context.population.labels(chosen), each) for each in labels]
    return Lineage(*labels)
