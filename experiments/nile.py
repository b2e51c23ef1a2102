"""The Nile record, whole and without 1891-1910 and 1931-1950, against the exact answer."""

import common
import reporting
import torch

import torchpf as pf


def covered(result, exact):
    """The exact posterior's mean probability of the result's 90% intervals."""
    posterior = torch.distributions.Normal(exact.mean, exact.variance.sqrt())
    low, high = posterior.cdf(pf.scores.quantiles(result, [0.05, 0.95]))
    return float((high - low).mean())


def main():
    args = common.arguments(__doc__)
    model, rows, shrink = pf.problems.nile(), [], 100 if args.quick else 1
    whole = pf.problems.nile_observations()[: 25 if args.quick else None]
    gaps = whole[:]
    gaps.values[20:40] = gaps.values[60:80] = torch.nan
    for name, record in {"whole": whole, "gaps": gaps}.items():
        for truth, methods in [
            (pf.KalmanFilter(), [pf.ImplicitFilter(2000 // shrink)]),
            (pf.KalmanSmoother(), [pf.WeakVar4D(), pf.ImplicitSmoother(1000 // shrink)]),
        ]:
            exact = pf.assimilate(model, record, truth)
            for method in methods:
                result = pf.assimilate(model, record, method, seed=0)
                errors = (result.mean - exact.mean).square() / exact.variance
                row = {"record": name, "method": reporting.call(method)}
                row["error of the mean"] = errors.mean().sqrt()
                row["variance over the exact"] = (result.variance / exact.variance).mean()
                row["coverage"] = covered(result, exact)
                row["error of the log-likelihood"] = result.log_likelihood - exact.log_likelihood
                rows.append(row | {"seconds": result.seconds})
    reporting.table(args, "errors", rows)
    smoothed = pf.assimilate(model, gaps, pf.KalmanSmoother())
    reporting.save(smoothed.plot([]), args, "nile-gaps")


if __name__ == "__main__":
    main()
