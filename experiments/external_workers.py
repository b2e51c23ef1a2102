"""An `External` model on one worker and on two, of a pool of processes and of a local Dask cluster.

The model is Lorenz-96 in NumPy, with so many substeps that a member takes a good part of a second.
"""

import contextlib
import functools
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import common
import distributed
import numpy as np
import reporting

import torchpf as pf

DIM, DT = 40, 0.05


def slope(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def advance(member, step, substeps):
    for _ in range(substeps):
        member += DT / substeps * slope(member + DT / substeps / 2 * slope(member))
    return member


@contextlib.contextmanager
def on_dask(workers, processes):
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


def seconds(executor, record, members, substeps):
    """The time by the clock for one run."""
    dynamics = pf.External(functools.partial(advance, substeps=substeps), DIM, executor=executor)
    twin = pf.problems.lorenz96(DIM)
    model, start = pf.StateSpaceModel(twin.prior, dynamics, twin.observation), time.perf_counter()
    pf.assimilate(model, record, pf.ETKF(members), seed=0, progress=False)
    return time.perf_counter() - start


def main():
    args = common.arguments(__doc__)
    steps, members, substeps, repeats = (1, 2, 10, 1) if args.quick else (1, 20, 5000, 7)
    record = pf.simulate(pf.problems.lorenz96(DIM), range(1, steps + 1), seed=0).observations
    # Dask's processes take seconds to start, so the quick setting gives it threads.
    dask = functools.partial(on_dask, processes=not args.quick)
    rows = []
    for name, start in {"processes": ProcessPoolExecutor, "Dask": dask}.items():
        with start(1) as one, start(2) as two:
            # In turns, so that a change in the machine's speed meets both. The first starts them.
            runs = [
                [seconds(executor, record, members, substeps) for executor in (one, two)]
                for _ in range(1 + repeats)
            ]
        times = np.median(runs[1:], 0)
        row = {"executor": name, "member runs": steps * members}
        row |= {"seconds on one worker": times[0], "seconds on two": times[1]}
        rows.append(row | {"speed-up": times[0] / times[1]})
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
