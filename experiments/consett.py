"""Measles in Consett in 1948 (King & Ionides' course): the maximum for a model with binomial steps.

--data is Measles_Consett_1948.csv, from the kingaa/sbied repository. Without it, the reports are
simulated.
"""

from pathlib import Path

import common
import pandas as pd
import reporting
import torch
from torch.distributions import LogNormal, NegativeBinomial, Uniform

import torchpf as pf

PEOPLE, DAYS, RECOVERY, DISPERSION = 38_000, 7, 2.0, 10.0  # recoveries are per week
BEST_LISTED = {"contact": 3.629, "reporting": 0.0557, "susceptible": 0.6126}
PRIORS = {
    "contact": LogNormal(2.5, 1.0),
    "reporting": Uniform(0.0, 1.0),
    "susceptible": Uniform(0.0, 1.0),
}


class Measles(torch.nn.Module):
    """A day of the susceptible, the infected, and the week's recoveries."""

    def __init__(self):
        super().__init__()
        for name, value in BEST_LISTED.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))

    def first_state(self):
        susceptible = (PEOPLE * self.susceptible).round()
        return torch.stack([susceptible, torch.ones_like(susceptible), 0 * susceptible])

    def forward(self, state):
        susceptible, infected, recoveries = state.unbind(-1)
        rates = torch.stack([self.contact * infected / PEOPLE, 0 * infected + RECOVERY], -1)
        new, recovered = torch.binomial(state[..., :2], -(-rates / DAYS).expm1()).unbind(-1)
        return torch.stack(
            [susceptible - new, infected + new - recovered, recoveries + recovered], -1
        )

    def reports(self, state):
        mean = self.reporting * state[..., 2:]
        return NegativeBinomial(DISPERSION, mean / (mean + DISPERSION))


def problem(file, weeks):
    day = Measles()
    dynamics = pf.Stepper(day, 3, dt=1 / DAYS, random=True, reset=[2])
    model = pf.StateSpaceModel(day.first_state, dynamics, pf.DistributionObservation(day.reports))
    if file is None:
        twins = pf.simulate(model, range(DAYS, DAYS * weeks + 1, DAYS), batch=64, seed=0)
        cases = max(twins.observations.values, key=torch.sum)  # most outbreaks die at once
    else:
        cases = pd.read_csv(file)["cases"].to_numpy()[:weeks]
    return model, pf.Observations(cases, every=DAYS)


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the table of weekly cases")
    options.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = common.parse(options)
    model, record = problem(args.data, 2 if args.quick else 42)
    method, judge = (pf.SIR(50),) * 2 if args.quick else (pf.SIR(1000), pf.SIR(20_000))
    settings = {"starts": 2, "passes": 2} if args.quick else {}

    def row(name, parameters, **more):
        value, error = pf.infer.log_likelihood(
            model, record, judge, parameters=parameters, seed=100
        )
        score = f"{value:.2f} ± {error:.2f}".replace("-", "−")
        found = {key: float(each) for key, each in parameters.items()}
        return {"point": name, "log-likelihood": score} | found | more

    table = [row("best listed", BEST_LISTED)]
    for seed in args.seeds:
        with common.cpu_clock() as clock:
            best = pf.infer.maximize(model, record, PRIORS, method, seed=seed, **settings)
        table.append(row(f"seed {seed}", best.parameters, seconds=clock.seconds))
        reporting.save(best.plot(), args, f"consett-{seed}")
    reporting.table(args, "maxima", table)


if __name__ == "__main__":
    main()
