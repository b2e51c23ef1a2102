"""Tables 2 and 3 and Figure 2 of Atkins, Morzfeld & Chorin (2013): Lorenz-63 with model noise."""

import common
import reporting
import torch

import torchpf as pf

# The paper's mean and sd of the error (Table 2) and its ESS in percent (Table 3), by r.
PAPER = {
    ("implicit", 10): {400: ("0.042, 0.012", 95.0), 800: ("0.074, 0.070", 84.8)},
    ("implicit", 20): {400: ("0.040, 0.013", 94.5), 800: ("0.074, 0.080", 84.1)},
    ("SIR", 10): {400: ("0.15, 0.16", 50.4), 800: ("0.18, 0.17", 37.9)},
    ("SIR", 20): {400: ("0.092, 0.10", 49.2), 800: ("0.14, 0.15", 34.7)},
    ("SIR", 100): {400: ("0.048, 0.050", 49.0), 800: ("0.077, 0.082", 32.6)},
    ("SIR", 250): {400: ("0.039, 0.0098", 48.3), 800: ("0.066, 0.055", 34.3)},
    ("SIR", 500): {400: ("0.038, 0.0089", 48.4), 800: ("0.063, 0.054", 34.0)},
    ("SIR", 1000): {400: ("0.038, 0.013", 48.5), 800: ("0.065, 0.056", 33.0)},
    ("SIR", 5000): {400: ("0.037, 0.0087", 48.6), 800: ("0.064, 0.056", 33.0)},
    ("4D-Var from a fixed start", 0): {400: ("0.086, 0.063", None), 800: ("0.13, 0.15", None)},
}
STRIDE = 20  # between the steps at which forecasts are scored


def path_error(point):
    """The norm of the error over the whole path, over the mean norm of the true paths."""
    truth = point.twin.path.flatten(1)
    return (point.result.path_mean.flatten(1) - truth).norm(dim=1) / truth.norm(dim=1).mean()


def forecast_error(point):
    """The same for a filter that reports its forecast between the observations."""
    twin, steps = point.twin, torch.arange(0, point.twin.path.shape[1], STRIDE)
    values = torch.full_like(twin.path[:, steps], torch.nan)
    values[:, twin.observations.steps // STRIDE] = twin.observations.values
    result = pf.assimilate(point.model, pf.Observations(values, steps=steps), point.method, seed=0)
    truth = twin.path[:, steps].flatten(1)
    return (result.mean.flatten(1) - truth).norm(dim=1) / truth.norm(dim=1).mean()


def ess_of_one_parent(point):
    """In percent of the samples of one parent, the true state, at the last observation."""
    starts, values = point.twin.truth[:, -2], point.twin.observations.values[:, -1:]
    model = pf.StateSpaceModel(
        pf.Gaussian(starts, 0.0), point.model.dynamics, point.model.observation
    )
    observations = pf.Observations(values, every=point.settings["twins.every"])
    result = pf.assimilate(model, observations, pf.ImplicitFilter(1, 50), seed=0, compile=False)
    return 100 * result.ess[:, -1] / 50


def kind(point):
    return point.label, getattr(point.method, "particles", 0)


def start(point):
    return "wide start" if point.settings.get("problem.known_starts") is None else "known start"


def paper_tables(points, every):
    """The rows of Tables 2 and 3, each with both starts beside the paper's figure."""
    errors, sizes = {}, {}

    def add_errors(name, point, values):
        row = errors.setdefault(name, {"method": name})
        row |= common.with_error(start(point), values) | {f"{start(point)}: sd": values.std()}

    def add_sizes(name, point, values):
        row = sizes.setdefault(name, {"r": every, "method": name})
        row |= common.with_error(start(point), values)

    for point in points:
        name, result = reporting.call(point.method), point.result
        published, ess = PAPER.get(kind(point), {}).get(every, [None] * 2)
        add_errors(name, point, path_error(point))
        errors[name]["Table 2: mean, sd"] = published
        if kind(point) == ("EnKF", 100):
            add_errors(f"{name}, forecasts", point, forecast_error(point))
        if result.ess is not None and kind(point)[1] in (10, 1000):
            add_sizes(name, point, 100 * result.ess[:, -1] / result.particles.shape[-2])
            sizes[name]["Table 3"] = ess
        if kind(point) == ("implicit", 10):
            add_sizes("the 50 samples of one parent", point, ess_of_one_parent(point))
    return list(errors.values()), list(sizes.values())


def draw_paths(points, args):
    """The twin on which the implicit filter's error is the median one."""
    twin = points[0].twin
    index = path_error(points[0]).argsort()[len(twin.truth) // 2]
    figure, axes = reporting.figure(3, sharex=True, figsize=(8, 5.5))
    time, steps = torch.arange(twin.path.shape[1]) / 1000, twin.observations.steps
    for component, panel in enumerate(axes):
        panel.plot(time, twin.path[index, :, component], "k", linewidth=2.2, label="truth")
        for point in points:
            size = getattr(point.method, "particles", "")
            path = point.result.path_mean[index, :, component]
            panel.plot(time, path, "--", label=f"{point.label} {size}")
        values = twin.observations.values[index, :, component]
        panel.plot(time[steps], values, "o", color="#CC79A7", label="observations")
        panel.set_ylabel("xyz"[component])
    panel.set_xlabel("time")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    reporting.save(figure, args, "atkins-weak")


def main():
    args = common.arguments(__doc__)
    few = [
        {"name": "ImplicitFilter", "particles": 10, "boost": 5, "label": "implicit"},
        {"name": "SIR", "particles": 20},
        {"name": "EnKF", "particles": 100},
        {"name": "WeakVar4D", "window": 1, "label": "4D-Var"},
    ]
    quick = {"twins": {"count": 3, "every": 100, "until": 200}, "method": {"grid": few}}
    study = common.sweep(args, quick | {"problem.known_starts": 3})
    table, sizes = common.score(study), []
    table["r"] = [point.settings["twins.every"] for point in study]
    starts = ["wide start", "wide start: sd", "known start", "known start: sd"]
    for case, every in zip("ab", (table["r"].min(), table["r"].max()), strict=True):
        points = [point for point in study if point.settings["twins.every"] == every]
        errors, more = paper_tables(points, every)
        reporting.table(args, f"errors-{case}", errors, ["method", *starts, "Table 2: mean, sd"])
        sizes += more
    reporting.table(args, "ess", sizes, ["r", "method", *starts[::2], "Table 3"])
    chosen = [start(point) == "known start" and point in points for point in study]
    columns = {"call": "method", "rmse": "RMS error"} | {x: x for x in common.BESIDE_ERRORS}
    reporting.table(args, "calibration", table[chosen], columns)
    last = {kind(point): point for point in study}
    draw_paths([last["implicit", 10], last["SIR", 20], last["4D-Var", 0]], args)


if __name__ == "__main__":
    main()
