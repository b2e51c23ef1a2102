"""torchpf beside its peers: particles, DAPPER, cuthbert and a plain NumPy loop.

Each peer is installed from PyPI into an environment of its own, and every contestant runs in a
process of its own, in turn, on the same observations. One thread is timed in CPU seconds, two
threads by the clock. The quick setting installs nothing and races only the NumPy loop.
"""

import contextlib
import dataclasses
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import rivals

import torchpf as pf

PEERS = "particles", "dapper", "cuthbert"
VARIANTS = {
    "compiled": {},
    "eager": {"compile": False},
    "float32": {"dtype": "float32"},
    "two threads": {"threads": 2},
}


@dataclasses.dataclass
class Workload:
    problem: str
    method: str
    particles: int
    twins: int
    length: int
    peers: tuple[str, ...]
    every: int = 1
    settings: dict = dataclasses.field(default_factory=dict)
    rival: dict = dataclasses.field(default_factory=dict)  # how the peers' job differs


SIR_PEERS, AS_ACCURATE = ("particles", "dapper", "cuthbert"), {"method": "SIR", "particles": 1000}
WORKLOADS = {
    "sir": Workload("lorenz63_weak", "SIR", 1000, 100, 10, (*SIR_PEERS, "numpy"), 400),
    "sir-one": Workload("lorenz63_weak", "SIR", 1000, 1, 10, SIR_PEERS, 400),
    "implicit": Workload(
        "lorenz63_weak", "ImplicitFilter", 10, 100, 10, ("particles",), 400, rival=AS_ACCURATE
    ),
    "volatility-large": Workload("stochastic_volatility", "SIR", 100_000, 1, 500, ("cuthbert",)),
    "volatility": Workload("stochastic_volatility", "SIR", 1000, 1, 500, ("particles", "cuthbert")),
    "enkf-one": Workload("lorenz96", "EnKF", 40, 1, 1000, ("dapper",)),
    "enkf": Workload("lorenz96", "EnKF", 40, 32, 1000, ("dapper",)),
    "letkf": Workload("lorenz96", "LETKF", 7, 1, 1000, ("dapper",)),
    "letkf-large": Workload("lorenz96", "LETKF", 20, 1, 50, ("dapper",), settings={"dim": 1000}),
}


class Contestant:
    """A process that has run its job once, and runs it again when asked."""

    def __init__(self, python, name, job, stack, cache=None):
        self.means, self.times = Path(job["values"]).with_name(f"{id(self)}.npy"), []
        environment = rivals.environment(name, job["threads"])
        if cache:
            environment["TORCHINDUCTOR_CACHE_DIR"] = cache
        script = common.HERE / "peers" / f"run_{name}.py"
        command = [python, script, json.dumps(job | {"means": str(self.means)})]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
        self.first = self._seconds()

    def _seconds(self):
        for line in self.process.stdout:  # a peer may print other things
            if line.startswith("seconds "):
                return float(line.split()[1])
        sys.exit(f"{self.process.args[1]} failed")

    def run(self):
        print(file=self.process.stdin, flush=True)
        self.times.append(self._seconds())


def race(workload, pythons, args):
    """The median seconds of each contestant, after checking that all reach the same error."""
    model = getattr(pf.problems, workload.problem)(**workload.settings)
    steps = range(workload.every, workload.every * workload.length + 1, workload.every)
    twin = pf.simulate(model, steps, batch=workload.twins, seed=0)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        np.save(values := f"{folder}/values.npy", twin.observations.values.numpy())
        job = vars(workload) | {"values": values, "threads": 1, "dtype": "float64"}
        job |= {"compile": not args.quick, "device": args.device}
        cache = f"{folder}/cache" if args.cold else None
        field = {
            name: Contestant(pythons[name], name, job | workload.rival, stack)
            for name in workload.peers
            if name in pythons
        }
        for name in args.variants:
            field[name] = Contestant(sys.executable, "torchpf", job | VARIANTS[name], stack, cache)
        starts = {}
        if args.cold:
            first = args.variants[0]
            again = Contestant(sys.executable, "torchpf", job | VARIANTS[first], stack, cache)
            starts = {"cold start": field[first].first, "cached start": again.first}
        for _ in range(args.rounds):
            for contestant in field.values():
                if sum(contestant.times) < args.patience:
                    contestant.run()
        errors = {
            name: np.median(np.square(np.load(each.means) - twin.truth.numpy()).mean((1, 2))) ** 0.5
            for name, each in field.items()
        }
    print("RMS errors:", {name: round(float(error), 3) for name, error in errors.items()})
    if not max(errors.values()) < 1.35 * min(errors.values()):
        sys.exit("the contestants do not agree")
    return {name: statistics.median(each.times) for name, each in field.items()} | starts


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--peers", nargs="*", default=[*PEERS, "numpy"])
    parser.add_argument("--device", default="cpu", help="for torchpf; the peers stay on the CPU")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--patience", type=float, default=20, help="seconds before rounds stop")
    parser.add_argument("--warm", dest="cold", action="store_false", help="keep the compile cache")
    rivals.add_options(parser)
    args = common.parse(parser)
    chosen = {name: WORKLOADS[name] for name in args.workloads}
    if args.quick:
        chosen = {"sir": dataclasses.replace(WORKLOADS["sir"], twins=2, length=4)}
        args.peers, args.variants, args.rounds, args.cold = ["numpy"], ["compiled"], 1, False
    pythons, rows = {name: rivals.interpreter(name, args) for name in args.peers}, []
    for name, workload in chosen.items():
        seconds = race(workload, pythons, args)
        ours = seconds[args.variants[0]]
        ratios = [f"{peer} {seconds[peer] / ours:.2f}x" for peer in pythons if peer in seconds]
        rows.append({"workload": name, "ratio": ", ".join(ratios)} | seconds)
        print(rows[-1], flush=True)
    common.print_table(rows)


if __name__ == "__main__":
    main()
