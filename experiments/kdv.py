"""SIR and the EnKF on a soliton of unknown height (van Leeuwen 2003, Figures 4 and 5)."""

import math

import common
import reporting
import torch

import torchpf as pf

PEAK = 40  # the node under the true crest at t = 10
BIN = 0.05


def entropy(law):
    """Of the histogram at the peak: minus the sum of p log p over its bins."""
    edges = BIN * torch.arange(-20.0, 41).double()
    edges[20] = -0.001  # rounding errors around zero must not fill a bin of their own
    shares = pf.scores.histogram(law, edges)[..., 0, :]
    return -torch.xlogy(shares, shares).sum(-1)


def at_peak(particles, log_weights=None):
    return pf.scores.Particles(particles[..., PEAK, None], log_weights)


def plot(twin, laws, args):
    figure, ((truths, means), (densities, variances)) = reporting.figure(2, 2)
    for time, state in zip((0, 10, 20), twin.path[::1000], strict=False):
        truths.plot(state, label=f"t = {time}")
    truths.set(title="The true soliton", xlabel="node", ylabel="u")
    edges, values = BIN * torch.arange(-4.0, 19) - 0.001, twin.observations.values[0]
    for label, law in laws.items():
        means.plot(law.mean, label=label)
        variances.plot(law.variance, label=label)
        densities.stairs(pf.scores.histogram(law, edges)[PEAK] / BIN, edges, label=label, lw=1.4)
    means.plot([37, 40, 43], values, "kx", label="observed")
    means.set(title="Mean at t = 10", xlabel="node", ylabel="u")
    heights = torch.linspace(edges[0], edges[-1], 300)
    bell = (-(((heights - values[1]) / 0.05) ** 2) / 2).exp() / (0.05 * math.sqrt(2 * math.pi))
    densities.plot(heights, bell, "k:", label="observation")
    densities.set(title="Density at node 40, t = 10", xlabel="u")
    densities.set_ylim(top=1.4 * densities.get_ylim()[1])  # room for the legend
    variances.set(title="Variance at t = 10", xlabel="node")
    for axes in truths, means, densities, variances:
        axes.legend(ncols=2 if axes is densities else 1)
    reporting.save(figure, args, "kdv")


def main():
    args = common.arguments(__doc__)
    members, steps = (30, [1000]) if args.quick else (1000, [1000, 2000])
    model = pf.problems.kdv()
    twin = pf.simulate(pf.problems.kdv(spread=0), steps, seed=0, keep=("path",))
    times = torch.arange(steps[-1] + 1).double()[:, None] / 100
    offsets = (torch.arange(100) / 2 - 10 - times + 25) % 50 - 25
    error = (twin.path - 0.5 / (offsets / 2).cosh().square()).abs().max()
    drift = (twin.path.sum(-1) / twin.path[0].sum() - 1).abs().max()
    print(f"Soliton: largest error {error:.1e}, relative change of mass {drift:.1e}\n")

    results = {
        type(method).__name__: pf.assimilate(
            model, twin.observations, method, seed=1, truth=twin.truth, keep=("particles",)
        )
        for method in (pf.SIR(members), pf.EnKF(members))
    }
    rows = (
        {
            "filter": f"`{label}({members})`",
            "t": step // 100,
            "lowest value of any member": result.particle_history[number].min(),
            "RMS error": result.error[number],
            "spread": result.variance[number].mean().sqrt(),
            "coverage": pf.scores.coverage(result, twin.truth)[number],
        }
        for label, result in results.items()
        for number, step in enumerate(steps)
    )
    reporting.table(args, "errors", rows)

    # SIR only weighs, so its first ensemble without the weights is the forecast.
    forecast, weights = results["SIR"].particle_history[0], results["SIR"].log_weight_history[0]
    updated = results["EnKF"].particle_history[0]
    ensembles = {"prior": (forecast, None), "SIR": (forecast, weights), "EnKF": (updated, None)}
    peaks = {label: at_peak(*ensemble) for label, ensemble in ensembles.items()}
    rows = [
        {"at the crest, t = 10": label, "variance": law.variance, "entropy": entropy(law)}
        for label, law in peaks.items()
    ]

    # The same forecast and truth, under other draws of the observation errors.
    draws, step = 1000, torch.tensor(1000)
    errors = 0.05 * torch.randn(draws, 1, 3, generator=torch.Generator().manual_seed(2))
    values = model.observation.operator(twin.truth[0], step) + errors
    weights = model.observation.log_prob(forecast, values, step)
    after = at_peak(forecast.expand(draws, -1, -1), weights)
    name = f"SIR, the largest in {draws} draws of the errors"
    largest = {"variance": after.variance.max(), "entropy": entropy(after).max()}
    reporting.table(args, "crest", [*rows, {"at the crest, t = 10": name} | largest])
    plot(twin, {label: pf.scores.Particles(*each) for label, each in ensembles.items()}, args)


if __name__ == "__main__":
    main()
