"""What compile="auto" chooses, and the C functions that it uses without compiling the model."""

import math
import shlex

import pytest
import torch
from walks import assert_same

import torchpf as pf
from torchpf.compilation import cache, native, policy
from torchpf.experiment.execution import job
from torchpf.numerics.resampling import draw_ancestors
from torchpf.numerics.threefry import normal_pairs, random_words

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
CPU, CUDA = torch.device("cpu"), torch.device("cuda")


@pytest.fixture
def called(monkeypatch):
    names, call = set(), native.Library.call
    monkeypatch.setattr(native.Library, "call", lambda *x: names.add(x[1]) or call(*x))
    return names


@pytest.mark.parametrize("method", [pf.SIR(333), pf.ImplicitFilter(70)], ids=type)
def test_a_small_job_gets_the_very_digits_of_an_eager_run(method, called):
    model = pf.problems.stochastic_volatility()
    record = pf.simulate(model, range(1, 31), batch=2, seed=0, compile=False).observations
    eager = pf.assimilate(model, record, method, seed=0, compile=False)
    assert not called
    assert_same(pf.assimilate(model, record, method, seed=0), eager)
    assert called == {"random_words", "systematic"}


def test_the_words_of_the_c_function_are_exact():
    elements, positions = torch.arange(-700, 411).int(), torch.tensor([0, 5, -(2**31)]).int()
    arguments = elements, positions, torch.tensor([[-7], [2**31 - 1]]).int()
    found = native.native_words(native.build("normals"), *arguments)
    assert all(map(torch.equal, found, random_words(*arguments)))


@pytest.mark.parametrize("count", [0, 1, 40, 1000])
@pytest.mark.parametrize("draw", [0.0, 0.37, 1 - 2**-53])
def test_the_c_function_draws_the_same_ancestors(count, draw, called):
    log_weights = (6 * torch.arange(200.0).view(5, 40).double().square().cos()).log_softmax(-1)
    log_weights[1], log_weights[2], log_weights[3] = -math.log(40), math.nan, -math.inf
    log_weights[4, ::2] = log_weights[4, -3:] = -math.inf
    arguments = log_weights, count, "systematic", lambda shape: torch.full(shape, draw, dtype=float)
    assert torch.equal(draw_ancestors(*arguments, native=True), draw_ancestors(*arguments))
    assert called == {"systematic"}


def test_the_readings_count_beside_the_steps():
    assert not policy.as_compiler("auto", CPU, 1000, 30_000, 100).enabled
    assert policy.as_compiler("auto", CPU, 1000, 30_000, 30_000).enabled


def test_a_gpu_has_its_own_rule(monkeypatch):
    monkeypatch.setattr(policy.importlib.util, "find_spec", lambda name: object())
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    many_particles, many_steps = (3e6, 1000), (3000, 10**6)
    assert policy.worth_compiling(CPU, *many_particles)
    assert not policy.worth_compiling(CUDA, *many_particles)
    assert policy.worth_compiling(CUDA, *many_steps)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (6, 1))
    assert not policy.worth_compiling(CUDA, *many_steps)
    monkeypatch.setattr(policy.importlib.util, "find_spec", lambda name: None)
    assert "needs Triton" in policy.obstacle(CUDA)
    assert not policy.worth_compiling(torch.device("mps"), *many_steps)


@pytest.mark.parametrize("version", ["2.5.1+cu124", "2.1.0", "2.130.0", "3.13.0"])
def test_nothing_is_compiled_with_an_untested_torch(version, monkeypatch):
    model, record = pf.problems.nile(), pf.problems.nile_observations()
    eager = pf.assimilate(model, record, pf.SIR(50), seed=0, compile=False)
    monkeypatch.setattr(torch, "__version__", version)
    monkeypatch.setattr(torch, "compile", None)
    assert not policy.as_compiler("auto", CPU, 1e9, 1000).enabled
    with pytest.warns(UserWarning, match="eager, with the same results.*tested only with torch"):
        assert_same(pf.assimilate(model, record, pf.SIR(50), seed=0, compile=True), eager)


@pytest.mark.parametrize("name", ["normals", "resampling", "tridiagonal"])
def test_a_compiler_without_openmp_builds_the_c_functions(name, tmp_path, monkeypatch):
    script = tmp_path / "clang.sh"
    script.write_text('case "$*" in *-fopenmp*) exit 1;; esac\nexec g++ "$@"\n')
    monkeypatch.setenv("CXX", shlex.join(["sh", str(script)]))
    monkeypatch.setattr(native, "cache_folder", lambda: None)
    options = ["-DD=2", "-DREAL=double", "-DNORMAL=float"] * (name == "tridiagonal")
    assert (library := native.build.__wrapped__(name, *options)) is not None
    if name == "normals":
        arguments = torch.arange(90_000).int(), torch.tensor([3]).int(), torch.ones(2, 1).int()
        found = native.native_normal_pairs(library, *arguments)
        torch.testing.assert_close(found, normal_pairs(*arguments), rtol=0, atol=1e-5)


def test_a_sweep_counts_the_points_that_share_their_code(tmp_path, monkeypatch):
    chosen = []

    def assimilate(*arguments, compile, **options):
        chosen.append((type(arguments[2]), compile))
        return pf.assimilate(*arguments, compile=False, **options)

    monkeypatch.setattr(job, "assimilate", assimilate)
    monkeypatch.setitem(policy.COSTS, "cpu", policy.Costs(3000, 15_000, 2.5 * 5 * 18_010))
    grid = {"name": "EnKF", "particles": 10, "inflation": {"grid": [1.0, 1.1, 1.2]}}
    config = {"problem": "walks.walk", "twins": {"every": 1, "until": 5}, "logger": False}
    pf.sweep(config | {"method": {"grid": [grid, {"name": "SIR", "particles": 10}]}}, tmp_path)
    assert chosen == [(pf.EnKF, True)] * 3 + [(pf.SIR, "auto")]


@pytest.mark.parametrize("file", ["precompiled_headers/a.h.gch", "ab/kernel.main.so"])
def test_only_an_empty_cache_goes_without_precompiled_headers(file, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "default_root", lambda: tmp_path)
    monkeypatch.delenv("TORCHINDUCTOR_CACHE_DIR", raising=False)
    assert cache.is_first_kernel()
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).touch()
    assert not cache.is_first_kernel()
