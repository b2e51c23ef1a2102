"""An eager SIR in this process and in a Dask worker, with and without torchpf's remedy."""

import contextlib
import statistics
import tempfile
import warnings
from unittest import mock

import common
import reporting
import torch

import torchpf as pf


def seconds(particles, remedy=True):
    torch.set_num_threads(1)
    model, record = pf.problems.nile(), pf.problems.nile_observations()
    without = mock.patch("torchpf.run.preparation.reusing_memory", contextlib.nullcontext)
    with contextlib.nullcontext() if remedy else without, warnings.catch_warnings(action="ignore"):
        return pf.assimilate(model, record, pf.SIR(particles), seed=0, compile=False).seconds


def main():
    args = common.arguments(__doc__)
    import distributed

    particles, rounds = (100, 1) if args.quick else (100_000, 9)
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": not args.quick}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(**places, **workers, local_directory=folder) as cluster,
        distributed.Client(cluster) as client,
    ):
        # Each has a worker of its own, since a run leaves gaps in the heap that serve the next.
        def on(worker, remedy):
            return client.submit(seconds, particles, remedy, pure=False, workers=worker).result()

        first, second = client.nthreads()
        runs = {
            "a plain process": lambda: seconds(particles),
            "a worker": lambda: on(first, True),
            "a worker, without the remedy": lambda: on(second, False),
        }
        times = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    rows = [{"run in": name, "seconds": statistics.median(x[name] for x in times)} for name in runs]
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
