"""What the implicit filter, the implicit smoother and 4D-Var share: settings and diagnostics."""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.cost.start import Start, prior_start
from torchpf.implicit.cost.variables import VARIABLES
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.free_runs import free_runs
from torchpf.implicit.maps import Map, RandomMap
from torchpf.implicit.minima import count_modes, log_masses
from torchpf.implicit.precautions import with_precautions
from torchpf.implicit.sampling.allocation import allocate_samples
from torchpf.implicit.sampling.draws import Samples, draw_samples
from torchpf.implicit.search import Search
from torchpf.methods.base import REMEDIES
from torchpf.methods.context import Context
from torchpf.methods.kalman.kalman_filter import Belief
from torchpf.numerics.random import RandomStream
from torchpf.optimize.gauss_newton import GaussNewton
from torchpf.optimize.lbfgs import LBFGS
from torchpf.optimize.minimizer import Minimizer, Minimum
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.likelihoods import GaussianObservation, has_squared_misfit
from torchpf.support.checks import check_choice, check_integer, check_type

# The weights make up for what is left, so a sampler needs only a rough minimum.
ROUGH = 1e-2
MOST_MODES = 5.0  # where a sampler's search finds more, it has probably missed others
SAMPLER_REMEDIES = {
    "convergence": "a minimizer with more max_iterations. The weights are valid, but more uneven",
    "modes": "more starts, or SIR with many particles",
    "precision": f'variables="noise", {REMEDIES["precision"]}',
}


def check_minimizer(minimizer: Minimizer) -> None:
    check_type("minimizer", minimizer, Minimizer, "LBFGS(), GaussNewton() or GradientDescent()")


def check_sampler(
    map: Map, minimizer: Minimizer | None, variables: str, starts: int | None, explore: bool
) -> None:
    check_type("map", map, Map, "QuadraticMap() or RandomMap()")
    if minimizer is not None:
        check_minimizer(minimizer)
    check_choice("variables", variables, VARIABLES)
    check_type("explore", explore, bool, "True or False")
    if starts is not None:
        check_integer("starts", starts)


def sampling_minimizer(chosen: Minimizer | None, observation: ObservationModel) -> Minimizer:
    if chosen is not None:
        return chosen
    return GaussNewton(ROUGH) if isinstance(observation, GaussianObservation) else LBFGS(ROUGH)


def default_starts(cost: WindowCost) -> int:
    return 1 if cost.has_least_squares_misfit() or not cost.curved else 4


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Implicit sampling of a window: run freely, minimise, share the samples out, draw them."""

    search: Search
    map: Map
    explore: bool
    adapted: bool = False
    resampler: str = "stratified"

    def sample(
        self,
        context: Context,
        cost: WindowCost,
        log_weights: Tensor,
        count: int,
        stream: RandomStream,
        copied: Tensor | None = None,
    ) -> tuple[Samples, dict[str, Tensor]]:
        """`count` samples for each experiment, and the diagnostics of the search.

        Args:
            log_weights, copied: `(E, P)`, of the parents; see `Search.run`.
        """

        def run(with_free_runs: bool) -> tuple[Samples, dict[str, Tensor]]:
            runs = free_runs(cost, log_weights, count, stream) if with_free_runs else None
            minima = self.search.run(cost, stream, runs, copied)
            with torch.no_grad():
                masses = log_masses(cost, minima)
            allocation = allocate_samples(
                masses, log_weights, runs, count, stream, self.adapted, self.resampler
            )
            samples = draw_samples(
                cost, minima, runs, allocation, self.map, log_weights, stream, context.keep_path
            )
            diagnostics = search_diagnostics(context, cost, minima, masses)
            rounding = cost.resolution(minima[0].point.detach()).detach().nan_to_num(0, 0)
            diagnostics["rounding"] = population_mean(context, rounding.view(*context.batch, -1))
            if isinstance(self.map, RandomMap):
                folded = samples.folded.view(*context.batch, -1).to(masses.dtype)
                diagnostics["folded"] = population_mean(context, folded)
            return samples, diagnostics

        return with_precautions(run, self.explore and not cost.is_quadratic())


def search_diagnostics(
    context: Context, cost: WindowCost, minima: list[Minimum], masses: Tensor
) -> dict[str, Tensor]:
    """How the search went for the best minimum of each problem, averaged in each experiment."""
    values = torch.cat([each.value for each in minima], -1).nan_to_num(torch.inf)
    lowest, best = values.min(-1, keepdim=True)

    def average(figures: list[Tensor]) -> Tensor:
        picked = torch.stack(figures, -1).gather(-1, best)
        return population_mean(context, picked.to(values.dtype).view(*context.batch, -1))

    diagnostics = {
        "iterations": average([each.iterations for each in minima]),
        "converged": average([each.converged for each in minima]),
    }
    modes = count_modes(masses).clamp_min(1).to(values.dtype)
    diagnostics["modes"] = population_mean(context, modes.view(*context.batch, -1))
    if has_squared_misfit(cost.observation) and context.population.whole:
        squares = 2 * lowest / cost.observed_count().clamp_min(1)
        diagnostics["innovation"] = squares.view(*context.batch, -1).amin(-1)
    return diagnostics


def population_mean(context: Context, values: Tensor) -> Tensor:
    """`(*batch, M)` to `(*batch)`."""
    sums = context.population.total(torch.stack([values, torch.ones_like(values)]).sum(-1))
    return sums[0] / sums[1]


def empty_belief(context: Context) -> Belief:
    """The state before the first window, which starts from the model's prior itself."""
    return Belief(context.like.new_zeros(0), context.like.new_zeros(0))


def window_start(context: Context, belief: Belief, reading: Reading) -> Start:
    """The prior of the window that opens with `reading`, for each experiment."""
    if reading.number == 0:
        return prior_start(context.model.prior, context.stream.child("prior"), context.batch)
    return belief_start(belief)


def belief_start(belief: Belief) -> Start:
    centre = belief.mean.reshape(-1, belief.mean.shape[-1])
    return Start(centre, belief.factor.reshape(*centre.shape, belief.factor.shape[-1]))
