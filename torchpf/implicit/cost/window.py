"""The cost F of a window of steps: minus the log of the path's density times the likelihood.

    F = |u|^2 / 2  +  sum over the steps of |w_n|^2 / 2  -  sum over the readings of log p(y | x)

up to a constant. Here x_0 = centre + G u is the window's first state (`start.py`), and
x_(n+1) = dynamics(x_n, w_n, n). The first two terms are `Evaluation.prior`, and the last is
`Evaluation.misfit`. A prior that is not Gaussian maps x_0 onto its support, and adds `Start.excess`
to the misfit.

4D-Var minimises F. The implicit filter and smoother minimise it too, and then sample around the
minimum. A subclass chooses the variables: `NoiseCost` takes u and the w_n, and `PathCost` takes u
and the x_n. Shapes: N problems, S points for each, n variables, T readings.
"""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpf.implicit.cost.start import Start, is_transformed
from torchpf.numerics.affinity import is_affine
from torchpf.numerics.autodiff import value_and_gradient
from torchpf.numerics.linalg.curvature import Curvature, GramCurvature, IdentityCurvature
from torchpf.optimize.minimizer import Cost, picked
from torchpf.statespace.data.forcing import Forcing, select_problems
from torchpf.statespace.data.moments import When, at_row
from torchpf.statespace.dynamics import additive_part
from torchpf.statespace.observation.base import LOG_TWO_PI, ObservationModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.propagation import Propagator
from torchpf.support.memory import check_fits, device_kind

WORKSPACE = {"cpu": 2**20, "cuda": 2**27}  # numbers that a chunk of problems works on
HESSIAN_FREE = "Pass map=RandomMap(scaled=False) and minimizer=GradientDescent(), or use LETKF."


class Evaluation(NamedTuple):
    """F = prior + misfit, at points `(N, S, n)`."""

    prior: Tensor  # (N, S): half the square of the standard normals behind the path
    misfit: Tensor  # (N, S)
    states: Tensor  # (N, S, T, d), at the observations
    path: Tensor | None  # (N, S, steps + 1, d)


class Footprint(NamedTuple):
    """How many numbers each problem takes."""

    value: int  # to evaluate F at one point
    working: int  # to make its curvature
    factor: int  # to hold that


