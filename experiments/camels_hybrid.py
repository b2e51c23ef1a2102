"""Does a network improve the runoff model's next-day forecasts in four CAMELS basins?

Every model is trained through an ensemble Kalman filter on 2000-2001, and scored on 2002.
camels.py says where the data come from. Without --data, the record is simulated.
"""

import time
import warnings
from pathlib import Path

import camels
import common
import numpy as np
import reporting
import torch

import torchpf as pf

PIECE, UNSCORED, MEMBERS = 45, 5, 50  # days of a piece, the first of them, and the EnKF's size
REFRESH = 10  # steps of the optimiser, after which the pieces get new starting states
LEAST = 0.05  # mm, added before a logarithm
HYBRID = "hybrid"


def weather(inputs):
    return torch.cat([inputs[..., :1].log1p(), inputs[..., 1:]], -1)


def log_normal(outputs, noise, reach):
    """Factors whose mean and spread a network sets. At first they are 1 and 0.05."""
    log_mean, logit = outputs.chunk(2, -1)
    deviation = (2 * logit - 3).sigmoid()
    return (reach * log_mean + deviation * noise - deviation.square() / 2).exp()


class Hybrid(pf.Dynamics):
    """The physics, with a network's factors on the rain, the quick reservoir and the flow."""

    def __init__(self, physics, states, inputs, seed):
        super().__init__(5, physics.noise_dim + 3, with_inputs=4, bounds=(0, None))
        self.physics = physics
        self.network = pf.learn.Dense(5, 6, [16], inputs=4, activation="tanh", seed=seed).double()
        self.network.standardize((states + LEAST).log(), weather(inputs))

    def forward(self, state, noise, step, inputs):
        outputs = self.network((state + LEAST).log(), weather(inputs))
        rain, quick, flow = log_normal(outputs, noise[..., -3:], 0.2).unbind(-1)
        inputs = torch.cat([inputs[..., :1] * rain[..., None], inputs[..., 1:]], -1)
        one = torch.ones_like(rain)
        factors = torch.stack([one, one, quick, one, flow], -1)
        return self.physics(state, noise[..., :-3], step, inputs) * factors


class Alone(pf.Dynamics):
    """A recurrent network: four memories of 2 to 100 days, and a factor on yesterday's flow.

    The memories lie around 5, clear of the bound that keeps the flow positive.
    """

    def __init__(self, flows, inputs, seed):
        super().__init__(5, 1, with_inputs=4, bounds=(0, None))
        self.code = torch.nn.Parameter(torch.zeros(2).double())  # tells the basins apart
        self.register_buffer("rates", torch.tensor([0.5, 0.2, 0.05, 0.01]).double())
        self.network = pf.learn.Dense(7, 6, [16], inputs=4, activation="tanh", seed=seed).double()
        logarithms = (flows.nan_to_num() + LEAST).log()
        self.network.standardize(torch.nn.functional.pad(logarithms, (6, 0)), weather(inputs))

    def forward(self, state, noise, step, inputs):
        memory, flow = state.split([4, 1], -1)
        code = self.code.expand(*state.shape[:-1], -1)
        features = torch.cat([memory - 5, code, (flow + LEAST).log()], -1)
        target, outputs = self.network(features, weather(inputs)).split([4, 2], -1)
        drive = 5 * (1 + target.tanh())
        memory = memory + self.rates * (drive - memory)
        return torch.cat([memory, (flow + 1e-3) * log_normal(outputs, noise, 1.0)], -1)


def crps(members, values):
    """The fair estimate, from members `(..., M)` for values `(..., 1)`."""
    size = members.shape[-1]
    ranks = (2 * torch.arange(size) - size + 1) / (size * (size - 1))
    return (members - values).abs().mean(-1) - (members.sort(-1).values * ranks).sum(-1)


