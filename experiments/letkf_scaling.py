"""The time and memory of the local filters on Lorenz-96, from 1,000 to 100,000 variables.

The standard network observes every variable at every step, and the sparse one every other variable
every 8 steps.
"""

import functools
import itertools

import common
import numpy as np
import reporting

import torchpf as pf

METHODS = {
    "LETKF": pf.LETKF(20, half_width=7.28, inflation=1.04),
    "LocalImplicitFilter": pf.LocalImplicitFilter(20, half_width=7.28),
}
NETWORKS = {"standard": (1, 1, 1.0), "sparse": (8, 2, 0.5)}  # steps, stride, error variance


def run(name, network, dim, cycles):
    model, (every, stride, variance) = pf.problems.lorenz96(dim), NETWORKS[network]
    model.observation = pf.GaussianObservation(variance, indices=range(0, dim, stride))
    # The benchmark's own start is flat, and takes a time in proportion to the ring to turn chaotic.
    model.prior = pf.Gaussian(np.random.default_rng(0).normal(2.3, 3.6, dim), 0.1)
    twin = pf.simulate(model, range(every, every * cycles + 1, every), seed=0, compile=False)
    settings = {"seed": 0, "truth": twin.truth, "compile": False}
    return pf.assimilate(model, twin.observations, METHODS[name], **settings), twin.truth


def measure(name, network, dim, cycles):
    """The times include the search for neighbours. A first tiny run loads all the code."""
    run(name, network, 40, 2)
    before, (result, truth) = common.peak_megabytes(), run(name, network, dim, cycles)
    megabytes = common.peak_megabytes() - before
    return {
        "network": network,
        "method": name,
        "variables": dim,
        "seconds": result.seconds,
        "megabytes": megabytes,
        "microseconds a variable and cycle": result.seconds / dim / cycles * 1e6,
        "kilobytes a variable": megabytes / dim * 1e3,
        "last RMS error": float(result.error[-1]),
        "its spread": float(result.variance[-1].mean().sqrt()),
        "its coverage": float(pf.scores.coverage(result, truth)[-1]),
    }


def main():
    args = common.arguments(__doc__)
    sizes = (100, 200) if args.quick else (1000, 10_000, 100_000)
    take, cycles = (
        (measure, 2) if args.quick else (functools.partial(common.in_new_process, measure), 4)
    )
    grid = itertools.product(NETWORKS, METHODS, sizes)
    rows = [take(name, network, dim, cycles) for network, name, dim in grid]
    shown = [key for key in rows[0] if key not in ("seconds", "megabytes")]
    reporting.table(args, "costs", rows, shown)
    figure, axes = reporting.figure(1, 2)
    labels = {"seconds": "CPU seconds", "megabytes": "added peak memory, MB"}
    for panel, (column, label) in zip(axes, labels.items(), strict=True):
        for name in METHODS:
            own = [row for row in rows if (row["method"], row["network"]) == (name, "sparse")]
            sizes, values = np.maximum([(row["variables"], row[column]) for row in own], 1e-3).T
            panel.loglog(sizes, values, "o-", label=name)
            (line,) = panel.loglog(sizes, values[-1] * sizes / sizes[-1], ":", color="0.4")
        line.set_label("proportional")
        panel.set(xlabel="variables", ylabel=label)
    axes[0].legend()
    reporting.save(figure, args, "letkf-scaling")


if __name__ == "__main__":
    main()
