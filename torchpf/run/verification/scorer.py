"""From each analysis of one engine, forecasts through the next readings, and their scores.

A forecast runs to its longest lead at once. So only one ensemble is held, and a checkpoint needs
nothing but the scores so far.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.compilation.policy import as_compiler
from torchpf.methods.context import Analysis
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import overflowed
from torchpf.run.engine import Engine
from torchpf.run.identity.settings import differences
from torchpf.run.verification.origins import Origin, ensemble_size, equally_weighted, origin_of
from torchpf.run.verification.predictive import Scored, draw_values, score
from torchpf.run.verification.targets import Targets
from torchpf.statespace.data.forcing import forcing_of, moment_of
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.propagation import Propagator
from torchpf.support.clock import clock
from torchpf.support.memory import check_fits


class Scorer:
    """Build and call it inside `run.running()`.

    Args:
        readings: the whole record, with its withheld values.
        rows: the engine's part of the flattened batch, if it has only a part.

    Attributes:
        table: `(fields of Scored, L, *batch, T, k)`, NaN where there is no forecast.
        seconds: the CPU time that the forecasts and their scores have taken.
    """

    def __init__(
        self,
        engine: Engine,
        targets: Targets,
        readings: Sequence[Reading],
        rows: slice | None,
        compile: bool | str,
    ) -> None:
        run, (batch, width, *_) = engine.run, engine.outline
        self._model, self._method, self._targets = run.model, run.method, targets
        self._readings, self._rows, self._needs = readings, rows, run.model.needs()
        members, dim = ensemble_size(run.method, targets.draws), run.model.dynamics.state_dim
        self._copies, states = math.ceil(targets.draws / members), math.prod(batch) * members
        shape = len(Scored._fields), len(targets.leads), *batch, len(readings), width
        state_copies = 1 if isinstance(run.model.observation, AdditiveObservation) else self._copies
        working = states * (5 * dim * state_copies + 16 * width * self._copies)
        remedy = "Lower draws, or score fewer leads or experiments at a time."
        check_fits("this verification", working + 2 * math.prod(shape), run.like, remedy)
        self.table, self.seconds = run.like.new_full(shape, math.nan), 0.0
        compiler = as_compiler(
            compile, run.like.device, states * dim, readings[-1].step * targets.leads[-1]
        )
        name = "verify" if rows is None else f"verify from {rows.start}"  # not the filter's noise
        self._stream = RandomStream(engine.seed, run.like.dtype, run.like.device, compiler).at(name)
        self._propagator = Propagator(run.model.dynamics, self._stream.child("dynamics"))
        self._prior_shape = (*batch, members)
        self._spare = run.model.initial_states(self._stream.child("spare"), (*batch, 1))

    def from_prior(self) -> None:
        started = clock(self._stream.device)
        if self._leads_from(-1):
            states = self._model.initial_states(self._stream.child("prior"), self._prior_shape)
            self._forecast(equally_weighted(states), -1)
        self.seconds += clock(self._stream.device) - started

    def from_analysis(self, reading: Reading, analysis: Analysis) -> None:
        started, row = clock(self._stream.device), reading.number
        if self._leads_from(row):
            stream = self._stream.child("start")
            self._forecast(origin_of(analysis, self._method, self._targets.draws, stream, row), row)
        self.seconds += clock(self._stream.device) - started

    def _leads_from(self, row: int) -> list[int]:
        scored = range(self._targets.start, len(self._readings))
        return [lead for lead in self._targets.leads if row + lead in scored]

    def _forecast(self, origin: Origin, row: int) -> None:
        leads, log_weights = self._leads_from(row), origin.log_weights
        states = self._model.dynamics.put_within_bounds(origin.states)
        for lead in range(0 if row >= 0 else 1, leads[-1] + 1):
            reading = self._readings[row + lead]
            reading = reading if self._rows is None else reading.of_experiments(self._rows)
            if lead:
                forcing = forcing_of(self._needs, [reading])
                states = self._propagator.advance(
                    states, reading.start, reading.step, True, forcing
                )
            if lead in leads:
                scored = self._score(states, log_weights, reading, lead)
                place = self._targets.leads.index(lead)
                self.table[:, place, ..., reading.number, :] = torch.stack(scored)

    def _score(self, states: Tensor, log_weights: Tensor, reading: Reading, lead: int) -> Scored:
        observation, observed = self._model.observation, reading.values[..., 0, :]
        # A law may refuse a state that has overflowed or has no weight, so another stands in.
        unusable = (overflowed(states) | ~(log_weights > -math.inf))[..., None]
        heaviest = log_weights[..., None].masked_fill(unusable, -math.inf).argmax(-2, keepdim=True)
        spare = torch.where(
            unusable.all(-2, keepdim=True), self._spare, states.take_along_dim(heaviest, -2)
        )
        states, when = torch.where(unusable, spare, states), moment_of(self._needs, reading)
        errors = self._stream.child(f"errors {lead}")
        drawn = draw_values(observation, states, when, self._copies, errors, reading.number)
        drawn = drawn._replace(values=drawn.values.masked_fill(unusable[..., None], math.nan))
        uniform = self._stream.child(f"ties {lead}").uniform(reading.number, observed.shape)
        period = observation.value_periods(spare, when)
        return score(drawn, log_weights, observed, period, self._targets.level, uniform)

    def state_dict(self) -> dict[str, Any]:
        targets = self._targets.description()
        return {"targets": targets, "table": self.table, "seconds": self.seconds}

    def restore(self, saved: dict[str, Any] | None) -> None:
        changes = ["it holds no scores"]
        if saved is not None:
            changes = list(differences(saved["targets"], self._targets.description()))
        if saved is None or changes:
            raise ValueError(
                f"the checkpoint is not of this verification: {'; '.join(changes[:3])}. Delete it "
                "to start again, or name another checkpoint"
            )
        self.table, self.seconds = saved["table"].to(self.table), saved["seconds"]
