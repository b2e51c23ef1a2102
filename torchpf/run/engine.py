"""The engine: it hands readings to a method, guards against failure, and keeps the record."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Filter, State
from torchpf.methods.context import Analysis, Context
from torchpf.methods.requirements import check_model
from torchpf.numerics.random import RandomStream
from torchpf.results.result import Result
from torchpf.run.diagnosis.breakdown import breakdown_message
from torchpf.run.preparation import PreparedRun
from torchpf.run.record import Record, detached
from torchpf.statespace.bounds import Bounds
from torchpf.statespace.data.readings import Reading, stretches_of
from torchpf.statespace.external.trial_runs import is_external
from torchpf.support.errors import AssimilationError

STATE_FORMAT = 1

Listener = Callable[[Reading, Analysis], None]


class Outline(NamedTuple):
    """What an engine must know of its readings before it is fed."""

    batch: tuple[int, ...]
    width: int  # the number k of values in a reading
    step: int  # one of the observed steps, at which the observation model can be tried
    inputs: Tensor | None = None  # (u,): a row to try it with

    @staticmethod
    def of(reading: Reading) -> "Outline":
        (*batch, _, width), inputs = reading.values.shape, reading.inputs
        row = None if inputs is None else inputs.detach().flatten(0, -2)[-1].clone()
        return Outline(tuple(batch), width, reading.step, row)


class Engine:
    """One pass of a method over a record. Build and call it inside `run.running()`.

    Args:
        chunk: its number, if it runs only a part of the batch. Each part draws its own noise.

    Attributes:
        count, step: how many readings it has been fed, and the step of the last.
        record: the analyses so far. Its length lags behind `count` while a window is open.
    """

    def __init__(
        self, run: PreparedRun, outline: Outline, seed: int, chunk: int | None = None
    ) -> None:
        _check_outline(run, outline)
        self.run, self.outline, self.seed = run, outline, seed
        self.count, self.step = 0, 0
        self.record = Record(len(outline.batch), run.keep)
        self._stream = _stream(run, seed, chunk)
        self._warned: set[str] = set()
        self._make_context()
        self._state: Any = run.method.start(self._context)
        self._window: list[Reading] = []  # those that the method's next call will get
        self._failed = torch.zeros(outline.batch, dtype=torch.bool, device=run.like.device)

    def feed(
        self, readings: Iterable[Reading], last: bool = False, listener: Listener | None = None
    ) -> None:
        """Take the next readings, and analyse and record each window that they fill.

        Args:
            last: the record ends with these, so a window that is not full is analysed too.
            listener: is called with each new analysis.
        """
        for stretch in stretches_of(readings, 1 if listener else self.longest_stretch()):
            for reading in stretch:
                self.run.model.check_reading(reading)
            if len(stretch) == 1 or not self._take_stretch(stretch):
                for reading in stretch:
                    self._take(reading, listener)
        if last and self.count > len(self.record):
            self._window = self._analyse_and_record(self._window, listener)

    def longest_stretch(self) -> int:
        """How many readings the method can take in one call, with less overhead."""
        run = self.run
        if not isinstance(run.method, Filter) or run.method.window != 1:
            return 1
        if "particles" in run.keep or self._is_stale():
            return 1
        return 1 if is_external(run.model.dynamics) else run.method.longest_stretch(self._context)

    def _take_stretch(self, stretch: list[Reading]) -> bool:
        """False if an experiment fails, since that is handled reading by reading."""
        run, method = self.run, self.run.method
        assert isinstance(method, Filter)
        if run.on_failure == "mask" and self._failed.any():
            return False
        with run.compiler.steady(not run.model.dynamics.random):
            state, series = method.update_stretch(self._context, self._state, stretch)
        if run.on_failure != "pass":
            if not _plainly_finite(series):
                return False
            if (bounds := run.model.dynamics.declared_bounds) is not None:
                series = _within(bounds, series)
        self.record.extend([reading.step for reading in stretch], series)
        self._state, self.count, self.step = state, stretch[-1].number + 1, stretch[-1].step
        return True

    def _take(self, reading: Reading, listener: Listener | None) -> None:
        window = [*self._window, reading]
        waiting = reading.number + 1 - len(self.record)  # fed, but not yet analysed
        if waiting >= (self.run.method.window or math.inf):  # None is the whole record
            window = self._analyse_and_record(window, listener)
        self._window, self.count, self.step = window, reading.number + 1, reading.step

    def _is_stale(self) -> bool:
        return any(map(operator.is_not, self._parts, _replaceable_parts(self.run)))

    def _analyse_and_record(
        self, window: list[Reading], listener: Listener | None
    ) -> list[Reading]:
        """Returns the readings that the next window starts with: none, unless it slides."""
        self._state, analysed, self._failed = self._analyse(window)
        for reading, analysis in analysed:
            self.record.append(reading.step, analysis)
            if listener is not None:
                listener(reading, analysis)
        return window[max(0, len(window) - self.run.method.overlap) :]

    def _analyse(
        self, window: list[Reading]
    ) -> tuple[State, list[tuple[Reading, Analysis]], Tensor]:
        """The method's next state, its analyses, and the experiments that have failed by then.

        It changes nothing in the engine, so after an error the same reading can be fed again.
        """
        run, failed = self.run, self._failed
        if self._is_stale():
            check_model(run.method, run.model)
            _check_outline(run, self.outline._replace(step=window[-1].step))
            self._make_context()
        state, analyses = run.method.update_window(self._context, self._state, window)
        new = [reading for reading in window if reading.number >= len(self.record)]
        if run.discount < 1:
            state = _discounted(state, run.discount ** len(new))
        if run.on_failure == "pass":
            return state, list(zip(new, analyses, strict=True)), failed
        if (bounds := run.model.dynamics.declared_bounds) is not None:
            analyses = [_within(bounds, analysis) for analysis in analyses]
        for index, analysis in enumerate(analyses):
            if run.on_failure == "mask":
                failed = failed | _broken(analysis)
                analyses[index] = _masked(analysis, failed)
            elif not _plainly_finite(analysis) and (broken := _broken(analysis)).any():
                before = self._context, run.method, self._state, new
                raise AssimilationError(breakdown_message(*before, broken))
        return state, list(zip(new, analyses, strict=True)), failed

    @property
    def state(self) -> Any:
        """The method's, after the latest analysis."""
        return self._state

    def result(self) -> Result:
        """The estimates so far. A window that is not full is analysed, and stays open."""
        record, failed = self.record, self._failed
        if self.count > len(record):
            record = record.restored(record.state_dict())
            _, analysed, failed = self._analyse(self._window)
            for reading, analysis in analysed:
                record.append(reading.step, analysis)
        return record.result(failed, self.seed)

    def detach(self) -> None:
        """Cut the autograd graph here, so that later gradients do not reach back any further."""
        self._state = type(self._state)(**detached(self._state._asdict()))
        self._window = [Reading(*detached(list(reading))) for reading in self._window]
        self.record.detach()
        self._make_context()  # its workspace may hold a graph, or parameters that are now stale

    def state_dict(self) -> dict[str, Any]:
        """All that the run needs to go on, as plain values and tensors without gradients."""
        progress = {
            "batch": list(self.outline.batch),
            "width": self.outline.width,
            "inputs": self.outline.inputs,
            **_options(self.run),
            "step": self.step,
            "count": self.count,
            "failed": self._failed,
            "state": self._state._asdict(),
            "pending": [list(reading) for reading in self._window],
            "record": self.record.state_dict(),
        }
        return state_header(self.run, self.seed) | detached(progress)

    @classmethod
    def resumed(cls, run: PreparedRun, saved: dict[str, Any], chunk: int | None = None) -> "Engine":
        """The engine whose `state_dict` this is."""
        check_state_dict(run, saved)
        saved = detached(saved, run.like.device)
        outline = Outline(tuple(saved["batch"]), saved["width"], saved["step"], saved.get("inputs"))
        engine = cls(run, outline, saved["seed"], chunk)
        engine._restore(saved)
        return engine

    def _restore(self, saved: dict[str, Any]) -> None:
        self.count, self.step, self._failed = saved["count"], saved["step"], saved["failed"]
        self.record = self.record.restored(saved["record"])
        self._state = type(self._state)(**saved["state"])
        self._window = [Reading(*reading) for reading in saved["pending"]]

    def _make_context(self) -> None:
        """Make the context and the workspace for the model as it is now."""
        run = self.run
        bare = Context(
            run.model,
            self.outline.batch,
            self._stream,
            run.compiler,
            run.population,
            keep_path="path" in run.keep,
            warned=self._warned,
            workspace=None,
            adjoint=run.adjoint,
            first_member=_first_member(run),
        )
        workspace = run.method.make_workspace(bare)
        self._context: Context = dataclasses.replace(bare, workspace=workspace)
        self._parts = _replaceable_parts(run)


