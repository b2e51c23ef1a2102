"""What a run must check when the step draws its own random numbers, declared or not."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from torchpf.numerics.generators import (
    changed,
    drawn_by_other_threads,
    global_states,
    held_generators,
    states_of,
)
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.errors import warn_caller

NEEDS_FIXED_STEP = (
    "needs a step that is a fixed function of the state and the noise, but this one draws its own "
    "random numbers. Give the noise as noise_cov, or take it from the argument of Dynamics.forward"
)


def check_not_random(name: str, dynamics: Dynamics) -> None:
    """Refuse a random step on behalf of `name`."""
    if dynamics.random:
        raise ValueError(f"{name} {NEEDS_FIXED_STEP}")


def check_replayable(dynamics: Dynamics) -> None:
    """Refuse to keep the path of a step whose draws cannot be made a second time."""
    if not dynamics.repeatable:
        raise ValueError(
            'keep="path" replays each step, but this one does not repeat its answers. Draw from a '
            'global generator, as torch.randn_like and np.random.normal do, or leave out "path"'
        )


def warn_of_eager_step(dynamics: Dynamics, compile: bool | str) -> None:
    if compile is True and is_external(dynamics):
        warn_caller(
            "an External model runs outside torch, so only the method's own work is compiled. Pass "
            'compile=False or "auto" to skip this warning.',
            UserWarning,
        )
    elif dynamics.random and compile is True:
        warn_caller(
            "a step that draws its own random numbers runs eagerly, since compiled code would draw "
            'other numbers. Pass compile=False or "auto" to skip this warning.',
            UserWarning,
        )


class DrawWatch:
    """Warns once if the model draws random numbers that no seed controls, inside `with`.

    It compares the states of the generators at both ends, so the steps in between cost nothing.
    The draws of a step with `random=True` do not show, because the generators are put back.
    """

    def __init__(self, model: StateSpaceModel, device: torch.device) -> None:
        self._model, self._device = model, device
        self._parts: tuple[Any, ...] = ()
        self._private: list[Any] = []
        self._shared: set[int] = set()  # the generators that other threads draw from
        self._before: list[Any] = []
        self._depth, self._warned = 0, False

    def __enter__(self) -> "DrawWatch":
        dynamics, observation = parts = self._model.dynamics, self._model.observation
        if not self._depth:
            if parts != self._parts:
                self._parts, self._private = parts, held_generators(observation)
                # Otherwise the user was warned when the model was built, or they get seeds.
                if dynamics.repeatable and not is_external(dynamics):
                    self._private += held_generators(dynamics)
                if is_external(dynamics):  # Dask's threads draw from Python's, which comes last
                    self._shared.add(len(global_states(self._device)) - 1)
            self._before = self._states()
        self._depth += 1
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self._depth -= 1
        if not self._depth and error_type is None:
            self._check()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out code that is not the model's and may draw, such as a logger."""
        self._check()
        yield
        self._before = self._states()

    def _states(self) -> list[Any]:
        return global_states(self._device) + states_of(self._private)

    def _check(self) -> None:
        if self._warned or not (moved := changed(self._before, self._states()) - self._shared):
            return
        self._shared |= drawn_by_other_threads(self._states)
        threaded = threading.active_count() > 1
        if moved - self._shared:
            self._warned = True
            warn_caller(
                "the model drew random numbers that the seed does not control, so replayed paths "
                "and the results of methods that need derivatives are wrong. Pass random=True to "
                "its dynamics, and draw only in the step, from the global generator of torch or "
                "NumPy" + ". If another thread made the draws, nothing is wrong" * threaded,
            )
