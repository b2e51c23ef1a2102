"""The limits that a cluster sets on memory, and the allocator of a Dask worker."""

import os
import platform
import subprocess
import sys

import psutil
import pytest
import torch

import torchpf as pf
from torchpf.support import memory

CPU, GB = torch.device("cpu"), 10**9
STEP = "slurm/job_7/step_0/task_1"
LAYOUTS = {
    "version 2, nested": (
        f"0::/{STEP}\n",
        {f"{STEP}/memory.max": "max", "slurm/job_7/memory.max": 2 * GB, "slurm/memory.max": 9 * GB},
    ),
    "version 2, a container": ("0::/\n", {"memory.max": 2 * GB}),
    "version 1, nested": (
        f"5:cpu,cpuacct:/other\n4:memory:/{STEP}\n0::/\n",
        {
            f"memory/{STEP}/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 2 * GB,
            "memory/other/memory.limit_in_bytes": GB,
        },
    ),
    "version 1, a container": ("4:memory:/docker/a:b\n", {"memory/memory.limit_in_bytes": 2 * GB}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_control_groups(name, tmp_path, monkeypatch):
    groups, limits = LAYOUTS[name]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{x}": f"{limits[x]}\n" for x in limits}
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    found = memory.control_group_limits(tmp_path)
    monkeypatch.setattr(memory, "control_group_limits", lambda root: found)
    with pytest.raises(ValueError, match=r"needs about 4.8 GB, and this process may use 2.0 GB"):
        pf.assimilate(pf.problems.nile(), pf.Observations([1e3]), pf.SIR(10**8))


def test_a_system_without_control_groups(tmp_path):
    assert memory.control_group_limits(tmp_path) == []


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere these limits are not enforced")
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_limits_on_the_address_space(name, monkeypatch):
    import resource

    kind, large = getattr(resource, name), 2**45
    monkeypatch.setattr(memory, "control_group_limits", lambda root: [])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: type("Memory", (), {"total": 2 * large}))
    soft, hard = resource.getrlimit(kind)
    if hard != resource.RLIM_INFINITY:
        pytest.skip("the tests run under such a limit")
    resource.setrlimit(kind, (large, hard))
    try:
        assert memory.device_memory(CPU) == large
    finally:
        resource.setrlimit(kind, (soft, hard))


FAULTS = """
import resource, numpy

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(10):
        [numpy.ones(100_000) for _ in range(30)]  # more than the gaps in the heap can take
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

import torchpf as pf
inside = []
model = pf.problems.nile()
model.dynamics.register_forward_hook(lambda *_: inside.append(faults()))
pf.assimilate(model, pf.Observations([1e3] * 2), pf.SIR(9), compile=False)
print(inside[-1], faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_run_reuses_memory_under_the_setting_of_dask():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", FAULTS], env=environment, text=True)
    inside, afterwards = map(int, printed.split())
    assert 20 * inside < afterwards  # counts of page faults
