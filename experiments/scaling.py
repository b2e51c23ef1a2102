"""How time and memory grow with size. Each job runs in a process of its own, on one thread."""

import json
import subprocess
import sys
import time

import common
import reporting
import torch

import torchpf as pf


def lorenz63(method, twins=1, every=100, count=4, dtype=torch.float64):
    model = pf.problems.lorenz63_weak().to(dtype)
    twin = pf.simulate(model, range(every, every * count + 1, every), batch=twins, seed=0)
    return model, twin.observations, method


def variational(dim):
    """A window of 20 steps, observed at every fourth, from a background with errors of 0.3."""
    ring = pf.problems.lorenz96(dim)
    start = pf.StateSpaceModel(pf.Gaussian(3.0, 9.0), ring.dynamics, ring.observation)
    background = pf.simulate(start, [100], seed=0).truth[0]
    model = pf.StateSpaceModel(pf.Gaussian(background, 0.09), ring.dynamics, ring.observation)
    twin = pf.simulate(model, range(4, 21, 4), seed=1)
    return model, twin.observations, pf.StrongVar4D(minimizer=pf.LBFGS(dim * 1e-5, 500))


# A job at its larger size is ten times the one at its smaller.
JOBS = {
    "SIR: particles": (lambda size: lorenz63(pf.SIR(size)), 20_000),
    "SIR(1000): twins": (lambda size: lorenz63(pf.SIR(1000), twins=size), 20),
    "SIR(10000): observations": (lambda size: lorenz63(pf.SIR(10_000), count=size), 8),
    "ImplicitFilter(100, 10): steps in a window": (
        lambda size: lorenz63(pf.ImplicitFilter(100, 10, restarts=0), every=size, count=6),
        50,
    ),
    "SIR in float32: particles": (
        lambda size: lorenz63(pf.SIR(size, 1.0), every=5, count=2, dtype=torch.float32),
        1_000_000,
    ),
    "StrongVar4D on Lorenz-96: variables": (variational, 10_000),
}


def measure(name, size):
    torch.set_num_threads(1)
    pf.assimilate(*JOBS[name][0](8), seed=0, compile=False)  # the first call loads parts of torch
    job = JOBS[name][0](size)
    before, start = common.peak_megabytes(), time.process_time()
    result = pf.assimilate(*job, seed=0, compile=False)
    row = {"job: what grows": name, "size": size, "seconds": time.process_time() - start}
    row |= {
        "added MB": round(common.peak_megabytes() - before),
        "peak MB": round(common.peak_megabytes()),
    }
    return row | {
        key: float(result.diagnostics[key].mean())
        for key in ("iterations", "converged")
        if key in result.diagnostics
    }


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--job", nargs=2, metavar=("NAME", "SIZE"), help="run one, in this process")
    args = common.parse(parser)
    if args.job:
        print(json.dumps(measure(args.job[0], int(args.job[1]))))
    elif args.quick:
        reporting.table(args, "costs", [measure(name, 10) for name in JOBS])
    else:
        commands = [
            [sys.executable, __file__, "--out", args.out, "--job", name, str(size * factor)]
            for name, (_, size) in JOBS.items()
            for factor in (1, 10)
        ]
        reporting.table(args, "costs", [json.loads(subprocess.check_output(x)) for x in commands])


if __name__ == "__main__":
    main()
