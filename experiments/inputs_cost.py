"""What inputs add to a compiled run: the same model, driven by a constant and by the record.

The two runs take turns, and each pair gives a ratio of CPU times. The table has the median and the
quartiles of those ratios, after one run of each to compile.
"""

import time
from typing import NamedTuple

import common
import numpy as np
import reporting
import torch

import torchpf as pf


def bucket(store, rain):
    return 0.8 * store + rain


def lorenz63(state, forcing):
    x, y, z = state.unbind(-1)
    pushed = x * (28 - z) - y + (forcing if isinstance(forcing, float) else forcing[..., 0])
    return torch.stack([10 * (y - x), pushed, x * y - 8 / 3 * z], -1)


def lorenz96(state, forcing):
    return (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1) - state + forcing


class Workload(NamedTuple):
    function: object
    dim: int
    dt: float | None  # None for a map
    forcing: float
    method: object
    batch: tuple[int, ...]
    count: int
    gap: int


WORKLOADS = {
    "a store, SIR(1000), every step": Workload(bucket, 1, None, 1.0, pf.SIR(1000), (), 1000, 1),
    "the same, 100 experiments": Workload(bucket, 1, None, 1.0, pf.SIR(1000), (100,), 100, 1),
    "Lorenz-63, SIR(1000), 40 steps apart": Workload(
        lorenz63, 3, 0.005, 1.0, pf.SIR(1000), (), 200, 40
    ),
    "the same, 50 experiments": Workload(lorenz63, 3, 0.005, 1.0, pf.SIR(1000), (50,), 10, 40),
    "Lorenz-96, EnKF(40), every step": Workload(
        lorenz96, 40, 0.05, 8.0, pf.EnKF(40, 1.06), (), 500, 1
    ),
    "the same, 16 experiments": Workload(lorenz96, 40, 0.05, 8.0, pf.EnKF(40, 1.06), (16,), 100, 1),
}


def model_of(work, with_inputs):
    function = work.function if with_inputs else lambda x: work.function(x, work.forcing)
    if work.dt is None:
        dynamics = pf.Stepper(function, work.dim, 0.5, with_inputs=with_inputs)
    else:
        dynamics = pf.SDE(function, work.dim, work.dt, 0.5, with_inputs=with_inputs)
    return pf.StateSpaceModel(pf.Gaussian(1.0, 1.0), dynamics, pf.GaussianObservation(1.0))


def measure(work, pairs, compile):
    plain, driven = model_of(work, False), model_of(work, True)
    steps = range(work.gap, work.gap * work.count + 1, work.gap)
    record = pf.simulate(plain, steps, work.batch, seed=0).observations
    inputs = torch.full((*work.batch, steps[-1], 1), work.forcing, dtype=torch.float64)
    runs = (plain, record), (driven, record.replace(inputs=inputs))

    def seconds(index):
        start = time.process_time()
        pf.assimilate(*runs[index], work.method, seed=0, compile=compile)
        return time.process_time() - start

    times = np.zeros((pairs + 1, 2))
    for pair in range(pairs + 1):
        for index in (0, 1) if pair % 2 else (1, 0):
            times[pair, index] = seconds(index)
    low, middle, high = np.percentile(times[1:, 1] / times[1:, 0], [25, 50, 75])
    return {
        "seconds without": f"{np.median(times[1:, 0]):.2f}",
        "with inputs, over that": f"{middle:.2f} ({low:.2f} to {high:.2f})",
    }


def main():
    args = common.arguments(__doc__)
    rows = [
        {"workload": name} | measure(work._replace(count=2), 1, compile=False)
        if args.quick
        else {"workload": name} | measure(work, 21, compile=True)
        for name, work in WORKLOADS.items()
    ]
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
