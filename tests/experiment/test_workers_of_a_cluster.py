"""What a Dask worker finds out about its place: its GPU, and its limit on memory."""

import os

import pytest
import torch

import torchpf as pf
from torchpf.experiment.execution import cluster
from torchpf.support.memory import device_memory

distributed = pytest.importorskip("distributed")
CONFIG = {
    "problem": "nile",
    "twins": {"every": 1, "until": 2},
    "method": {"name": "SIR", "particles": {"grid": [10, 11, 12, 13]}},
    "logger": False,
    "device": "cuda",
}


def test_workers_take_the_gpus_in_turn_and_know_their_limit(tmp_path, monkeypatch):
    """They are threads of this process, so they see the two GPUs that it pretends to have."""
    taken = set()

    def attempt(job):
        taken.add((distributed.get_worker().address, job.config["device"]))
        cluster.record_failure(job, ValueError("there is no GPU"))

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(cluster, "attempt", attempt)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    settings |= {"n_workers": 3, "threads_per_worker": 1, "processes": False}
    settings |= {"memory_limit": 10**9, "local_directory": str(tmp_path)}
    # The workers would otherwise count this whole process against the limit, and pause.
    relaxed = {f"distributed.worker.memory.{x}": False for x in ("pause", "spill", "target")}
    with (
        pytest.importorskip("dask").config.set(relaxed),
        distributed.LocalCluster(**settings) as local,
        distributed.Client(local) as client,
    ):
        assert client.submit(device_memory, torch.device("cpu")).result() == 10**9
        assert device_memory(torch.device("cpu")) > 10**9

        workers = sorted(client.nthreads())

        def places():
            find = cluster.place_among_neighbours
            return client.gather([client.submit(find, workers=x, pure=False) for x in workers])

        assert places() == [0, 1, 2]
        with pytest.warns(pf.AssimilationWarning, match="4 of 4 points failed"):
            pf.sweep(CONFIG, tmp_path / "out", scheduler=client)
        assert set() < taken <= set(zip(workers, ["cuda:0", "cuda:1", "cuda:0"], strict=True))

        # Each has been given a GPU of its own.
        monkeypatch.setattr(distributed.Client, "run", lambda *_, **__: {x: x for x in workers})
        monkeypatch.setitem(os.environ, "CUDA_VISIBLE_DEVICES", workers[2])
        assert places() == [0, 0, 0]
