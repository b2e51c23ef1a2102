"""Kernels, waits for the host, memory and its traffic, held to budgets."""

import ctypes
import math
import subprocess

import catalog
import oracles
import pytest
import torch
from catalog import METHODS
from device import simulation

import torchpf as pf
from torchpf.compilation import device_normals
from torchpf.numerics.random import RandomStream
from torchpf.numerics.summation import add_rows, running_totals, sums_by_label

simulation.install()
pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

# Kernels and waits for an observation with its step, and kernels for each further step.
BUDGETS = {
    "SIR": (207, 4, 4),
    "GuidedSIR": (706, 3, 93),
    "GuidedProposal": (388, 4, 74),
    "OptimalProposal": (323, 5, 29),
    "OptimalProposal-adapted": (402, 5, 5),
    "NudgingFilter": (325, 5, 80),
    "ImplicitFilter": (1613, 14, 35),
    "ImplicitFilter-noise": (1114, 18, 33),
    "ImplicitFilter-random": (1891, 16, 32),
    "ImplicitFilter-simplified": (986, 15, 8),
    "ImplicitFilter-covariance": (2311, 18, 60),
    "EnKF": (266, 2, 5),
    "ETKF": (285, 4, 5),
    "LETKF": (311, 5, 5),
    "LocalImplicitFilter": (607, 7, 13),
    "KalmanFilter": (288, 2, 52),
    "Var3D": (1156, 17, 52),
    "KalmanSmoother": (322, 2, 60),
    "ImplicitSmoother": (529, 5, 77),
    "BootstrapSmoother": (136, 4, 5),
    "ParticleSmoother": (491, 5, 5),
    "WeakVar4D": (230, 3, 37),
    "StrongVar4D": (601, 7, 62),
    "ImplicitFilter-kernel": (1710, 14, 35),
    "SIR-jitter": (281, 3, 5),
    "NudgingFilter-equal": (514, 5, 57),
    "HHPF": (713, 3, 349),
    "LETKF-adaptive": (490, 6, 5),
    "LocalImplicitFilter-local": (412, 6, 10),
}

# The kernel's text is C++, so the host's compiler can stand in for CUDA's.
LAUNCHER = """
#include <cmath>
#include <cstring>
static int __float_as_int(float x) {{ int bits; std::memcpy(&bits, &x, 4); return bits; }}
{source}
extern "C" void launch(long count, int *out, int *a, int *b, int *c, int *d, int *e) {{
    for (long i = 0; i < count; i++) out[i] = threefry_normal<int>(a[i], b[i], c[i], d[i], e[i]);
}}
"""


def built_for_the_host(source, folder):
    (folder / "kernel.cc").write_text(LAUNCHER.format(source=source))
    command = ["g++", "-O2", "-shared", "-fPIC", "kernel.cc", "-o", "kernel.so"]
    subprocess.run(command, cwd=folder, check=True)
    launch = ctypes.CDLL(folder / "kernel.so").launch

    def kernel(*tensors):
        assert all(each.dtype == torch.int32 and not each.is_cpu for each in tensors)
        own = [x.contiguous() for x in torch.broadcast_tensors(*map(simulation.on_host, tensors))]
        bits = torch.empty_like(own[0])
        launch(ctypes.c_long(bits.numel()), *(ctypes.c_void_p(x.data_ptr()) for x in (bits, *own)))
        simulation.charge("threefry_normal", [bits, *tensors])
        return simulation.uploaded(bits)

    return kernel


@pytest.fixture
def fuse(monkeypatch, tmp_path):
    def with_fused_normals(edit=str):
        device_normals.fused_normal_pairs.cache_clear()
        monkeypatch.setattr(
            device_normals, "elementwise_kernel", lambda x, _: built_for_the_host(edit(x), tmp_path)
        )

    yield with_fused_normals
    device_normals.fused_normal_pairs.cache_clear()


def ledger_of(model, method, values, gap=1):
    record = pf.Observations(values, every=gap)
    with simulation.recording() as ledger:
        pf.assimilate(model, record, method, seed=0)
    return ledger


def costs_of(model, method, values, first):
    """For each observation after the `first` ones, and for each of four more steps before those."""
    runs = (values[..., :first, :], 2), (values, 2), (values[..., :first, :], 6)
    short, long, sparse = (ledger_of(model, method, *run) for run in runs)
    later = values.shape[-2] - first
    return (
        (long.kernels.total() - short.kernels.total()) / later,
        (long.waits.total() - short.waits.total()) / later,
        (sparse.kernels.total() - short.kernels.total()) / (4 * first),
    )


@pytest.mark.parametrize("name", METHODS)
def test_each_method_keeps_to_its_budget(name):
    method = METHODS[name]
    values = torch.tensor(oracles.LinearCase().values[[0, 2, 3] * 2]).expand(2, -1, -1)
    costs = costs_of(catalog.model_for(method).to("sim"), method, values, 2)
    assert all(cost <= most for cost, most in zip(costs, BUDGETS[name], strict=True)), costs


