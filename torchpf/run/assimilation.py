"""`Assimilation`: the engine, fed by the user one observation at a time."""

import contextlib
import dataclasses
from collections.abc import Collection
from typing import Any

import torch

from torchpf.methods.base import Method
from torchpf.results.result import Result
from torchpf.run.diagnosis.signs import warn_of_signs
from torchpf.run.engine import Engine, Outline, check_state_dict, state_header
from torchpf.run.preparation import prepare_run
from torchpf.run.record import LATEST
from torchpf.statespace.data.readings import Reading, compact_copy
from torchpf.statespace.data.validation import as_steps, check_no_infinity
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.checks import as_floats, check_integer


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

    def update(self, values: Any, step: int) -> None:
        """Take in the values `(*batch, k)` observed at `step`, which must exceed the last one."""
        values = torch.atleast_1d(as_floats("values", values))
        check_no_infinity(values)
        step, engine = int(as_steps([step])[0]), self._engine
        start, count = (engine.step, engine.count) if engine else (0, 0)
        check_integer("step", step, minimum=start + 1 if count else 0)
        if engine and values.shape != (expected := (*engine.outline.batch, engine.outline.width)):
            raise ValueError(f"values must have the shape {expected}, got {tuple(values.shape)}")
        with self._running():
            own = compact_copy(values.to(self._run.like)[..., None, :])
            reading = Reading(own, start, step, count)
            self._engine = engine or Engine(self._run, Outline.of(reading), self.seed)
            self._engine.feed([reading])

    def result(self) -> Result:
        """The estimates so far. A smoother's unfinished window is analysed, and stays open."""
        if self._engine is None or not self._engine.count:
            raise ValueError("there is no result yet: call update(values, step) first")
        with self._running():
            result = self._engine.result()
        self._warned |= warn_of_signs(self._run, result, skip=self._warned)
        for name in LATEST:  # the run goes on from these very tensors
            if (tensor := vars(result)[name]) is not None:
                setattr(result, name, tensor.clone())
        return result

    def state_dict(self) -> dict[str, Any]:
        """All that the run needs to go on, as plain values and tensors without gradients."""
        return self._engine.state_dict() if self._engine else state_header(self._run, self.seed)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict` of the same model and method, with its seed."""
        if "state" in state_dict:
            with self._running():
                self._engine = Engine.resumed(self._run, state_dict)
        else:
            check_state_dict(self._run, state_dict)
            self._engine = None
        self.seed = state_dict["seed"]

    def _running(self) -> contextlib.AbstractContextManager[None]:
        """The run's modes, after taking up a `method` or a `model` that has been assigned since."""
        if self.method is not self._run.method or self.model is not self._run.model:
            self._run = dataclasses.replace(self._run, method=self.method, model=self.model)
            if self._engine is not None:
                self._engine.run = self._run
        return self._run.running()
