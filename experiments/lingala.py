"""Figures 2 and 7 to 10 of Lingala et al. (2012), and their Table I as error against run time."""

import argparse
import math
import tempfile
from pathlib import Path

import common
import reporting

SLOW, TIME_UNIT = 36, 2048
QUICK = {"twins.count": 2, "twins.until": 128, "method.particles": 4}
TABLE_I = {
    ("HHPF", 20): 30,
    ("HHPF", 100): 134,
    ("HHPF, direct", 100): 86,
    ("nudging, equal weights", 20): 1757,
    ("nudging, equal weights", 100): 2169,
    ("EnKF", 20): 540,
    ("EnKF", 100): 920,
}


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


def run(args):
    if not args.quick:  # one observation first, so that the times hold no compilation
        with tempfile.TemporaryDirectory() as folder:
            scratch = argparse.Namespace(**vars(args) | {"out": Path(folder)})
            common.sweep(scratch, overrides={"twins.until": 128})
    study = common.sweep(args, quick=QUICK)
    table = common.score(
        study,
        error=error,
        spread=lambda point: point.result.variance[..., :SLOW].sum(-1).sqrt().mean(-1),
        coverage=coverage,
        seen=lambda point: misses(point)[..., sensors(point)].norm(dim=-1).mean(-1),
        observations=lambda point: sensor_misses(point).norm(dim=-1).mean(-1),
    ).drop(columns=["spread_se", "coverage_se"])
    table["observed"] = [observed(point) for point in study]
    table["particles"] = [point.method.particles for point in study]
    table["paper"] = [str(TABLE_I.get((x.label, x.method.particles), "")) for x in study]
    return study, table


def write_tables(table, args):
    for case, key, more in ("all", "error", {"paper": "Table I"}), ("odd", "seen", {}):
        rows = table[table["observed"] == case].to_dict("records")
        values = {key: rows[0]["observations"], f"{key}_se": rows[0]["observations_se"]}
        columns = {"method": "filter", "particles": "particles", "error": "error"}
        columns |= {"seen": "at the sensors"} if case == "odd" else {}
        columns |= {key: key for key in common.BESIDE_ERRORS} | more
        reporting.table(args, case, [{"method": "the observations"} | values, *rows], columns)


def chosen(study, case, labels, size):
    """The point of each label whose ensemble is nearest to `size`."""
    for label in labels:
        points = [point for point in study if (observed(point), point.label) == (case, label)]
        yield min(points, key=lambda point: abs(point.method.particles - size))


def draw_twin(points, variables, norms):
    """The first twin: some slow variables, and the error norm at the sensors and over all."""
    times, twin = points[0].observations.steps / TIME_UNIT, points[0].twin
    for number, axes in enumerate(variables):
        axes.plot(times, twin.truth[0, :, number], "k", linewidth=2.2, label="truth")
        for point in points:
            axes.plot(times, point.result.mean[0, :, number], linewidth=0.9, label=point.label)
    norms[0].plot(times, sensor_misses(points[0])[0].norm(dim=-1), "0.7", label="observations")
    for axes, part in zip(norms, (sensors(points[0]), slice(None)), strict=False):
        for point in points:
            axes.plot(times, misses(point)[0, :, part].norm(dim=-1), linewidth=0.9)
    axes.set_xlabel("time")


def plot_twins(study, args):
    figure, axes = reporting.figure(2, sharex=True, figsize=(9, 5))
    draw_twin(list(chosen(study, "all", ("HHPF", "HHPF, direct", "EnKF"), 100)), axes[:1], axes[1:])
    axes[0].set_ylabel("X1")
    axes[1].set_ylabel("error norm")
    figure.legend(loc="outside upper center", ncols=5)
    reporting.save(figure, args, "lingala-errors")

    figure, axes = reporting.figure(4, 2, sharex=True, sharey="row", figsize=(10.5, 8.5))
    for column, size in zip(axes.T, (20, 100), strict=True):
        points = list(chosen(study, "odd", ("HHPF", "nudging, equal weights", "EnKF"), size))
        draw_twin(points, column[:2], column[2:])
        column[0].set_title(f"{size} particles")
    labels = "X1, observed", "X2, not observed", "error norm at the sensors", "over all 36"
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(label)
    handles = [*axes[0, 0].lines, axes[2, 0].lines[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=5)
    reporting.save(figure, args, "lingala-half-observed")


def plot_cost(table, args):
    figure, axes = reporting.figure(figsize=(8.5, 4.2))
    for number, (label, rows) in enumerate(table.groupby("method", sort=False)):
        style = {"marker": "os"[number // 7], "label": label}
        axes.errorbar(rows["seconds a twin"], rows["error"], rows["error_se"], **style)
    axes.axhline(table["observations"].iloc[0], color="0.5", linestyle=":", label="observations")
    axes.set(xscale="log", yscale="log", xlabel="CPU seconds a twin", ylabel="error norm")
    axes.set_yticks([3, 5, 10, 15], labels=[3, 5, 10, 15])
    axes.set_xticks([0.5, 1, 2, 5, 10, 20], labels=[0.5, 1, 2, 5, 10, 20])
    axes.tick_params(which="minor", labelleft=False, labelbottom=False)
    figure.legend(loc="outside right upper")
    reporting.save(figure, args, "lingala-cost")


def main():
    args = common.arguments(__doc__)
    study, table = run(args)
    write_tables(table, args)
    plot_twins(study, args)
    plot_cost(table[table["observed"] == "all"], args)


if __name__ == "__main__":
    main()
