"""The guides against plain SIR on Lorenz-63. SIR with 96 takes as many steps as the forecasts."""

import common
import reporting


def errors(point):
    """The RMS error of each twin, averaged over its observations."""
    return (point.result.mean - point.twin.truth).square().mean(-1).sqrt().mean(-1)


def main():
    args = common.arguments(__doc__)
    study = common.sweep(args, quick={"twins.count": 4, "twins.until": 800})
    plain = errors(study[0])
    table = common.score(study, rmse=errors, gain=lambda point: plain - errors(point))
    columns = {"method": "filter", "particles": "particles", "rmse": "error"}
    columns |= {"rmse_median": "median", "gain": "gain on the first row"}
    reporting.table(args, "errors", table, columns | {key: key for key in common.BESIDE_ERRORS})
    figure, axes = reporting.figure(figsize=(7, 3.6))
    for point in study:
        axes.ecdf(errors(point), label=f"{point.label}, {point.method.particles}")
    axes.set(xscale="log", xlabel="RMS error", ylabel="share of twins")
    axes.legend()
    reporting.save(figure, args, "guided-sir")


if __name__ == "__main__":
    main()
