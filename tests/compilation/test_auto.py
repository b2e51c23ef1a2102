"""What compile="auto" chooses, and the C functions that it uses without compiling the model."""

import math

import pytest
import torch
from walks import assert_same

import torchpf as pf
from torchpf.compilation import cache, compiler, native
from torchpf.experiment.execution import job
from torchpf.numerics.resampling import draw_ancestors
from torchpf.numerics.threefry import random_words

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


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
    assert not compiler.as_compiler("auto", 1000, 30_000, 100).enabled
    assert compiler.as_compiler("auto", 1000, 30_000, 30_000).enabled


def test_a_sweep_counts_the_points_that_share_their_code(tmp_path, monkeypatch):
    chosen = []

    def assimilate(*arguments, compile, **options):
        chosen.append((type(arguments[2]), compile))
        return pf.assimilate(*arguments, compile=False, **options)

    monkeypatch.setattr(job, "assimilate", assimilate)
    monkeypatch.setattr(compiler, "WORTH_COMPILING", 2.5 * 5 * (10 + 3000 + 15_000))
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
