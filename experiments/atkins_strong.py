"""Table 1 and Figure 1 of Atkins, Morzfeld & Chorin (2013): Lorenz-63 without model noise."""

import common
import reporting
import torch

import torchpf as pf

TABLE_1 = {
    "StrongVar4D": "0.063, 0.027",
    "ImplicitSmoother": "0.047, 0.023",
    "BootstrapSmoother": "0.046, 0.022",
}


def initial_error(point, estimate=None):
    """The norm of the error in the initial state, over the mean norm of that state."""
    truth = point.twin.path[:, 0]
    estimate = point.result.path_mean[:, 0] if estimate is None else estimate
    return (estimate - truth).norm(dim=-1) / truth.norm(dim=-1).mean()


def draw_samples(args):
    model, steps = pf.problems.lorenz63_strong(), torch.arange(121)
    twin = pf.simulate(model, steps, seed=0)
    values = torch.full_like(twin.observations.values[:81], torch.nan)
    values[20::20] = twin.observations.values[20:81:20]  # a missing value reports a state too
    observations = pf.Observations(values, steps=steps[:81])
    result = pf.assimilate(model, observations, pf.ImplicitSmoother(25), seed=1, keep="particles")
    ahead = pf.forecast(model, result, steps[81:], keep="particles")
    samples = torch.cat([result.particle_history, ahead.particle_history])
    prior = pf.simulate(model, steps[:81], batch=30, seed=2).truth
    figure, axes = reporting.figure(3, sharex=True, figsize=(8, 5.5))
    for component, panel in enumerate(axes):
        thin = {"linewidth": 0.6, "alpha": 0.6}
        lines = [
            panel.plot(steps[:81] / 100, prior[..., component].T, "C5", **thin)[0],
            panel.plot(steps / 100, samples[..., component], "C1", **thin)[0],
            panel.plot(steps / 100, twin.truth[:, component], "k")[0],
        ]
        if component != 1:
            seen = values[20::20, component // 2]
            lines.append(panel.errorbar(steps[20:81:20] / 100, seen, 2**0.5, fmt="o", color="C2"))
        panel.axvline(0.8, color="grey", linestyle=":")
        panel.set_ylabel("xyz"[component])
    panel.set_xlabel("time; a forecast after 0.8")
    names = ["prior samples", "implicit samples", "truth", "observations"]
    figure.legend(lines, names, loc="outside upper center", ncols=4)
    reporting.save(figure, args, "atkins-strong")


def main():
    args = common.arguments(__doc__)
    study = common.sweep(args, quick={"twins.count": 4})
    rows = common.score(study, error=initial_error).to_dict("records")
    rows = [row | {"paper": TABLE_1.get(row["method"])} for row in rows]
    prior = initial_error(study[0], study[0].model.prior.mean)
    rows.append({"call": "the prior's mean", "error_sd": prior.std()})
    rows[-1] |= common.with_error("error", prior)
    columns = {"call": "method", "error": "error", "error_sd": "its sd", "paper": "Table 1"}
    reporting.table(args, "errors", rows, columns | {key: key for key in common.BESIDE_ERRORS})
    draw_samples(args)


if __name__ == "__main__":
    main()
