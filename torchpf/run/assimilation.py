"""A run in progress: it feeds readings to a method, guards against failure and keeps the record."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.methods.base import Analysis, Context, Filter, Method, Smoother
from torchpf.numerics.population import Population
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.results.result import Result
from torchpf.run.diagnosis.breakdown import breakdown_message
from torchpf.run.diagnosis.signs import diagnostic_warnings
from torchpf.run.record import LATEST, Record
from torchpf.run.sharding import ShardedPopulation
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Reading, as_steps, check_no_infinity
from torchpf.statespace.randomness import (
    DrawWatch,
    check_not_random,
    check_replayable,
    warn_of_eager_step,
)
from torchpf.support.checks import as_floats, check_choice, check_integer, check_type
from torchpf.support.errors import AssimilationError, AssimilationWarning
from torchpf.support.modules import common_format, evaluating

STATE_FORMAT = 1


def as_keep(keep: str | Collection[str], choices: Collection[str]) -> frozenset[str]:
    names = frozenset([keep] if isinstance(keep, str) else keep)
    for name in names:
        check_choice("keep", name, choices)
    return names


class Assimilation:
    """`assimilate`, one observation at a time, for data that arrives as it is measured.

    With the same seed, the two give the same result. The arguments are those of `assimilate`;
    the batch is that of the first values.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        method: Method,
        seed: int | None = None,
        *,
        keep: Collection[str] = (),
        compile: bool = False,
        on_failure: str = "raise",
        differentiable: bool = False,
        shard: Any = False,
    ) -> None:
        check_type("model", model, StateSpaceModel, "a StateSpaceModel")
        check_type("method", method, Method, "a method with its settings, such as SIR(1000)")
        check_choice("on_failure", on_failure, ("raise", "mask"))
        check_choice("compile", compile, (True, False))
        if differentiable and not method.differentiable:
            raise ValueError(
                f"{type(method).__name__} gives no differentiable log-likelihood. With "
                "differentiable=True use KalmanFilter, EnKF, SIR or ImplicitFilter"
            )
        method.check(model)
        if method.needs_derivatives:
            check_not_random(type(method).__name__, model.dynamics)
        self._keep = as_keep(keep, ("path", "particles"))
        if "path" in self._keep:
            check_replayable(model.dynamics)
        warn_of_eager_step(model.dynamics, compile)
        self._dtype, self._device = common_format(model)
        self._watch = DrawWatch(model, self._device)
        self._population = Population()
        if shard is not False:
            _check_shardable(method, differentiable)
            self._population = ShardedPopulation(shard, self._device)
        self.model, self.method = model, method
        self.seed = self._population.agreed(resolve_seed(seed))
        self._compiler = Compiler(compile)
        # Once it has freed a block this large, glibc reuses smaller ones instead of paging anew.
        np.empty(30 * 2**20, np.uint8)
        self._on_failure, self._differentiable = on_failure, differentiable
        self._stream_name = "assimilate"
        if not self._population.whole:
            self._stream_name += f" rank {self._population.rank}"
        self._warned: set[str] = set()
        self._context: Context | None = None
        self._state: Any
        self._record: Record
        self._pending: list[Reading] = []
        self._step, self._count = 0, 0

    def update(self, values: Any, step: int) -> None:
        """Take in the values `(*batch, k)` observed at `step`, which must exceed the last one."""
        values = torch.atleast_1d(as_floats("values", values))
        check_no_infinity(values)
        step = int(as_steps([step])[0])
        check_integer("step", step, minimum=self._step + 1 if self._count else 0)
        values = values.to(self._device, self._dtype, copy=True)
        with self._running():
            if self._context is None:
                self._begin(tuple(values.shape[:-1]), values.shape[-1], step)
            elif values.shape != (expected := (*self._context.batch, self._width)):
                raise ValueError(
                    f"values must have the shape {expected}, got {tuple(values.shape)}"
                )
            self._feed(values[..., None, :], step)

    def result(self) -> Result:
        """The estimates so far. A smoother's unfinished window is analysed, and stays open."""
        result = self._result()
        self._warn(result)
        for name in LATEST:  # the run goes on from these very tensors
            if (tensor := getattr(result, name)) is not None:
                setattr(result, name, tensor.clone())
        return result

    def _result(self) -> Result:
        if not self._count:
            raise ValueError("there is no result yet: call update(values, step) first")
        record, failed = self._record, self._failed
        with self._running():
            if self._pending:
                record = record.restored(record.state_dict())
                _, analyses, failed = self._analyse(self._pending)
                for reading, analysis in zip(self._pending, analyses, strict=True):
                    record.append(reading.step, analysis)
            return record.result(failed, self.seed)

    def _warn(self, result: Result) -> None:
        for name, message in diagnostic_warnings(result, self.method, self.model):
            if name not in self._warned and self._population.rank == 0:
                self._warned.add(name)
                warnings.warn(
                    f"{type(self.method).__name__}: {message}", AssimilationWarning, stacklevel=3
                )

    def state_dict(self) -> dict[str, Any]:
        """All that the run needs to go on, as plain values and tensors without gradients."""
        saved = {"format": STATE_FORMAT, "method": type(self.method).__name__, "seed": self.seed}
        if self._context is None:
            return saved
        progress = {
            "batch": list(self._context.batch),
            "width": self._width,
            "keep": sorted(self._keep),
            "shard": self._shard(),
            "step": self._step,
            "count": self._count,
            "failed": self._failed,
            "state": self._state._asdict(),
            "pending": [list(reading) for reading in self._pending],
            "record": self._record.state_dict(),
        }
        return saved | _detached(progress, self._device)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict` of the same model and method, with its seed."""
        expected = {"format": STATE_FORMAT, "method": type(self.method).__name__}
        if "state" in state_dict:
            expected |= {"keep": sorted(self._keep), "shard": self._shard()}
        for name, value in expected.items():
            if state_dict.get(name) != value:
                raise ValueError(f"state_dict has {name} {state_dict.get(name)!r}, not {value!r}")
        held = state_dict.get("record", {}).get("latest", {}).get("particles")
        size = self.method.ensemble_size()
        if held is not None and self._population.whole and held.shape[-2] != size:
            raise ValueError(f"state_dict has {held.shape[-2]} particles, not {size}")
        saved = _detached(state_dict, self._device)
        self.seed, self._context, self._pending = saved["seed"], None, []
        self._step, self._count = saved.get("step", 0), saved.get("count", 0)
        if "state" in saved:
            with self._running():
                self._begin(tuple(saved["batch"]), saved["width"], saved["step"])
            self._state = type(self._state)(**saved["state"])
            self._record, self._failed = self._record.restored(saved["record"]), saved["failed"]
            self._pending = [Reading(*reading) for reading in saved["pending"]]

    def _shard(self) -> list[int] | None:
        population = self._population
        return None if population.whole else [population.rank, population.size]

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        self._compiler.forget()
        if self._context and self._context.propagator.dynamics is not self.model.dynamics:
            self._context = dataclasses.replace(self._context)
        with (
            torch.inference_mode(False),  # in which every Jacobian would be zero
            torch.set_grad_enabled(self._differentiable),
            evaluating(self.model),
            self._watch,
        ):
            yield

    def _begin(self, batch: tuple[int, ...], width: int, step: int) -> None:
        if batch and not self._population.whole:
            raise ValueError(
                f"shard spreads one ensemble, but the observations have the batch {batch}. "
                "Give each process its own experiments instead, as a sweep does"
            )
        root = RandomStream(self.seed, self._dtype, self._device, self._compiler)
        stream = root.child(self._stream_name)  # not the stream that `simulate` draws a truth from
        probe = self.model.prior.sample(RandomStream(0, self._dtype, self._device), (*batch, 1))
        expected = self.model.observed_width(probe.flatten(0, -2)[0], step)
        if width != expected:
            raise ValueError(
                f"the model observes {expected} components, but the observations have {width}: "
                f"their last axis must have the size {expected}"
            )
        context = Context(self.model, batch, stream, self._keep, self._population)
        self._state = self.method.start(context)
        self._context, self._width = context, width
        self._record = Record(len(batch), self._keep)
        self._failed = torch.zeros(batch, dtype=torch.bool, device=self._device)

    def _feed(
        self, values: Tensor, step: int, last: bool = False
    ) -> list[tuple[Reading, Analysis]]:
        """Take values `(*batch, 1, k)`, and return the analyses that they complete."""
        self.model.observation.check_values(values, step)
        # A slice keeps the strides of its record, and kernels would be compiled anew for each.
        values = values.clone(memory_format=torch.contiguous_format)
        readings = [*self._pending, Reading(values, self._step, step, self._count)]
        window = (self.method.window or math.inf) if isinstance(self.method, Smoother) else 1
        done = []
        if last or len(readings) >= window:
            self._state, analyses, self._failed = self._analyse(readings)
            done, readings = list(zip(readings, analyses, strict=True)), []
            for reading, analysis in done:
                self._record.append(reading.step, analysis)
        self._pending, self._step, self._count = readings, step, self._count + 1
        return done

    def _analyse(self, readings: list[Reading]) -> tuple[Any, list[Analysis], Tensor]:
        assert self._context is not None
        if isinstance(self.method, Filter):
            state, analysis = self.method.update(self._context, self._state, readings[0])
            analyses = [analysis]
        else:
            assert isinstance(self.method, Smoother)
            state, analyses = self.method.update(self._context, self._state, readings)
        failed = self._failed
        for index, analysis in enumerate(analyses):
            if self._on_failure == "raise" and _plainly_finite(analysis):
                continue
            checksum = analysis.mean.sum(-1)
            if analysis.log_likelihood is not None:
                checksum = checksum + analysis.log_likelihood
            if self._on_failure == "mask":
                failed = failed | ~checksum.isfinite()
                analyses[index] = _masked(analysis, failed)
            elif not checksum.isfinite().all():
                before = self._context, self.method, self._state, readings
                raise AssimilationError(breakdown_message(*before, ~checksum.isfinite()))
        return state, analyses, failed


def _check_shardable(method: Method, differentiable: bool) -> None:
    if not method.shardable:
        raise ValueError(
            f"{type(method).__name__} cannot be sharded. SIR, GuidedSIR, OptimalProposal, "
            "ImplicitFilter and HHPF can"
        )
    if differentiable:
        raise ValueError("gradients do not pass between ranks: drop shard or differentiable")


def _plainly_finite(analysis: Analysis) -> bool:
    """A test in as few operations as possible, since it runs at every observation."""
    total = 0.0
    for part in analysis.mean, analysis.log_likelihood:
        if part is not None:
            total += (part.sum() if part.numel() > 1 else part).item()
    return math.isfinite(total)


def _masked(analysis: Analysis, failed: Tensor) -> Analysis:
    changes: dict[str, Any] = {
        name: value.masked_fill(
            failed.view(failed.shape + (1,) * (value.ndim - failed.ndim)), math.nan
        )
        for name, value in vars(analysis).items()
        if isinstance(value, Tensor)
    }
    return dataclasses.replace(analysis, **changes)


def _detached(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {name: _detached(each, device) for name, each in value.items()}
    if isinstance(value, list):
        return [_detached(each, device) for each in value]
    return value.detach().to(device) if isinstance(value, Tensor) else value
