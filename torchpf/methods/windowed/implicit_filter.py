"""The implicit particle filter (Atkins, Morzfeld & Chorin 2013; Morzfeld & Chorin 2012).

For each observation:

1. Resample the particles, and take each as the parent of a path up to the observation.
2. Find each parent's most probable path, by minimising F of `implicit/cost/window.py`.
3. Map standard normals to paths around those minima.
4. Weigh each path by its parent's weight times exp(-F), over the density that it was drawn from.

`Sampler.sample` in `sampler.py` takes steps 2 to 4, by `Search.run` and `draw_samples`.
With `carry_covariance`, the parents are Gaussians, and `gaussian_parents.py` has the steps.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.chord import Chord, suits_chord
from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.start import Start
from torchpf.implicit.cost.variables import check_variables, search_size, window_cost
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.maps import Map, QuadraticMap, RandomMap
from torchpf.implicit.search import Search
from torchpf.methods.base import Capabilities, State, collapse_threshold
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.cycle import (
    Ensemble,
    ParticleFilter,
    draw_prior,
    observe,
    repeats_previous,
    resample,
    sorted_along_principal_axis,
    summarize,
)
from torchpf.methods.particle.kernel_smoothing import relaxed_by_kernel, shrunk_kernels
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.particle.paths import Choice, Stretch, path_mean
from torchpf.methods.windowed import gaussian_parents
from torchpf.methods.windowed.gaussian_mixture import GaussianMixture
from torchpf.methods.windowed.sampler import (
    MOST_MODES,
    ROUGH,
    SAMPLER_REMEDIES,
    Sampler,
    check_sampler,
    default_starts,
    sampling_minimizer,
)
from torchpf.optimize.minimizer import Minimizer
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import has_squared_misfit
from torchpf.support.checks import check_integer, check_number, check_positive, check_type


@dataclasses.dataclass(frozen=True)
class ImplicitFilter(ParticleFilter):
    """A particle filter that steers every step towards the coming observation.

    Pick it when observations are sharp or far apart, or particles dear. It needs the derivatives of
    the model, and converges to the posterior unless `kernel` or `carry_covariance` is used.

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
        starts: first guesses for each parent, to find several modes. By default 1 for a linear
            operator with Gaussian errors. Otherwise 4, of which with `explore` most parents try the
            last three only if these help a few others.
        restarts: fresh guesses of the paths when the minimum of every parent is implausibly high.
        multigrid: first minimise a path of an `SDE` with steps up to this many times longer.
        resample_below, resampler: as for `SIR`. With `boost`, it resamples every time.
        explore: unless the window is known to be linear and Gaussian, make a tenth of the samples
            free runs of the model, and seek further modes where pilot runs hint at one. Without it,
            a mode that the starts miss is lost without a sign.
        carry_covariance: make each parent a Gaussian, which hands on the covariance around its own
            minimum. One parent then keeps the spread, and a few cover as many modes. The `boost`
            samples, an even number from 8 up, correct its moments. This is an approximation.

    Example:
        >>> model, method = pf.problems.lorenz63_weak(), pf.ImplicitFilter(10, boost=50)
        >>> twin = pf.simulate(model, [50, 100], seed=0)
        >>> pf.assimilate(model, twin.observations, method, seed=0).particles.shape
        torch.Size([500, 3])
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
    carry_covariance: bool = False

    default_capabilities = Capabilities(needs_derivatives=True, shardable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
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
        check_type("carry_covariance", self.carry_covariance, bool, "True or False")
        if self.carry_covariance:
            gaussian_parents.check_settings(self.boost, self.map, self.simplified, self.kernel)

    @property
    def most_modes(self) -> float:
        return self.particles if self.carry_covariance else MOST_MODES

    def capabilities(self) -> Capabilities:
        return gaussian_parents.CAPABILITIES if self.carry_covariance else self.default_capabilities

    def check(self, model: StateSpaceModel) -> None:
        check_variables(self.variables, model)

    def ensemble_size(self) -> int:
        return self.particles * self.boost

    def fewest_particles(self) -> dict[str, float]:
        parents = dict.fromkeys(["parent_ess", "ancestor_ess"], collapse_threshold(self.particles))
        return relaxed_by_kernel(super().fewest_particles() | parents, self.kernel)

    def remedies(self) -> dict[str, str]:
        if self.carry_covariance:
            return SAMPLER_REMEDIES | gaussian_parents.REMEDIES
        kernel = "a larger kernel" if self.kernel else "a kernel with a large boost"
        kernel = "simplified=False" if self.simplified else kernel
        wider = f"more particles, {kernel}, carry_covariance=True, or an ensemble Kalman filter"
        return SAMPLER_REMEDIES | {"collapse": wider, "ancestors": wider, "breakdown": wider}

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        steps = 1 if self.simplified else gap
        each = search_size(model, steps)
        each += gaussian_parents.carried_size(model, steps) if self.carry_covariance else 0
        return super().working_size(model, gap) + self.particles * each

    def start(self, context: Context) -> State:  # type: ignore[override]
        if self.carry_covariance:
            return gaussian_parents.empty_mixture(context)
        return draw_prior(context, self.particles, self.boost)

    def update(
        self, context: Context, state: Ensemble | GaussianMixture, reading: Reading
    ) -> tuple[State, Analysis]:
        if isinstance(state, GaussianMixture):
            return self._update_gaussians(context, state, reading)
        if reading.step == reading.start or not (self.kernel or context.model.dynamics.noise_dim):
            return self._unsteered(context, state, reading)
        parents, places = self._parents(context, state, reading)
        first = reading.step - 1 if self.simplified else reading.start
        origins = context.advance(parents.particles, reading, stop=first)
        first_state = self._first_state(context, state, origins)
        cost, sampler = self._cost_and_sampler(context, first_state, reading, first)

        count = origins.shape[-2]
        stream = context.stream.child("implicit").at(reading.number)
        log_weights = parents.log_weights.reshape(-1, count)
        copied = repeats_previous(origins).view(-1, count)
        samples, diagnostics = sampler.sample(
            context, cost, log_weights, count * self.boost, stream, copied
        )

        shape = (*context.batch, count * self.boost)
        weighted = context.population.weigh(
            samples.states.reshape(*shape, -1), samples.log_weights.reshape(shape)
        )
        chosen = samples.parents.view(shape)
        lineage = _lineage_of_samples(context, state, parents, chosen, reading)
        state, analysis = summarize(context, weighted, lineage)
        analysis.parents = places.gather(-1, chosen)
        analysis.diagnostics |= diagnostics
        if self.simplified:
            choice = Choice(chosen + context.population.offset(self.particles), self.particles)
            stretch = Stretch(parents.particles, reading.start, first, choice)
            analysis.path_mean = path_mean(
                context, [reading], analysis, [stretch], steered=[analysis.mean]
            )
        elif (own := samples.path_mean(weighted.log_total)) is not None:
            analysis.path_mean = context.population.total(own)
        return state, analysis

    def _update_gaussians(
        self, context: Context, state: GaussianMixture, reading: Reading
    ) -> tuple[GaussianMixture, Analysis]:
        start, log_weights = gaussian_parents.parents_of(context, state, reading, self.particles)
        cost, sampler = self._cost_and_sampler(context, start, reading, reading.start)
        search = sampler.search
        if self.minimizer is None and suits_chord(cost):
            search = dataclasses.replace(search, minimizer=Chord(ROUGH))
        return gaussian_parents.update(
            context, cost, log_weights, search, self.explore, self.boost, reading.number
        )

    def _parents(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Tensor]:
        """The `particles` parents, and their places `(*batch, P)` in `state`."""
        if self.boost == 1:
            parents = self.resample_if_uneven(context, state, reading)
            return parents, parents.lineage.labels(context, parents.log_weights)[1]
        ordered, order = sorted_along_principal_axis(state)
        parents = resample(context, ordered, self.particles, 1.0, self.resampler, reading.number)
        assert parents.parents is not None
        # A sharded parent may come from another rank, whose order is not known here.
        whole = context.population.whole
        return parents, order.gather(-1, parents.parents) if whole else parents.parents

    def _first_state(self, context: Context, ensemble: Ensemble, origins: Tensor) -> Start:
        """The first state of each parent's path: a point, or with `kernel` a Gaussian."""
        if not self.kernel:
            return Start(origins.flatten(0, -2))
        mean, shrinkage, factor = shrunk_kernels(
            context, ensemble.particles, ensemble.log_weights, self.kernel, self.kernel_inflation
        )
        centres = mean + shrinkage * (origins - mean)
        factors = factor[..., None, :, :].expand(*origins.shape, -1)
        return Start(centres.flatten(0, -2), factors.flatten(0, -3))

    def _cost_and_sampler(
        self, context: Context, first_state: Start, reading: Reading, first: int
    ) -> tuple[WindowCost, Sampler]:
        minimizer = sampling_minimizer(self.minimizer, context.model.observation)
        curved = self.map.uses_curvature or minimizer.uses_curvature
        cost = window_cost(
            context.model,
            context.propagator,
            first_state,
            [reading],
            self.variables,
            curved,
            precise=self.carry_covariance,
            first=first,
        )
        if curved:
            cost.check_curvature_fits()
        restarts = self.restarts if isinstance(cost, PathCost) else 0
        starts, scouting = self.starts or default_starts(cost), self.explore and not self.starts
        search = Search(minimizer, starts, restarts, self.multigrid, scouting)
        return cost, Sampler(search, self.map, self.explore, self.adapted, self.resampler)

    def _unsteered(
        self, context: Context, state: Ensemble, reading: Reading
    ) -> tuple[Ensemble, Analysis]:
        """Without a step, or without noise, there is nothing to choose: weigh as SIR does."""
        forecast = context.advance(state.particles, reading)
        updated, analysis = observe(context, forecast, state.log_weights, reading, state.lineage)
        zeros = torch.zeros_like(updated.ess)
        analysis.diagnostics |= {"iterations": zeros, "converged": zeros + 1, "modes": zeros + 1}
        analysis.diagnostics["rounding"] = zeros
        misfit = analysis.diagnostics.pop("misfit", zeros)
        if has_squared_misfit(context.model.observation) and context.population.whole:
            analysis.diagnostics["innovation"] = misfit
        if isinstance(self.map, RandomMap):
            analysis.diagnostics["folded"] = zeros
        stretch = Stretch(state.particles, reading.start, reading.step)
        analysis.path_mean = path_mean(context, [reading], analysis, [stretch])
        return updated, analysis


def _lineage_of_samples(
    context: Context, previous: Ensemble, parents: Ensemble, chosen: Tensor, reading: Reading
) -> Lineage:
    """The lineage of samples that come from the `chosen` parents `(*batch, samples)`."""
    labels = [
        each.gather(-1, chosen) for each in parents.lineage.labels(context, parents.log_weights)
    ]
    if reading.number == 0 and previous.particles.shape[-2] > 1:
        # Few parents lose nothing of a prior that is a single point.
        single_point = repeats_previous(previous.particles)[..., 1:].all(-1, keepdim=True)
        labels = [
            torch.where(single_point, context.population.labels(chosen), each) for each in labels
        ]
    return Lineage(*labels)
