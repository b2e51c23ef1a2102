"""`Assimilation`: the engine, fed by the user one observation at a time."""

import contextlib
import dataclasses
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.base import Method
from torchpf.results.result import Result
from torchpf.run.diagnosis.signs import warn_of_signs
from torchpf.run.engine import Engine, Outline, check_state_dict, state_header
from torchpf.run.positivity import restore_positivity
from torchpf.run.predictions import Predicted, Seen, attach_labels, predict
from torchpf.run.preparation import prepare_run
from torchpf.run.record import LATEST, PACKED, detached
from torchpf.statespace.data.readings import (
    Reading,
    compact_copy,
    held_for,
    steps_between,
    with_particle_axis,
)
from torchpf.statespace.data.validation import (
    as_deviations,
    as_inputs,
    as_model_times,
    as_steps,
    check_no_infinity,
)
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import as_floats, check_integer


class Assimilation:
    """Assimilates one observation at a time, for data that arrives as it is measured.

    With the same seed, it gives the same result as `assimilate`. The batch is that of the first
    values.

    Args:
        model, method, seed, keep, compile, on_failure, differentiable, shard: as for `assimilate`.

    Example:
        >>> online = pf.Assimilation(pf.problems.nile(), pf.SIR(500), seed=0)
        >>> for step, flow in enumerate([1120.0, 1160.0, 963.0], start=1):
        ...     online.update([flow], step)
        >>> online.result().mean.shape
        torch.Size([3, 1])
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
        self._run = prepare_run(
            model,
            method,
            keep=keep,
            compile=compile,
            on_failure=on_failure,
            differentiable=differentiable,
            shard=shard,
        )
        self.model, self.method, self.seed = model, method, self._run.agreed_seed(seed)
        self._engine: Engine | None = None  # until the first values show the batch
        self._warned: set[str] = set()
        self._seen: list[Seen] = []
        self._settled = 0, Predicted(None, None)  # so many of these predictions will not change

    def update(
        self,
        values: Any,
        step: int | None = None,
        *,
        inputs: Any = None,
        sd: Any = None,
        at: float | None = None,
    ) -> None:
        """Run the model to a new observation, and take it in.

        Args:
            values: `(*batch, k)`, with NaN for what is missing.
            step: at which they were observed. It must exceed the last one.
            inputs: the n rows since the last step, `(*batch, n, u)` or `(n, u)`. At step 0, and
                with `at`, n is 1.
            sd: each value's own standard deviation, in the shape of `values`.
            at: instead of `step`, a model time that need fit no grid, as for `Observations`.
        """
        values, engine = torch.atleast_1d(as_floats("values", values)), self._engine
        check_no_infinity(values)
        if engine and values.shape != (expected := (*engine.outline.batch, engine.outline.width)):
            raise ValueError(f"values must have the shape {expected}, got {tuple(values.shape)}")
        with self._running():
            like = self._run.like
            reading = self._timed(compact_copy(values.to(like)[..., None, :]), step, at)
            reading = reading._replace(
                inputs=None if inputs is None else _inputs_since(inputs, reading).to(like),
                sd=None if sd is None else _own_deviations(sd, values).to(like),
            )
            self._check_inputs(reading)
            self._engine = engine or Engine(self._run, Outline.of(reading), self.seed)
            self._engine.feed([reading])
        self._seen.append(Seen.in_reading(reading))
        if len(self._seen) >= PACKED:
            self._seen = [Seen.joined(self._seen)]

    def _timed(self, values: Tensor, step: int | None, at: float | None) -> Reading:
        start, count = (self._engine.step, self._engine.count) if self._engine else (0, 0)
        before = self._seen[-1].at if self._seen else None
        if (step is None) == (at is None):
            raise ValueError("give either step or at")
        if count and (before is None) != (at is None):
            raise ValueError(f"the updates so far gave {'step' if at is not None else 'at'}=")
        if at is None:
            number = int(as_steps([step])[0])
            check_integer("step", number, minimum=start + 1 if count else 0)
            return Reading(values, start, number, count)
        time, earlier = float(as_model_times([at])[0]), 0.0 if before is None else float(before[-1])
        if count and time <= earlier:
            raise ValueError(f"at must exceed the last time, {earlier:g}, got {time:g}")
        number = start + steps_between(earlier, time, self.model.dynamics.dt)
        return Reading(values, start, int(as_steps([number])[0]), count, None, None, earlier, time)

    def _check_inputs(self, reading: Reading) -> None:
        """Before a smoother takes the reading into its window, from where it cannot be removed."""
        self.model.check_inputs(reading.inputs)
        before, now = self._engine.outline.inputs if self._engine else None, reading.inputs
        if before is not None and now is not None and now.shape[-1] != len(before):
            raise ValueError(
                f"inputs must have {len(before)} columns, as before, got {now.shape[-1]}"
            )

    def result(self) -> Result:
        """Return the estimates so far. A smoother's open window is analysed, and stays open."""
        if self._engine is None or not self._engine.count:
            raise ValueError("there is no result yet: call update(values, step) first")
        seen = self._whole_record()
        with self._running():
            result = self._engine.result()
            if seen is not None:
                result.predicted, result.predicted_variance = self._predict(result, seen)
        attach_labels(result, self.model, seen)
        result.times = None if result.at is None else result.at.numpy().copy()
        self._warned |= warn_of_signs(self._run, result, seen, skip=self._warned)
        for name in (*LATEST, "observed", "at"):  # the run goes on from these very tensors
            if (tensor := vars(result)[name]) is not None:
                setattr(result, name, tensor.clone())
        return result

    def _whole_record(self) -> Seen | None:
        """None if the run has gone on from a `state_dict` that did not hold the record."""
        self._seen = [Seen.joined(self._seen)] if len(self._seen) > 1 else self._seen
        count = self._engine.count if self._engine else 0
        return self._seen[0] if self._seen and self._seen[0].values.shape[-2] == count else None

    def _predict(self, result: Result, seen: Seen) -> Predicted:
        """Only the last of the settled estimates, and those after it, are observed anew."""
        assert self._engine is not None
        first, earlier = self._settled
        parts = [
            new if old is None or new is None else torch.cat([old[..., :first, :], new], -2)
            for old, new in zip(earlier, predict(result, self._run, seen, first), strict=True)
        ]
        count = len(result.steps)
        whole = Predicted._make(
            x if x is not None and x.shape[-2] == count else None for x in parts
        )
        self._settled = max(0, len(self._engine.record) - 1), whole
        return Predicted._make(None if each is None else each.clone() for each in whole)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the run needs to go on, as plain values and tensors without gradients."""
        if self._engine is None:
            return state_header(self._run, self.seed)
        seen = self._whole_record()
        return self._engine.state_dict() | {"seen": None if seen is None else seen._asdict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from the `state_dict` of a run of the same model and method, with its seed."""
        if "state" in state_dict:
            with self._running():
                self._engine = Engine.resumed(self._run, state_dict)
        else:
            check_state_dict(self._run, state_dict)
            self._engine = None
        self.seed, self._seen, self._settled = state_dict["seed"], [], (0, Predicted(None, None))
        if (seen := state_dict.get("seen")) is not None:
            self._seen = [Seen(**detached(seen, self._run.like.device) | {"at": seen["at"]})]

    def _running(self) -> contextlib.AbstractContextManager[None]:
        """The run's modes, after taking up a `method` or a `model` that has been assigned since."""
        if self.method is not self._run.method or self.model is not self._run.model:
            self._run = dataclasses.replace(self._run, method=self.method, model=self.model)
            if self._engine is not None:
                self._engine.run = self._run
        restore_positivity(self._run.model)
        return self._run.running()


def _inputs_since(inputs: Any, reading: Reading) -> Tensor:
    steps = reading.step - reading.start
    count, table = max(steps, 1) if reading.time is None else 1, as_floats("inputs", inputs)
    if table.ndim == 1 and count == 1 and len(table) > 1 and reading.values.ndim > 2:
        raise ValueError(
            f"inputs has {len(table)} numbers, which could be for the experiments or for the "
            "columns. Give it the shape (*batch, 1, u), or (1, u) for all"
        )
    table = table.reshape(1, -1) if table.ndim < 2 and count == 1 else table
    if table.ndim == 0 or table.shape[max(-2, -table.ndim)] != count:
        raise ValueError(
            f"inputs must have {count} rows (n, u), those since the last observation, but has the "
            f"shape {tuple(table.shape)}"
        )
    table = with_particle_axis(as_inputs(table, tuple(reading.values.shape[:-2]), range(count)))
    return table if reading.time is None else held_for(table, steps)


def _own_deviations(sd: Any, values: Tensor) -> Tensor:
    deviations = torch.atleast_1d(as_floats("sd", sd))
    return as_deviations(deviations[..., None, :], values[..., None, :]).contiguous()
