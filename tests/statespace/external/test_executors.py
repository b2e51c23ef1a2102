"""Each kind of model on each kind of executor: the same result, and failures that stay alone."""

import contextlib
import ctypes
import os
import signal
import sys
import time
import types
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import distributed
import legacy
import numpy as np
import psutil
import pytest
import torch

import torchpf as pf

DIM, OWN = 8, np.random.default_rng(0)
STEP = torch.tensor(0)


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        if request.param != "dask":
            kind = ThreadPoolExecutor if request.param == "threads" else ProcessPoolExecutor
            yield stack.enter_context(kind(2))
            return
        cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health checks
            local_directory=str(tmp_path_factory.mktemp("dask")),
        )
        client = distributed.Client(stack.enter_context(cluster), set_as_default=False)
        yield stack.enter_context(client).get_executor()


def moved_and_said(dynamics, firsts):
    """One step of members with these first components, and its warnings."""
    states = torch.ones(len(firsts), dynamics.state_dim, dtype=torch.float64)
    states[:, 0] = torch.tensor(firsts)
    with warnings.catch_warnings(record=True, action="always") as said:
        moved = dynamics.mean(states, STEP)
    return moved, [str(x.message) for x in said if x.category is pf.AssimilationWarning]


@pytest.mark.parametrize("kind", ["library", "executable"])
def test_a_c_model_gives_the_result_of_its_twin_in_torch(built, executor, kind):
    twin, method = legacy.model(DIM), pf.LETKF(6, half_width=2.0)
    record = pf.simulate(twin, [1, 3], seed=0).observations
    options = {"executor": executor, "dt": legacy.DT, "locations": legacy.ring(DIM)}
    model = legacy.model(DIM, built.dynamics(kind, DIM, **options))
    result, expected = (pf.assimilate(each, record, method, seed=1) for each in (model, twin))
    torch.testing.assert_close(result.particles, expected.particles, rtol=0, atol=1e-10)
    assert not model.dynamics.random


@pytest.mark.parametrize("kind", ["library", "executable"])
def test_a_compiled_model_loses_its_members_one_by_one(built, executor, kind):
    dynamics = built.dynamics(kind, DIM, executor=executor)
    firsts = [1, legacy.SEGFAULT, legacy.EXIT, legacy.STATUS, legacy.STOP, 1]
    moved, said = moved_and_said(dynamics, firsts)
    assert moved.isnan().all(-1).tolist() == [False, True, True, True, True, False]
    causes = "signal 11", "status 3, and last printed: negative depth", "7", "STOP no convergence"
    for member, (message, cause) in enumerate(zip(said, causes, strict=True), 1):
        assert message.startswith(f"member {member} was lost at step 0") and cause in message
    assert moved_and_said(dynamics, [1])[0].equal(moved[:1])


def test_a_function_loses_its_members_one_by_one(executor):
    dynamics = pf.External(portable(executor, misbehaving), 2, executor=executor)
    moved, said = moved_and_said(dynamics, [0, 1, 2, 3, 4, 5, 1, 0])
    assert moved.isnan().all(-1).tolist() == [False, *[True] * 6, False]
    assert said[0].startswith("members 1, 6 were lost at step 0: the model raised KeyError: 'ice'")
    causes = "signal 11", "SystemExit: gave up", "before it had an answer, and last printed: bye"
    for message, cause in zip(said[1:], [*causes, "returned NaN"], strict=True):
        assert cause in message
    assert moved_and_said(dynamics, [0])[0].equal(moved[:1])


def misbehaving(member, step):
    if member[0] == 1:
        raise KeyError("ice")
    if member[0] == 2:
        os.kill(os.getpid(), signal.SIGSEGV)
    if member[0] == 3:
        sys.exit("gave up")
    if member[0] == 4:
        print("bye")
        os._exit(0)
    if member[0] == legacy.HANG:
        ctypes.CDLL(None).sleep(600)
    return member * (np.nan if member[0] == 5 else 2)


def portable(executor, function):
    """Dask's workers cannot import this module, so they get the function by value."""
    if isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor):
        return function
    names = {name: globals()[name] for name in ("os", "signal", "sys", "ctypes", "np", "OWN")}
    names |= {"__name__": "__main__", "legacy": types.SimpleNamespace(HANG=legacy.HANG)}
    return types.FunctionType(function.__code__, names)


