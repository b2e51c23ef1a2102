"""The kernel variant of the implicit filter, on the Lorenz-63 benchmark without model noise."""

import common


def main():
    args = common.arguments(__doc__)
    study = common.sweep(args, quick={"twins.count": 2, "twins.until": 200, "burn_in": 2})
    common.print_table(study.table, ["method", "rmse", "spread", "ess", "seconds"])
    errors = study[0].result.error[:, study[0].config["burn_in"] :].mean(-1)
    print(f"The twins' errors run from {errors.min():.3f} to {errors.max():.3f}")


if __name__ == "__main__":
    main()
