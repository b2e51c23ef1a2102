"""What a method is: a frozen dataclass of settings, with a start and an update on explicit state.

A method never sees the truth, a logger or a file. One failed experiment must not disturb the others
in its batch, so NaN has to pass through an update without raising.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import check_integer

CHECK_VALUES = "checking their units and missing-value codes"
# What to try about each kind of trouble, unless a method knows better.
REMEDIES = {
    "collapse": "more particles",
    "ancestors": "more particles, or an ensemble Kalman filter",
    "paths": "more particles",
    "innovation": f"{CHECK_VALUES}, more model noise, or larger errors",
    "convergence": "a minimizer with more max_iterations",
    "overflow": "a shorter dt, and check that the model is defined wherever the state can go",
    "proposal": "a proposal whose scale is positive, and which allows for NaN in the values",
    "fold": "QuadraticMap(), since QuadraticMap is exact",
    "modes": "SIR with many particles",
    "nonlinearity": "a particle filter, such as SIR or ImplicitFilter",
    "precision": "measuring the states from an origin near them, or less extreme variances",
    "rejections": f"{CHECK_VALUES}, more model noise or inflation, or a larger screen",
    "breakdown": "less extreme variances",
}


def collapse_threshold(particles: int, most: float = 10.0) -> float:
    """The effective number under which so many particles have collapsed: 2%, from 2 to `most`."""
    return min(max(2.0, particles / 50), most)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a method needs of a model, and what it can do. `requirements.py` checks both."""

    needs_derivatives: bool = False  # so the step must draw no random numbers of its own
    needs_gaussian_errors: bool = False
    needs_factored_likelihood: bool = False  # one factor for each observed value
    needs_noise: bool = False  # standard normals in each step, which it steers
    needs_additive_noise: bool = False
    needs_locations: bool = False
    needs_slow_fast: bool = False
    differentiable: bool = True  # its log-likelihood can carry gradients
    suits_line_search: bool = False  # that gradient is exact and cheap, so a fit uses L-BFGS
    shardable: bool = False  # all its work across particles goes through `Context.population`
    shares_streams: bool = False  # sharded, each member gets the draws that it has in one process


class State(Protocol):
    """A named tuple of tensors: all that a method carries along, and that a checkpoint holds."""

    def _asdict(self) -> dict[str, Any]: ...

    def typical_states(self, count: int, stream: RandomStream) -> Tensor | None:
        """`(*batch, count, d)`, to find the cause of a breakdown with; None if it holds none."""


class Method(abc.ABC):
    """The engine calls `make_workspace` and `start` once, and `update_window` for each window."""

    default_capabilities: ClassVar[Capabilities] = Capabilities()
    window: int | None  # the new observations in each call; None for the whole record
    overlap = 0  # for a window that slides: the analysed observations that it is given again

    @property
    def most_modes(self) -> float:
        """Of the posterior that it can be trusted with, if it counts them."""
        return 1.0

    def capabilities(self) -> Capabilities:
        """Those of the class, unless a setting changes them."""
        return self.default_capabilities

    def check(self, model: StateSpaceModel) -> None:  # noqa: B027
        """Raise if a setting does not suit the model, in a way that `capabilities` cannot say."""

    def make_workspace(self, context: Context[None]) -> Any:  # noqa: B027
        """What it derives from the model alone, to be found as `context.workspace`.

        A workspace is never saved, and is made anew whenever the model may have changed.
        """

    @abc.abstractmethod
    def start(self, context: Context) -> State:
        """The state at step 0."""

    @abc.abstractmethod
    def update_window(
        self, context: Context, state: Any, readings: Sequence[Reading]
    ) -> tuple[State, list[Analysis]]:
        """The state after the last reading, and an analysis for each new reading."""

    def ensemble_size(self) -> int:
        """How many states it advances in each experiment, to judge memory and compilation by."""
        return 1

    def working_size(self, model: StateSpaceModel, gap: int) -> int:
        """About how many numbers it holds for each experiment, with readings `gap` apart."""
        return 16 * self.ensemble_size() * model.dynamics.state_dim

    def fewest_particles(self) -> dict[str, float]:
        """For each effective size that it may report, the value under which to warn."""
        names = "ess", "guide_ess", "parent_ess", "ancestor_ess"
        return dict.fromkeys(names, collapse_threshold(self.ensemble_size()))

    def remedies(self) -> dict[str, str]:
        """What to try, for the kinds of trouble where `REMEDIES` does not fit this method."""
        return {}

    def remedy(self, kind: str) -> str:
        return (REMEDIES | self.remedies())[kind]


class EnsembleMethod(Method):
    """A method with the setting `particles`."""

    particles: int

    def ensemble_size(self) -> int:
        return self.particles


class Filter(Method):
    """A method whose analysis of a reading is conditioned on no later one."""

    window = 1

    def update_window(
        self, context: Context, state: Any, readings: Sequence[Reading]
    ) -> tuple[State, list[Analysis]]:
        analyses = []
        for reading in readings:
            state, analysis = self.update(context, state, reading)
            analyses.append(analysis)
        return state, analyses

    def longest_stretch(self, context: Context) -> int:
        """How many readings `update_stretch` may get, if that is quicker than one at a time.

        Guards are checked once in a stretch, so a compiled run must compile every part of the model
        that it calls.
        """
        return 1

    def update_stretch(
        self, context: Context, state: Any, readings: Sequence[Reading]
    ) -> tuple[State, Analysis]:
        """The numbers of `update_window`, as the analysis of a stretch."""
        state, analyses = self.update_window(context, state, readings)
        return state, Analysis.of_stretch(analyses)

    @abc.abstractmethod
    def update(self, context: Context, state: Any, reading: Reading) -> tuple[State, Analysis]:
        """Move from step `reading.start` to `reading.step`, and take in the values."""


class Smoother(Method):
    """A method with the setting `window`, whose analyses are conditioned on the whole window."""

    def check_window(self) -> None:
        if self.window is not None:
            check_integer("window", self.window)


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
