"""The loops of a long inference, with their progress bars, curves and checkpoint."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates
from torchpf.infer.unconstrained import Unconstrained
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.run.bookkeeping import progress_bar
from torchpf.run.checkpoint import Checkpoint
from torchpf.run.identity.run_identity import RunIdentity
from torchpf.run.identity.settings import describe
from torchpf.run.loggers import as_loggers, flush_loggers, open_loggers
from torchpf.run.monitor import FLUSH_SECONDS, MOST_COMPONENTS, as_tags
from torchpf.run.record import detached
from torchpf.support.clock import clock
from torchpf.support.files import PathLike

State = dict[str, Any]  # of tensors and plain values
Step = Callable[[State, int], State]


def seed_of(stream: RandomStream, position: int) -> int:
    """For one run of a filter."""
    return int(stream.child("filters").uniform(position, ()) * 2**52)


class Tracker:
    """A resumed inference takes the same course, and finds the state of each loop by its name.

    Args:
        settings: those that a checkpoint must share, beside the model, record, method and priors.

    Attributes:
        stream: of float64 numbers, from the `seed`.
    """

    def __init__(
        self,
        candidates: Candidates,
        space: Unconstrained,
        settings: dict[str, Any],
        seed: int | None,
        logger: Any,
        checkpoint: PathLike | None,
        progress: bool | None,
    ) -> None:
        self._loggers, self._progress, self._space = as_loggers(logger), progress, space
        self._length, self._file, saved = len(candidates.record), None, None
        if checkpoint is not None:
            run = candidates.model, candidates.record, candidates.method
            identity = RunIdentity(*run, priors=_described(space), **describe(settings))
            self._file = Checkpoint(checkpoint, identity, "checkpoint of an inference")
            saved = self._file.read(seed)
            identity.begin()
        device = candidates.run.like.device
        saved = saved or {"seed": resolve_seed(seed), "loops": {}, "logged": 0, "seconds": 0.0}
        self.seed, self._loops = saved["seed"], detached(saved["loops"], device)
        self.stream = RandomStream(self.seed, torch.float64, device).child("infer")
        self._logged, self._flush_at = saved["logged"], 0.0
        self._origin = clock(self.stream.device) - saved["seconds"]
        open_loggers(self._loggers, self._logged or None)

    def seconds(self) -> float:
        """The time over all attempts."""
        return clock(self.stream.device) - self._origin

    def loop(self, name: str, count: int, step: Step, state: State) -> State:
        """`state = step(state, index)`, up to `count`. A step may change the state in place."""
        done, state = self._loops.get(name, (0, state))
        if done >= count:
            return state
        with progress_bar(done, count, self._progress, desc=name) as bar:
            for index in range(done, count):
                state = step(state, index)
                self._loops[name] = [index + 1, state]
                if self._file and (index == count - 1 or self._file.due()):
                    self._save(self._file)
                if bar is not None:
                    bar.update()
        flush_loggers(self._loggers)
        return state

    def log(self, group: str, points: Tensor, **curves: Tensor) -> None:
        """The medians over the rows, of the values at `points` `(N, r)` and of further curves."""
        if self._loggers:
            named = zip(as_tags(self._space.names), self._space.values(points).mT, strict=True)
            curves |= {f"parameters/{tag}": x for tag, x in list(named)[: 4 * MOST_COMPONENTS]}
            medians = torch.stack([each.double().nanmedian() for each in curves.values()]).tolist()
            for logger in self._loggers:
                metrics = {f"{group}/{tag}": x for tag, x in zip(curves, medians, strict=True)}
                logger.log_metrics(metrics, self._logged)
            if time.monotonic() >= self._flush_at:
                flush_loggers(self._loggers)
                self._flush_at = time.monotonic() + FLUSH_SECONDS
        self._logged += 1

    def _save(self, file: Checkpoint) -> None:
        flush_loggers(self._loggers)  # or a kill could leave a gap in the curves
        state = {"seed": self.seed, "loops": self._loops, "logged": self._logged}
        file.write(state | {"seconds": self.seconds(), "count": self._length})


def _described(space: Unconstrained) -> dict[str, Any]:
    """The priors, by their values and densities at fixed points in the free numbers."""
    free = space.like.new_tensor([-1.3, -0.3, 0.7, 1.7])[:, None].expand(-1, space.size)
    points = (free - space.centre) / space.unit
    table = torch.cat([space.values(points), space.log_prior(points)[:, None]], -1)
    return {"names": space.names, "law": describe(table.float())}