@pytest.mark.parametrize("kind", ["function", "library"])
def test_a_member_that_hangs_is_stopped(built, executor, kind):
    options = {"executor": executor, "timeout": 0.2}
    if kind == "function":
        dynamics = pf.External(portable(executor, misbehaving), DIM, **options)
    else:
        dynamics = built.dynamics(kind, DIM, **options)
    with pytest.raises(pf.AssimilationError, match="passed its time limit of 0.2 s"):
        moved_and_said(dynamics, [legacy.HANG] * 2)
    dynamics.timeout = 60.0
    assert moved_and_said(dynamics, [0, 0])[0].isfinite().all()


def test_the_time_limit_leaves_out_the_queue_and_spares_the_others(built):
    with ThreadPoolExecutor(1) as pool:
        dynamics = built.dynamics("executable", DIM, executor=pool, timeout=1)
        moved, said = moved_and_said(dynamics, [legacy.HANG, 1])  # the second waits for 1 s
    assert moved.isnan().all(-1).tolist() == [True, False] and "time limit" in said[0]


def test_the_time_limit_stops_the_children_of_a_script(tmp_path):
    script = ["sh", "-c", 'sleep 600 & echo $! > "$0"; wait', tmp_path / "pid"]
    with pytest.raises(pf.AssimilationError, match="time limit"):
        moved_and_said(pf.External.from_executable(script, 1, timeout=1), [1])
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        for _ in range(1000):
            if child.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.01)
        child.kill()
        pytest.fail("the child is still running")


def drawing(member, step):
    return [np.random.normal(), OWN.normal()]


def test_members_get_their_own_draws_and_a_seed_repeats(executor):
    def draws(seed, executor):
        dynamics = pf.External(fn, 2, executor=executor)
        model = pf.StateSpaceModel(
            pf.Gaussian([0.0, 0.0], 0.0), dynamics, pf.GaussianObservation(1)
        )
        assert dynamics.random and dynamics.repeatable
        return pf.simulate(model, [1, 2], batch=2, seed=seed).truth

    fn, before = portable(executor, drawing), np.random.get_state()[1].copy()
    with warnings.catch_warnings(action="error", category=pf.AssimilationWarning):
        first, again, other = draws(0, executor), draws(0, None), draws(1, executor)
    assert first.equal(again) and len(torch.cat([first, other]).unique()) == 16
    assert (np.random.get_state()[1] == before).all()


def test_each_member_has_its_own_folder_with_the_files(tmp_path):
    (tmp_path / "namelist").write_text("a; b")
    script = 'test ! -e state.out && echo "$PWD $(cat namelist) $1" >> "$0"; cp state.in state.out'
    command = ["sh", "-c", script, tmp_path / "log", "$HOME;{step}"]
    dynamics = pf.External.from_executable(command, 1, files=[tmp_path / "namelist"])
    assert moved_and_said(dynamics, [1, 2, 3])[0].flatten().tolist() == [1, 2, 3]
    folders, rests = zip(*(x.split(" ", 1) for x in (tmp_path / "log").open()), strict=True)
    assert len(set(folders)) == 3 and not any(Path(each).exists() for each in folders)
    assert set(rests) == {"a; b $HOME;0\n"}


def test_a_library_gets_the_documented_arguments(built):
    options = {"with_inputs": 1, "parameters": {"a": 5.0, "b": [6.0, 7.0]}}
    dynamics = pf.External.from_library(built.library, "echo", DIM, **options)
    model = legacy.model(DIM, dynamics)
    truth = pf.simulate(model, [2], batch=2, inputs=[[3.0], [4.0]], seed=0).truth[:, 0]
    assert truth[0, [0, 1, 2, 4, 5, 6, 7]].tolist() == [DIM, 4, 1, 4, 5, 6, 7]
    assert dynamics.random and dynamics.repeatable and 0 < truth[0, 3] != truth[1, 3]


def test_the_faults_of_an_executor_are_named():
    with ProcessPoolExecutor(1) as pool:
        with pytest.raises(pf.AssimilationError, match="top level of a module"):
            moved_and_said(pf.External(lambda x, n: x, 2, executor=pool), [1])
        with pytest.raises(pf.AssimilationError, match="executor is broken.*isolate=False"):
            moved_and_said(pf.External(misbehaving, 2, executor=pool, isolate=False), [4])
