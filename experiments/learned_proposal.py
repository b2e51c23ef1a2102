"""A trained proposal beside SIR and the implicit filter, on Lorenz-63 with sharp observations.

The measure is the variance of the log-likelihood times the CPU seconds of one run. Lower is better.
"""

import time
import warnings

import common
import reporting
import torch

import torchpf as pf

GAP = 40


def lorenz63(error_variance):
    base = pf.problems.lorenz63_weak()
    dynamics = pf.SDE(base.dynamics.drift.function, 3, 0.005, 0.5, "euler")
    return pf.StateSpaceModel(base.prior, dynamics, pf.GaussianObservation(error_variance))


def measure(model, twin, method, replicates):
    """For each twin: the variance over replicates, and the seconds of a run of its own."""
    record = twin.observations
    copies = record.replace(values=record.values.expand(replicates, -1, -1, -1))
    result = pf.assimilate(model, copies, method, seed=0, compile=False)
    seconds = []
    for values in record.values:
        began = time.process_time()
        pf.assimilate(model, record.replace(values=values), method, seed=1, compile=False)
        seconds.append(time.process_time() - began)
    scores = common.calibration(result, twin.truth.expand_as(result.mean))
    return result.log_likelihood.var(0), torch.tensor(seconds), scores


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--variance", type=float, default=0.001, help="of the observations' errors")
    args = common.parse(parser)
    count, twins, replicates, epochs = (2, 2, 2, 1) if args.quick else (20, 16, 24, 100)
    model, steps = lorenz63(args.variance), range(GAP, GAP * count + 1, GAP)
    began = time.process_time()
    design = pf.Observations(torch.zeros(count, 3), steps=steps)
    proposal = pf.learn.train_proposal(model, design, epochs=epochs)
    print(f"Training took {time.process_time() - began:.0f} CPU seconds\n", flush=True)
    methods = {
        "SIR(3000)": pf.SIR(3000),
        "SIR(30000)": pf.SIR(300 if args.quick else 30_000),
        "GuidedProposal(100)": pf.GuidedProposal(100, proposal),
        "GuidedProposal(300)": pf.GuidedProposal(300, proposal),
        "ImplicitFilter(100)": pf.ImplicitFilter(100),
    }
    twin, rows, costs = pf.simulate(model, steps, batch=twins, seed=1000), [], {}
    for name, method in methods.items():
        with warnings.catch_warnings(action="ignore"):  # SIR collapses, as its coverage shows
            variance, seconds, scores = measure(model, twin, method, replicates)
        costs[name] = variance * seconds
        gains = costs["SIR(3000)"] / costs[name]
        row = {"method": f"`{name}`", "variance": variance.median(), "seconds": seconds.median()}
        row |= {"product": costs[name].median(), "worst twin's": costs[name].max()}
        row |= {"gain": gains.median(), "least gain": gains.min()}
        rows.append(row | {"RMS error": scores["rmse"], "coverage": scores["coverage"]})
    reporting.table(args, "efficiency", rows)


if __name__ == "__main__":
    main()
