"""Cycled 3D-Var and 4D-Var on Lorenz-96, with a fixed background covariance."""

import common
import torch

import torchpf as pf


def main():
    args = common.arguments(__doc__)
    model, rows = pf.problems.lorenz96(), []
    twins, length, burn_in = (2, 8, 4) if args.quick else (16, 1000, 400)
    free = pf.simulate(model, range(200, 200 + 2 * length, 2), batch=64, seed=1).truth
    climate = torch.cov(free.flatten(0, 1).T)
    for method, background, every in [
        (pf.Var3D(background_cov=0.02 * climate), "0.02 climate", 1),
        (pf.StrongVar4D(window=1, background_cov=0.2), "0.2 identity", 4),
        (pf.StrongVar4D(window=1, background_cov=0.2 * climate), "0.2 climate", 4),
    ]:
        twin = pf.simulate(model, range(every, every * length + 1, every), batch=twins, seed=0)
        result = pf.assimilate(model, twin.observations, method, truth=twin.truth)
        errors = result.error[:, burn_in // every :].mean(-1)
        rmse, error = common.mean_and_error(errors)
        row = {"method": type(method).__name__, "background": background, "every": every}
        row |= common.calibration(result, twin.truth, burn_in // every)
        row |= {"rmse": rmse, "rmse_se": error, "median": float(errors.median())}
        rows.append(row | {"seconds a twin": result.seconds / twins})
    common.print_table(rows)


if __name__ == "__main__":
    main()
