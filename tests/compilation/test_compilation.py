import numpy as np
import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor.decomposition import select_decomp_table
from torch.fx.experimental.proxy_tensor import make_fx

import torchpf as pf
from torchpf.compilation import compiler as compilation
from torchpf.compilation import graph_passes

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def drift(x):
    a, b, c = x.unbind(-1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def lorenz(function=drift, noise=(0.5, 0.4, 0.3)):
    dynamics = pf.SDE(function, 3, 0.005, np.diag(noise) + 0.1, "euler")
    return pf.StateSpaceModel(pf.Gaussian([4.0, 7, 15], 0.5), dynamics, pf.GaussianObservation(2.0))


@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
def test_a_plain_function_compiles_once_and_gives_the_eager_result():
    model, method, graphs = lorenz(), pf.SIR(300, resample_below=0), []
    for seed in 0, 1:
        observations = pf.simulate(model, [4, 8, 12], batch=2, seed=seed).observations
        eager, compiled = (
            pf.assimilate(model, observations, method, seed=seed, compile=flag)
            for flag in (False, True)
        )
        torch.testing.assert_close(compiled.mean, eager.mean, rtol=0, atol=1e-5)
        torch.testing.assert_close(compiled.log_likelihood, eager.log_likelihood, rtol=0, atol=1e-5)
        graphs.append(counters["stats"]["unique_graphs"])
    assert 0 < graphs[0] == graphs[1]  # neither the new seed nor the new data compiled anything


def shifted_total(numbers):
    top = numbers.max()
    weights = (numbers - top).exp()
    total = weights.sum()
    return weights / total, top + total.log()


@torch.no_grad()
@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
def test_a_kernel_cached_on_one_thread_is_right_on_several():
    numbers = torch.linspace(0, 1, 1000).double()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            compiler = compilation.Compiler(True)
            for _ in range(50):  # a race need not show at once
                torch.testing.assert_close(compiler(shifted_total, numbers), shifted_total(numbers))
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    "method",
    [
        pf.ImplicitFilter(5, 4),
        pf.ImplicitFilter(5, 4, map=pf.RandomMap(), starts=2),
        pf.ImplicitSmoother(8, starts=1),
        pf.WeakVar4D(),
    ],
    ids=["filter", "random map", "smoother", "4D-Var"],
)
def test_the_kernels_of_a_path_compute_what_autograd_does(method, monkeypatch):
    """Here they run as plain functions: compiling them all takes a minute."""
    used = set()
    monkeypatch.setattr(
        compilation, "_compiled", lambda kernel: used.add(kernel.__name__) or kernel
    )
    observations = pf.simulate(lorenz(), [0, 1, 3, 6, 17, 36], batch=2, seed=0).observations
    eager, kernels = (
        pf.assimilate(lorenz(), observations, method, seed=0, keep="path", compile=flag)
        for flag in (False, True)
    )
    torch.testing.assert_close(kernels.path_mean, eager.path_mean, rtol=0, atol=1e-5)
    torch.testing.assert_close(kernels.log_likelihood, eager.log_likelihood, rtol=0, atol=1e-5)
    assert {"slopes_kernel", "terms_kernel"} <= used


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize(
    ("method", "kernel"), [(pf.SIR(51, 0), "single_step_then"), (pf.EnKF(51), "single_step")]
)
def test_single_steps_draw_the_noise_that_blocks_would(method, kernel, batch, monkeypatch):
    used = set()
    monkeypatch.setattr(
        compilation, "_compiled", lambda kernel: used.add(kernel.__name__) or kernel
    )
    observations = pf.simulate(lorenz(), [1, 2, 7, 8], batch=batch, seed=0).observations
    eager, kernels = (
        pf.assimilate(lorenz(), observations, method, seed=0, compile=flag)
        for flag in (False, True)
    )
    torch.testing.assert_close(kernels.particles, eager.particles, rtol=0, atol=1e-5)
    assert {kernel, "narrow_block"} <= used


