"""The implicit filter and strong 4D-Var on a network that has learned Lorenz-63, and on the truth.

One network serves both. It sees noisy runs of `lorenz63_weak`, and steps 0.02 time units at once.
"""

import time

import common
import reporting

import torchpf as pf

DT = 0.02


def train_surrogate(quick):
    model = pf.problems.lorenz63_weak()
    runs = pf.simulate(model, range(20, 1001 if quick else 5001, 20), 20 if quick else 800, seed=1)
    step = pf.Stepper(pf.learn.Dense(3, hidden=(32, 32), residual=True).double(), dim=3, dt=DT)
    return pf.learn.train(
        step, runs, stride=20, rollout=2, horizon=20, batch_size=512, epochs=2 if quick else 20
    )


def coarsened(model, surrogate, twin):
    """The model with the surrogate for its dynamics, and the observations in its longer steps."""
    stride = round(DT / model.dynamics.dt)
    coarse = pf.Observations(twin.observations.values, steps=twin.observations.steps // stride)
    return pf.StateSpaceModel(model.prior, surrogate, model.observation), coarse


def more_parents(model, surrogate, twin, particles):
    """Ten parents leave the intervals a little narrow on either model. This row has more."""
    start, method = time.process_time(), pf.ImplicitFilter(particles, boost=50)
    hybrid, coarse = coarsened(model, surrogate, twin)
    result = pf.assimilate(hybrid, coarse, method, seed=2, keep=("particles",), compile=False)
    row = {"method": reporting.call(method), "model": "surrogate"}
    row |= common.calibration(result, twin.truth)
    return row | {"seconds": time.process_time() - start}


def compare(model, surrogate, twin, method, error, keep=()):
    """A row for the true model and one for the surrogate."""
    hybrid, coarse = coarsened(model, surrogate, twin)
    rows, errors = [], []
    for name, each, data in ("true", model, twin.observations), ("surrogate", hybrid, coarse):
        start = time.process_time()
        result = pf.assimilate(each, data, method, seed=2, keep=keep, compile=False)
        row = {"method": reporting.call(method), "model": name}
        errors.append(error(result))
        row["error"] = common.mean_and_error(errors[-1])[0]
        if name == "surrogate":
            # Both saw the same twins, so the error of the ratio comes from paired differences.
            row["ratio"] = row["error"] / rows[0]["error"]
            paired = (errors[1] - row["ratio"] * errors[0]) / rows[0]["error"]
            row["ratio_se"] = common.mean_and_error(paired)[1]
        row |= common.calibration(result, twin.truth)
        rows.append(row | {"seconds": time.process_time() - start})
    return rows


def main():
    args = common.arguments(__doc__)
    start = time.process_time()
    surrogate = train_surrogate(args.quick)
    print(f"Simulation and training: {time.process_time() - start:.0f} s\n")
    pf.learn.save(surrogate, args.out / "surrogate.pt")

    weak, strong = pf.problems.lorenz63_weak(), pf.problems.lorenz63_strong()
    noisy = pf.simulate(
        weak, range(400, 401 if args.quick else 4001, 400), 3 if args.quick else 100, 0
    )
    exact = pf.simulate(strong, range(20, 81, 20), 3 if args.quick else 200, 0, keep=("path",))
    comparisons = [
        compare(
            weak,
            surrogate,
            noisy,
            pf.ImplicitFilter(10, boost=50),
            lambda result: (result.mean - noisy.truth).norm(dim=-1).mean(-1),
            keep=("particles",),
        ),
        compare(
            strong,
            surrogate,
            exact,
            pf.StrongVar4D(),
            lambda result: (result.path_mean[:, 0] - exact.path[:, 0]).norm(dim=-1),
            keep=("path",),
        ),
    ]
    table = [row for rows in comparisons for row in rows]
    table.insert(2, more_parents(weak, surrogate, noisy, 2 if args.quick else 30))
    columns = {"method": "method", "model": "model", "ratio": "error over the true model's"}
    columns |= {"rmse": "RMS error"} | {key: key for key in ("spread", "coverage", "seconds")}
    reporting.table(args, "errors", table, columns)


if __name__ == "__main__":
    main()
