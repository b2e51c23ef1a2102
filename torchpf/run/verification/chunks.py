"""The chunks of a batch, each with a scorer that gets its analyses while they have particles."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor

from torchpf.methods.context import Analysis
from torchpf.run.batches import BatchChunks
from torchpf.run.engine import Engine, Listener
from torchpf.run.preparation import PreparedRun
from torchpf.run.verification.predictive import Scored
from torchpf.run.verification.scorer import Scorer
from torchpf.run.verification.targets import Targets
from torchpf.statespace.data.readings import Reading, readings_of
from torchpf.statespace.observations import Observations

SAVED_AS = "verification"


class ScoredEngine:
    """An engine that also tells its scorer of each analysis, and saves the scores too."""

    def __init__(self, engine: Engine, scorer: Scorer) -> None:
        self._engine, self._scorer = engine, scorer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def feed(
        self, readings: Iterable[Reading], last: bool = False, listener: Listener | None = None
    ) -> None:
        def tell_both(reading: Reading, analysis: Analysis) -> None:
            self._scorer.from_analysis(reading, analysis)
            if listener is not None:
                listener(reading, analysis)

        self._engine.feed(readings, last, tell_both)

    def state_dict(self) -> dict[str, Any]:
        return self._engine.state_dict() | {SAVED_AS: self._scorer.state_dict()}


class ScoredChunks(BatchChunks):
    """`given` is the record without its withheld values."""

    def __init__(
        self,
        run: PreparedRun,
        given: Observations,
        seed: int,
        saved: dict[str, Any] | None,
        targets: Targets,
        compile: bool | str,
    ) -> None:
        super().__init__(run, given, seed, saved)
        readings = list(readings_of(targets.record, run.like, run.model.dynamics.dt))
        self.scorers: list[Scorer] = []
        for index, engine in enumerate(self.engines):
            rows = self._rows(index) if self._is_split else None
            self.scorers.append(scorer := Scorer(engine, targets, readings, rows, compile))
            self.engines[index] = cast(Engine, ScoredEngine(engine, scorer))
            if saved:
                scorer.restore(saved["runs"][index].get(SAVED_AS))
            else:
                scorer.from_prior()

    def scores(self) -> dict[str, Tensor]:
        """The fields of `Scored`, each `(L, *batch, T, k)`."""
        table = self.scorers[0].table
        if self._is_split:
            table = torch.cat([each.table for each in self.scorers], 2).unflatten(2, self.batch)
        return dict(zip(Scored._fields, table, strict=True))
