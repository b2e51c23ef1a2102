"""A file from which an interrupted run goes on."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpf.run.identity.run_identity import RunIdentity
from torchpf.run.identity.settings import differences
from torchpf.run.preparation import PreparedRun
from torchpf.run.sharding import ShardedPopulation
from torchpf.statespace.observations import Observations
from torchpf.support.files import PathLike, read_archive, write_archive

# A checkpoint is due after a tenth of the time run so far, and a minute at most, unless writing
# would then take more than a fiftieth of the run. When it is written has no effect on the result.
SHARE_AT_RISK, LONGEST_WAIT, WORK_PER_WRITE = 0.1, 60.0, 50
REMEDY = ". Delete it to start again, or name another checkpoint"


class Checkpoint:
    """`identity` describes the run; a file of any other run is refused and left alone."""

    def __init__(self, path: PathLike, identity: RunIdentity, kind: str = "checkpoint") -> None:
        self.path, self.identity, self.kind = Path(path), identity, kind
        self._started = self._due = time.monotonic()

    def read(self, seed: int | None) -> dict[str, Any] | None:
        """The saved state, if there is one. Without a `seed`, any seed will do."""
        if not self.path.exists():
            return None
        saved = read_archive(self.path, self.kind, REMEDY)
        changes = [] if seed is None else list(differences(saved["seed"], seed, "seed"))
        changes += self.identity.changes(saved["identity"], self.path)
        if changes:
            raise ValueError(
                f"the checkpoint {self.path} is of another run: {'; '.join(changes[:3])}{REMEDY}"
            )
        return saved

    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, state: dict[str, Any], visited: Iterable[Tensor | None] = ()) -> None:
        """`visited` holds states `(..., d)` of the run, at which the model is probed."""
        before = time.monotonic()
        count = (state["runs"][0] if "runs" in state else state)["count"]  # of observations taken
        identity = self.identity.record(count, visited)
        write_archive(self.path, self.kind, state | {"identity": identity})
        now = time.monotonic()
        wait = min(SHARE_AT_RISK * (now - self._started), LONGEST_WAIT)
        self._due = now + max(wait, WORK_PER_WRITE * (now - before))


class ShardedCheckpoint(Checkpoint):
    """Each rank writes two files in turn, as a kill may fall between the writes of two ranks.

    No rank can be more than one write ahead, so one of its files always matches the others'.
    """

    def __init__(self, path: PathLike, identity: RunIdentity, ranks: ShardedPopulation) -> None:
        super().__init__(path, identity)
        self._ranks = ranks
        self._paths = [Path(f"{path}.rank{ranks.rank}{letter}") for letter in "ab"]

    def read(self, seed: int | None) -> dict[str, Any] | None:
        states = []
        for path in self._paths:
            self.path = path
            states.append(super().read(seed))
        counts = [state["runs"][0]["count"] if state else 0 for state in states]
        everyone = self._ranks.gathered(torch.tensor(counts, device=self._ranks.device)).tolist()
        latest = max(set(counts).intersection(*everyone), default=None)
        if latest is None or (latest == 0 and any(all(own) for own in everyone)):
            raise ValueError(
                f"the files of another rank do not match {self._paths[0]}: some are lost. "
                "Delete those of every rank to start again, or name another checkpoint"
            )
        kept = counts.index(latest)
        self._paths = [self._paths[1 - kept], self._paths[kept]]
        self._paths[0].unlink(missing_ok=True)
        return states[kept]

    def due(self) -> bool:
        return bool(self._ranks.agreed(int(super().due())))

    def write(self, state: dict[str, Any], visited: Iterable[Tensor | None] = ()) -> None:
        self.path = self._paths[0]
        super().write(state, visited)
        self._paths.reverse()


def checkpoint_for(path: PathLike, run: PreparedRun, observations: Observations) -> Checkpoint:
    options = {"ranks": run.population.size, "keep": sorted(run.keep), "on_failure": run.on_failure}
    identity = RunIdentity(run.model, observations, run.method, **options)
    if isinstance(run.population, ShardedPopulation):
        return ShardedCheckpoint(path, identity, run.population)
    return Checkpoint(path, identity)
