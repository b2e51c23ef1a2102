"""Two-scale Lorenz-96: filters on a learned closure against HHPF, on the same fresh twins.

Every filter runs compiled. Times leave out a first short call, in which that is done.
"""

import time

import common
import reporting
import torch

import torchpf as pf
from torchpf.experiment import closure


def timed(model, observations, method, compile):
    pf.assimilate(model, observations[:2], method, seed=1, compile=compile, progress=False)
    start = time.process_time()
    result = pf.assimilate(model, observations, method, seed=1, compile=compile, progress=False)
    return result, time.process_time() - start


def plot(data, network, errors, args):
    figure, (left, right) = reporting.figure(1, 2)
    before, after = data.truth[:, :-1].flatten(0, 1), data.truth[:, 1:].flatten(0, 1)
    physics = closure.untrained_lorenz96().dynamics
    with torch.no_grad():
        missed = (after - physics.mean(before, torch.tensor(0))) / physics.dt
        middle = (before + after) / 2
        for tendency, label, colour in (
            (missed, "what the physics misses", "lightgray"),
            (network(middle), "the closure", "C0"),
        ):
            left.scatter(middle.flatten()[::17], tendency.flatten()[::17], 3, colour, label=label)
    left.set(xlabel="slow variable", ylabel="tendency", ylim=(-14, 20))
    left.legend(markerscale=3, loc="upper right")
    for name, error in errors.items():
        times = torch.arange(1, error.shape[1] + 1) * physics.dt
        right.plot(times, error.mean(0), linewidth=0.8, label=name)
    right.set(xlabel="time", ylabel="error norm, mean of the twins", ylim=(0, 6))
    right.legend(loc="lower right")
    reporting.save(figure, args, "learned_closure")


def main():
    args = common.arguments(__doc__)
    start = time.process_time()
    data = closure.slow_twin(*((5, 3) if args.quick else (20, 30)), closure.TRAINING_SEED)
    inflated = closure.untrained_lorenz96()
    calibrated = closure.train_closure(inflated, data, 1 if args.quick else 15)
    print(f"Simulation and training: {time.process_time() - start:.0f} s\n")
    pf.learn.save(calibrated, args.out / "closure.pt")
    unclosed = pf.learn.RolloutTraining(closure.untrained_lorenz96(), data, rollout=2).surrogate()

    twin = closure.slow_twin(*((2, 2) if args.quick else (6, 320)), seed=0)
    full, size = pf.problems.two_scale_lorenz96(), 4 if args.quick else 100
    micro = pf.Observations(twin.observations.values, every=full.dynamics.macro_steps)
    adapted, etkf = pf.OptimalProposal(size, adapted=True), pf.ETKF(size, inflation=1.02)
    runs = {
        "HHPF": (full, pf.HHPF(size)),
        "closure, adapted OptimalProposal": (inflated, adapted),
        "closure, OptimalProposal": (inflated, pf.OptimalProposal(size)),
        "closure, ETKF": (calibrated, etkf),
        "no closure, adapted OptimalProposal": (closure.untrained_lorenz96(), adapted),
        "no closure, ETKF": (unclosed, etkf),
    }
    rows, errors, seconds = [], {}, {}
    for name, (model, method) in runs.items():
        observations = micro if model is full else twin.observations
        result, seconds[name] = timed(model, observations, method, not args.quick)
        errors[name] = (result.mean - twin.truth).norm(dim=-1)
        excess = (errors[name] - errors["HHPF"]).mean(-1)
        row = {"filter": name} | common.with_error("error, minus that of HHPF", excess)
        row["spread over error"] = result.variance.sum(-1).sqrt().mean() / errors[name].mean()
        row["coverage"] = pf.scores.coverage(result, twin.truth).mean()
        rows.append(row | {"ratio of HHPF's time to its own": seconds["HHPF"] / seconds[name]})
    reporting.table(args, "errors", rows)

    network = next(each for each in inflated.modules() if isinstance(each, pf.learn.PeriodicConv))
    shown = ("HHPF", "closure, adapted OptimalProposal", "closure, ETKF")
    plot(data, network, {name: errors[name] for name in shown}, args)


if __name__ == "__main__":
    main()
