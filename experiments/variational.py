"""Cycled 3D-Var and 4D-Var on Lorenz-96, with a fixed background covariance."""

import common
import reporting
import torch

import torchpf as pf


def main():
    args = common.arguments(__doc__)
    model, rows = pf.problems.lorenz96(), []
    twins, length, burn_in = (2, 8, 4) if args.quick else (16, 1000, 400)
    free = pf.simulate(model, range(200, 200 + 2 * length, 2), batch=64, seed=1).truth
    climate = torch.cov(free.flatten(0, 1).T)
    for method, background, every, published in [
        (pf.Var3D(background_cov=0.02 * climate), "0.02 × the climate's", 1, "0.41"),
        (pf.StrongVar4D(window=1, background_cov=0.2), "0.2 × the identity", 4, "0.46"),
        (pf.StrongVar4D(window=1, background_cov=0.2 * climate), "0.2 × the climate's", 4, None),
    ]:
        twin = pf.simulate(model, range(every, every * length + 1, every), batch=twins, seed=0)
        with common.noting_warnings(background) as said:
            result = pf.assimilate(model, twin.observations, method)
        scores = common.twin_scores(result, twin.truth, burn_in // every)
        row = {"method": f"`{type(method).__name__}`", "background covariance": background}
        row |= {"DAPPER": published} | common.with_error("error", scores.pop("rmse"))
        row |= {name: each.mean() for name, each in scores.items()}
        row |= {"seconds a twin": result.seconds / twins, "warnings": reporting.gist(said)}
        rows.append(row)
    reporting.table(args, "errors", rows)


if __name__ == "__main__":
    main()
