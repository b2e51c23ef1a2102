"""A small random walk that can be made to stop, and helpers to compare runs and read their logs."""

import dataclasses
import os
import signal
import time
from pathlib import Path

import torch

import torchpf as pf

SAVED = Path(__file__).with_name("saved")


class Stop(BaseException):
    """Like a kill, it passes every `except Exception`."""


class Walk(pf.Dynamics):
    """`hook(step)` is called at every step, and does not affect the numbers."""

    hook = None

    def __init__(self, pull):
        super().__init__(2, 2)
        self.pull = pull

    def forward(self, state, noise, step):
        if self.hook is not None:
            self.hook(int(step.max()))
        return self.pull * state + noise


def walk(pull=0.9, die_at=None, flag=None, wait_for=None):
    """At step `die_at`, the first process to remove the file `flag` kills itself.

    With `wait_for`, a pattern of files beside the flag, it first waits until one exists.
    """

    def die(step):
        if step == die_at and os.path.exists(flag):
            try:
                os.unlink(flag)
            except FileNotFoundError:
                return
            deadline = time.monotonic() + 120
            while wait_for and not any(Path(flag).parent.glob(wait_for)):
                assert time.monotonic() < deadline
                time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGKILL)

    dynamics = Walk(pull)
    dynamics.hook = None if die_at is None else die
    return pf.StateSpaceModel(pf.Gaussian([0.0, 1.0], 1.0), dynamics, pf.GaussianObservation(1.0))


def stop_at(last):
    def hook(step):
        if step == last:
            raise Stop

    return hook


def assert_same(first, second):
    """Every field of two results, bit for bit, but for the time taken."""
    ours, theirs = (vars(each) | each.diagnostics for each in (first, second))
    assert ours.keys() == theirs.keys()
    for name, value in ours.items():
        if isinstance(value, torch.Tensor):
            rtol = 1e-14 * (name == "predicted")  # computed anew, perhaps on another processor
            torch.testing.assert_close(value, theirs[name], rtol=rtol, atol=0, equal_nan=True)
        elif name == "times" and value is not None:
            assert value.dtype.kind == theirs[name].dtype.kind and (value == theirs[name]).all()
        elif name not in ("seconds", "diagnostics"):
            assert value == theirs[name], name


def events(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def curve(folder, tag):
    return {event.step: event.value for event in events(folder).Scalars(tag)}


def with_new_fields(kind):
    """The dataclass as a later release might have it."""
    fields = [("novel", int, 1), ("listed", list, dataclasses.field(default_factory=list))]
    return dataclasses.make_dataclass(kind.__name__, fields, bases=(kind,), frozen=True)


def round_otherwise(monkeypatch):
    """Stand in for another processor: transcendental functions are off by their last bit."""

    def nudged(function):
        def call(tensor, *others, **options):
            exact = function(tensor, *others, **options)
            return exact.mul_(1 + torch.finfo(exact.dtype).eps) if exact.is_leaf else exact

        return call

    for name in ("cos", "sin", "exp", "log", "tanh"):
        monkeypatch.setattr(torch, name, nudged(getattr(torch, name)))
        for method in (name, f"{name}_"):
            monkeypatch.setattr(torch.Tensor, method, nudged(getattr(torch.Tensor, method)))


def draw_otherwise(monkeypatch):
    """Stand in for another device: torch's generator gives other numbers for the same seed."""

    real = torch.default_generator

    class Other(torch.Generator):
        get_state, set_state = real.get_state, real.set_state

        def manual_seed(self, seed):
            return real.manual_seed(seed + 1)

    monkeypatch.setattr(torch, "default_generator", Other())
