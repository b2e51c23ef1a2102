"""A batch too large for memory runs as several chunks, which take each observation in turn.

A method's working memory is many times its ensemble, and only one chunk needs it at a time.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchpf.methods.base import Method
from torchpf.methods.context import Analysis
from torchpf.results.result import Result
from torchpf.run.engine import Engine, Listener, Outline
from torchpf.run.preparation import PreparedRun
from torchpf.run.record import SMOOTHED
from torchpf.statespace.data.readings import Reading, model_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.parameters.conditional import ConditionalPrior
from torchpf.statespace.parameters.table import ParameterTable
from torchpf.statespace.priors import Gaussian, batch_of
from torchpf.support.errors import AssimilationError
from torchpf.support.memory import check_fits, device_memory
from torchpf.support.modules import Module, common_format, with_buffer, with_children

SHARE_OF_MEMORY = 0.5


class BatchChunks:
    """The engines that together cover a batch: nearly always just one.

    Args:
        saved: a `state_dict` to go on from, with its own seed and size of chunks.

    Attributes:
        size: the most experiments in one chunk.
    """

    def __init__(
        self,
        run: PreparedRun,
        observations: Observations,
        seed: int,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.batch, steps = observations.batch, model_steps(observations, run.model.dynamics.dt)
        experiments = math.prod(self.batch)
        if saved:
            self.size = saved["size"]
        else:  # a sharded ensemble is never split
            whole = run.population.whole
            self.size = chunk_size(run.model, run.method, steps) if whole else experiments
        self._is_split = experiments > self.size
        _check_ensembles_fit(run, observations, self._is_split)
        inputs = observations.inputs
        row = None if inputs is None else inputs.detach().flatten(0, -2)[0].to(run.like).clone()
        self.engines: list[Engine] = []
        for index in range(math.ceil(experiments / self.size)):
            own, batch, chunk = run, self.batch, None
            if self._is_split:
                rows = self._rows(index)
                own = dataclasses.replace(run, model=experiments_of(run.model, self.batch, rows))
                batch, chunk = (len(range(experiments)[rows]),), index
            if saved:
                self.engines.append(Engine.resumed(own, saved["runs"][index], chunk))
            else:
                outline = Outline(batch, observations.values.shape[-1], steps[0], row)
                self.engines.append(Engine(own, outline, seed, chunk))

    @property
    def count(self) -> int:
        """How many readings have been fed."""
        return self.engines[0].count

    def longest_stretch(self) -> int:
        return 1 if self._is_split else self.engines[0].longest_stretch()

    def feed(self, stretch: list[Reading], last: bool, listener: Listener | None) -> None:
        """`Engine.feed`. From several chunks, the `listener` gets analyses without particles."""
        if not self._is_split:
            self.engines[0].feed(stretch, last, listener)
            return
        (reading,) = stretch
        heard = [self._feed_chunk(index, reading, last) for index in range(len(self.engines))]
        for same_time in zip(*heard, strict=True):
            readings, analyses = zip(*same_time, strict=True)
            if listener is not None:
                listener(readings[0], self._joined(analyses))

    def _feed_chunk(
        self, index: int, reading: Reading, last: bool
    ) -> list[tuple[Reading, Analysis]]:
        heard: list[tuple[Reading, Analysis]] = []

        def keep_summary(reading: Reading, analysis: Analysis) -> None:
            names = "particles", "parents", "covariance_factor", "path_mean", "paths", *SMOOTHED
            large: Any = dict.fromkeys(names)
            heard.append((reading, dataclasses.replace(analysis, **large)))

        try:
            self.engines[index].feed(
                [reading.of_experiments(self._rows(index))], last, keep_summary
            )
        except AssimilationError as error:
            if index == 0 and len(self.batch) == 1:
                raise
            raise AssimilationError(
                f"counting from experiment {index * self.size} of the flattened batch, {error}"
            ) from None
        return heard

    def result(self) -> Result:
        results = [engine.result() for engine in self.engines]
        return self._joined(results) if self._is_split else results[0]

    def state_dict(self) -> dict[str, Any]:
        runs = [engine.state_dict() for engine in self.engines]
        return {"seed": self.engines[0].seed, "size": self.size, "runs": runs}

    def _rows(self, index: int) -> slice:
        return slice(index * self.size, (index + 1) * self.size)

    def _joined(self, pieces: Sequence[Any]) -> Any:
        """The chunks' results, or their analyses, as one for the whole batch."""

        def join(tables: list[dict[str, Any]]) -> dict[str, Any]:
            return {
                name: torch.cat([table[name] for table in tables]).unflatten(0, self.batch)
                for name, value in tables[0].items()
                if isinstance(value, Tensor) and name != "steps"
            }

        diagnostics = join([each.diagnostics for each in pieces])
        fields = join([vars(each) for each in pieces])
        return dataclasses.replace(pieces[0], **fields, diagnostics=diagnostics)


def chunk_size(model: StateSpaceModel, method: Method, steps: Sequence[int]) -> int:
    """How many experiments fit in memory at once. It reads sizes only, so that a seed repeats."""
    dtype, device = common_format(model)
    gap = max(stop - start for start, stop in itertools.pairwise([0, *steps]))
    numbers = max(1, method.working_size(model, gap))
    return max(1, int(SHARE_OF_MEMORY * device_memory(device) / (numbers * dtype.itemsize)))


def _check_ensembles_fit(run: PreparedRun, observations: Observations, split: bool) -> None:
    """A method checks only the one ensemble that it is working on."""
    kept = len(observations) if "particles" in run.keep else 0
    if kept or split:
        numbers = (3 + 2 * kept) * run.ensemble_numbers(observations.batch)
        remedy = 'Run fewer experiments at a time, lower particles, or do not keep "particles".'
        check_fits("holding the ensembles of this run", numbers, run.like, remedy)


def experiments_of(module: Module, batch: tuple[int, ...], rows: Any) -> Module:
    """A prior's mean and parameters may differ by experiment, and a chunk needs its own."""
    if isinstance(module, ParameterTable | ConditionalPrior):
        return cast(Module, module.of_experiments(batch, rows))
    if not (batch_of(module) or isinstance(module, StateSpaceModel)):
        return module
    if isinstance(module, Gaussian):
        module = with_buffer(module, "mean", module.centre(batch).flatten(0, -2)[rows])
    children = {name: experiments_of(child, batch, rows) for name, child in module.named_children()}
    return with_children(module, children)