def _replaceable_parts(run: PreparedRun) -> tuple[object, ...]:
    """What a workspace is made from, and a user may replace between two observations."""
    return run.method, run.model.dynamics, run.model.observation


def _first_member(run: PreparedRun) -> int | None:
    if run.population.whole or not run.method.capabilities().shares_streams:
        return None
    return run.population.offset(run.method.ensemble_size())


def _stream(run: PreparedRun, seed: int, chunk: int | None) -> RandomStream:
    name = "assimilate"  # not the stream that `simulate` draws a truth from
    if not run.population.whole and _first_member(run) is None:
        name += f" rank {run.population.rank}"
    name += "" if chunk is None else f" part {chunk}"
    return RandomStream(seed, run.like.dtype, run.like.device, run.compiler).child(name)


def _check_outline(run: PreparedRun, outline: Outline) -> None:
    batch, width, step, inputs = outline
    if batch and not run.population.whole:
        raise ValueError(
            f"shard spreads one ensemble, but the observations have the batch {batch}. "
            "Give each process its own experiments instead, as a sweep does"
        )
    trial = run.model.initial_states(RandomStream(0, run.like.dtype, run.like.device), (*batch, 1))
    run.model.check_inputs(inputs)
    if width != (expected := run.model.observed_width(trial.flatten(0, -2)[0], step, inputs)):
        raise ValueError(
            f"the model observes {expected} components, but the observations have {width}: "
            f"their last axis must have the size {expected}"
        )


