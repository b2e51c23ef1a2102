"""Gloo ranks on loopback. A test file `launch`es itself, and its main block calls `serve`."""

import datetime
import os
import subprocess
import sys
import warnings
from pathlib import Path

import torch
from torch import distributed

import torchpf as pf


def launch(script, count, folder):
    """What each rank's work returned."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen([sys.executable, script, str(rank), str(count), folder], env=environment)
        for rank in range(count)
    ]
    try:
        assert [rank.wait(600) for rank in ranks] == [0] * count
    finally:
        for rank in ranks:
            rank.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(count)]


def serve(work):
    rank, count, folder = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    warnings.simplefilter("ignore", pf.AssimilationWarning)
    store, patience = (folder / "store").as_uri(), datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", store, patience, count, rank)
    torch.save(work(rank), folder / f"{rank}.pt")
    distributed.destroy_process_group()
