"""The local implicit filter: implicit sampling at each point, in the span of a small ensemble.

For each observation, with the members held from `lag` observations before it:

1. Forecast the members, with their noise (`reruns.py`).
2. Replace each value's likelihood by a Gaussian that stands in for it (`stand_ins.py`).
3. At each point, minimise F over the combinations of the members' first states and noise, and place
   them around the minimum (`local_maps.py`). Rerun them, and repeat from 2 (`iterations.py`).
4. Widen the members' spread (`widening.py`), and slide the window on.

The minimisation is the localised iterative ensemble Kalman smoother (Bocquet & Sakov 2014;
Bocquet 2016).
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import CHECK_VALUES, Capabilities, EnsembleMethod
from torchpf.methods.context import Analysis, Context
from torchpf.methods.ensemble.inflation import ADAPTIVE, check_inflation
from torchpf.methods.ensemble.subdomains import Subdomains
from torchpf.methods.local_implicit.iterations import Solution, iterate
from torchpf.methods.local_implicit.local_problems import LocalProblems, local_problems
from torchpf.methods.local_implicit.observer import Observer
from torchpf.methods.local_implicit.reruns import Variables, Window, as_ensembles
from torchpf.methods.local_implicit.stand_ins import (
    ExactStandIns,
    probe_weights,
    stand_ins_for,
)
from torchpf.methods.local_implicit.summary import summarize
from torchpf.methods.local_implicit.widening import Climate, Misfits, widening_factors
from torchpf.methods.particle.cycle import check_ensemble_fits, draw_prior, evenly_spaced
from torchpf.methods.screening import Screening, check_screen, screened
from torchpf.numerics.linalg.ensemble_updates import mean_preserving_rotations
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.space.half_widths import HalfWidth, as_half_width
from torchpf.support.checks import check_integer


class LaggedMembers(NamedTuple):
    ensembles: Tensor  # (*batch, L, M, d): at the latest L <= lag observations, given all so far
    increments: Tensor  # (*batch, L - 1, M, d): of the noise between those, if there is any
    climate_mean: Tensor  # the fields of a `Climate`
    climate_squares: Tensor
    prior_variance: Tensor

    def typical_states(self, count: int, stream: RandomStream) -> Tensor:
        return evenly_spaced(self.ensembles[..., -1, :, :], count)


class Workspace:
    """The local problems, which are kept while the sensors stay in place, and the probes."""

    def __init__(self, context: Context[None], half_width: HalfWidth | None, members: int) -> None:
        self.probes = probe_weights(context.stream.child("probes"), members)
        self._subdomains = Subdomains(context, half_width, members)
        self.variables = Variables(context, self._subdomains.variables)
        self._problems: LocalProblems | None = None

    def problems(self, reading: Reading, variables: int) -> LocalProblems:
        subdomain, localizer = self._subdomains(reading), self._subdomains.localizer
        if localizer is not None and subdomain.near is not None and len(subdomain.near.unreached):
            localizer.warn_of_unreached("LocalImplicitFilter", reading, subdomain.near)
        if self._problems is None or self._problems.subdomain is not subdomain:
            self._problems = local_problems(subdomain, variables, reading.values)
        return self._problems


@dataclasses.dataclass(frozen=True)
class LocalImplicitFilter(EnsembleMethod):
    """An ensemble filter that reruns its members until they fit the observation, point by point.

    Pick it for a large model whose forecasts are too nonlinear for `LETKF`, or whose errors are not
    Gaussian. It needs no derivatives, and its time and memory are linear in the size of the domain.
    It keeps one Gaussian at each point, so it converges to the posterior only on linear Gaussian
    models. There it equals `LETKF`, or without a `half_width` `ETKF`, of the same fixed inflation.

    Args:
        particles: the ensemble size.
        half_width: of the taper, as in `LETKF`. Try twice the best of an `LETKF`, since the taper
            must also span what travels during the window. With None the analysis is global.
        lag: over how many observations the window reaches back. The result's `smoothed_mean` and
            `smoothed_variance` are given so many later ones. A longer lag needs more members and a
            wider taper.
        inflation: "adaptive", or a number that multiplies the anomalies after each analysis.
        iterations: of the minimisation. Each costs about one cycle of `LETKF` for each interval in
            the window. A linear Gaussian model takes only one, and a likelihood far sharper than
            the forecast may take up to three times as many.
        screen: as in `ETKF`.

    Example:
        >>> model = pf.problems.lorenz96()
        >>> twin = pf.simulate(model, [8, 16], seed=0)
        >>> method = pf.LocalImplicitFilter(20, half_width=11)
        >>> result = pf.assimilate(model, twin.observations, method, seed=0)
    """

    particles: int
    half_width: HalfWidth | None = None
    lag: int = 1
    inflation: float | Literal["adaptive"] = "adaptive"
    iterations: int = dataclasses.field(default=5, kw_only=True)
    screen: float | None = dataclasses.field(default=None, kw_only=True)

    window = 1
    default_capabilities = Capabilities(
        needs_factored_likelihood=True, differentiable=False, shardable=True, shares_streams=True
    )

    def __post_init__(self) -> None:
        check_integer("particles", self.particles, minimum=2)
        check_integer("lag", self.lag)
        check_integer("iterations", self.iterations)
        check_inflation(self.inflation)
        check_screen(self.screen)
        if self.half_width is not None:
            object.__setattr__(self, "half_width", as_half_width(self.half_width))

    @property
    def overlap(self) -> int:  # type: ignore[override]
        return self.lag - 1

    def capabilities(self) -> Capabilities:
        local = self.half_width is not None
        return dataclasses.replace(self.default_capabilities, needs_locations=local)

    def check(self, model: StateSpaceModel) -> None:
        check_screen(self.screen, model)

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        maps = 0 if self.half_width is None else 4 * self.particles
        return (16 * (self.lag + 1) + maps) * self.particles * model.dynamics.state_dim

    def remedies(self) -> dict[str, str]:
        return {
            "innovation": f"{CHECK_VALUES}, more model noise, or more particles",
            "convergence": "more iterations or particles, a shorter lag, or a smaller half_width",
        }

    def make_workspace(self, context: Context[None]) -> Workspace:
        check_ensemble_fits(
            context, (*context.batch, context.population.share(self.particles) * (self.lag + 1))
        )
        return Workspace(context, self.half_width, self.particles)

    def start(self, context: Context) -> LaggedMembers:
        members = draw_prior(context, self.particles).particles
        variance, mean = context.population.variance_and_mean(members.double())
        ensembles = members[..., None, :, :]
        return LaggedMembers(ensembles, ensembles[..., :0, :, :], mean, 0 * mean, variance)

    def update_window(
        self, context: Context[Workspace], state: LaggedMembers, readings: Sequence[Reading]
    ) -> tuple[LaggedMembers, list[Analysis]]:
        reading, climate = readings[-1], Climate(*state[2:])
        variables = context.workspace.variables
        division = variables.division
        ensembles, increments = map(division.by_columns, state[:2])
        window = Window(context, variables, ensembles, increments, readings)
        screening = Screening(reading)
        if self.screen is not None:
            screening = screened(context, reading, division.by_rows(window.forecast), self.screen)
        reading, readings = screening.reading, [*readings[:-1], screening.reading]
        own_climate = Climate(*map(division.own, climate))
        ceiling = own_climate.ceiling(reading.number, window.prior[..., -1:, :])
        solution = self._minimize(context, window, reading, ceiling)
        misfits = Misfits.of(solution.stand_ins.standard_misfits(solution.paths))
        factors = self._inflation(solution, misfits, reading, ceiling)
        kept = window.increments[..., max(0, len(readings) + 1 - self.lag) :, :]
        rows = [solution.paths, solution.carried(kept) if kept.numel() else kept]
        # Without a rotation, a nonlinear model would gather the spread in a few outlying members.
        rotation = None if window.is_linear else _rotation(context, reading, self.particles)
        paths, increments = (_widened(each, factors, rotation) for each in rows)
        ensembles = variables.within_bounds(as_ensembles(paths, context.like))
        lagged = ensembles[..., -self.lag :, :, :], as_ensembles(increments, context.like)
        lagged = division.by_rows(lagged[0]), division.by_rows(lagged[1])

        particles = lagged[0][..., -1, :, :]
        analysis = summarize(context, readings, window, solution, misfits, ensembles, particles)
        if self.inflation == ADAPTIVE:
            factors = division.whole(factors[..., 0, 0])
            analysis.diagnostics["inflation"] = factors.mean(-1).to(ensembles.dtype)
        climate = climate.after(analysis.mean.double(), reading.number + 1)
        return LaggedMembers(*lagged, *climate), [screening.report(analysis)]

    def _minimize(
        self, context: Context[Workspace], window: Window, reading: Reading, ceiling: Tensor
    ) -> Solution:
        workspace = context.workspace
        problems = workspace.problems(reading, window.forecast.shape[-1])
        observer = Observer(context, reading, problems.subdomain)
        stand_ins = stand_ins_for(observer, reading, window, workspace.probes)
        exact = isinstance(stand_ins, ExactStandIns)
        iterations = 1 if exact and window.is_linear else self.iterations
        adaptive = self.inflation == ADAPTIVE
        return iterate(window, problems, stand_ins, iterations, adaptive, ceiling)

    def _inflation(
        self, solution: Solution, misfits: Misfits, reading: Reading, ceiling: Tensor
    ) -> Tensor:
        """The factors on the anomalies, `(*batch, d or 1, 1, 1)`."""
        paths, present = solution.paths, ~reading.values[..., 0, :].isnan()
        if isinstance(self.inflation, str):
            spread = paths[..., -1:, :].std(-1, keepdim=True)
            worth = solution.stand_ins.worth(self.particles)
            present = solution.maps.problems.subdomain.values.own(present)
            return widening_factors(solution.maps, misfits, present, spread, ceiling, worth)
        factors = torch.where(present.any(-1), self.inflation, paths.new_ones(()))
        return factors[..., None, None, None]


def _widened(rows: Tensor, factors: Tensor, rotation: Tensor | None) -> Tensor:
    mean = rows.mean(-1, keepdim=True)
    anomalies = factors * (rows - mean)
    return mean + (anomalies if rotation is None else anomalies @ rotation)


def _rotation(context: Context, reading: Reading, members: int) -> Tensor:
    normals = context.stream.child("rotations").normal(reading.number, (members - 1, members - 1))
    return mean_preserving_rotations(normals.double())
