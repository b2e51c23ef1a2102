"""Next-day forecasts of the flow in four river basins, fitted on 2000-2001 and scored on 2002.

The flows are the U.S. Geological Survey's and the weather is Daymet's, as gathered in CAMELS
(Newman et al. 2015; Addor et al. 2017). They do not ship with torchpf. The repository
neuralhydrology/neuralhydrology has these basins in test/test_data/camels_us. Give --data a folder
with each ID_streamflow_qc.txt of usgs_streamflow, and each file of basin_mean_forcing/daymet
renamed to ID_daymet.txt. Without it, the record is simulated.
"""

import math
import time
from pathlib import Path

import common
import numpy as np
import reporting
import torch

import torchpf as pf

FIRST_SCORED, END = np.datetime64("2002-01-01"), np.datetime64("2003-01-01")
BLOCK = 14  # days that the bootstrap keeps together, to span a flood and its recession
FILTER, OPEN_LOOP, REFITTED = "EnKF", "open loop", "open loop, refitted"


def read(folder):
    records = {}
    for flow in sorted(folder.glob("*_streamflow_qc.txt")):
        name = flow.name.split("_")[0]
        weather = folder / f"{name}_daymet.txt"
        area = float(weather.read_text().splitlines()[2])
        record = pf.read_observations(
            flow,
            columns=4,
            time=[1, 2, 3],
            missing=-999,
            inputs_from=weather,
            inputs=["prcp", "tmax", "tmin", "dayl"],
            input_options={"time": [0, 1, 2]},
            between="lead",
        )
        records[name] = record.replace(values=record.values * 0.3048**3 * 86400e3 / area)
    if not records:
        raise SystemExit(f"{folder} holds no file named ID_streamflow_qc.txt")
    basins = pf.Observations.stack(records.values())
    return list(records), basins[: (basins.times < END).sum()]


def simulate(days):
    """Four basins of different depths of soil, under made-up weather."""
    random, shape = np.random.default_rng(0), (4, len(days))
    summer = -np.cos(2 * np.pi * (days - days.astype("datetime64[Y]")).astype(float) / 365)
    rain = random.exponential(8, shape) * (random.random(shape) < 0.35)
    warmth, daylight = 9 + 13 * summer + random.normal(0, 4, shape), 43200 + 11000 * summer
    weather = np.stack(np.broadcast_arrays(rain, warmth + 5, warmth - 5, daylight), -1)
    capacities = {"log_capacity": np.log([150, 200, 300, 400])}
    model = pf.by_experiment(pf.problems.rainfall_runoff(), capacities)
    twin = pf.simulate(model, range(1, len(days) + 1), batch=4, seed=0, inputs=weather)
    return [f"simulated {number}" for number in range(4)], twin.observations.replace(times=days)


def parameters_of_each(basin, count):
    named = basin.dynamics.named_parameters()
    return {key: torch.nn.Parameter(value.detach().repeat(count)) for key, value in named}


def fit_through_filter(basin, record, epochs, seed):
    own = parameters_of_each(basin, *record.batch)
    model, method = pf.by_experiment(basin, own), pf.EnKF(100)
    # Epoch n draws from seed + n, so seeds must lie far apart to share no noise.
    options = {"epochs": epochs, "truncate": 61, "learning_rate": 0.03, "seed": 1000 * seed}
    pf.learn.fit(model, record, method, **options)
    return own


def fit_open_loop(basin, record, epochs, seed):
    """The parameters, noise included, with the least CRPS of a run that sees no flows."""
    own, members = parameters_of_each(basin, *record.batch), 50
    adam = torch.optim.Adam(own.values(), 0.15, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, epochs)
    generator, known = torch.Generator().manual_seed(seed), ~record.values.isnan()
    shape = (len(record), *record.batch, members, basin.dynamics.noise_dim)
    start = pf.simulate(basin, [0], members, seed, inputs=record.inputs[0]).truth[:, 0]
    for _ in range(epochs):
        state, flows = start.expand(*record.batch, -1, -1), []
        columns = {key: value[:, None] for key, value in own.items()}
        for step, noise in enumerate(torch.randn(shape, generator=generator).double()):
            arguments = state, noise, step, record.inputs[:, step, None]
            state = torch.func.functional_call(basin.dynamics, columns, arguments)
            flows.append(state[..., -1])
        flows = torch.stack(flows, 1)
        crps = (flows - record.values.nan_to_num()).abs() - (flows - flows.roll(1, -1)).abs() / 2
        adam.zero_grad()
        (crps * known).mean().backward()
        adam.step()
        schedule.step()
    return own


def daily_scores(checked, first):
    """The CRPS, the error of the mean, the interval's hits and its width, each `(basins, days)`."""
    inside = (checked.low <= checked.observed) & (checked.observed <= checked.high)
    terms = checked.crps_terms, checked.mean - checked.observed, inside.double()
    return [each[0, :, first:, 0] for each in (*terms, checked.high - checked.low)]


def persistence_scores(values, first):
    """Yesterday's flow, alone and times the ratios of successive days in the fitted years."""
    yesterday, today = values[:, first - 1 : -1], values[:, first:]
    ratios = (values[:, 1:first] / values[:, : first - 1]).nan_to_num(math.nan, math.nan)
    levels = (torch.arange(500, dtype=values.dtype) + 0.5) / 500
    factors = ratios.nanquantile(levels, 1).movedim(0, 1)
    dressed = pf.scores.Particles(yesterday[:, :, None] * factors[:, None])
    error = (yesterday - today)[..., 0]
    low, high = pf.scores.quantiles(dressed, [0.05, 0.95])[..., 0]
    return {
        "persistence": [error.abs(), error, error * math.nan, error * math.nan],
        "persistence, dressed": [
            pf.scores.crps(dressed, today)[..., 0],
            (dressed.mean - today)[..., 0],
            pf.scores.coverage(dressed, today),
            high - low,
        ],
    }


