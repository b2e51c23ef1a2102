"""Simulation-based calibration of `infer.sample` and `infer.smooth`, on noisy population counts.

Each twin has parameters from the priors. If the sampler is right, the truth's rank among
independent draws from that twin's posterior is uniform. As a control, every count is given twice,
which makes the posterior too narrow and must fail.
"""

import warnings

import common
import numpy as np
import reporting
import torch
from scipy import stats
from torch.distributions import Beta, Gamma, LogNormal, Normal, Poisson

import torchpf as pf

PRIORS = {"growth": Beta(2.0, 2.0), "shock": LogNormal(-1.2, 0.5), "capacity": Gamma(4.0, 0.2)}
CHAINS, BINS, YEARS = 31, 8, 15


class Ricker(pf.Dynamics):
    """The logarithm of a population over its capacity."""

    def __init__(self, values):
        super().__init__(state_dim=1, noise_dim=1)
        for name, value in values.items():
            self.register_buffer(name, value.double())

    def forward(self, state, noise, step):
        return state + self.growth * (1 - state.exp()) + self.shock * noise

    def first_state(self):
        return Normal(-1.0, self.shock)

    def counts(self, state):
        return Poisson(self.capacity * state.exp())


def ranks(seed, copies, quick):
    torch.manual_seed(seed)
    truth = {name: law.sample() for name, law in PRIORS.items()}
    dynamics = Ricker(truth)
    observation = pf.DistributionObservation(dynamics.counts)
    model = pf.StateSpaceModel(dynamics.first_state, dynamics, observation)
    twin = pf.simulate(model, range(1, YEARS + 1), seed=seed)
    record, method = pf.Observations.stack([twin.observations] * copies), pf.SIR(100)
    settings, draws = {"seed": seed, "compile": not quick}, 2 if quick else 20
    lengths = {"chains": CHAINS, "warmup": 3 * draws, "draws": draws}
    posterior = pf.infer.sample(model, record, PRIORS, method, **lengths, **settings)
    found = {name: (x[:, -1] < truth[name]).sum() for name, x in posterior.samples.items()}
    paths = pf.infer.smooth(model, record, posterior, method, draws=CHAINS, **settings).paths
    found["middle state"] = (paths[0, :, YEARS // 2] < twin.truth[YEARS // 2]).sum()
    return {name: int(rank) for name, rank in found.items()}


def main():
    options = common.parser(__doc__)
    options.add_argument("--twins", type=int, default=400)
    args = common.parse(options)
    twins = 1 if args.quick else args.twins
    figure, axes = reporting.figure(2, 4, sharex=True, sharey="row")
    cases, table = {"sample": (1, twins), "control": (2, max(1, twins // 4))}, []
    for panels, (case, (copies, count)) in zip(axes, cases.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=pf.AssimilationWarning):
            found = [ranks(seed, copies, args.quick) for seed in range(count)]  # short chains warn
        row = {"p-value of uniform ranks": case, "twins": count}
        for panel, name in zip(panels, found[0], strict=True):
            bins = [each[name] * BINS // (CHAINS + 1) for each in found]
            heights = np.bincount(bins, minlength=BINS)
            row[name] = f"{stats.chisquare(heights).pvalue:.2g}"
            panel.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="0.88")
            panel.bar(range(1, BINS + 1), heights, 0.6, zorder=2)
            panel.set(title=f"{case}: {name}", xlabel="eighth of the ranks" * (copies > 1))
        panels[0].set_ylabel("twins")
        table.append(row)
    reporting.table(args, "ranks", table)
    reporting.save(figure, args, "posterior-ranks")


if __name__ == "__main__":
    main()
