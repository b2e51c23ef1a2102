"""How much of SIR's time on Lorenz-63 goes to what no filter can avoid: the noise and the steps."""

import statistics
import time

import common
import torch

import torchpf as pf
from torchpf.compilation.compiler import Compiler
from torchpf.numerics.random import RandomStream
from torchpf.statespace.propagation import Propagator


@torch.no_grad()
def main():
    args = common.arguments(__doc__)
    torch.set_num_threads(1)
    twins, steps, rounds = (1, 400, 1) if args.quick else (100, 4000, 6)
    model, compile = pf.problems.lorenz63_weak(), not args.quick
    observations = pf.simulate(model, range(400, steps + 1, 400), batch=twins, seed=0).observations
    stream = RandomStream(0, torch.float64, torch.device("cpu"), Compiler(compile))
    propagator, states = (
        Propagator(model.dynamics, stream),
        model.prior.sample(stream, (twins, 1000)),
    )
    chunks = stream.counters(0, states.numel()).split(60_000)

    def noise():
        for chunk in chunks:
            for first in range(0, steps, 10):
                stream.steps(first, first + 10, chunk)

    jobs = {
        "noise": noise,
        "noise and steps": lambda: propagator.advance(states, 0, steps),
        "the filter": lambda: pf.assimilate(
            model, observations, pf.SIR(1000), seed=1, compile=compile
        ),
    }
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            times[name].append(time.process_time() - start)
    common.print_table({"work": name, "seconds": statistics.median(times[name])} for name in jobs)


if __name__ == "__main__":
    main()
