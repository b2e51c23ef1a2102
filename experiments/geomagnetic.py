"""The twin experiments of Morzfeld & Chorin (2012): histograms, ESS, and error against size."""

import functools
import statistics
import warnings

import common
import numpy as np

import torchpf as pf

FIELDS = "u", "b"


def field_error(point, field):
    """The norm of a field's error at the last step over its mean norm, in percent."""
    truth, mean = (
        each[:, -1].chunk(2, -1)[FIELDS.index(field)]
        for each in (point.twin.truth, point.result.mean)
    )
    return 100 * (mean - truth).norm(dim=-1) / truth.norm(dim=-1).mean()


def ess_share(point):
    return [] if point.result.ess is None else point.result.ess.mean(-1) / point.method.particles


def scores(study):
    errors = {field: functools.partial(field_error, field=field) for field in FIELDS}
    table = study.score(**errors, ess=ess_share)
    for name in "problem.sensors", "twins.every", "method.particles":
        table[name.split(".")[1]] = [point.settings[name] for point in study]
    return table


def draw_histograms(study, args):
    figure, axes = common.figure(2, 2, figsize=(8, 5), sharex="row")
    for point in study:
        for field, row in zip(FIELDS, axes, strict=True):
            panel = row[int(point.settings["problem.sensors"] == 20)]
            bins = np.geomspace(*{"u": (1, 100), "b": (0.003, 100)}[field], 41)
            label = f"{point.label} {point.method.particles}"
            panel.hist(field_error(point, field), bins, histtype="step", linewidth=1.4, label=label)
            panel.set(xscale="log", xlabel=f"error in {field} (%)", ylabel="twins")
    for panel, sensors in zip(axes[0], (200, 20), strict=True):
        panel.set_title(f"{sensors} sensors")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, args, "geomagnetic-histograms")


def draw_sizes(table, args):
    figure, axes = common.figure(4, 4, figsize=(10, 8), sharex=True, sharey="row")
    for (sensors, every, method), rows in table.groupby(["sensors", "every", "method"], sort=False):
        for offset, field in enumerate(FIELDS):
            panel = axes[2 * (sensors == 20) + offset, [1, 2, 4, 10].index(every)]
            panel.errorbar(
                rows["particles"], rows[field], rows[f"{field}_se"], fmt="o-", label=method
            )
            panel.set(xscale="log", yscale="log")
            axes[2 * (sensors == 20) + offset, 0].set_ylabel(f"{field} (%), {sensors} sensors")
    for column, every in zip(axes.T, (1, 2, 4, 10), strict=True):
        column[0].set_title(f"r = {every}")
        column[-1].set_xlabel("particles")
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, args, "geomagnetic-particles")


def time_one_twin(order, rounds):
    for sensors in 200, 20:
        model = pf.problems.geomagnetic(sensors, order=order)
        observations = pf.simulate(model, range(10, 10 * rounds**2 + 11, 10), seed=0).observations
        times = {pf.ImplicitFilter(10): [], pf.EnKF(500): []}
        for seed in range(rounds):
            for method, seconds in times.items():
                seconds.append(pf.assimilate(model, observations, method, seed=seed).seconds)
        medians = [f"{type(key).__name__} {statistics.median(times[key]):.2f} s" for key in times]
        print(f"One twin with {sensors} sensors:", ", ".join(medians))


def main():
    parser = common.parser(__doc__)
    parts = ["table", "particles", "timing"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = common.parse(parser)
    warnings.simplefilter("ignore", pf.AssimilationWarning)
    quick = {
        "problem.order": 24,
        "problem.sensors": 200,
        "twins": {"count": 2, "every": 10, "until": 10},
    }
    if "table" in args.parts:
        study = common.sweep(args, quick, file="geomagnetic.yaml")
        common.print_table(scores(study), ["sensors", "method", "particles", "u", "b", "ess"])
        draw_histograms(study, args)
    if "particles" in args.parts:
        table = scores(common.sweep(args, quick, file="geomagnetic_particles.yaml"))
        common.print_table(table, ["sensors", "every", "method", "particles", "u", "b"])
        draw_sizes(table, args)
    if "timing" in args.parts:
        time_one_twin(*((24, 1) if args.quick else (300, 3)))


if __name__ == "__main__":
    main()