def state_header(run: PreparedRun, seed: int) -> dict[str, Any]:
    """The `state_dict` of a run that has not begun."""
    return {"format": STATE_FORMAT, "method": type(run.method).__name__, "seed": seed}


def _options(run: PreparedRun) -> dict[str, Any]:
    ranks = run.population
    return {"keep": sorted(run.keep), "shard": None if ranks.whole else [ranks.rank, ranks.size]}


def check_state_dict(run: PreparedRun, saved: dict[str, Any]) -> None:
    expected = {"format": STATE_FORMAT, "method": type(run.method).__name__}
    for name, value in (expected | _options(run) if "state" in saved else expected).items():
        if saved.get(name) != value:
            raise ValueError(f"state_dict has {name} {saved.get(name)!r}, not {value!r}")
    held = saved.get("record", {}).get("latest", {}).get("particles")
    size = run.method.ensemble_size()
    if held is not None and run.population.whole and held.shape[-2] != size:
        raise ValueError(f"state_dict has {held.shape[-2]} particles, not {size}")


def _discounted(state: Any, discount: float) -> State:
    """The same weights, with a share of their gradient."""
    log_weights = getattr(state, "log_weights", None)
    if log_weights is None or not log_weights.requires_grad:
        return state
    fixed = log_weights.detach()
    slope = log_weights.where(fixed.isfinite(), 0)
    return state._replace(log_weights=fixed + discount * (slope - slope.detach()))


def _within(bounds: Bounds, analysis: Analysis) -> Analysis:
    """A smoothed mean may cross a bound, and so may any mean by its rounding."""
    path = None if analysis.path_mean is None else bounds(analysis.path_mean)
    return dataclasses.replace(analysis, mean=bounds(analysis.mean), path_mean=path)


def _plainly_finite(analysis: Analysis) -> bool:
    """A test in as few operations as possible, since it runs at every observation."""
    total = analysis.mean.detach().sum()
    if (terms := analysis.log_likelihood) is not None:
        total = total + (terms.sum() if terms.ndim else terms)
    return math.isfinite(total.item())


def _broken(analysis: Analysis) -> Tensor:
    """`(*batch)`: the experiments whose mean or log-likelihood is not finite."""
    checksum = analysis.mean.sum(-1)
    if analysis.log_likelihood is not None:
        checksum = checksum + analysis.log_likelihood
    return ~checksum.isfinite()


def _masked(analysis: Analysis, failed: Tensor) -> Analysis:
    changes: dict[str, Any] = {
        name: value.masked_fill(
            failed.view(failed.shape + (1,) * (value.ndim - failed.ndim)), math.nan
        )
        for name, value in vars(analysis).items()
        if isinstance(value, Tensor) and value.is_floating_point()
    }
    return dataclasses.replace(analysis, **changes)
