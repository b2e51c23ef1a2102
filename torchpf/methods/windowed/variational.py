"""Variational assimilation (Talagrand & Courtier 1987): the most probable path. For each window:

1. Minimise F, of `implicit/cost/window.py`: over the state at the observation for 3D-Var, over the
   first state for strong 4D-Var, and over the whole path for weak 4D-Var.
2. Hand the last state, with the covariance that the curvature implies, to the next window.

The cost, its adjoint and the minimisers are those of the implicit smoother, which differs only by
sampling around the minimum. Here the mode stands for the mean, and the curvature gives the variance
and the log-likelihood (Laplace): exact on a linear Gaussian model, and biased otherwise.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch

from torchpf.implicit.cost.long_window import LongNoiseCost
from torchpf.implicit.cost.start import Start
from torchpf.implicit.cost.variables import VARIABLES, check_variables, search_size, window_cost
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.minima import log_masses
from torchpf.implicit.most_probable import most_probable
from torchpf.implicit.precautions import with_precautions
from torchpf.methods.base import (
    CHECK_VALUES,
    Capabilities,
    Filter,
    Method,
    Smoother,
    spread_over_window,
)
from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.gaussianity import prior_nonlinearity
from torchpf.methods.kalman.kalman_filter import Belief, gaussian_prior, predict, prior_belief
from torchpf.methods.kalman.linearization import KalmanWorkspace, forecast_nonlinearity
from torchpf.methods.windowed.sampler import (
    belief_start,
    check_minimizer,
    empty_belief,
    search_diagnostics,
    window_start,
)
from torchpf.numerics.linalg.covariance import Covariance, as_covariance
from torchpf.numerics.random import RandomStream
from torchpf.optimize.lbfgs import LBFGS
from torchpf.optimize.minimizer import Minimizer
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import check_choice, check_positive, check_type
from torchpf.support.modules import converted

LARGEST = 2**25  # numbers in one experiment's curvature, or in the slopes of its variances
FIXED = "Pass background_cov, for a fixed covariance."


@dataclasses.dataclass(frozen=True)
class Workspace(KalmanWorkspace):
    background: Covariance | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Variational(Method):
    """The settings that the three methods share, which `StrongVar4D` explains."""

    background_cov: Any = None
    minimizer: Minimizer = LBFGS()
    inflation: float = 1.0
    explore: bool = True

    default_capabilities = Capabilities(needs_derivatives=True, differentiable=False)

    def __post_init__(self) -> None:
        check_minimizer(self.minimizer)
        check_type("explore", self.explore, bool, "True or False")
        check_positive("inflation", self.inflation)
        if self.background_cov is not None:
            as_covariance("background_cov", self.background_cov, None)

    def check(self, model: StateSpaceModel) -> None:
        if self.background_cov is not None:
            as_covariance("background_cov", self.background_cov, model.dynamics.state_dim)

    def remedies(self) -> dict[str, str]:
        spread = "more inflation" if self.background_cov is None else "a larger background_cov"
        return {
            "innovation": f"{CHECK_VALUES}, larger errors, or {spread}",
            "modes": "ImplicitSmoother or ImplicitFilter, which sample every mode that they find",
            "nonlinearity": "ImplicitSmoother or ImplicitFilter, whose weights correct for that",
        }

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        return search_size(model, gap * (self.window or 1))

    def make_workspace(self, context: Context[None]) -> Workspace:
        background, dim = None, context.model.dynamics.state_dim
        if self.background_cov is not None:
            cov = as_covariance("background_cov", self.background_cov, dim)
            background = converted(cov, context.like)
        return Workspace(KalmanWorkspace.of(context).probe_stream, background)

    def start(self, context: Context) -> Belief:
        if self.background_cov is None:
            return empty_belief(context)
        mean = gaussian_prior(context).centre(context.batch)
        return Belief(mean, mean.new_zeros(*mean.shape, 0))

    def _start(self, context: Context[Workspace], belief: Belief, reading: Reading) -> Start:
        if (background := context.workspace.background) is None:
            return window_start(context, belief, reading)
        return Start.of(belief_start(belief).centre, background)

    def _solve(
        self,
        context: Context,
        start: Start,
        readings: Sequence[Reading],
        variables: str,
        first: int | None = None,
    ) -> tuple[Belief, list[Analysis]]:
        cost = window_cost(
            context.model, context.propagator, start, readings, variables, precise=True, first=first
        )
        cost, everywhere = self._within_memory(cost)
        # The same stream in every run, so that the estimate does not depend on the seed.
        stream = RandomStream(
            "variational", context.like.dtype, context.like.device, context.compiler
        )
        options = {
            "explore": self.explore,
            "everywhere": everywhere,
            "keep_path": context.keep_path,
        }
        found = with_precautions(
            lambda checked: most_probable(cost, self.minimizer, stream, checked, **options)
        )
        masses, batch = log_masses(cost, found.minima), context.batch
        diagnostics = search_diagnostics(context, cost, found.minima, masses)
        diagnostics["converged"] = found.converged.to(masses.dtype).view(batch)
        diagnostics |= {name: each.view(batch) for name, each in found.diagnostics.items()}
        means = found.states.reshape(*batch, *found.states.shape[1:])
        analyses = [Analysis(mean, diagnostics=diagnostics) for mean in means.unbind(-2)]
        factor = means.new_zeros(*batch, means.shape[-1], 0)
        if found.spread is not None and found.log_evidence is not None:
            variances, factor, _ = found.spread
            factor = factor.reshape(*batch, *factor.shape[1:])
            for number, analysis in enumerate(analyses):
                analysis.log_likelihood = found.log_evidence.view(batch)
                analysis.covariance_factor = factor
                analysis.variance = variances[:, number].view(*batch, -1) if everywhere else None
        path = (
            None
            if found.path is None or first is not None
            else found.path.view(*batch, *found.path.shape[1:])
        )
        belief = Belief(analyses[-1].mean, self.inflation * factor)
        return belief, spread_over_window(analyses, readings, path)

    def _within_memory(self, cost: WindowCost) -> tuple[WindowCost, bool]:
        """The cost, without curvature if too large, and whether every variance can be had."""
        slopes = cost.start.centre.shape[-1] * cost.size
        _, working, factor = cost.footprint()
        curved = max(working, factor, slopes) <= LARGEST
        if not curved and self.background_cov is None and self.window is not None:
            raise ValueError(
                f"a covariance cannot be carried through a window of {cost.size:,} variables: its "
                f"curvature holds {max(factor, slopes):,} numbers. {FIXED}"
            )
        everywhere = isinstance(cost, LongNoiseCost) or slopes * len(cost.steps) <= LARGEST
        return dataclasses.replace(cost, curved=curved), everywhere


@dataclasses.dataclass(frozen=True, kw_only=True)
class Var3D(Variational, Filter):
    """3D-Var: it forecasts to each observation, and then finds the most probable state there.

    Pick it, with a `background_cov`, as the cheapest method for a large model: it never
    differentiates the dynamics. Without one it is the iterated extended Kalman filter.

    Args:
        background_cov: a fixed covariance for the forecast at every observation.
        minimizer, inflation, explore: as for `StrongVar4D`.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.Var3D(background_cov=5500.0))
    """

    def start(self, context: Context) -> Belief:
        if self.background_cov is None:
            return prior_belief(context, FIXED)
        return super().start(context)

    def update(
        self, context: Context[Workspace], state: Belief, reading: Reading
    ) -> tuple[Belief, Analysis]:
        origin = state.mean[..., None, :]
        if self.background_cov is None:
            prediction = predict(context, state, reading)
            start = belief_start(prediction.belief)
        else:
            forecast = context.advance(origin, reading, noisy=False)
            start = self._start(context, state._replace(mean=forecast[..., 0, :]), reading)
        state, (analysis,) = self._solve(context, start, [reading], "start", first=reading.step)
        if self.background_cov is None and "nonlinearity" in analysis.diagnostics:
            assert prediction.probes is not None
            error = forecast_nonlinearity(prediction.probes, *prediction.belief)
            if reading.number == 0:
                assert analysis.variance is not None and analysis.log_likelihood is not None
                moments = analysis.mean, analysis.variance, analysis.log_likelihood
                error = error.maximum(prior_nonlinearity(context, reading, *moments))
            analysis.diagnostics["nonlinearity"] = error.maximum(
                analysis.diagnostics["nonlinearity"]
            )
        if context.keep_path:
            span, forcing = (reading.start, reading.step), context.forcing(reading)
            free = context.propagator.path(origin, *span, False, forcing)[..., 0, :-1, :]
            analysis.path_mean = torch.cat([free, analysis.mean[..., None, :]], -2)
        return state, analysis


@dataclasses.dataclass(frozen=True)
class Var4D(Variational, Smoother):
    window: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_window()

    def remedies(self) -> dict[str, str]:
        shorter = "a shorter window, or a minimizer with more max_iterations"
        return super().remedies() | {"convergence": shorter, "breakdown": "a shorter window"}

    @abc.abstractmethod
    def _variables(self) -> str: ...

    def update_window(
        self, context: Context[Workspace], state: Belief, readings: Sequence[Reading]
    ) -> tuple[Belief, list[Analysis]]:
        start = self._start(context, state, readings[0])
        return self._solve(context, start, readings, self._variables())


@dataclasses.dataclass(frozen=True)
class StrongVar4D(Var4D):
    """Strong-constraint 4D-Var, which takes the model for perfect.

    It finds the first state of each window that best fits the window's observations. Pick it for a
    large model whose own error is small; any model noise is left out.

    Args:
        window: the number of observations taken at once. By default, the whole record.
        background_cov: a fixed covariance for the first state of every window. By default the first
            window uses the prior, and each hands its Laplace covariance to the next.
        minimizer: `LBFGS()`, `GaussNewton()` or `GradientDescent()`.
        inflation: multiplies the spread that is handed on. It has no effect on `background_cov`.
        explore: seek further minima where pilot runs of the model hint at one, and take the lowest.

    Example:
        >>> model = pf.problems.lorenz63_strong()
        >>> twin = pf.simulate(model, [20], seed=0)
        >>> result = pf.assimilate(model, twin.observations, pf.StrongVar4D(), keep=("path",))
        >>> first_state = result.path_mean[0]
    """

    def _variables(self) -> str:
        return "start"


@dataclasses.dataclass(frozen=True)
class WeakVar4D(Var4D):
    """Weak-constraint 4D-Var: the most probable path through each window, model noise included.

    Pick it for a single best path. It needs the derivatives of the model, and is exact on linear
    Gaussian ones.

    Args:
        window, background_cov, minimizer, inflation, explore: as for `StrongVar4D`.
        variables: as for `ImplicitFilter`.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.WeakVar4D())
    """

    variables: str = dataclasses.field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variables", self.variables, VARIABLES)

    def check(self, model: StateSpaceModel) -> None:
        super().check(model)
        check_variables(self.variables, model)

    def _variables(self) -> str:
        return self.variables
