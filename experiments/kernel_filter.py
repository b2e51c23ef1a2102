"""The kernel variant of the implicit filter, on the Lorenz-63 benchmark without model noise."""

import common


def errors(point):
    return point.result.error[:, point.config["burn_in"] :].mean(-1)


def main():
    args = common.arguments(__doc__)
    study = common.sweep(args, quick={"twins.count": 2, "twins.until": 200, "burn_in": 2})
    table = common.score(study, rmse=errors)
    common.print_table(table, ["method", "rmse", *common.BESIDE_ERRORS])
    print(f"The worst twin has the error {errors(study[0]).max():.3f}")


if __name__ == "__main__":
    main()
