"""One step of one member, as a worker takes it. It reports a failure and never raises one."""

import os
import traceback
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ma  # NumPy would load it lazily, and so in every child

from torchpf.numerics.generators import (
    global_states,
    reached_generators,
    seed_generators,
    seed_global_generators,
    states_of,
)
from torchpf.statespace.external.children import MemberFailure, run_forked
from torchpf.statespace.external.programs import Program, WrongAnswer

CPU = torch.device("cpu")


class Outcome(NamedTuple):
    state: np.ndarray | None = None
    failure: str | None = None  # why the member is lost; it reads on from "the model"
    mistake: str | None = None  # why the whole run must end
    drew: bool = False  # from a generator that was seeded for it


class Runner(NamedTuple):
    """A model, and how each of its runs is guarded."""

    model: Callable[..., Any] | Program
    timeout: float | None
    isolate: bool


class MemberRun:
    """A call for an executor. It is no dataclass or tuple, as Dask searches those for tasks."""

    def __init__(
        self,
        runner: Runner,
        member: np.ndarray,
        step: int,
        seed: int,
        inputs: np.ndarray | None,
        parameters: dict[str, np.ndarray],
    ) -> None:
        self.runner, self.member, self.step, self.seed = runner, member, step, seed
        self.inputs, self.parameters = inputs, parameters
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash the whole member, and answer an equal call from memory."""
        return self._token

    def __call__(self) -> Outcome:
        return _reported(self._run)

    def _run(self) -> Outcome:
        model, timeout, isolate = self.runner
        if isinstance(model, Program):
            parts = np.empty(0) if self.inputs is None else self.inputs, *self.parameters.values()
            extras = np.concatenate([np.ravel(each) for each in parts])
            return self._checked(model.run(self.member, extras, self.step, self.seed, timeout))
        if isolate:
            return run_forked(lambda: _reported(lambda: self._call(model)), timeout)
        return self._call(model)

    def _call(self, fn: Callable[..., Any]) -> Outcome:
        # Every worker has a copy of the same generators, so each member needs a seed of its own.
        private = reached_generators([fn])
        seed_global_generators(f"member {self.seed}", CPU)
        seed_generators(private, self.seed)
        before = global_states(CPU) + states_of(private)
        inputs = () if self.inputs is None else (self.inputs.copy(),)
        named = {name: x.copy() if x.ndim else float(x) for name, x in self.parameters.items()}
        outcome = self._checked(fn(self.member.copy(), self.step, *inputs, **named))
        return outcome._replace(drew=global_states(CPU) + states_of(private) != before)

    def _checked(self, answer: Any) -> Outcome:
        expected = f"fn must return real numbers of the shape {self.member.shape}"
        try:
            state = ma.asarray(answer)
        except (TypeError, ValueError) as error:
            raise WrongAnswer(f"{expected}: {error}") from None
        if state.dtype.kind not in "biuf":
            raise WrongAnswer(f"{expected}, but returned {answer!r:.80}")
        if state.shape != self.member.shape:
            raise WrongAnswer(f"{expected}, but returned {state.shape}")
        # A copy, since `fn` may fill the same array for the next member.
        values = np.array(ma.filled(state.astype(np.float64), np.nan))
        if not np.isfinite(values).all():
            raise MemberFailure("returned NaN or infinity")
        return Outcome(values)


def _reported(run: Callable[[], Outcome]) -> Outcome:
    """Failures as text, since an exception may not survive pickling."""
    try:
        return run()
    except WrongAnswer as error:
        return Outcome(mistake=str(error))
    except MemberFailure as error:
        return Outcome(failure=str(error))
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
        return Outcome(failure=f"raised {type(error).__name__}: {error} ({place})")
