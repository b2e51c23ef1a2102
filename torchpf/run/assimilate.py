"""The one time loop."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

from torch import Tensor

from torchpf.compilation.compiler import as_compiler
from torchpf.methods.base import Method
from torchpf.results.result import Result
from torchpf.run.assimilation import Assimilation
from torchpf.run.batches import Parts, part_size
from torchpf.run.checkpoint import Checkpoint, ShardedCheckpoint
from torchpf.run.identity.run_identity import RunIdentity
from torchpf.run.monitor import Monitor, as_loggers, rms_error
from torchpf.run.sharding import ShardedPopulation
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.randomness import warn_of_eager_step
from torchpf.support.checks import as_floats, check_choice, check_type
from torchpf.support.files import PathLike
from torchpf.support.memory import check_fits

QUIET_SECONDS = 2.0  # a shorter run shows no progress bar unless one is asked for


def assimilate(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    seed: int | None = None,
    truth: Any = None,
    keep: Collection[str] = (),
    logger: Any = None,
    checkpoint: PathLike | None = None,
    compile: bool | str = "auto",
    progress: bool | None = None,
    on_failure: str = "raise",
    differentiable: bool = False,
    shard: Any = False,
) -> Result:
    """Estimate the state at each observation. A batch too large for memory is run in parts.

    Args:
        seed: the same seed gives the same result. By default one is drawn, and kept in the result.
        truth: the true states `(*batch, T, d)` of a twin experiment, to record the error.
        keep: "path" for the mean at every step, "particles" for every ensemble.
        logger: a Lightning logger, or a list of them, to get curves while the run goes on.
        checkpoint: a file to save the run in as it goes. The same call then goes on from there,
            to the result that it would have had without the interruption.
        compile: whether to use `torch.compile`. "auto" does so for large jobs only.
        progress: whether to show a progress bar. By default long runs get one, in a terminal.
        on_failure: "raise", or "mask" to mark a broken experiment in `.failed` and go on.
        differentiable: keep the graph, so that `log_likelihood` has gradients.
        shard: True, or a process group, to spread one ensemble over the ranks of
            `torch.distributed`, which all make this call. Each gets the estimates of the whole
            ensemble, and its own particles. Only the first logs and shows progress.
    """
    clock = _Clock()
    check_type("observations", observations, Observations, "an Observations")
    check_choice("compile", compile, ("auto", True, False))
    if differentiable and checkpoint is not None:
        raise ValueError("a checkpoint holds no gradients: drop checkpoint or differentiable")
    options: dict[str, Any] = {
        "keep": keep,
        "on_failure": on_failure,
        "differentiable": differentiable,
    }
    whole, loggers = Assimilation(model, method, seed, shard=shard, **options), as_loggers(logger)
    warn_of_eager_step(model.dynamics, compile)
    ranks = whole._population
    if ranks.rank > 0:
        loggers, progress = [], False
    batch, steps = observations.batch, observations.steps.tolist()
    values = observations.values.to(whole._device, whole._dtype)
    truth = _as_truth(truth, values, model.dynamics.state_dim)

    file = None if checkpoint is None else _checkpoint(checkpoint, whole, observations)
    with clock:
        saved = file.read(seed) if file else None
        monitor = Monitor(loggers, len(steps), truth, ranks.size) if loggers else None
    size = part_size(model, method, steps) if ranks.whole else math.prod(batch)
    size = saved["size"] if saved else size
    parts = Parts(whole, values, size, lambda own: Assimilation(own, method, whole.seed, **options))
    numbers = math.prod(batch) * method.ensemble_size() * model.dynamics.state_dim / ranks.size
    if "particles" in whole._keep or len(parts.runs) > 1:  # each part would check only its own
        copies = 3 + 2 * len(steps) * ("particles" in whole._keep)
        remedy = 'Run fewer experiments at a time, lower particles, or do not keep "particles".'
        check_fits("holding the ensembles of this run", copies * numbers, values, remedy)
    compiled = as_compiler(compile, numbers, steps[-1]).enabled
    for run in parts.runs:
        run._compiler.enabled = compiled

    with whole._running():
        if saved:
            parts.load_state_dict(saved)
            clock.carried = saved["seconds"]
            if monitor and parts.count < len(steps):
                monitor.resume(*parts.analysed())
        else:
            parts.begin(steps[0])
        if file and parts.count < len(steps):
            with clock, whole._watch.paused():
                file.identity.begin()
        with _progress_bar(parts.count, len(steps), progress) as advance:
            for number in range(parts.count, len(steps)):
                last = number == len(steps) - 1
                analysed = parts.feed(number, steps[number], last)
                if monitor:
                    with clock, whole._watch.paused():
                        monitor.observe(analysed, flush=last)
                if file and (last or file.due()):
                    state = parts.state_dict() | {"seconds": clock.seconds()}
                    with clock, whole._watch.paused():
                        if monitor:
                            monitor.flush()  # or a kill could leave a gap in the curves
                        file.write(state, _visited(parts))
                advance()

    result = parts.result()
    result.times, result.names = observations.times, observations.names
    result.error = None if truth is None else rms_error(result.mean, truth)
    result.seconds = clock.seconds()
    whole._warn(result)
    return result


class _Clock:
    """CPU seconds since it was made. It stands still inside `with`."""

    def __init__(self) -> None:
        self.carried, self._origin = 0.0, time.process_time()

    def seconds(self) -> float:
        return self.carried + time.process_time() - self._origin

    def __enter__(self) -> None:
        self.carried = self.seconds()

    def __exit__(self, *error: object) -> None:
        self._origin = time.process_time()


def _as_truth(truth: Any, values: Tensor, dim: int) -> Tensor | None:
    if truth is None:
        return None
    states = as_floats("truth", truth).to(values)
    if states.shape != (expected := (*values.shape[:-1], dim)):
        raise ValueError(f"truth must have the shape {expected}, got {tuple(states.shape)}")
    return states


def _checkpoint(path: PathLike, run: Assimilation, observations: Observations) -> Checkpoint:
    options = {"keep": sorted(run._keep), "on_failure": run._on_failure}
    identity = RunIdentity(
        run.model, observations, run.method, ranks=run._population.size, **options
    )
    if isinstance(run._population, ShardedPopulation):
        return ShardedCheckpoint(path, identity, run._population)
    return Checkpoint(path, identity)


def _visited(parts: Parts) -> Iterator[Tensor | None]:
    for run in parts.runs:
        yield run._record.series().get("mean")
        if run._population.whole:  # all ranks must come to the same verdict
            yield run._record.latest.get("particles")


@contextlib.contextmanager
def _progress_bar(start: int, stop: int, progress: bool | None) -> Iterator[Callable[[], Any]]:
    """Gives the function to call after each observation."""
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = 0 if progress else QUIET_SECONDS
    with tqdm(total=stop, initial=start, unit="obs", delay=delay, leave=bool(progress)) as bar:
        yield bar.update
