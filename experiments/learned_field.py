"""Learn the dynamics of Lorenz-96 from noisy observations of every other variable.

The learner sees the observations alone. It knows that the field is a ring on which every point
obeys the same local law, the time step, the observed points and the variance of their errors.
With --activation square, the default, it also assumes that the law is quadratic.
"""

import itertools
import time
import warnings

import common
import numpy as np
import reporting
import torch

import torchpf as pf

DIM, DT, SPIN_UP = 40, 0.05, 100
AS_GOOD, CLEARLY_BETTER = 0.002, 0.03  # in the log-likelihood of one value
RING = pf.Locations(range(DIM), period=DIM)
SENSORS = pf.GaussianObservation(1.0, indices=range(0, DIM, 2))
TRUE = pf.StateSpaceModel(pf.Gaussian([2.0] * DIM, 13.0), pf.problems.lorenz96().dynamics, SENSORS)


def twins(count, length, seed):
    """Observations and their truth, on the attractor."""
    twin = pf.simulate(TRUE, range(1, SPIN_UP + length + 1), batch=count, seed=seed)
    return pf.Observations(twin.observations.values[:, SPIN_UP:]), twin.truth[:, SPIN_UP:]


def surrogate(network, noise, record):
    climate = pf.Gaussian([float(record.values.mean())] * DIM, float(record.values.var()))
    return pf.StateSpaceModel(climate, pf.SDE(network, DIM, DT, noise, locations=RING), SENSORS)


def log_likelihood(model, record):
    """For each observed value, once the filter has settled."""
    result = pf.assimilate(model, record, pf.LETKF(30, 7.0, 1.01), seed=0, on_failure="mask")
    terms = result.log_likelihood_terms[:, len(record) // 5 :]
    return float(terms.mean().nan_to_num(-torch.inf)) / record.values.shape[-1]


def by_gradients(record, starts, epochs, seed):
    """From nothing, with up to so many starts.

    Most settle on a law that ignores the hidden points, all at the same likelihood. The first that
    does clearly better goes on.
    """
    pieces = pf.Observations(record.values[:8, :250])
    options = {"truncate": 5, "learning_rate": 0.01}
    fits = []
    for start in range(starts * seed, starts * (seed + 1)):
        network = pf.learn.PeriodicConv(reach=2, hidden=(32, 32), seed=start)
        network.standardize(record.values.float())
        model = surrogate(network, pf.Covariance.learned(torch.tensor(20.0)), record)
        pf.learn.fit(model, pieces, pf.LETKF(20, 5.0), epochs=epochs, seed=1000 * start, **options)
        fits.append((log_likelihood(model, pieces), model))
        if np.ptp([score for score, _ in fits]) > CLEARLY_BETTER:
            break
    print("The starts reach", *(f"{score:.3f}" for score, _ in fits), flush=True)
    model = max(fits, key=lambda each: each[0])[1]
    pf.learn.fit(model, pieces, pf.LETKF(20, 5.0), epochs=2 * epochs, seed=seed + 500, **options)
    return model


def by_smoothing(model, record, activation, rounds, seed):
    """Smooth with the model, train a network on the smoothed states, and choose its noise."""
    width = 16 if activation == "square" else 48
    network = pf.learn.PeriodicConv(reach=2, hidden=(width,), activation=activation, seed=seed)
    noise = model.dynamics.noise_cov.variance.item()
    for number in range(rounds):
        smoother = pf.LocalImplicitFilter(24, half_width=6.0, lag=4)
        states = pf.assimilate(model, record, smoother, seed=100 * seed + number).smoothed_mean
        settings = {"epochs": 8, "batch_size": 32, "learning_rate": 0.01 if number else 0.02}
        settled = states[:, len(record) // 10 :]
        pf.learn.train(pf.SDE(network, DIM, DT), settled, covariance=None, seed=number, **settings)
        noises = noise / 2.0 ** np.arange(-1, 4)
        fits = np.array([log_likelihood(surrogate(network, x, record), record) for x in noises])
        # Too little noise costs the likelihood almost nothing, but a filter may lose the field.
        noise = noises[fits >= fits.max() - AS_GOOD].max()
        model = surrogate(network, noise, record)
        print(f"Round {number} chooses the noise {noise:.2g}", flush=True)
    return model


def scores(model, method, record, truth):
    result = pf.assimilate(model, record, method, seed=0, on_failure="mask")
    return common.twin_scores(result, truth.to(result.mean.dtype), len(record) // 5)


def tuned_filter(record, truth, quick):
    """The true model's best, by its error on twins of its own."""
    settings = itertools.product((6.0, 8.0, 11.0, 14.0), (1.005, 1.01, 1.02))
    filters = [pf.LETKF(40, *each) for each in settings][: 1 if quick else None]
    return min(filters, key=lambda each: scores(TRUE, each, record, truth)["rmse"].mean())


def row(name, found, reference):
    figures = common.with_error("error", found["rmse"]) | {"worst twin": float(found["rmse"].max())}
    figures |= common.with_error("over the true model's", found["rmse"] / reference["rmse"])
    return (
        {"model": name}
        | figures
        | {key: float(found[key].mean()) for key in ("spread", "coverage")}
    )


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[8, 9], help="one fit for each")
    parser.add_argument("--activation", default="square", help="of the second network")
    parser.add_argument("--rounds", type=int, default=8, help="of smoothing and training")
    args = common.parse(parser)
    count, length, starts, epochs, rounds = (
        (2, 30, 1, 1, 1) if args.quick else (12, 500, 15, 6, args.rounds)
    )
    test = twins(20 if count > 2 else 2, 2 * length, seed=1000)
    method = tuned_filter(*twins(8, length, seed=1001), args.quick)
    reference = scores(TRUE, method, *test)
    print(method, end="\n\n")
    rows = [row("true", reference, reference)]
    for seed in args.seeds[: 1 if args.quick else None]:
        record, began = twins(count, length, seed)[0], time.process_time()
        with warnings.catch_warnings(action="ignore"):  # of models that are not yet trained
            first = by_gradients(record, starts, epochs, seed)
            seconds = time.process_time() - began
            model = by_smoothing(first, record, args.activation, rounds, seed)
        stages = {"gradients": (first, seconds), "smoothing": (model, time.process_time() - began)}
        for stage, (each, spent) in stages.items():
            found = scores(each, method, *test)
            rows.append(
                row(f"seed {seed}, after the {stage}", found, reference) | {"minutes": spent / 60}
            )
    reporting.table(args, "errors", rows)


if __name__ == "__main__":
    main()
