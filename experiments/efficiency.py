"""The implicit filter and SIR on Lorenz-63, as the observations get sharper.

Efficiency is the variance of the log-likelihood times the seconds of a run, so lower is better.
Each method runs a batch of replicas on each of several twins. The larger SIR takes about as long
as the implicit filter.
"""

import time
import warnings

import common
import pandas as pd
import reporting
import torch

import torchpf as pf
from torchpf.models.lorenz63 import lorenz63_drift
from torchpf.problems.lorenz63 import ATKINS_START

VARIANCES = 2, 0.5, 0.1, 0.02, 0.005, 0.001, 0.0001
METHODS = pf.ImplicitFilter(100), pf.SIR(3000), pf.SIR(20_000)


def measure(model, twin, method, args):
    """For one twin: the seconds of a replica, and the moments of their estimates."""
    record = twin.observations
    record = record.replace(values=record.values.expand(args.replicas, -1, -1))
    options = {"seed": 1, "compile": not args.quick}
    pf.assimilate(model, pf.Observations(record.values[:, :2], every=40), method, **options)
    before = time.process_time()
    result = pf.assimilate(model, record, method, **options)
    seconds = (time.process_time() - before) / args.replicas
    variance = result.log_likelihood.var().item()
    return {
        "seconds": seconds,
        "log-likelihood": result.log_likelihood.mean().item(),
        "variance": variance,
        "efficiency": variance * seconds,
        "coverage": pf.scores.coverage(result, twin.truth.expand_as(result.mean)).mean().item(),
    }


def runs(variance, args):
    model = pf.StateSpaceModel(
        pf.Gaussian(ATKINS_START, 0.5),
        pf.SDE(lorenz63_drift, dim=3, dt=0.005, noise_cov=0.5, scheme="euler"),
        pf.GaussianObservation(variance),
    )
    for seed in range(args.twins):
        twin = pf.simulate(model, range(40, 121 if args.quick else 801, 40), seed=seed)
        for method in METHODS:
            name = f"{type(method).__name__}({method.particles})"
            yield {"errors": variance, "method": name} | measure(model, twin, method, args)


def plot(table, args):
    figure, axes = reporting.figure()
    for name, rows in table.groupby("method", sort=False):
        spread = rows.groupby("errors")["efficiency"].agg(["median", "min", "max"])
        axes.loglog(spread.index, spread["median"], marker="o", label=name)
        axes.fill_between(spread.index, spread["min"], spread["max"], alpha=0.15)
    axes.set(xlabel="variance of the observations' errors", ylabel="variance × seconds")  # noqa: RUF001
    axes.invert_xaxis()
    axes.legend()
    reporting.save(figure, args, "efficiency")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--twins", type=int, default=5)
    parser.add_argument("--replicas", type=int, default=32)
    args, variances = common.parse(parser), VARIANCES
    if args.quick:
        args.twins, args.replicas, variances = 1, 3, VARIANCES[::5]
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pf.AssimilationWarning)  # collapses are what is measured
    table = pd.DataFrame(row for each in variances for row in runs(each, args))
    groups = table.groupby(["errors", "method"], sort=False)
    rows = groups.median().join(groups["efficiency"].max().rename("worst twin")).reset_index()
    rows["errors"] = rows["errors"].map("{:g}".format)
    shown = ["method", "efficiency", "worst twin", "seconds", "coverage", "log-likelihood"]
    reporting.table(args, "table", rows, {"errors": "error variance"} | {x: x for x in shown})
    plot(table, args)


if __name__ == "__main__":
    main()
