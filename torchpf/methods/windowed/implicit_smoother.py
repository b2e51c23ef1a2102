"""The implicit smoother (Atkins, Morzfeld & Chorin 2013): 4D-Var, followed by a sampling step.

For each window:

1. Minimise F, of `implicit/cost/window.py`, over the first state and the path, from several starts.
2. Map standard normals to paths around each distinct minimum.
3. Weigh each path by exp(-F) over the density that it was drawn from.
4. Hand the mean and covariance of the last state to the next window.
"""

import dataclasses
import math
from collections.abc import Sequence

from torchpf.implicit.cost.variables import check_variables, search_size, window_cost
from torchpf.implicit.maps import Map, QuadraticMap
from torchpf.implicit.search import Search
from torchpf.methods.base import (
    Capabilities,
    EnsembleMethod,
    Smoother,
    collapse_threshold,
    spread_over_window,
)
from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.kalman_filter import Belief
from torchpf.methods.particle.cycle import summarize
from torchpf.methods.particle.lineage import Lineage
from torchpf.methods.windowed.sampler import (
    MOST_MODES,
    SAMPLER_REMEDIES,
    Sampler,
    check_sampler,
    empty_belief,
    sampling_minimizer,
    window_start,
)
from torchpf.optimize.minimizer import Minimizer
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import check_integer, check_positive
from torchpf.support.memory import check_fits


@dataclasses.dataclass(frozen=True)
class ImplicitSmoother(EnsembleMethod, Smoother):
    """Weighted samples of the path given all observations, drawn around the minima of 4D-Var.

    Pick it for the posterior of an initial state or of parameters, with or without model noise.
    Over one window it converges to the posterior. From one window to the next it keeps only a mean
    and a covariance, which is an approximation.

    Args:
        particles: the number of paths.
        map, minimizer, variables, explore: as for `ImplicitFilter`.
        window: the number of observations taken at once. By default, the whole record.
        starts: first guesses for the minimiser: the prior's mean, a fit to the observations alone,
            then draws from the prior. Each distinct minimum is sampled in proportion to its mass.
        inflation: multiplies the spread that a window hands to the next.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.ImplicitSmoother(200), seed=0)
    """

    particles: int
    map: Map = QuadraticMap()
    minimizer: Minimizer | None = None
    window: int | None = None
    _: dataclasses.KW_ONLY
    starts: int = 4
    variables: str = "auto"
    inflation: float = 1.0
    explore: bool = True

    default_capabilities = Capabilities(needs_derivatives=True)
    most_modes = MOST_MODES

    def __post_init__(self) -> None:
        check_integer("particles", self.particles)
        check_integer("starts", self.starts)
        check_sampler(self.map, self.minimizer, self.variables, self.starts, self.explore)
        self.check_window()
        check_positive("inflation", self.inflation)

    def check(self, model: StateSpaceModel) -> None:
        check_variables(self.variables, model)

    def fewest_particles(self) -> dict[str, float]:
        # Uneven weights mean a poor proposal, whose ESS is overestimated. So the limit is higher.
        limit = max(collapse_threshold(self.particles, most=50), min(self.particles / 10, 10))
        return super().fewest_particles() | {"ess": limit}

    def remedies(self) -> dict[str, str]:
        shorter = "more particles, more starts, a shorter window, or ImplicitFilter"
        return SAMPLER_REMEDIES | {"collapse": shorter, "breakdown": shorter}

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        steps = gap * (self.window or 1)
        return super().working_size(model, gap) + self.starts * search_size(model, steps)

    def start(self, context: Context) -> Belief:
        return empty_belief(context)

    def update_window(
        self, context: Context, state: Belief, readings: Sequence[Reading]
    ) -> tuple[Belief, list[Analysis]]:
        model, shape = context.model, (*context.batch, self.particles)
        numbers = 2 * math.prod(shape) * len(readings) * model.dynamics.state_dim
        check_fits("a window of samples", numbers, context.like, "Lower particles or window.")
        minimizer = sampling_minimizer(self.minimizer, model.observation)
        curved = self.map.uses_curvature or minimizer.uses_curvature
        start = window_start(context, state, readings[0])
        cost = window_cost(
            model, context.propagator, start, readings, self.variables, curved, precise=True
        )
        if curved:
            cost.check_curvature_fits()
        stream = context.stream.child("implicit").at(readings[0].number)
        sampler = Sampler(Search(minimizer, self.starts), self.map, self.explore)
        log_weight = start.centre.new_zeros(len(start.centre), 1)  # of the one parent, the prior
        samples, diagnostics = sampler.sample(context, cost, log_weight, self.particles, stream)
        analyses, log_weights = [], samples.log_weights.view(shape)
        for states in samples.states.unbind(2):
            weighted = context.population.weigh(states.reshape(*shape, -1), log_weights)
            analyses.append(summarize(context, weighted, Lineage())[1])
            analyses[-1].diagnostics |= diagnostics
        path = samples.path_mean(weighted.log_total)
        mean, factor = context.population.factor(weighted.particles, weighted.log_weights.exp())
        return Belief(mean, self.inflation * factor), spread_over_window(analyses, readings, path)
