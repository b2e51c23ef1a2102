"""The twin experiments of Morzfeld & Chorin (2012): errors, with their spread, coverage, cost."""

import functools
import statistics

import common
import numpy as np
import reporting

import torchpf as pf

FIELDS = "u", "b"
CARRIED = pf.ImplicitFilter(1, 16, carry_covariance=True)
LINES = {"as printed": "--", "the paper's settings": "--", "SIR": ":", "EnKF": ":"}
COLUMNS = [f"{field}{score}" for field in FIELDS for score in ("", " spread", " coverage")]


def at_last_step(point, field):
    """A field's truth, error and standard deviation, each `(twins, nodes)`."""
    result = point.result
    truth, mean, variance = (
        each[:, -1].chunk(2, -1)[FIELDS.index(field)]
        for each in (point.twin.truth, result.mean, result.variance)
    )
    return truth, mean - truth, variance.sqrt()


def field_error(point, field):
    """The norm of a field's error at the last step over its mean norm, in percent."""
    truth, error, _ = at_last_step(point, field)
    return 100 * error.norm(dim=-1) / truth.norm(dim=-1).mean()


def field_spread(point, field):
    """The same for its standard deviation: the error that the filter expects."""
    truth, _, deviation = at_last_step(point, field)
    return 100 * deviation.norm(dim=-1) / truth.norm(dim=-1).mean()


def field_coverage(point, field):
    """The share of the nodes that lie within the 90% interval of a Gaussian with that spread."""
    _, error, deviation = at_last_step(point, field)
    return (error.abs() <= statistics.NormalDist().inv_cdf(0.95) * deviation).double().mean(-1)


def ess_share(point):
    return [] if point.result.ess is None else point.result.ess.mean(-1) / point.method.particles


def scores(study):
    functions = [
        functools.partial(function, field=field)
        for field in FIELDS
        for function in (field_error, field_spread, field_coverage)
    ]
    table = study.score(**dict(zip(COLUMNS, functions, strict=True)), ess=ess_share)
    for name in "problem.sensors", "twins.every", "method.particles":
        table[name.split(".")[1]] = [point.settings[name] for point in study]
    table["seconds a twin"] = [point.seconds / len(point.twin.truth) for point in study]
    return table


def write_tables(study, args):
    table, first = scores(study), {}
    for point in study:
        first.setdefault(point.settings["problem.sensors"], field_error(point, "u"))

    def excess(point):  # the twins are the same, so this has a smaller error than the rows suggest
        return field_error(point, "u") - first[point.settings["problem.sensors"]]

    def iterations(point):
        found = point.result.diagnostics.get("iterations")
        return [] if found is None else found.mean(-1)

    more = study.score(excess=excess, iterations=iterations)
    table[["excess", "excess_se", "iterations"]] = more[["excess", "excess_se", "iterations"]]
    table["warnings"] = [reporting.gist(point.warnings) for point in study]
    names = {"sensors": "sensors", "method": "filter", "particles": "particles"}
    headings = ["u: error", "spread", "coverage", "b: error", "spread", "coverage"]
    shown = table.drop(columns=[f"{key}_se" for key in COLUMNS if " " in key] + ["ess_se"])
    columns = names | dict(zip(COLUMNS, headings, strict=True))
    reporting.table(args, "errors", shown, columns | {"seconds a twin": "seconds a twin"})
    columns = {"excess": "error in u, minus the first row's", "ess": "ESS, as a share"}
    columns |= {"iterations": "iterations", "warnings": "warnings"}
    reporting.table(args, "health", shown, names | columns)


