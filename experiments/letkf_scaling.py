"""The time and memory of LETKF(20) on Lorenz-96, from 1,000 to 100,000 variables."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np

import torchpf as pf

METHOD = pf.LETKF(20, half_width=7.28, inflation=1.04)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def run(dim, cycles):
    model = pf.problems.lorenz96(dim)
    # The benchmark's own start is flat, and takes a time in proportion to the ring to turn chaotic.
    model.prior = pf.Gaussian(np.random.default_rng(0).normal(2.3, 3.6, dim), 0.1)
    twin = pf.simulate(model, range(1, cycles + 1), seed=0, compile=False)
    settings = {"seed": 0, "truth": twin.truth, "compile": False}
    return pf.assimilate(model, twin.observations, METHOD, **settings)


def measure(dim, cycles):
    """The times include the search for neighbours. A first tiny run loads all the code."""
    run(40, 2)
    before, result = peak_megabytes(), run(dim, cycles)
    megabytes = peak_megabytes() - before
    return {
        "variables": dim,
        "seconds": result.seconds,
        "megabytes": megabytes,
        "microseconds a variable and cycle": result.seconds / dim / cycles * 1e6,
        "kilobytes a variable": megabytes / dim * 1e3,
        "last RMSE": float(result.error[-1]),
    }


def measure_alone(dim, cycles):
    """In a new process, because a process's peak memory never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, dim, cycles).result()


def main():
    args = common.arguments(__doc__)
    if args.quick:
        rows = [measure(dim, 2) for dim in (100, 1000)]
    else:
        rows = [measure_alone(dim, 10) for dim in (1000, 3000, 10_000, 30_000, 100_000)]
    common.print_table(rows)
    figure, axes = common.figure(1, 2)
    sizes = np.array([row["variables"] for row in rows])
    labels = {"seconds": "CPU seconds", "megabytes": "added peak memory, MB"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        values = np.maximum([row[name] for row in rows], 1e-3)
        panel.loglog(sizes, values, "o-", label="LETKF(20)")
        panel.loglog(sizes, values[-1] * sizes / sizes[-1], ":", color="0.4", label="proportional")
        panel.set(xlabel="variables", ylabel=label)
    axes[0].legend()
    common.save(figure, args, "letkf-scaling")


if __name__ == "__main__":
    main()