@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
def test_a_step_fused_with_its_weighing_knows_the_time_and_compiles_once():
    dynamics = pf.Stepper(lambda x, step: 0.9 * x + step, 1, 0.3, with_time=True)
    sensor = pf.GaussianObservation(0.5, operator=lambda x, step: x - 3 * step, with_time=True)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, sensor)
    observations = pf.simulate(model, range(1, 9), seed=0).observations
    before = counters["stats"]["unique_graphs"]
    eager, compiled = (
        pf.assimilate(model, observations, pf.SIR(60), seed=0, compile=flag)
        for flag in (False, True)
    )
    assert eager.ess.min() < 30 < eager.ess.max()  # steps follow resampling, and weighing too
    torch.testing.assert_close(compiled.mean, eager.mean, rtol=0, atol=1e-5)
    assert counters["stats"]["unique_graphs"] == before + 1


@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
def test_the_checks_of_a_distribution_compile_with_it():
    model = pf.problems.stochastic_volatility()
    observations = pf.simulate(model, range(1, 5), seed=0).observations
    eager, compiled = (
        pf.assimilate(model, observations, pf.SIR(60), seed=0, compile=flag)
        for flag in (False, True)
    )
    torch.testing.assert_close(compiled.mean, eager.mean, rtol=0, atol=1e-5)


def test_what_will_not_compile_runs_eagerly_with_one_warning(monkeypatch):
    def no_compiler(function):
        raise RuntimeError("no C++ compiler was found")

    monkeypatch.setattr(compilation, "_compiled", no_compiler)
    observations = pf.simulate(lorenz(), [4, 8], seed=0).observations
    with pytest.warns(UserWarning, match="no C.. compiler.*compile=False") as caught:
        result = pf.assimilate(lorenz(), observations, pf.SIR(100), seed=0, compile=True)
    assert len(caught) == 1
    expected = pf.assimilate(lorenz(), observations, pf.SIR(100), seed=0, compile=False)
    torch.testing.assert_close(result.mean, expected.mean)


def test_the_graph_passes_keep_the_meaning_of_a_function():
    matrix = torch.linspace(-1, 1, 9).view(3, 3)

    def narrow(x, matrix):
        mixed = torch.cat([drift(x)[..., 1:], x[..., :1].sin()], -1) @ matrix + x.new_ones(3)
        return drift(mixed.clone())[..., -1]

    def ring(x):
        return (x.roll(-1, -1) - torch.roll(x, 2, -1)) * x.roll(shifts=1, dims=-1)

    def rewriting(graph, inputs):
        graph_passes.RollsToSlices()(graph.graph)
        graph.recompile()
        assert "roll" not in graph.code
        return graph

    states = torch.linspace(-2, 2, 21).view(7, 3)
    graph = make_fx(narrow, select_decomp_table(), tracing_mode="fake")(states, matrix)
    graph_passes.SplitColumns()(graph.graph)
    graph.recompile()
    assert "cat" not in graph.code and "mm" not in graph.code
    torch.testing.assert_close(graph(states, matrix), narrow(states, matrix))
    torch.testing.assert_close(
        torch.compile(ring, backend=rewriting)(states.mT.contiguous()), ring(states.mT)
    )


def remainder_in_place(x):
    left, right = x.roll(1, -1), x.roll(-1, -1)
    left %= 1.0
    return 0.5 * x + 0.2 * left + 0.2 * right


def source_changed_between_rolls(x):
    left = x.roll(1, -1)
    torch.nn.functional.hardtanh(x[..., ::2], -1.0, 1.0, True)
    return 0.5 * left + 0.2 * x.roll(-1, -1)


@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
@pytest.mark.parametrize("ring", [remainder_in_place, source_changed_between_rolls])
def test_a_roll_stays_a_copy_when_a_step_works_in_place(ring):
    step, sensor = pf.Stepper(ring, 12), pf.GaussianObservation(1.0)
    model = pf.StateSpaceModel(pf.Gaussian(3.0, 1.0), step, sensor)
    eager, compiled = (
        pf.simulate(model, [2], batch=4, seed=0, compile=flag).truth for flag in (False, True)
    )
    torch.testing.assert_close(compiled, eager, rtol=0, atol=1e-5)
