"""torchpf beside particles, DAPPER, cuthbert, pypomp, a NumPy loop, a C loop, and its own SIR.

Each peer is installed from PyPI into an environment of its own, and every contestant runs in a
process of its own, in turn, on the same observations. One thread is timed in CPU seconds, two
threads by the clock. The quick setting installs nothing and races only the two loops.

The Dhaka rows need --data, as dhaka.py does.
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
import reporting
import rivals

import torchpf as pf

VARIANTS = {
    "compiled": {"compile": True},
    "default": {"compile": "auto"},
    "float32": {"compile": True, "dtype": "float32"},
    "two threads": {"compile": True, "threads": 2},
}


@dataclasses.dataclass
class Workload:
    problem: str
    method: str
    particles: int
    twins: int
    length: int
    peers: dict  # for each, how its job differs
    every: int = 1
    settings: dict = dataclasses.field(default_factory=dict)  # of the problem
    options: dict = dataclasses.field(default_factory=dict)  # of the method
    dtype: str = "float64"


def peers(*names):
    return {name: {} for name in names}


def sir(particles, **others):
    return {"method": "SIR", "particles": particles, "options": {}} | others


L63, VOLATILITY = "lorenz63_weak", "stochastic_volatility"
ENKF = {"options": {"inflation": 1.06}}
LETKF = {"options": {"half_width": 7.28, "inflation": 1.04, "rotate": True}}
LEAN = {"boost": 8, "carry_covariance": True, "explore": False, "multigrid": 8, "tolerance": 10}
AS_ACCURATE = {"particles": sir(1000), "torchpf": sir(1000, compile=True)}
WORKLOADS = {
    "sir": Workload(L63, "SIR", 1000, 100, 10, peers("particles", "c", "numpy"), 400),
    "sir-one": Workload(L63, "SIR", 1000, 1, 10, peers("particles", "dapper", "cuthbert"), 400),
    "implicit": Workload(L63, "ImplicitFilter", 10, 100, 10, AS_ACCURATE, 400, {}, {"boost": 50}),
    "implicit-lean": Workload(L63, "ImplicitFilter", 1, 100, 10, AS_ACCURATE, 400, {}, LEAN),
    "volatility-large": Workload(VOLATILITY, "SIR", 100_000, 1, 500, peers("cuthbert")),
    "volatility": Workload(VOLATILITY, "SIR", 1000, 1, 500, peers("particles", "cuthbert")),
    "enkf-one": Workload("lorenz96", "EnKF", 40, 1, 1000, peers("dapper"), **ENKF),
    "enkf": Workload("lorenz96", "EnKF", 40, 32, 1000, peers("dapper"), **ENKF),
    "letkf": Workload("lorenz96", "LETKF", 7, 1, 1000, peers("dapper"), **LETKF),
    "letkf-large": Workload(
        "lorenz96", "LETKF", 20, 1, 50, peers("dapper"), settings={"dim": 1000}, **LETKF
    ),
    "dhaka": Workload("dhaka", "SIR", 5000, 1, 600, peers("pypomp"), dtype="float32"),
    "dhaka-if2": Workload("dhaka", "IF2", 5000, 1, 600, peers("pypomp"), dtype="float32"),
    "dhaka-implicit": Workload(
        "dhaka", "ImplicitFilter", 100, 12, 24, {"torchpf": sir(100, compile=False)}
    ),
    "volatility-implicit": Workload(
        VOLATILITY, "ImplicitFilter", 200, 16, 100, {"torchpf": sir(200, compile=False)}
    ),
}

STARTS = "seconds with an empty cache", "seconds with a filled one"
PEER_NAMES = {"c": "a fused C loop", "numpy": "a NumPy loop", "dapper": "DAPPER"}


def row_number(name):
    return list(WORKLOADS).index(name) + 1


def peer_label(peer, workload):
    own = workload.peers.get(peer)
    if not own:
        return PEER_NAMES.get(peer, peer)
    whose = {True: "our compiled", False: "our eager", None: f"{peer}:"}[own.get("compile")]
    return f"{whose} `SIR({own['particles']})`"


class Contestant:
    """A process that has run its job once, and runs it again when asked."""

    def __init__(self, python, name, job, stack, cache=None):
        self.means, self.times = Path(job["values"]).with_name(f"{id(self)}.npy"), []
        environment = rivals.environment(name, job["threads"])
        if cache:
            # Inductor keeps its precompiled headers in the temporary folder in any case.
            environment |= {"TORCHINDUCTOR_CACHE_DIR": f"{cache}/inductor", "TMPDIR": cache}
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
    """The median seconds of each contestant, after checking that all reach the same answer."""
    observed, truth = np.zeros(1), None
    if workload.problem != "dhaka":
        model = getattr(pf.problems, workload.problem)(**workload.settings)
        steps = range(workload.every, workload.every * workload.length + 1, workload.every)
        twin = pf.simulate(model, steps, batch=workload.twins, seed=0)
        observed, truth = twin.observations.values.numpy(), twin.truth.numpy()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        np.save(values := f"{folder}/values.npy", observed)
        job = vars(workload) | {"values": values, "threads": 1, "data": args.data}
        job |= {"compile": not args.quick, "device": args.device}
        cache = folder if args.cold else None
        field = {
            name: Contestant(pythons[name], name, job | own, stack)
            for name, own in workload.peers.items()
            if name in pythons
        }
        for name in args.variants:
            field[name] = Contestant(sys.executable, "torchpf", job | VARIANTS[name], stack, cache)
        starts = {}
        if args.cold:
            first = args.variants[0]
            again = Contestant(sys.executable, "torchpf", job | VARIANTS[first], stack, cache)
            starts = dict(zip(STARTS, (field[first].first, again.first), strict=True))
        for _ in range(args.rounds):
            for contestant in field.values():
                if sum(contestant.times) < args.patience:
                    contestant.run()
        check_agreement({name: np.load(each.means) for name, each in field.items()}, truth)
    return {name: statistics.median(each.times) for name, each in field.items()} | starts


def check_agreement(answers, truth):
    """Of the RMS errors to within 35%, or without a truth, of the log-likelihoods to within 2%."""
    if truth is not None:
        answers = {
            k: np.median(np.square(x - truth).mean((1, 2))) ** 0.5 for k, x in answers.items()
        }
    print({name: round(float(each), 3) for name, each in answers.items()})
    sizes = np.abs(list(answers.values()))
    if not sizes.max() < (1.02 if truth is None else 1.35) * sizes.min():
        sys.exit("the contestants do not agree")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS)[:2])
    parser.add_argument("--peers", nargs="*", default=[*rivals.RELEASES, "numpy", "c", "torchpf"])
    parser.add_argument("--data", help="the folder of the Dhaka record")
    parser.add_argument("--device", default="cpu", help="for torchpf; the peers stay on the CPU")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--patience", type=float, default=12, help="seconds before rounds stop")
    parser.add_argument("--warm", dest="cold", action="store_false", help="keep the compile cache")
    rivals.add_options(parser)
    args = common.parse(parser)
    chosen = {name: WORKLOADS[name] for name in args.workloads}
    chosen = {name: x for name, x in chosen.items() if args.data or x.problem != "dhaka"}
    if args.quick:
        chosen = {"sir": dataclasses.replace(WORKLOADS["sir"], twins=2, length=4)}
        args.peers, args.variants, args.rounds, args.cold = ["numpy", "c"], ["default"], 1, False
    pythons = {name: rivals.interpreter(name, args) for name in args.peers}
    rows, starts = [], []
    for name, workload in chosen.items():
        seconds, method = (
            race(workload, pythons, args),
            f"`{workload.method}({workload.particles})`",
        )
        row = {"row": row_number(name), "problem": f"`{workload.problem}`", "method": method}
        row |= {"twins": workload.twins} | {f"seconds, {x}": seconds[x] for x in args.variants}
        for peer in [each for each in pythons if each in seconds] or [None]:
            ratios = {f"ratio, {x}": seconds[peer] / seconds[x] for x in args.variants if peer}
            against = {"against": peer_label(peer, workload), "its seconds": seconds.get(peer)}
            rows.append(row | against | ratios)
            print(rows[-1], flush=True)
            row = {}
        starts.append({"row": row_number(name)} | {key: seconds.get(key) for key in STARTS})
    reporting.table(args, "peers", rows)
    reporting.table(args, "starts", starts)


if __name__ == "__main__":
    main()
