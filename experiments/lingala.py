"""The error figures of Lingala et al. (2012), and their Table I as error against run time."""

import argparse
import math
import tempfile
from pathlib import Path

import common

SLOW, TIME_UNIT = 36, 2048
QUICK = {"twins.count": 2, "twins.until": 128, "method.particles": 4}
DRAWN = ("HHPF", "HHPF direct", "HHPF short direct", "HHPF short kernel", "EnKF")


def misses(point):
    """`(twins, T, 36)`: the estimate of the slow variables minus their truth."""
    return point.result.mean[..., :SLOW] - point.twin.truth[..., :SLOW]


def error(point):
    return misses(point).norm(dim=-1).mean(-1)


def coverage(point):
    truth = point.twin.truth[..., : point.result.mean.shape[-1]].clone()
    truth[..., SLOW:] = math.nan
    return common.twin_scores(point.result, truth)["coverage"]


def observed(point):
    return point.config["problem"].get("observed", "all")


def sensors(point):
    return slice(0, SLOW, 1 if observed(point) == "all" else 2)


def sensor_misses(point):
    return point.observations.values - point.twin.truth[..., sensors(point)]


def run(args, file):
    if not args.quick:  # one observation first, so that the times hold no compilation
        with tempfile.TemporaryDirectory() as folder:
            scratch = argparse.Namespace(**vars(args) | {"out": Path(folder)})
            common.sweep(scratch, overrides={"twins.until": 128}, file=file)
    study = common.sweep(args, quick=QUICK, file=file)
    table = common.score(
        study,
        error=error,
        spread=lambda point: point.result.variance[..., :SLOW].sum(-1).sqrt().mean(-1),
        coverage=coverage,
        error_at_sensors=lambda point: misses(point)[..., sensors(point)].norm(dim=-1).mean(-1),
        observations=lambda point: sensor_misses(point).norm(dim=-1).mean(-1),
    )
    table["observed"] = [observed(point) for point in study]
    table["particles"] = [point.method.particles for point in study]
    columns = ["observed", "method", "particles", "error", "error_at_sensors", "observations"]
    common.print_table(table, [*columns, *common.BESIDE_ERRORS])
    return study, table


def plot_errors(study, args):
    """The first twin: one slow variable above, and the error norm over all of them below."""
    figure, axes = common.figure(2, 2, sharex=True, sharey="row", figsize=(10, 5.6))
    for (above, below), case, variable in zip(axes.T, ("all", "odd"), (0, 1), strict=True):
        points = [point for point in study if observed(point) == case and point.label in DRAWN]
        times, twin = points[0].observations.steps / TIME_UNIT, points[0].twin
        above.plot(times, twin.truth[0, :, variable], "k", linewidth=2.2, label="truth")
        if case == "all":
            below.plot(times, sensor_misses(points[0])[0].norm(dim=-1), "0.7", label="observations")
        for point in points:
            name = point.label.replace("short direct", "direct")
            style = {"color": f"C{DRAWN.index(name)}", "linewidth": 1}
            label = f"{point.label}, {point.method.particles}"
            below.plot(times, misses(point)[0].norm(dim=-1), label=label, **style)
            if point.label in ("HHPF", "EnKF"):
                above.plot(times, point.result.mean[0, :, variable], **style)
        shown = "observed" if case == "all" else "not observed"
        above.set(title=f"{case} slow variables observed", ylabel=f"X{variable + 1} ({shown})")
        below.set(xlabel="time", ylabel="error norm over the 36", yscale="log", ylim=(0.8, 50))
        below.set_yticks([2, 5, 10, 20, 50], labels=[2, 5, 10, 20, 50])
        below.legend(ncols=2, fontsize="small", loc="lower center")
    axes[0, 0].legend(loc="lower left")
    common.save(figure, args, "lingala-errors")


def plot_cost(table, args):
    figure, axes = common.figure(figsize=(7, 4))
    for label, rows in table.groupby("method", sort=False):
        seconds = rows["seconds a twin"]
        line, *_ = axes.errorbar(seconds, rows["error"], rows["error_se"], marker="o", label=label)
        for count, *place in zip(rows["particles"], seconds, rows["error"], strict=True):
            shift = {"HHPF short": (-4, -12), "equal weights": (5, -6)}.get(label, (4, 4))
            offset = {"xytext": shift, "textcoords": "offset points", "fontsize": "small"}
            axes.annotate(count, place, color=line.get_color(), **offset)
    axes.axhline(table["observations"].iloc[0], color="0.5", linestyle=":", label="observations")
    axes.set(xscale="log", yscale="log", xlabel="CPU seconds a twin", ylabel="error norm")
    axes.set_yticks([3, 5, 10, 20], labels=[3, 5, 10, 20])
    axes.set_xticks([0.2, 0.5, 1, 2, 5], labels=[0.2, 0.5, 1, 2, 5])
    axes.tick_params(which="minor", labelleft=False, labelbottom=False)
    figure.legend(loc="outside right upper")
    common.save(figure, args, "lingala-cost")


def main():
    args = common.arguments(__doc__)
    plot_errors(run(args, "lingala.yaml")[0], args)
    plot_cost(run(args, "lingala_cost.yaml")[1], args)


if __name__ == "__main__":
    main()
