"""What goes on beside the loop of `assimilate`: the clock, the curves, checkpoints and progress."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.context import Analysis
from torchpf.run.batches import BatchChunks
from torchpf.run.checkpoint import checkpoint_for
from torchpf.run.engine import Listener
from torchpf.run.loggers import as_loggers
from torchpf.run.monitor import Monitor
from torchpf.run.preparation import PreparedRun
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observations import Observations
from torchpf.support.clock import clock
from torchpf.support.files import PathLike

QUIET_SECONDS = 2.0  # a shorter run shows no progress bar unless one is asked for


class Bookkeeper:
    """Follows one run. The arguments are those of `assimilate`.

    Attributes:
        saved: what the checkpoint holds of an earlier attempt, if there was one.
        listener: for the engine to call with each analysis, if anything is logged.
        follows_closely: whether it must hear of each observation at once.
    """

    def __init__(
        self,
        run: PreparedRun,
        observations: Observations,
        *,
        seed: int | None,
        truth: Tensor | None,
        logger: Any,
        checkpoint: PathLike | None,
        progress: bool | None,
    ) -> None:
        if run.differentiable and checkpoint is not None:
            raise ValueError("a checkpoint holds no gradients: drop checkpoint or differentiable")
        loggers, first_rank = as_loggers(logger), run.population.rank == 0
        self._run, self._length = run, len(observations)
        self._file = None if checkpoint is None else checkpoint_for(checkpoint, run, observations)
        self.saved = self._file.read(seed) if self._file else None
        self._monitor = None
        if loggers and first_rank:
            ranks, names = run.population.size, run.model.names
            self._monitor = Monitor(loggers, self._length, truth, ranks, names)
        self.listener: Listener | None = self._log if self._monitor else None
        self.follows_closely = bool(self._monitor or self._file)
        self._progress, self._bar = progress if first_rank else False, None
        self._seconds = self.saved["seconds"] if self.saved else 0.0
        self._clock_started = clock(self._run.like.device)

    def seconds(self) -> float:
        """The run's time over all attempts, without logging and checkpoints."""
        return self._seconds + clock(self._run.like.device) - self._clock_started

    @contextlib.contextmanager
    def following(self, chunks: BatchChunks) -> Iterator[None]:
        """Around the loop, which starts at the observation `chunks.count`."""
        if self.follows_closely:
            with self._aside():
                if self._monitor:
                    self._monitor.begin(*(_analysed_so_far(chunks) if self.saved else ()))
                if self._file and chunks.count < self._length:
                    self._file.identity.begin()
        with progress_bar(chunks.count, self._length, self._progress, unit="obs") as self._bar:
            yield

    def after_stretch(self, chunks: BatchChunks, length: int) -> None:
        if self._file and (chunks.count == self._length or self._file.due()):
            state = chunks.state_dict() | {"seconds": self.seconds()}
            with self._aside():
                if self._monitor:
                    self._monitor.flush()  # or a kill could leave a gap in the curves
                self._file.write(state, _visited_states(chunks))
        if self._bar is not None:
            self._bar.update(length)

    def _log(self, reading: Reading, analysis: Analysis) -> None:
        assert self._monitor is not None
        with self._aside():
            self._monitor.observe(reading, analysis)

    @contextlib.contextmanager
    def _aside(self) -> Iterator[None]:
        """For work that is not the model's: its time does not count, nor do its random draws."""
        self._seconds = self.seconds()
        with self._run.draw_watch.paused():
            yield
        self._clock_started = clock(self._run.like.device)


def _analysed_so_far(chunks: BatchChunks) -> tuple[int, Tensor | None]:
    """The first step not yet analysed, and each experiment's log-likelihood before it."""
    records = [engine.record for engine in chunks.engines]
    terms = [record.series().get("log_likelihood_terms") for record in records]
    sums = [each.sum(-1).reshape(-1) for each in terms if each is not None]
    return max(records[0].steps, default=-1) + 1, torch.cat(sums) if sums else None


def _visited_states(chunks: BatchChunks) -> Iterator[Tensor | None]:
    for engine in chunks.engines:
        yield engine.record.series().get("mean")
        if engine.run.population.whole:  # all ranks must come to the same verdict
            yield engine.record.latest.get("particles")


def progress_bar(start: int, stop: int, progress: bool | None, **labels: Any) -> Any:
    """A context that gives a bar, or None."""
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        return contextlib.nullcontext()
    from tqdm import tqdm

    delay = 0 if progress else QUIET_SECONDS
    return tqdm(total=stop, initial=start, delay=delay, leave=bool(progress), **labels)
