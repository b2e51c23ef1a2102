"""Ensemble filters on one process and on gloo ranks: the time by the clock, and the memory."""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import common
import reporting
import torch
from torch import distributed, multiprocessing

import torchpf as pf

# glibc would keep freed blocks of up to 32 MB, such as a rank's share, which then count as used.
ALLOCATOR = {
    "GLIBC_TUNABLES": "glibc.malloc.mmap_threshold=8000000:glibc.malloc.trim_threshold=64000000"
}
MEMBERS = 41
METHODS = {
    "ETKF": pf.ETKF(MEMBERS),
    "LETKF": pf.LETKF(MEMBERS, 4),
    "LocalImplicitFilter": pf.LocalImplicitFilter(MEMBERS, 4, iterations=2),
}


def one_rank(rank, ranks, folder, name, dim):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pf.AssimilationWarning)
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=ranks)
    model = pf.problems.lorenz96(dim)
    record = pf.simulate(model, [4, 8], seed=0, compile=False).observations
    distributed.barrier()
    before, start = common.peak_megabytes(), time.perf_counter()
    result = pf.assimilate(model, record, METHODS[name], seed=0, compile=False, shard=ranks > 1)
    costs = time.perf_counter() - start, common.peak_megabytes() - before
    torch.save([*costs, result.mean], folder / f"{rank}.pt")
    distributed.destroy_process_group()


def measure(ranks, name, dim):
    """Seconds, the most megabytes that a rank added, and the means."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ALLOCATOR):
        multiprocessing.spawn(one_rank, (ranks, Path(folder), name, dim), nprocs=ranks)
        found = [torch.load(path, weights_only=True) for path in Path(folder).glob("*.pt")]
    seconds, megabytes, means = zip(*found, strict=True)
    return max(seconds), max(megabytes), means[0]


def main():
    args = common.arguments(__doc__)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    rows, dim = [], 100 if args.quick else 200_000
    for name in ["LETKF"] if args.quick else METHODS:
        found = {n: measure(n, name, dim) for n in ((1,) if args.quick else (1, 2, 4))}
        row = {"method": f"`{name}`"} | {f"seconds on {n}": found[n][0] for n in found if n <= 2}
        row |= {f"MB on {n}": each[1] for n, each in found.items()}
        differences = ((each[2] - found[1][2]).abs().max().item() for each in found.values())
        rows.append(row | {"largest difference": f"{max(differences):.0e}"})
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