def fit_by_crps(model, own, record, steps, seed, rate=0.02, decay=1.0):
    """Minimise the CRPS of the filter's next-day forecasts, on pieces that run as one batch."""
    dynamics, gauge, method = model.dynamics, model.observation, pf.EnKF(MEMBERS)
    count = max(2, round((len(record) - UNSCORED) / (PIECE - UNSCORED)))
    firsts = torch.linspace(0, max(0, len(record) - PIECE), count).long()
    days = firsts[:, None] + torch.arange(min(PIECE, len(record)))
    values, inputs = (each[:, days].transpose(0, 1) for each in (record.values, record.inputs))
    pieces, scored = pf.Observations(values, inputs=inputs), values[..., UNSCORED:, :]
    shared = [each for key, each in dynamics.named_parameters() if key not in own]
    groups = [{"params": own.values(), "weight_decay": 0}, {"params": shared, "lr": rate}]
    adam = torch.optim.AdamW(groups, 0.02, betas=(0.8, 0.95), weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    generator, whole = torch.Generator().manual_seed(seed), pf.by_experiment(model, own)
    for step in range(steps):
        if step % REFRESH == 0:
            means = pf.assimilate(whole, record, method, seed=step, keep=("path",)).path_mean
            starts = pf.Gaussian(means[:, firsts].transpose(0, 1), 0.0)
            piecewise = pf.by_experiment(pf.StateSpaceModel(starts, dynamics, gauge), own)
        options = {"seed": 1000 * seed + step, "differentiable": True, "keep": ("particles",)}
        analyses = pf.assimilate(piecewise, pieces, method, **options).particle_history
        members = analyses[..., UNSCORED - 1 : -1, :, :]
        noise = torch.randn(*members.shape[:-1], dynamics.noise_dim + 1, generator=generator)
        coming = inputs[..., UNSCORED:, None, :].expand(*members.shape[:-1], -1)
        columns = {key: value[:, None, None] for key, value in own.items()}
        arguments = members, noise[..., 1:].double(), 0, coming
        flows = torch.func.functional_call(dynamics, columns, arguments)[..., -1]
        flows = flows + noise[..., 0] * ((0.05 * flows).square() + 0.005**2).sqrt()  # the gauge
        # Floods would otherwise be all that counts.
        weights = ~scored[..., 0].isnan() / (flows.detach().mean(-1).abs() + 0.1).sqrt()
        adam.zero_grad()
        (crps(flows, scored.nan_to_num()) * weights).sum().backward()
        adam.step()
        schedule.step()
    return whole


def copies(own, prefix=""):
    return {prefix + key: torch.nn.Parameter(value.detach().clone()) for key, value in own.items()}


def fitted_models(record, seed, quick):
    basin, steps = pf.problems.rainfall_runoff(), 1 if quick else 60
    own = camels.fit_through_filter(basin, record, 1 if quick else 20, seed)
    yield "plain", (plain := pf.by_experiment(basin, own))
    yield "plain, trained alike", fit_by_crps(basin, copies(own), record, steps, seed)
    states = pf.assimilate(plain, record, pf.EnKF(100), seed=seed).mean
    inputs = record.inputs[:, : len(record)]
    dynamics = Hybrid(basin.dynamics, states, inputs, seed)
    hybrid = pf.StateSpaceModel(basin.prior, dynamics, basin.observation)
    yield HYBRID, fit_by_crps(hybrid, copies(own, "physics."), record, steps, seed)
    yield "network alone", fit_alone(basin, record, 1 if quick else 150, seed)


def fit_alone(basin, record, steps, seed):
    dynamics = Alone(record.values, record.inputs[:, : len(record)], seed)
    prior = pf.Gaussian([5.0] * 4 + [1.0], [0.0] * 4 + [0.2])
    codes = {
        "code": torch.nn.Parameter(torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1.0]]).double())
    }
    model = pf.StateSpaceModel(prior, dynamics, basin.observation)
    return fit_by_crps(model, codes, record, steps, seed, rate=0.03, decay=0.5)


def score_rows(names, runs):
    """Daily scores are averaged over the seeds, and then bootstrapped."""
    scores = {name: torch.stack([torch.stack(run[name]) for run in runs]) for name in runs[0]}
    for basin, rows in [*zip(names, ([n] for n in range(4)), strict=True), ("all", slice(None))]:
        daily = {name: each[:, :, rows].nanmean(2) for name, each in scores.items()}
        for name, terms in daily.items():
            by_seed, means = terms[:, 0].nanmean(-1), terms.mean(0)
            row = {"basin": basin, "model": name, "CRPS": float(by_seed.mean())}
            row["over seeds"] = f"{by_seed.min():.3f} to {by_seed.max():.3f}"
            if name != HYBRID:
                excess = means - daily[HYBRID].mean(0)
                for key, series in {"excess": excess[0], "log score excess": excess[4]}.items():
                    row |= {
                        key: float(series.nanmean()),
                        f"{key}_se": camels.bootstrap_error(series),
                    }
            yield row | {"coverage": float(means[2].nanmean())}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of flows and weather")
    parser.add_argument("--tuning", action="store_true", help="fit 2000 and score 2001 instead")
    args = common.parse(parser)
    days = camels.FIRST_SCORED + (np.arange(-12, 12) if args.quick else np.arange(-731, 365))
    names, record = camels.simulate(days) if args.data is None else camels.read(args.data)
    first = int((record.times < camels.FIRST_SCORED).sum())
    record, first = (record[:first], 366) if args.tuning else (record, first)
    method, runs = pf.EnKF(100 if args.quick else 1000), []
    for seed in [0] if args.quick else [0, 1] if args.tuning else [2, 3, 4]:
        runs.append({})
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # of models that are not yet trained
            for name, model in fitted_models(record[:first], seed, args.quick):
                print(f"Seed {seed}, {name}: {time.process_time() - began:.0f} CPU s", flush=True)
                with common.noting_warnings(name):
                    checked = pf.verify(model, record, method, start=first, seed=seed)
                surprise = -checked.result.log_likelihood_terms[:, first:]
                runs[-1][name] = [*camels.daily_scores(checked, first), surprise]
                began = time.process_time()
    columns = ["basin", "model", "CRPS", "over seeds", "excess", "log score excess", "coverage"]
    reporting.table(args, "tuning" if args.tuning else "scores", score_rows(names, runs), columns)


if __name__ == "__main__":
    main()
