"""Adaptive inflation on Lorenz-96, and the spread of a parameter that acts everywhere."""

import dataclasses

import common
import reporting
import torch

import torchpf as pf

STANDARD = pf.ETKF(24, "adaptive"), pf.EnKF(40, "adaptive"), pf.LETKF(7, 7.0, "adaptive")
SPARSE = (
    pf.EnKF(40, "adaptive"),
    pf.EnKF(40, "adaptive", half_width=7.0),
    pf.LETKF(20, 7.0, "adaptive"),
)


def row(model, twin, method):
    def run(each):
        with common.noting_warnings(reporting.call(each)):
            result = pf.assimilate(model, twin.observations, each, seed=1, on_failure="mask")
        return result, common.twin_scores(result, twin.truth, 2 * len(twin.observations) // 5)

    (result, scores), (_, plain) = run(method), run(dataclasses.replace(method, inflation=1.0))
    errors = scores["rmse"].nan_to_num(torch.inf)  # a twin that broke down counts as the worst
    return {
        "method": reporting.call(method, "inflation"),
        "error": errors.median(),
        "worst twin": errors.max() if errors.isfinite().all() else "broke down",
        "coverage": scores["coverage"].nanmean(),
        "mean factor": f"{result.diagnostics['inflation'].nanmean():.3f}",
        "error without inflation": plain["rmse"].nan_to_num(torch.inf).median(),
    }


def inflation_rows(twins, length):
    standard, sparse = pf.problems.lorenz96(), pf.problems.lorenz96()
    sparse.observation = pf.GaussianObservation(0.5, indices=range(0, 40, 2))
    networks = {"standard": (standard, 1, STANDARD), "sparse": (sparse, 8, SPARSE)}
    for name, (model, every, methods) in networks.items():
        twin = pf.simulate(model, range(every, every * length + 1, every), batch=twins, seed=0)
        yield from ({"network": name} | row(model, twin, method) for method in methods)


class Forced(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("forcing", torch.tensor(1.0, dtype=torch.float64))

    def forward(self, state):
        return 0.5 * state + self.forcing


def parameter_rows(length):
    """Thirty independent sites share one forcing, so the Kalman filter is exact."""
    dynamics = pf.Stepper(Forced(), 30, 0.1, locations=range(30))
    sites = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(0.1))
    record = pf.simulate(sites, range(1, length + 1), seed=0).observations
    model = pf.with_parameters(sites, {"forcing": pf.Gaussian(0.0, 1.0)})
    for method in pf.KalmanFilter(), pf.LETKF(200, 2.0), pf.LETKF(200, 0.4):
        deviation = pf.assimilate(model, record, method, seed=0).variance[-1, -1].sqrt()
        yield {"method": reporting.call(method), "sd of the forcing": deviation}


def main():
    args = common.arguments(__doc__)
    reporting.table(args, "errors", inflation_rows(*((2, 3) if args.quick else (16, 1000))))
    reporting.table(args, "parameter", parameter_rows(1 if args.quick else 20))


if __name__ == "__main__":
    main()
