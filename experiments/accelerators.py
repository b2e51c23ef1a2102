"""What each of torchpf's own additions to `torch.compile` gains, on the rows of speed.py.

Each is switched off in a process of its own, which races one that has them all.
"""

import argparse
import dataclasses

import common
import reporting
import speed

# The name that is replaced, and the rows on which it can matter.
ACCELERATORS = {
    "guard bypass": (
        "compilation.compiler.find_shortcut",
        ["sir", "sir-one", "volatility", "enkf-one"],
    ),
    "SplitColumns": ("compilation.graph_passes.SplitColumns", ["sir", "implicit"]),
    "RollsToSlices": (
        "compilation.graph_passes.RollsToSlices",
        ["enkf-one", "enkf", "letkf-large"],
    ),
    "resampling.c": ("numerics.resampling.build", ["dhaka"]),
    "normals.c": ("numerics.random.build", ["sir", "implicit", "volatility-large"]),
    "tridiagonal.c": ("numerics.linalg.tridiagonal.build", ["implicit"]),
}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--patience", type=float, default=15, help="seconds before rounds stop")
    parser.add_argument("--data", help="the folder of the Dhaka record")
    args = common.parse(parser)
    speed.VARIANTS |= {name: {"without": [path]} for name, (path, _) in ACCELERATORS.items()}
    speed.VARIANTS["compiled"] = {}  # the quick setting is eager
    ratios = {name: [] for name in ACCELERATORS}
    for label, workload in speed.WORKLOADS.items():
        names = [name for name, (_, labels) in ACCELERATORS.items() if label in labels]
        missing = workload.problem == "dhaka" and not args.data
        if not names or missing or (args.quick and label != "implicit"):
            continue
        if args.quick:  # which is eager, so it shows only that the switches exist
            workload, args.rounds = dataclasses.replace(workload, twins=2, length=2), 1
        race = argparse.Namespace(
            **vars(args), variants=["compiled", *names], device="cpu", cold=False
        )
        seconds = speed.race(workload, {}, race)
        for name in names:
            ratio = f"row {speed.row_number(label)}: {seconds[name] / seconds['compiled']:.1f}"
            ratios[name].append(ratio)
            print(name, ratio, flush=True)
    rows = [{"addition": x, "times as long without it": "; ".join(ratios[x])} for x in ratios]
    reporting.table(args, "gains", rows)


if __name__ == "__main__":
    main()