@dataclasses.dataclass(frozen=True)
class WindowCost(Cost):
    """N windows over the same steps, each with its own start and observed values."""

    propagator: Propagator
    observation: ObservationModel
    start: Start
    first: int  # the step of the start
    steps: tuple[int, ...]  # the T observed steps
    values: Tensor  # (N, 1, T, k)
    observed: When  # the T readings, as the observation model takes them
    forcing: Forcing | None  # for the groups (N, 1)
    curved: bool = True  # whether its curvature is computed, or taken as the identity
    precise: bool = False  # check every factorisation for lost digits, which costs a little
    rivals: Tensor | None = None

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number n of variables."""

    @abc.abstractmethod
    def evaluate(self, point: Tensor, keep_path: bool = False) -> Evaluation: ...

    @abc.abstractmethod
    def from_noise(self, noise: Tensor) -> Tensor:
        """The point `(N, S, n)` of the free run that standard normals `(N, S, n)` drive."""

    @abc.abstractmethod
    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        """Such a run `(N, 1, n)`, moved to meet the observations. `run` is it, if already made."""

    @abc.abstractmethod
    def footprint(self) -> Footprint: ...

    @abc.abstractmethod
    def chunk_curvature(self, point: Tensor) -> Curvature:
        """`curvature`, for problems that fit the workspace together."""

    @property
    def length_in_steps(self) -> int:
        return self.steps[-1] - self.first

    def log_prior_constant(self) -> Tensor | float:
        """The density of a free run is exp(this - prior)."""
        return -self.size * LOG_TWO_PI / 2

    def log_normalizer(self) -> Tensor:
        """`(N, 1)`. The likelihood is exp(this - misfit)."""
        return self.observation.log_constant(self.values, self.observed).sum(-1)

    def log_evidence(self, value: Tensor, curvature: Curvature) -> Tensor:
        """Laplace's estimate `(N, 1)` of log p(observations), from a minimum."""
        constant = self.log_normalizer() + self.log_prior_constant() + self.size * LOG_TWO_PI / 2
        return constant - value - curvature.half_log_det[:, None]

    def resolution(self, point: Tensor) -> Tensor:
        """`(N, S)`: how much F rises, on average, if points near these are rounded."""
        return point.new_zeros(point.shape[:2])

    def numbers_advanced(self) -> int:
        """By one run through the window: a measure of its cost."""
        return self.start.centre.shape[-1] * max(1, self.length_in_steps)

    def observed_count(self) -> Tensor:
        """`(N, 1)`: the number of components that are not missing."""
        return (~self.values.isnan()).sum((-2, -1)).to(self.values.dtype)

    def value(self, point: Tensor) -> Tensor:
        """F `(N, S)`: (|u|^2 + sum of |w_n|^2) / 2 - sum of log p(y | x), up to a constant."""
        evaluation = self.evaluate(point)
        return evaluation.prior + evaluation.misfit

    def prior_and_misfit(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The two terms of F, each `(N, S)`."""
        chunks = self.chunks(point, self.footprint().value * point.shape[1])
        priors, misfits = zip(*(cost.evaluate(at)[:2] for cost, at in chunks), strict=True)
        return torch.cat(priors), torch.cat(misfits)

    def has_least_squares_misfit(self) -> bool:
        """Whether the misfit is a parabola in the states, with one minimum and no heavy tail."""
        observation = self.observation
        return isinstance(observation, GaussianObservation) and observation.has_linear_residuals

    def is_quadratic(self) -> bool:
        """Whether the whole window is known to be linear and Gaussian, so that F is a parabola."""
        if self.size == 0:
            return True
        if not isinstance(self.observation, GaussianObservation) or is_transformed(self.start):
            return False
        if self.propagator.dynamics.declared_bounds is not None:
            return False
        steps = self.length_in_steps
        one_step = steps == 1 and not self.start.size and additive_part(self.propagator.dynamics)
        if self.has_least_squares_misfit() and (steps == 0 or one_step):
            return True
        return is_affine(self._residuals, self.values.new_zeros(len(self.values), 1, self.size))

    @abc.abstractmethod
    def _residuals(self, point: Tensor) -> tuple[Tensor, ...]:
        """For Gaussian errors, all that F squares and is not plainly a part of the point."""

    def select(self, problems: Tensor | slice) -> Self:
        start, values = self.start.select(problems), picked(self.values, problems)
        observed = select_problems(self.observed, problems)
        forcing = None if self.forcing is None else self.forcing.select(problems)
        rivals = None if self.rivals is None else picked(self.rivals, problems)
        return dataclasses.replace(
            self, start=start, values=values, observed=observed, forcing=forcing, rivals=rivals
        )

    def first_state(self, variables: Tensor) -> Tensor:
        """`(N, S, q)` to `(N, S, d)`."""
        return self.propagator.dynamics.put_within_bounds(self.start.state(variables))

    def workspace(self) -> int:
        return WORKSPACE[device_kind(self.values.device)]

    def chunks(self, point: Tensor, numbers: int) -> Iterator[tuple[Self, Tensor]]:
        """The problems and their points, in groups that each take `numbers` a problem."""
        groups = math.ceil(len(point) / max(1, self.workspace() // max(numbers, 1)))
        if groups == 1:
            yield self, point
            return
        size = math.ceil(len(point) / groups)
        for first in range(0, len(point), size):
            yield self.select(slice(first, first + size)), point[first : first + size]

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        chunks = self.chunks(point, self.footprint().value * point.shape[1])
        values, gradients = zip(
            *(cost.chunk_value_and_gradient(at) for cost, at in chunks), strict=True
        )
        return torch.cat(values), torch.cat(gradients)

    def chunk_value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """`value_and_gradient`, for problems that fit the workspace together."""
        return value_and_gradient(self.value, point)

    def check_curvature_fits(self) -> None:
        _, working, factor = self.footprint()
        what = f"the curvature of {len(self.values):,} costs of {self.size:,} variables"
        check_fits(what, 4 * working + 3 * len(self.values) * factor, self.values, HESSIAN_FREE)

    def curvature(self, point: Tensor) -> Curvature:
        if not self.curved:
            return IdentityCurvature(point.new_zeros(len(point)))
        chunks = self.chunks(point, self.footprint().working)
        first, *others = (cost.chunk_curvature(at) for cost, at in chunks)
        return first.joined(others) if others else first

    def exact_curvature(self, point: Tensor) -> Curvature:
        """`curvature` from exact derivatives, as a variance or a likelihood needs it."""
        return self.curvature(point)

    def _at_readings(self, states: Tensor) -> tuple[Tensor, Tensor, When]:
        if len(self.steps) == 1:
            return states[..., 0, :], self.values[..., 0, :], at_row(self.observed, 0)
        return states, self.values, self.observed

    def misfit(self, states: Tensor) -> Tensor:
        """States `(N, S, T, d)` to `(N, S)`."""
        misfit = self.observation.misfit(*self._at_readings(states))
        return misfit if len(self.steps) == 1 else misfit.sum(-1)

    def curvature_terms(self, states: Tensor) -> Tensor:
        """States `(N, S, T, d)` to `(N, S, T, K)`."""
        terms = self.observation.curvature_terms(*self._at_readings(states))
        return terms[..., None, :] if len(self.steps) == 1 else terms


def fitting_step(slopes: Tensor, gradient: Tensor, looseness: float) -> Tensor:
    """The Newton step `(N, 1, n)` on a misfit, under a prior of standard deviation `looseness`.

    `slopes` `(N, K, n)` is the Jacobian of the misfit's curvature terms.
    """
    step = GramCurvature.of(slopes * looseness).solve(gradient) * -(looseness**2)
    return step.nan_to_num(0, 0, 0)