def bootstrap_error(differences):
    """The standard error of the mean of a daily series, by the circular block bootstrap."""
    days, generator = len(differences), torch.Generator().manual_seed(0)
    starts = torch.randint(days, (2000, math.ceil(days / BLOCK), 1), generator=generator)
    drawn = (starts + torch.arange(BLOCK)).flatten(1)[:, :days] % days
    return float(differences[drawn].nanmean(1).std())


def score_rows(names, runs):
    """The first seed's scores, and the range of the CRPS over all seeds."""
    for index, name in enumerate(names):
        for forecast, terms in runs[0].items():
            crps, error, inside, width = (each[index] for each in terms)
            row = {"basin": name, "forecast": forecast, "CRPS": float(crps.nanmean())}
            if forecast in (FILTER, OPEN_LOOP, REFITTED):
                means = [float(run[forecast][0][index].nanmean()) for run in runs]
                row["over seeds"] = f"{min(means):.3f} to {max(means):.3f}"
            if forecast != FILTER:
                excess = crps - runs[0][FILTER][0][index]
                row |= {"excess": float(excess.nanmean()), "excess_se": bootstrap_error(excess)}
            row["RMSE"] = float(error.square().nanmean().sqrt())
            row["width"] = float(width.nanmean())
            yield row | {"coverage": float(inside[~crps.isnan()].mean())}


def health_rows(names, checked, record):
    """What lies behind the filter's warnings, over all days."""
    result, rain = checked[FILTER].result, record.inputs[..., 0]
    for index, name in enumerate(names):
        found = {key: each[index] for key, each in result.diagnostics.items()}
        surprises = (found["innovation"] > 36).nonzero()[:, 0].tolist()
        early = [rain[index, day + 1 : day + 2].sum() > rain[index, day] for day in surprises]
        least = min(each.result.particle_history[index].min() for each in checked.values())
        yield {
            "basin": name,
            "least storage": float(least),
            "members clipped": float(found["clipped"].mean()),
            "days over 6 sd": len(surprises),
            "of them, before a wetter day": int(sum(early)),
            "share of days far from Gaussian": float(
                (found["nonlinearity"] > 0.25).double().mean()
            ),
        }


def plot(names, checked, record, first, args):
    figure, panels = reporting.figure(len(names), figsize=(8, 2 * len(names)), sharex=True)
    days = record.times[first:]
    for index, (name, axes) in enumerate(zip(names, np.atleast_1d(panels), strict=True)):
        ours, alone = checked[FILTER], checked[REFITTED]
        low, high, mean, free = (
            each[0, index, first:, 0] for each in (ours.low, ours.high, ours.mean, alone.mean)
        )
        axes.fill_between(days, low, high, alpha=0.3, linewidth=0, label="90% interval")
        axes.plot(days, mean, linewidth=1, label="next-day forecast")
        axes.plot(days, free, linewidth=1, label=REFITTED)
        axes.plot(days, record.values[index, first:, 0], "k.", markersize=2, label="measured")
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.set(ylabel=f"{name}\nflow (mm/day)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    reporting.save(figure, args, "camels")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of flows and weather")
    args = common.parse(parser)
    days = FIRST_SCORED + (np.arange(-30, 30) if args.quick else np.arange(-731, 365))
    names, record = simulate(days) if args.data is None else read(args.data)
    first, basin = int((record.times < FIRST_SCORED).sum()), pf.problems.rainfall_runoff()
    method, runs = pf.EnKF(100 if args.quick else 1000), []
    for seed in range(1 if args.quick else 3):
        began = time.process_time()
        filtered = fit_through_filter(basin, record[:first], 1 if args.quick else 20, seed)
        between = time.process_time()
        free = fit_open_loop(basin, record[:first], 1 if args.quick else 100, seed)
        seconds = between - began, time.process_time() - between
        print("Seed {}: the two fits took {:.0f} and {:.0f} CPU seconds\n".format(seed, *seconds))
        cases = {FILTER: (filtered, None), OPEN_LOOP: (filtered, True), REFITTED: (free, True)}
        options = {"start": first, "seed": seed, "keep": ("particles",)}
        checked = {
            name: pf.verify(pf.by_experiment(basin, own), record, method, withhold=held, **options)
            for name, (own, held) in cases.items()
        }
        print(*(f"{name}: {x.result.seconds:.0f} s." for name, x in checked.items()), end="\n\n")
        runs.append({name: daily_scores(each, first) for name, each in checked.items()})
        runs[-1] |= persistence_scores(record.values, first)
        reporting.table(args, f"health-{seed}", health_rows(names, checked, record))
        fitted = (
            {"setting": key.removeprefix("log_")}
            | dict(zip(names, (x.exp() if key.startswith("log_") else x).tolist(), strict=True))
            for key, x in filtered.items()
        )
        reporting.table(args, f"parameters-{seed}", fitted)
        if seed == 0:
            plot(names, checked, record, first, args)
    columns = ["basin", "forecast", "CRPS", "over seeds", "excess", "RMSE", "width", "coverage"]
    reporting.table(args, "scores", score_rows(names, runs), columns)


if __name__ == "__main__":
    main()
