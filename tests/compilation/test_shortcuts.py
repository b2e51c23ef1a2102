"""Graphs are traced and run as they stand, which tests all but Inductor, in far less time."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchpf as pf
from torchpf.compilation import compiler as compilation
from torchpf.compilation.compiler import Compiler


@pytest.fixture(autouse=True)
def traced_only(monkeypatch):
    monkeypatch.setattr("torch._inductor.compile_fx.compile_fx", lambda graph, *_, **__: graph)
    torch._dynamo.reset()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("error", "torch.compile failed|A part of the model runs eagerly")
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


def apply(function, state):
    return function(state) + 1


STATE = torch.linspace(-1, 2, 12).view(4, 3)
CALLS = 0


class Impure(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls, self.seen, self.array, self.python = 0, [], np.zeros(2), random.Random(0)
        self.register_buffer("total", torch.zeros(3))
        self.register_buffer("spread", torch.ones(3))

    def counter(self, state):
        self.calls += 1
        return state * (self.calls > 2)

    def log(self, state):
        self.seen.append(1)
        return state

    def global_counter(self, state):
        global CALLS
        CALLS += 1
        return state

    def view_of_buffer(self, state):
        self.total[1:].add_(self.calls)  # the first call changes no value
        return state + self.total

    def numpy_array(self, state):
        self.array[0] += 1
        return state

    def batch_statistics(self, state):
        return nn.functional.batch_norm(state, self.total, self.spread, training=True)

    def torch_noise(self, state):
        return state + torch.distributions.Normal(state, 1.0).sample()

    def dropout(self, state):
        return nn.functional.dropout(state)

    def numpy_noise(self, state):
        return state + torch.as_tensor(np.random.randn(3))

    def python_noise(self, state):
        return state * self.python.random()


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        *((name, "Python object") for name in ("counter", "log", "global_counter")),
        *((name, "in place") for name in ("view_of_buffer", "numpy_array", "batch_statistics")),
        *((name, "random") for name in ("torch_noise", "dropout", "numpy_noise", "python_noise")),
    ],
)
def test_an_impure_function_runs_eagerly_and_has_each_effect_once(name, reason):
    def run(compiler):
        model, before, numpy_state = Impure(), CALLS, np.random.get_state()
        with torch.random.fork_rng():
            outputs = [compiler(apply, getattr(model, name), STATE) for _ in range(4)]
        np.random.set_state(numpy_state)
        return outputs, model.calls, model.seen, model.array, model.total, CALLS - before

    with pytest.warns(UserWarning, match=f"runs eagerly, because .*{reason}") as caught:
        compiled = run(Compiler(True))
    assert sum("runs eagerly" in str(each.message) for each in caught) == 1
    torch.testing.assert_close(compiled, run(Compiler(False)), rtol=0, atol=0)


def test_layers_whose_randomness_is_switched_off_are_compiled():
    network = nn.Sequential(nn.TransformerEncoderLayer(3, 1, 4), nn.BatchNorm1d(3), nn.RReLU())
    network.eval()
    torch.testing.assert_close(Compiler(True)(apply, network, STATE), apply(network, STATE))


def halve(module, given, output):
    return output / 2


EDITS = {
    "forward hook": lambda net: net.layer.register_forward_hook(halve),
    "pre-hook": lambda net: net.register_forward_pre_hook(lambda _, given: given[0] / 2),
    "removed hook": lambda net: net.hook.remove(),
    "submodule": lambda net: setattr(net, "layer", nn.Tanh()),
    "parameter": lambda net: setattr(net.layer, "bias", nn.Parameter(torch.ones(3))),
    "forward": lambda net: setattr(net.layer, "forward", torch.cos),
    "attribute": lambda net: setattr(net, "gain", 3.0),
    "training flag": lambda net: net.eval(),
    "NumPy array": lambda net: net.array.fill(2),
    "closure": lambda net: setattr(net.shifted.__closure__[0], "cell_contents", 5.0),
    "class's forward": lambda net: setattr(type(net), "forward", lambda self, x: x),
    "class's call": lambda net: setattr(type(net), "__call__", lambda self, x: x),
    "new override": lambda net: setattr(type(net), "bend", lambda self, x: x),
    "reloaded code": lambda net: setattr(type(net).bend, "__code__", (lambda self, x: x).__code__),
}


def editable_network():
    class Base(nn.Module):
        def bend(self, x):
            return x.sin()

    class Network(Base):
        def forward(self, x):
            x = self.shifted(self.bend(self.hooked(self.layer(x)))) * torch.as_tensor(self.array)
            return x * self.gain + self.training

    net, shift = Network(), 1.0
    net.layer, net.hooked, net.gain, net.array = nn.Linear(3, 3), nn.Tanh(), 2.0, np.ones(3, "f")
    net.shifted, net.hook = lambda x: x + shift, net.hooked.register_forward_hook(halve)
    return net


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_between_two_calls_is_compiled_without_a_warning(edit):
    compiler, network = Compiler(True), editable_network()
    for _ in range(3):
        before = compiler(apply, network, STATE)
    EDITS[edit](network)
    after = compiler(apply, network, STATE)
    assert not torch.allclose(after, before)
    torch.testing.assert_close(after, apply(network, STATE))


def test_repeated_calls_enter_torch_compile_only_until_its_cache_is_cleared(monkeypatch):
    entered, compiled, compiler = [], compilation._compiled, Compiler(True)
    monkeypatch.setattr(compilation, "_compiled", lambda f: entered.append(f) or compiled(f))
    for count in 1, 2:
        for _ in range(3):
            torch.testing.assert_close(compiler(apply, torch.sin, STATE), STATE.sin() + 1)
        assert len(entered) == count
        torch._dynamo.reset()


def test_a_hook_for_all_modules_is_called(monkeypatch):
    # Inductor's kernels are not modules, so neither is this one.
    monkeypatch.setattr("torch._inductor.compile_fx.compile_fx", lambda g, *_, **__: g.forward)
    compiler, layer = Compiler(True), nn.Tanh()
    compiler(apply, layer, STATE)
    with (
        nn.modules.module.register_module_forward_hook(halve),
        pytest.warns(UserWarning, match="hook is registered for all modules"),
    ):
        torch.testing.assert_close(compiler(apply, layer, STATE), STATE.tanh() / 2 + 1)


@pytest.mark.parametrize("noticed_after", ["a new run", "many calls", "many updates"])
def test_a_change_that_no_guard_sees_is_found_by_comparison(noticed_after):
    gain = [2.0]

    @torch.compiler.assume_constant_result
    def hidden():
        return gain[0]

    def scaled(state):
        return state * hidden()

    compiler = Compiler(True)
    compiler(apply, scaled, STATE)
    gain[0] = 2.01
    compiler = Compiler(True) if noticed_after == "a new run" else compiler
    with pytest.warns(UserWarning, match="other numbers than its eager form"):
        for _ in range({"a new run": 1, "many calls": 1000, "many updates": 20}[noticed_after]):
            if noticed_after == "many updates":
                compiler.forget()
            output = compiler(apply, scaled, STATE)
    torch.testing.assert_close(output, STATE * 2.01 + 1)


def test_a_model_that_keeps_changing_is_not_compiled_for_ever(monkeypatch):
    monkeypatch.setattr(compilation, "MOST_TRACES", 2)
    compiler, layer = Compiler(True), nn.LeakyReLU()
    with pytest.warns(UserWarning, match="changed 2 times"):
        for layer.negative_slope in 0.1, 0.2, 0.3:
            torch.testing.assert_close(compiler(apply, layer, STATE), apply(layer, STATE))


class Decay(nn.Module):
    rate, flux, calls = 0.1, None, 0

    def forward(self, x):
        return x - self.rate * x

    def recording(self, x):
        self.flux, self.calls = self.rate * x, self.calls + 1
        return x - self.flux * (1 if self.calls < 15 else 2)

    def observe(self, x):
        self.rate = 0.1 if self.calls < 3 else 0.3
        self.calls += 1
        return x


def decaying(step, dim, **sensor):
    observation = pf.GaussianObservation(1.0, **sensor)
    return pf.StateSpaceModel(pf.Gaussian(3.0, 1.0), pf.Stepper(step, dim, 0.1), observation)


def assert_compiled_equals_eager(run):
    torch.testing.assert_close(run(True), run(False), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dim", [2, 12])
def test_a_step_keeps_its_diagnostics_and_its_count(dim):
    def run(compile):
        step = Decay()
        twin = pf.simulate(decaying(step.recording, dim), [20], batch=4, seed=0, compile=compile)
        return twin.truth, step.flux, step.calls

    with pytest.warns(UserWarning, match="changes a Python object"):
        assert_compiled_equals_eager(run)


def test_a_sensor_that_runs_eagerly_may_change_the_compiled_step():
    def run(compile):
        step = Decay()
        model = decaying(step, 12, operator=step.observe)
        return pf.simulate(model, range(5, 30, 5), batch=4, seed=0, compile=compile).truth

    assert_compiled_equals_eager(run)


@pytest.mark.parametrize(("dim", "every"), [(2, 1), (12, 5)])
def test_a_logger_may_change_the_model(dim, every):
    def run(compile):
        class Logger:
            def log_metrics(self, metrics, step):
                decay.rate = 0.1 if step < 4 * every else 0.3

        decay, observations = Decay(), pf.Observations(torch.ones(7, dim), every=every)
        options = {"seed": 0, "logger": Logger(), "compile": compile}
        return pf.assimilate(decaying(decay, dim), observations, pf.SIR(20, 0), **options).mean

    assert_compiled_equals_eager(run)


@pytest.mark.parametrize(
    "method", [None, pf.SIR(20, 0), pf.EnKF(20)], ids=["simulate", "SIR", "EnKF"]
)
def test_a_hook_added_after_a_run_counts_in_the_next(method):
    network, sensor = nn.Sequential(nn.Tanh()), nn.Identity()
    model = decaying(lambda x: network(x), 12, operator=sensor)

    def run(compile):
        if method is None:
            return pf.simulate(model, [2], batch=4, seed=0, compile=compile).truth
        observations = pf.Observations(torch.ones(2, 12), every=2)
        return pf.assimilate(model, observations, method, seed=0, compile=compile).mean

    run(True)
    for module in network[0], sensor:
        module.register_forward_hook(halve)
    assert_compiled_equals_eager(run)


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


def halved_through_a_flat_view(x):
    x.reshape(-1).mul_(0.5)
    return x


def test_a_step_that_counts_on_a_contiguous_state_gets_one():
    model = decaying(halved_through_a_flat_view, 3)
    with pytest.warns(UserWarning, match="other numbers than its eager form"):
        assert_compiled_equals_eager(
            lambda compile: pf.simulate(model, [2, 4], batch=4, seed=0, compile=compile).truth
        )
