"""Cholera deaths in Dhaka, 1891 to 1940 (King, Ionides, Pascual & Bouma 2008): their likelihood.

--data is the folder with dacca.csv, covars.csv and covart.csv, from pypomp/data/dacca in the
pypomp/pypomp repository. Without it, the deaths are simulated over made-up covariates.
"""

from pathlib import Path

import common
import numpy as np
import pandas as pd
import torch
from torch.distributions import Normal

import torchpf as pf

STEPS, DT, FLOOR, BIRTH = 20, 1 / 240, 1e-18, 0.02  # steps a month; years a step
PUBLISHED = {
    "recovery": 20.8,
    "waning": 19.1,
    "mortality": 0.06,
    "trend": -0.00498,
    "volatility": 3.13,
    "error": 0.23,
    "contact": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],  # logarithms, by season
    "reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).tolist(),
    "shares": [0.621, 0.378, 0.000843, 0.000972, 1.16e-7],
}


class Cholera(pf.Dynamics):
    """The state is S, I, R1, R2, R3, the month's deaths, and whether any went negative in it."""

    def __init__(self, population):
        super().__init__(7, 1, DT, with_inputs=9, reset=[5, 6])
        self.population = population
        for name, value in PUBLISHED.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))

    def first_state(self):
        return torch.nn.functional.pad(self.population * self.shares / self.shares.sum(), (0, 2))

    def forward(self, state, noise, step, inputs):
        susceptible, infected, *immune, deaths, broken = state.unbind(-1)
        years, growth, people, *seasons = inputs.unbind(-1)
        contact = (self.trend * years + sum(map(torch.mul, self.contact, seasons))).exp()
        reservoir = sum(map(torch.mul, self.reservoir, seasons)).exp()
        contact = contact + self.volatility * noise[..., 0] / DT**0.5
        infections, onward = (
            (reservoir + contact * infected / people) * susceptible,
            3 * self.waning,
        )
        rates = [
            growth + BIRTH * (people - susceptible) - infections + onward * immune[2],
            infections - (self.recovery + self.mortality + BIRTH) * infected,
            self.recovery * infected - (onward + BIRTH) * immune[0],
            onward * immune[0] - (onward + BIRTH) * immune[1],
            onward * immune[1] - (onward + BIRTH) * immune[2],
            self.mortality * infected,
        ]
        moved = [x + DT * rate for x, rate in zip(state.unbind(-1), rates, strict=False)]
        for each in moved:
            broken = torch.where(each < 0, 1, broken)
        return torch.stack([*(each.clamp_min(0) for each in moved), broken], -1)

    def reports(self, state):
        deaths = state[..., 5:6]
        return Floored(deaths.where(state[..., 6:] == 0, -1e6), self.error * deaths + 1e-3)


class Floored(Normal):
    def log_prob(self, value):
        terms = super().log_prob(value).clamp_min(-100)
        return terms.logaddexp(terms.new_full((), np.log(FLOOR)))


def problem(folder, months=600):
    times = 1891 + DT * np.arange(STEPS * months)
    if folder is None:
        seasons = np.cos(np.pi * (times[:, None] - np.arange(6) / 6)) ** 8
        columns = times - 1916, np.full_like(times, 2e4), 2.42e6 + 2e4 * (times - 1891)
        inputs = np.column_stack([*columns, seasons / seasons.sum(1, keepdims=True)])
    else:
        known, table = (pd.read_csv(folder / f"{x}.csv", index_col=0) for x in ("covart", "covars"))
        inputs = np.column_stack([np.interp(times, known.iloc[:, 0], table[x]) for x in table])
    dynamics = Cholera(float(inputs[0, 2]))
    observation = pf.DistributionObservation(dynamics.reports)
    model = pf.StateSpaceModel(dynamics.first_state, dynamics, observation)
    if folder is None:
        steps = range(STEPS, STEPS * months + 1, STEPS)
        return model, pf.simulate(model, steps, inputs=inputs, seed=0).observations
    deaths = pd.read_csv(folder / "dacca.csv")["cholera.deaths"].to_numpy()[:months]
    return model, pf.Observations(deaths, every=STEPS, inputs=inputs)


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder of deaths and covariates")
    options.add_argument("--seed", type=int, default=0)
    args = common.parse(options)
    model, record = problem(args.data, 3 if args.quick else 600)
    settings = {"seed": args.seed, "compile": not args.quick}
    method = pf.SIR(50 if args.quick else 5000)
    value, error = pf.infer.log_likelihood(model, record, method, replicates=20, **settings)
    print(f"At the published values: {value:.2f} ± {error:.2f}\n")


if __name__ == "__main__":
    main()
