"""What the engine hands to a method, and what it gets back."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.numerics.population import Population
from torchpf.numerics.random import RandomStream
from torchpf.statespace.adjoint import AdjointPropagator
from torchpf.statespace.data.forcing import Forcing, Needs, forcing_of, moment_of, moment_of_step
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import unbounded
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.propagation import Propagator

Workspace = TypeVar("Workspace", covariant=True)

BY_READING = "mean", "variance", "ess", "log_likelihood", "departures", "rejected"


@dataclasses.dataclass(frozen=True)
class Context(Generic[Workspace]):
    """What stays the same from one observation to the next."""

    model: StateSpaceModel
    batch: tuple[int, ...]  # the shape of the experiments
    stream: RandomStream
    compiler: Compiler
    population: Population
    keep_path: bool  # whether each analysis must have a `path_mean`
    warned: set[str]  # what the run has warned of already; it outlives the workspace
    workspace: Workspace  # from `Method.make_workspace`
    adjoint: bool = False  # gradients are wanted only of the states and of `Reading.parameters`
    first_member: int | None = None  # of this rank, if all ranks have the same `stream`

    @functools.cached_property
    def propagator(self) -> Propagator:
        kind = AdjointPropagator if self.adjoint else Propagator
        return kind(self.model.dynamics, self.stream.child("dynamics"), self.first_member or 0)

    @functools.cached_property
    def like(self) -> Tensor:
        """A zero in the model's dtype, on its device."""
        return torch.zeros((), dtype=self.stream.dtype, device=self.stream.device)

    @functools.cached_property
    def needs(self) -> Needs:
        return self.model.needs()

    def forcing(self, *readings: Reading) -> Forcing | None:
        """What the dynamics needs of the record on its way to these readings."""
        return forcing_of(self.needs, readings)

    def moment(self, reading: Reading) -> When:
        """The reading's step with its data, as the observation model takes it."""
        return moment_of(self.needs, reading)

    def moment_of_step(self, reading: Reading, step: int) -> When:
        """A step on the way to the reading, as the dynamics takes it."""
        return moment_of_step(self.forcing(reading), step, self.stream.device)

    def advance(
        self,
        states: Tensor,
        reading: Reading,
        start: int | None = None,
        stop: int | None = None,
        noisy: bool = True,
    ) -> Tensor:
        """`Propagator.advance` over the steps that lead to a reading, or over some of them."""
        start, stop = (
            reading.start if start is None else start,
            reading.step if stop is None else stop,
        )
        return self.propagator.advance(states, start, stop, noisy, self.forcing(reading))

    def step_mean(self, states: Tensor, reading: Reading, step: int) -> Tensor:
        """One step without noise or bounds, to which `AdditiveDynamics.with_noise` adds both."""
        return self._unbounded.advance(states, step, step + 1, False, self.forcing(reading))

    @functools.cached_property
    def _unbounded(self) -> Propagator:
        if (dynamics := unbounded(self.model.dynamics)) is self.model.dynamics:
            return self.propagator
        return Propagator(dynamics, self.propagator.stream, self.propagator.first_row)


@dataclasses.dataclass
class Analysis:
    """A method's estimate at one observation. What it cannot give is None.

    For a stretch of readings, the diagnostics and the fields `BY_READING` have a first axis for
    them. The other fields are then those of the last reading.
    """

    mean: Tensor  # (*batch, d)
    variance: Tensor | None = None  # (*batch, d)
    ess: Tensor | None = None  # (*batch)
    log_likelihood: Tensor | None = None  # (*batch): this observation's term
    particles: Tensor | None = None  # (*batch, M, d)
    log_weights: Tensor | None = None  # (*batch, M), normalised
    # (*batch, M): each particle's place in the previous analysis; None if it has kept its own.
    # It serves smoothing by ancestors, and only in an ensemble that is not sharded.
    parents: Tensor | None = None
    covariance_factor: Tensor | None = None  # (*batch, d, q), from methods without particles
    path_mean: Tensor | None = None  # (*batch, steps + 1, d): from `Reading.start` to `.step`
    # (*batch, n, d): at the latest n observations, this one last. They replace earlier such ones.
    smoothed_mean: Tensor | None = None
    smoothed_variance: Tensor | None = None
    paths: Tensor | None = None  # (*batch, K, T, d): over the whole record, in its last analysis
    departures: Tensor | None = None  # (*batch, k): of the values from the forecast, if screened
    rejected: Tensor | None = None  # (*batch, k)
    diagnostics: dict[str, Tensor] = dataclasses.field(default_factory=dict)  # each (*batch)

    @staticmethod
    def of_stretch(analyses: Sequence["Analysis"]) -> "Analysis":
        last = analyses[-1]
        names = [name for name in BY_READING if getattr(last, name) is not None]
        fields: Any = {name: torch.stack([getattr(x, name) for x in analyses]) for name in names}
        diagnostics = {
            name: torch.stack([each.diagnostics[name] for each in analyses])
            for name in last.diagnostics
        }
        return dataclasses.replace(last, **fields, diagnostics=diagnostics)
