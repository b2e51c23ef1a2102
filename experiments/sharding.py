"""One ensemble on one process and on two gloo ranks: the time by the clock, and the bytes sent."""

import os
import sys
import tempfile
import time
from pathlib import Path

import common
import reporting
import torch
from torch import distributed, multiprocessing

import torchpf as pf
from torchpf.run.engine import Engine, Outline
from torchpf.run.preparation import prepare_run
from torchpf.statespace.data.readings import readings_of


def run(particles, every, shard):
    """Seconds and bytes sent, for each observation."""
    torch.set_num_threads(1)
    model = pf.problems.lorenz63_weak()
    observations = pf.simulate(model, range(every, 7 * every + 1, every), seed=0).observations
    prepared, marks = prepare_run(model, pf.SIR(particles, resample_below=1), shard=shard), []
    readings = list(readings_of(observations, prepared.like))
    with prepared.running():
        engine = Engine(prepared, Outline.of(readings[0]), seed=0)
        for reading in readings:
            engine.feed([reading])
            marks.append([time.perf_counter(), prepared.population.bytes_sent if shard else 0])
    changes = torch.tensor(marks, dtype=torch.float64).diff(dim=0)
    return changes[:, 0].median().item(), changes[:, 1].mean().item()


def one_rank(rank, folder, jobs):
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    torch.save([run(*job, shard=True) for job in jobs], folder / f"{rank}.pt")
    distributed.destroy_process_group()


def main():
    args = common.arguments(__doc__)
    jobs = [(1000, 5)] if args.quick else [(2, 1), (10_000, 100), (200_000, 100), (1_000_000, 20)]
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as name:
        multiprocessing.spawn(one_rank, (Path(name), jobs), nprocs=2)
        first, second = (torch.load(Path(name, f"{rank}.pt")) for rank in range(2))
    rows = []
    for job, (seconds, sent), (_, returned) in zip(jobs, first, second, strict=True):
        alone = run(*job, shard=False)[0]
        row = {"particles": job[0], "steps": job[1], "one process, ms": 1e3 * alone}
        row |= {"two ranks, ms": 1e3 * seconds, "speed-up": alone / seconds}
        rows.append(row | {"bytes sent": round(sent + returned), "ensemble bytes": 24 * job[0]})
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