@pytest.mark.parametrize("name", METHODS)
def test_no_model_step_waits_for_the_host(name):
    method = METHODS[name]
    # A minimiser needs values to work on. Without them, no other method resamples.
    values = torch.full((1, 2), 0.5 if hasattr(method, "minimizer") else math.nan)
    model = catalog.model_for(method).to("sim")
    few, many = (ledger_of(model, method, values, gap).waits for gap in (10, 30))
    assert many.total() <= few.total() + 6, many - few


@pytest.mark.parametrize(
    ("problem", "particles", "kernels"),
    [("nile", 1000, 56), ("stochastic_volatility", 1000, 70), ("nile", 100_000, 60)],
)
def test_sir_on_a_long_record(problem, particles, kernels, fuse):
    fuse()
    model = getattr(pf.problems, problem)()
    values = pf.simulate(model, range(1, 69), seed=0).observations.values
    model, method = model.to("sim"), pf.SIR(particles)
    ledger_of(model, method, values[:1])  # which tries the fused kernel
    short, long = (ledger_of(model, method, x) for x in (values[:4], values))
    assert long.kernels.total() - short.kernels.total() <= 64 * kernels
    assert long.waits.total() - short.waits.total() <= 64 * 2.5


def test_the_fused_generator_takes_little_of_the_traffic(fuse):
    def share():
        with simulation.recording() as noise:
            stream = RandomStream(0, torch.float64, model.device)
            stream.steps(0, 8, stream.counters(0, count))
        return noise.traffic / ledger_of(model, pf.SIR(count), values).traffic

    model, count = pf.problems.nile().to("sim"), 600_000
    values = pf.problems.nile_observations().values[:8]
    assert share() > 0.25
    fuse()
    assert share() < 0.02


def test_the_fused_generator_has_the_numbers_of_the_cpu(fuse):
    fuse()
    here, there = (RandomStream(7, torch.float64, torch.device(x)) for x in ("cpu", "sim"))
    with simulation.recording() as ledger:
        found = there.normal(3, (40_001, 3), offset=2**31 - 9).cpu()
    assert ledger.kernels["threefry_normal"] == 2  # the trial, and the draw
    torch.testing.assert_close(found, here.normal(3, (40_001, 3), 2**31 - 9), rtol=0, atol=1e-5)


@pytest.mark.parametrize("mistake", [("index < 13", "index < 12"), ("const unsigned", "constant")])
def test_a_generator_that_is_wrong_or_does_not_build_is_not_used(mistake, fuse):
    fuse(lambda source: source.replace(*mistake))
    here, there = (RandomStream(7, torch.float64, torch.device(x)) for x in ("cpu", "sim"))
    assert torch.equal(there.normal(0, (99,)).cpu(), here.normal(0, (99,)))


@pytest.mark.parametrize("particles", [20_000, 700_000])
def test_a_run_holds_no_more_than_its_estimate(particles):
    """Beside 100 MB for the draws and readings that a small ensemble takes at once."""
    model, method = pf.problems.lorenz63_weak().to("sim"), pf.SIR(particles)
    ledger = ledger_of(model, method, torch.zeros(1, 3), gap=64 if particles < 1e5 else 6)
    estimate = 8 * method.working_size(model, 1)
    assert estimate / 8 < ledger.peak < estimate + (1e8 if particles < 1e5 else 0)


def test_sums_on_the_device_are_right_and_repeatable():
    terms = torch.randn(3, 500, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    terms, labels = terms * torch.tensor([[1e-30], [0], [1e30]]), (terms.abs() * 9).long()
    sums = [running_totals, lambda x: sums_by_label(labels.to(x.device), x, 50)]
    sums += [lambda x: add_rows(x.new_zeros(50, 3), labels[0].to(x.device), x.mT).mT]
    with simulation.recording() as ledger:
        for function in sums:
            error = function(terms.to("sim")).cpu() - function(terms)
            assert (error.abs() <= 1e-15 * terms.abs().sum(-1, keepdim=True)).all()
    assert not ledger.unrepeatable
    with simulation.recording() as ledger:  # the ledger does see the others
        terms.to("sim").cumsum(-1).scatter_add(-1, labels.to("sim"), terms.to("sim"))
        torch.linalg.qr(torch.ones(5, 2, 2).to("sim"))
    assert ledger.unrepeatable == {"cumsum", "scatter_add"} and ledger.looped == 5


def test_the_clock_waits_for_the_device():
    before = torch.sim.synchronized
    result = pf.assimilate(pf.problems.nile().to("sim"), pf.Observations([1e3]), pf.SIR(9))
    assert torch.sim.synchronized >= before + 2 and result.seconds > 0