def draw_histograms(study, args):
    figure, axes = reporting.figure(3, 2, figsize=(8, 7.5), sharex="row")
    rows = {
        "error in u (%)": (field_error, "u", "log"),
        "coverage of u by the 90% intervals": (field_coverage, "u", "linear"),
        "error in b (%)": (field_error, "b", "log"),
    }
    for point in study:
        for (title, (score, field, scale)), row in zip(rows.items(), axes, strict=True):
            panel = row[int(point.settings["problem.sensors"] == 20)]
            label = f"{point.label} ({point.method.particles})"
            values = np.sort(score(point, field))
            counts = range(len(values) + 1)
            line = LINES.get(point.label, "-")
            panel.step([values[0], *values], counts, line, where="post", label=label)
            panel.set(xscale=scale, xlabel=title, ylabel="twins at or below")
    for panel, sensors in zip(axes[0], (200, 20), strict=True):
        panel.set_title(f"{sensors} sensors")
        panel.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
        panel.set_xticks([], minor=True)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    reporting.save(figure, args, "geomagnetic-histograms")


def draw_sizes(table, args):
    networks, gaps = (list(dict.fromkeys(table[name])) for name in ("sensors", "every"))
    options = {"sharex": True, "sharey": "row", "squeeze": False}
    size = 10, 8.5 * len(networks)
    figure, axes = reporting.figure(5 * len(networks), len(gaps), figsize=size, **options)
    blocks = dict(zip(networks, np.split(axes, len(networks)), strict=True))
    for (sensors, every, method), rows in table.groupby(["sensors", "every", "method"], sort=False):
        panels, sizes = blocks[sensors][:, gaps.index(every)], rows["particles"]
        for field, errors, covered in zip(FIELDS, panels[0:4:2], panels[1:4:2], strict=True):
            bars = errors.errorbar(sizes, rows[field], rows[f"{field}_se"], fmt="o-", label=method)
            color = bars.lines[0].get_color()
            errors.plot(sizes, rows[f"{field} spread"], "x:", color=color)
            errors.set(xscale="log", yscale="log", ylim=(0.1, 60) if field == "u" else (0.003, 30))
            covered.plot(sizes, rows[f"{field} coverage"], "o-", color=color)
            covered.set_ylim(-0.05, 1.05)
        panels[4].loglog(sizes, rows["seconds a twin"], "o-", color=color)
        panels[0].set_title(f"{sensors} sensors, r = {every}")
    labels = "u (%)", "coverage of u", "b (%)", "coverage of b", "CPU seconds"
    for panel, label in zip(axes[:, 0], len(networks) * labels, strict=True):
        panel.set_ylabel(label)
    for block in blocks.values():
        for panel in block[[1, 3]].flat:
            panel.axhline(0.9, color="gray", linewidth=0.8)
    for panel in axes[-1]:
        panel.set_xlabel("particles")
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    reporting.save(figure, args, "geomagnetic-particles")


def time_one_twin(order, steps, rounds):
    for sensors in 200, 20:
        model = pf.problems.geomagnetic(sensors, order=order)
        observations = pf.simulate(model, range(10, steps + 1, 10), seed=0).observations
        for compiled in (False, True) if rounds > 1 else (False,):
            times = {CARRIED: [], pf.ETKF(400): []}
            for seed in range(rounds):
                for method, seconds in times.items():
                    result = pf.assimilate(model, observations, method, seed=seed, compile=compiled)
                    seconds.append(result.seconds)
            ours, theirs = map(statistics.median, times.values())
            row = {"sensors": sensors, "compiled": "yes" if compiled else "no"}
            yield row | {"carried covariance, seconds": ours, "`ETKF(400)`, seconds": theirs}


def main():
    parser = common.parser(__doc__)
    parts = ["table", "particles", "timing"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = common.parse(parser)
    quick = {
        "problem.order": 24,
        "problem.sensors": 200,
        "twins": {"count": 2, "every": 10, "until": 10},
    }
    if "table" in args.parts:
        study = common.sweep(args, quick, file="geomagnetic.yaml")
        write_tables(study, args)
        draw_histograms(study, args)
    if "particles" in args.parts:
        study = common.sweep(args, quick, file="geomagnetic_particles.yaml")
        table = scores(study)
        reporting.table(args, "sizes", table, ["sensors", "every", "method", "particles", *COLUMNS])
        draw_sizes(table, args)
    if "timing" in args.parts:
        sizes = (24, 10, 1) if args.quick else (300, 100, 5)
        reporting.table(args, "one-twin", time_one_twin(*sizes))


if __name__ == "__main__":
    main()
