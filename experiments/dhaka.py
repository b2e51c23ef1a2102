"""Cholera deaths in Dhaka, 1891 to 1940 (King, Ionides, Pascual & Bouma 2008).

It gives the likelihood at the published values. --search also looks for the maximum from scattered
starts, and gives pypomp the same starts and --seconds of one core.

--data is the folder with dacca.csv, covars.csv and covart.csv, from pypomp/data/dacca in the
pypomp/pypomp repository. Without it, the deaths are simulated over made-up covariates.
"""

import math
from pathlib import Path

import common
import numpy as np
import pandas as pd
import reporting
import rivals
import torch
from torch.distributions import Dirichlet, LogNormal, Normal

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
BOX = {  # of the starts, as in the search that holds the record
    "recovery": (10, 40),
    "waning": (0.2, 30),
    "mortality": (0.03, 0.6),
    "trend": (-0.01, 0),
    "volatility": (1, 5),
    "error": (0.1, 0.5),
    "contact": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]),
    "reservoir": ([-10] * 6, [0] * 6),
    "shares": ([0] * 5, [1] * 5),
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


def scattered(count, seed):
    generator = np.random.default_rng(seed)
    starts = {
        key: generator.uniform(low, high, (count, *np.shape(low)))
        for key, (low, high) in BOX.items()
    }
    starts["shares"] /= starts["shares"].sum(1, keepdims=True)
    return {key: each.tolist() for key, each in starts.items()}


def priors():
    """They give the search its ranges and units: about the spread of the box, as a logarithm."""
    laws = {"shares": Dirichlet(torch.ones(5))}
    for key in BOX.keys() - laws.keys():
        low, high = (torch.tensor(each, dtype=torch.float64) for each in BOX[key])
        positive = bool((low > 0).all())
        low, high = (low.log(), high.log()) if positive else (low, high)
        laws[key] = (LogNormal if positive else Normal)((low + high) / 2, (high - low) / 12**0.5)
    return {key: laws[key] for key in BOX}


def search(model, record, starts, args):
    """Many starts with few particles, and then the best four with many."""
    small = {"passes": 2, "gradient_steps": 2, "replicates": 2} if args.quick else {}
    settings = {"seed": args.seed, "compile": not args.quick}
    stages = (
        (1000, {"passes": 60, "gradient_steps": 50}),
        (4000, {"passes": 0, "gradient_steps": 130, "replicates": 40}),
    )
    for particles, counts in stages:
        method = pf.SIR(50 if args.quick else particles)
        best = pf.infer.maximize(
            model, record, priors(), method, starts=starts, **counts | small, **settings
        )
        print(
            f"With {method.particles} particles: {best.end_log_likelihoods[:, 0].numpy().round(1)}"
        )
        reporting.save(best.plot(), args, f"search-{particles}")
        best.save(args.out / f"maximum-{particles}.pt")
        leaders = best.end_log_likelihoods[:, 0].topk(4).indices
        starts = {key: each[leaders] for key, each in best.ends.items()}
    return best.parameters


def draw_deaths(model, record, method, args):
    """The last 15 years: each month's forecast from those before, at the published values."""
    checked = pf.verify(model, record, pf.SIR(method.particles // 4), seed=0)
    years, (low, high) = 1891 + record.steps * DT, (x[0, :, 0] for x in (checked.low, checked.high))
    figure, axes = reporting.figure(figsize=(9, 3.2))
    axes.fill_between(years, low, high, alpha=0.4, linewidth=0, label="90% interval, a month ahead")
    axes.plot(years, record.values[:, 0], "k.", markersize=3, label="reported")
    axes.set(ylabel="deaths a month", yscale="log", ylim=(1, 2e4), xlim=(1926, 1941))
    figure.legend(loc="outside upper center", ncols=2)
    reporting.save(figure, args, "dhaka")


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder of deaths and covariates")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--search", action="store_true")
    options.add_argument("--seconds", type=int, default=3600, help="pypomp's CPU time")
    rivals.add_options(options)
    args = common.parse(options)
    model, record = problem(args.data, 3 if args.quick else 600)
    points, starts = {"published": (PUBLISHED, math.nan)}, scattered(8, args.seed)
    if args.search or args.quick:
        with common.cpu_clock() as clock:
            found = search(model, record, starts, args)
        points["torchpf"] = found, clock.seconds
    if args.search and args.data:  # pypomp has its own copy of the data
        job = {"starts": starts, "seed": args.seed, "seconds": args.seconds}
        answer = rivals.ask("search", "pypomp", job, args)
        print("pypomp:", answer)
        points["pypomp"] = answer["parameters"], answer["seconds"]
    table, judge = [], pf.SIR(50 if args.quick else 20_000)
    settings = {"replicates": 40, "seed": args.seed + 1, "compile": not args.quick}
    for name, (parameters, seconds) in points.items():
        value, error = pf.infer.log_likelihood(
            model, record, judge, parameters=parameters, **settings
        )
        score = f"{value:.2f} ± {error:.2f}".replace("-", "−")
        table.append({"values": name, "log-likelihood": score, "seconds of search": seconds})
    reporting.table(args, "search" if args.search or args.quick else "published", table)
    draw_deaths(model, record, judge, args)


if __name__ == "__main__":
    main()
