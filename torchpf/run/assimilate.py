"""`assimilate`: set a run up, feed a whole record to the engine, and return its result."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from torch import Tensor

from torchpf.methods.base import Method
from torchpf.results.result import Result
from torchpf.run.batches import BatchChunks
from torchpf.run.bookkeeping import Bookkeeper
from torchpf.run.diagnosis.signs import warn_of_signs
from torchpf.run.monitor import rms_error
from torchpf.run.predictions import Seen, attach_labels, predict
from torchpf.run.preparation import PreparedRun, prepare_run
from torchpf.statespace.data.readings import readings_of, stretches_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import as_floats, check_type
from torchpf.support.files import PathLike

Chunks = TypeVar("Chunks", bound=BatchChunks)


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
        model: a `StateSpaceModel`. The run takes its dtype and device.
        observations: the record. Each experiment of its batch is estimated on its own.
        method: such as `SIR(1000)` or `LETKF(20, half_width=5)`.
        seed: the same seed gives the same result, and torch's global generator is left alone. By
            default one is drawn, and kept in the result.
        truth: the true states `(*batch, T, d)` of a twin experiment, to record the error.
        keep: "path" for the mean at every step, "particles" for every ensemble.
        logger: a Lightning logger, or a list of them, to get curves while the run goes on.
        checkpoint: a file to save the run in as it goes. The same call then goes on from there, to
            the result that it would have had without the interruption.
        compile: whether to use `torch.compile`. "auto" does so for large jobs only.
        progress: whether to show a progress bar. By default long runs get one, in a terminal.
        on_failure: "raise", or "mask" to mark a broken experiment in `.failed` and go on.
        differentiable: keep the graph, so that `log_likelihood` has gradients.
        shard: True, or a process group, to spread one ensemble over the ranks of
            `torch.distributed`, which all make this call. Each gets the estimates of the whole
            ensemble, and its own particles. Only the first logs and shows progress.

    Returns:
        A `Result`. If it should not be trusted, an `AssimilationWarning` says why.

    Raises:
        AssimilationError: if every weight vanishes, or the estimate is not finite.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()
        >>> result = pf.assimilate(model, record, pf.SIR(1000), seed=0)
        >>> low, high = pf.scores.quantiles(result, [0.05, 0.95])
    """
    check_type("observations", observations, Observations, "an Observations")
    run = prepare_run(
        model,
        method,
        observations,
        keep=keep,
        compile=compile,
        on_failure=on_failure,
        differentiable=differentiable,
        shard=shard,
    )
    options = {"logger": logger, "checkpoint": checkpoint, "progress": progress}
    return run_through(run, observations, BatchChunks, seed=seed, truth=truth, **options)[0]


def silent_run(run: PreparedRun, observations: Observations, seed: int) -> Result:
    """A result without curves, a progress bar or the warnings about its diagnostics."""
    options: Any = {"truth": None, "logger": None, "checkpoint": None, "progress": False}
    return run_through(run, observations, BatchChunks, seed=seed, warn=False, **options)[0]


def run_through(
    run: PreparedRun,
    observations: Observations,
    make_chunks: Callable[[PreparedRun, Observations, int, dict[str, Any] | None], Chunks],
    *,
    seed: int | None,
    truth: Any,
    warn: bool = True,
    **bookkeeping: Any,
) -> tuple[Result, Chunks]:
    """Feed a whole record to the engines, and complete their result."""
    first_seed, truth = run.agreed_seed(seed), _as_truth(truth, run, observations)
    bookkeeper = Bookkeeper(run, observations, seed=seed, truth=truth, **bookkeeping)

    last, dt = len(observations) - 1, run.model.dynamics.dt
    with run.running():
        chunks = make_chunks(run, observations, first_seed, bookkeeper.saved)
        with bookkeeper.following(chunks):
            readings = readings_of(observations, run.like, dt, chunks.count)
            longest = 1 if bookkeeper.follows_closely else chunks.longest_stretch()
            for stretch in stretches_of(readings, longest):
                chunks.feed(stretch, stretch[-1].number == last, bookkeeper.listener)
                bookkeeper.after_stretch(chunks, len(stretch))
        result = chunks.result()
        result.seconds, seen = bookkeeper.seconds(), Seen.in_record(observations, run.like)
        result.predicted, result.predicted_variance = predict(result, run, seen)

    attach_labels(result, run.model, seen)
    result.times, result.names = observations.times, observations.names
    result.input_names = observations.input_names or result.input_names
    result.error = None if truth is None else rms_error(result.mean, truth)
    if warn:
        warn_of_signs(run, result, seen)
    return result, chunks


def _as_truth(truth: Any, run: PreparedRun, observations: Observations) -> Tensor | None:
    if truth is None:
        return None
    states = as_floats("truth", truth).to(run.like)
    expected = (*observations.batch, len(observations), run.model.dynamics.state_dim)
    if states.shape != expected:
        raise ValueError(f"truth must have the shape {expected}, got {tuple(states.shape)}")
    return states
