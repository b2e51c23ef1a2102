"""Graphs are traced and run as they stand, which tests all but Inductor, in far less time."""

import warnings

import pytest
import torch

import torchpf as pf
from torchpf.numerics.compilation import Compiler


@pytest.fixture(autouse=True)
def traced_only(monkeypatch):
    monkeypatch.setattr("torch._inductor.compile_fx.compile_fx", lambda graph, *_, **__: graph)
    torch._dynamo.reset()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("error", "torch.compile failed")
        warnings.simplefilter("ignore", pf.AssimilationWarning)
        yield
    torch._dynamo.reset()


def difference(layer, first, second):
    return layer(first) - second, first * 2


def test_repeated_calls_follow_their_arguments_and_the_models_tensors():
    compiler, layer = Compiler(True), torch.nn.Linear(2, 2)
    for number, rows in enumerate([3, 3, 3, 3, 5, 5, 5, 3]):
        first = torch.full((rows, 2), float(number))
        second = first if number < 2 else first + 7  # one tensor twice must not be counted on
        layer.bias += 1
        arguments = layer, first, second
        torch.testing.assert_close(compiler(difference, *arguments), difference(*arguments))


class Counting(torch.nn.Module):
    calls = 0

    def forward(self, state):
        self.calls += 1
        return state * self.calls


def test_a_function_with_a_state_of_its_own_gets_no_shortcut():
    compiler, module = Compiler(True), Counting()
    answers = [float(compiler(Counting.forward, module, torch.ones(1))) for _ in range(4)]
    assert answers == [1, 2, 3, 4]


def test_a_model_may_change_between_two_updates():
    def run(compile):
        dynamics = pf.SDE(torch.neg, 9, dt=0.1, scheme="euler")
        model = pf.StateSpaceModel(pf.Gaussian(1.0, 1.0), dynamics, pf.GaussianObservation(1.0))
        online = pf.Assimilation(model, pf.EnKF(5), seed=0, compile=compile)
        online.update(torch.ones(9), 4)
        dynamics.dt = 0.3
        online.update(torch.ones(9), 8)
        return online.result().mean

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize(
    "method",
    [pf.LETKF(5, 2.0, 1.05, rotate=True), pf.HHPF(5)],
    ids=lambda each: type(each).__name__,
)
def test_a_compiled_run_equals_an_eager_one(method):
    model = pf.problems.two_scale_lorenz96(
        slow_dim=5, fast_per_slow=2, skip=1, window=3, replicas=2
    )
    observations = pf.Observations(torch.ones(2, 4, 5), every=3)
    eager, compiled = (
        pf.assimilate(model, observations, method, seed=0, compile=each) for each in (False, True)
    )
    close = {"rtol": 1e-5, "atol": 1e-5}  # their normals agree to float32 rounding
    torch.testing.assert_close(compiled.mean, eager.mean, **close)
    torch.testing.assert_close(compiled.log_likelihood, eager.log_likelihood, **close)
