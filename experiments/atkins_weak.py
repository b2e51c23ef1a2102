"""Tables 2 and 3 and Figure 2 of Atkins, Morzfeld & Chorin (2013): Lorenz-63 with model noise."""

import common
import torch

import torchpf as pf


def path_error(point):
    """The norm of the error over the whole path, over the mean norm of the true paths."""
    truth = point.twin.path.flatten(1)
    return (point.result.path_mean.flatten(1) - truth).norm(dim=1) / truth.norm(dim=1).mean()


def ess_share(point):
    result = point.result
    return [] if result.ess is None else result.ess.mean(-1) / result.particles.shape[-2]


def ess_of_one_parent(point):
    """The paper's measure: the share among the samples of one parent, here the true state."""
    if point.label != "implicit" or point.method.particles != 10:
        return []
    starts, values = point.twin.truth[:, :-1], point.twin.observations.values[:, 1:, None]
    model = pf.StateSpaceModel(
        pf.Gaussian(starts, 0.0), point.model.dynamics, point.model.observation
    )
    observations = pf.Observations(values, every=point.settings["twins.every"])
    result = pf.assimilate(model, observations, pf.ImplicitFilter(1, 50), seed=0, compile=False)
    return result.ess.mean((1, 2)) / 50


def draw_paths(points, args):
    """The twin on which the implicit filter's error is the median one."""
    twin = points[0].twin
    index = path_error(points[0]).argsort()[len(twin.truth) // 2]
    figure, axes = common.figure(3, sharex=True, figsize=(8, 5.5))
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
    common.save(figure, args, "atkins-weak")


def main():
    args = common.arguments(__doc__)
    few = [
        {"name": "ImplicitFilter", "particles": 10, "boost": 5, "label": "implicit"},
        {"name": "SIR", "particles": 20},
        {"name": "WeakVar4D", "window": 1, "label": "4D-Var"},
    ]
    twins = {"count": 3, "every": 100, "until": 200}
    study = common.sweep(args, quick={"twins": twins, "method": {"grid": few}})
    table = common.score(study, error=path_error, ess=ess_share, one_parent=ess_of_one_parent)
    table["every"] = [point.settings["twins.every"] for point in study]
    columns = ["every", "method", "particles", "error", "error_sd", "error_median", "ess"]
    common.print_table(table, [*columns, "one_parent", "rmse", *common.BESIDE_ERRORS])
    last = {(point.label, getattr(point.method, "particles", 0)): point for point in study}
    draw_paths([last["implicit", 10], last["SIR", 20], last["4D-Var", 0]], args)


if __name__ == "__main__":
    main()
