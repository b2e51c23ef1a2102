"""What a method is: a frozen dataclass of settings, with a start and an update on explicit state.

A method never sees the truth, a logger or a file. Its state is a named tuple of tensors, which is
all that a checkpoint needs to hold. One failed experiment must not disturb the others in its batch,
so NaN has to pass through an update without raising.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.population import Population
from torchpf.numerics.random import RandomStream
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observations import Reading
from torchpf.statespace.propagation import Propagator
from torchpf.support.checks import check_integer


@dataclasses.dataclass
class Analysis:
    """What a method knows at one observation. What it cannot give is None."""

    mean: Tensor  # (*batch, d)
    variance: Tensor | None = None  # (*batch, d)
    ess: Tensor | None = None  # (*batch)
    log_likelihood: Tensor | None = None  # (*batch): this observation's term
    particles: Tensor | None = None  # (*batch, M, d)
    log_weights: Tensor | None = None  # (*batch, M), normalised
    covariance_factor: Tensor | None = None  # (*batch, d, q), from methods without particles
    path_mean: Tensor | None = None  # (*batch, steps + 1, d): from `Reading.start` to `.step`
    diagnostics: dict[str, Tensor] = dataclasses.field(default_factory=dict)  # each (*batch)


@dataclasses.dataclass
class Context:
    """What stays the same throughout a run."""

    model: StateSpaceModel
    batch: tuple[int, ...]
    stream: RandomStream
    keep: frozenset[str] = frozenset()
    population: Population = dataclasses.field(default_factory=Population)

    def __post_init__(self) -> None:
        self.propagator = Propagator(self.model.dynamics, self.stream.child("dynamics"))
        self.compiler = self.stream.compiler
        self.like = torch.zeros((), dtype=self.stream.dtype, device=self.stream.device)
        self.cache: dict[str, Any] = {}  # for what a method derives from the model alone

    def step(self, step: int) -> Tensor:
        """A step as models take it."""
        return torch.full((), step, device=self.stream.device)


CHECK_VALUES = "checking their units and missing-value codes"
# What to try about each kind of trouble, unless a method knows better.
REMEDIES = {
    "collapse": "more particles",
    "ancestors": "more particles, or an ensemble Kalman filter",
    "innovation": f"{CHECK_VALUES}, more model noise, or larger errors",
    "convergence": "a minimizer with more max_iterations",
    "overflow": "a shorter dt, and check that the model is defined wherever the state can go",
    "fold": "QuadraticMap(), since QuadraticMap is exact",
    "modes": "SIR with many particles",
    "nonlinearity": "a particle filter, such as SIR or ImplicitFilter",
    "precision": "measuring the states from an origin near them, or less extreme variances",
    "breakdown": "less extreme variances",
}


def too_few(particles: int, most: float = 10.0) -> float:
    """The effective number under which so many particles have collapsed: 2%, from 2 to `most`."""
    return min(max(2.0, particles / 50), most)


class Method(abc.ABC):
    shardable = False  # whether it works through `Context.population` alone
    differentiable = True  # whether its log-likelihood can carry gradients
    needs_derivatives = False  # of the model, which must then draw no random numbers of its own
    most_modes = 1.0  # of the posterior that it can be trusted with, if it counts them

    def check(self, model: StateSpaceModel) -> None:  # noqa: B027
        """Raise, naming a method that would work, if the model lacks what this one needs."""

    def ensemble_size(self) -> int:
        """How many states it advances in each experiment, to judge memory and compilation by."""
        return getattr(self, "particles", 1)

    def fewest_particles(self) -> dict[str, float]:
        """For each effective size that it may report, the value under which to warn."""
        names = "ess", "guide_ess", "parent_ess", "ancestor_ess"
        return dict.fromkeys(names, too_few(self.ensemble_size()))

    def remedies(self) -> dict[str, str]:
        """What to try, for the kinds of trouble where `REMEDIES` does not fit this method."""
        return {}

    def remedy(self, kind: str) -> str:
        return (REMEDIES | self.remedies())[kind]

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        """About how many numbers it holds for each experiment, with readings `gap` apart."""
        return 16 * self.ensemble_size() * model.dynamics.state_dim

    @abc.abstractmethod
    def start(self, context: Context) -> Any:
        """The state at step 0: a named tuple of tensors."""


class Filter(Method):
    @abc.abstractmethod
    def update(self, context: Context, state: Any, reading: Reading) -> tuple[Any, Analysis]:
        """Move from step `reading.start` to `reading.step`, and take in the values."""


class Smoother(Method):
    """A method that takes `window` observations at once; None stands for the whole record."""

    window: int | None

    @abc.abstractmethod
    def update(
        self, context: Context, state: Any, readings: Sequence[Reading]
    ) -> tuple[Any, list[Analysis]]:
        """One analysis for each reading, conditioned on all of them."""


def gaussian_observation(method: Method, model: StateSpaceModel) -> GaussianObservation:
    """The model's observation, for a method that can only work with Gaussian errors."""
    if not isinstance(model.observation, GaussianObservation):
        raise ValueError(
            f"{type(method).__name__} needs a GaussianObservation, but the model has a "
            f"{type(model.observation).__name__}. SIR and ImplicitFilter work with any"
        )
    return model.observation


def check_window(window: int | None) -> None:
    if window is not None:
        check_integer("window", window)


def spread_over_window(
    analyses: Sequence[Analysis], readings: Sequence[Reading], path: Tensor | None
) -> list[Analysis]:
    """Give each analysis its stretch of a window's path, and the last its whole log-likelihood."""
    first = readings[0].start
    for analysis, reading in zip(analyses, readings, strict=True):
        if path is not None:
            analysis.path_mean = path[..., reading.start - first : reading.step - first + 1, :]
        if analysis.log_likelihood is not None and analysis is not analyses[-1]:
            analysis.log_likelihood = torch.zeros_like(analysis.log_likelihood)
    return list(analyses)
