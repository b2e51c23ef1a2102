"""temperature_maps.py on four years of stations, beside daily kriging and persistence.

--data is the folder with Tmax_1990.dat and Stationinfo.dat, from the andrewzm/STRbook repository.
They hold NOAA's daily maximum temperatures. Without it, the record is made up.
"""

import contextlib
import itertools
import runpy
import sys
from pathlib import Path
from unittest import mock

import common
import numpy as np
import pandas as pd
import reporting
import torch
from scipy import optimize

import torchpf as pf

FITTED = 365  # the days of 1990, which are not scored
COVARIANCE = 8.8, 560, 1.8  # as in temperature_maps.py: the sd and the length, and the errors' sd


def long_table(folder, days):
    if folder is None:
        generator = np.random.default_rng(0)
        places = generator.uniform([0, 32, -100], [1e5, 46, -80], (12, 3))
        values = 45 - 2.5 * (places[:, 1] - 39) + generator.normal(0, 2, (days, 12))
    else:
        places, values = (np.loadtxt(folder / f"{x}.dat") for x in ("Stationinfo", "Tmax_1990"))
    table = pd.DataFrame(np.tile(places, (days, 1)), columns=["station", "lat", "lon"])
    table["date"], table["tmax"] = (
        pd.date_range("1990", periods=days).repeat(len(places)),
        values[:days].ravel(),
    )
    return table[table.tmax > -9999].astype({"station": int})


def matern(points, sd, length):
    ratio = 3**0.5 * torch.cdist(points, points).numpy() / length
    return sd**2 * (1 + ratio) * np.exp(-ratio)


def kriged(anomalies, points, withheld):
    """Simple kriging of each day alone, at the stations' own places: the mean and the sd."""
    whole = matern(points, *COVARIANCE[:2]) + COVARIANCE[2] ** 2 * np.eye(len(points))
    means, deviations = [], []
    for day in anomalies:
        known = ~withheld & ~np.isnan(day)
        cross = whole[known][:, withheld]
        weights = np.linalg.solve(whole[known][:, known], cross)
        means.append(day[known] @ weights)
        deviations.append(np.sqrt(whole.diagonal()[withheld] - (weights * cross).sum(0)))
    return np.array(means), np.array(deviations)


def scores(name, observed, mean, low=None, high=None):
    """The standard error is over 30-day blocks."""
    squares = pd.DataFrame((observed - mean) ** 2)
    blocks = squares.groupby(np.arange(len(squares)) // 30).mean().mean(axis=1)
    rmse = np.sqrt(np.nanmean(squares))
    row = {"estimate": name, "RMS error": rmse, "RMS error_se": blocks.sem() / (2 * rmse)}
    if low is not None:
        row["coverage"] = ((low <= observed) & (observed <= high))[~np.isnan(observed)].mean()
    return row


def fit(example, anomalies, points, withheld, args):
    """Print the example's climate and covariances, from 1990 at the stations in use."""
    record, model = example["record"][:FITTED], example["model"]
    values = record.values.numpy()[:, ~withheld]
    places = example["stations"].table.groupby("column")[["latitude", "longitude"]].first()
    north, east = (places.to_numpy() - [39, -90])[~withheld].T
    angle = 2 * np.pi * np.arange(FITTED)[:, None] / 365.25
    terms = 1, north, *(np.cos(angle) * x for x in (1, north, east)), np.sin(angle)
    design, known = np.stack(np.broadcast_arrays(*terms), -1), ~np.isnan(values)
    print("climate:", np.linalg.lstsq(design[known], values[known])[0].round(2))
    whole = ~withheld & ~np.isnan(anomalies[:FITTED]).any(0)

    def cost(logarithms):
        sd, length, error = np.exp(logarithms)
        root = np.linalg.cholesky(
            matern(points[whole], sd, length) + error**2 * np.eye(whole.sum())
        )
        whitened = np.linalg.solve(root, anomalies[:FITTED, whole].T)
        return FITTED * np.log(root.diagonal()).sum() + np.square(whitened).sum() / 2

    print("covariance:", np.exp(optimize.minimize(cost, np.log(COVARIANCE)).x).round(1))
    given, rows = (
        record.replace(values=record.values.masked_fill(torch.tensor(withheld), np.nan)),
        [],
    )
    for sd, length in itertools.product((6.0, 6.7, 7.4), (350, 450, 550)):
        noise = pf.SpatialCovariance(model.grid, sd, length)
        model.dynamics = pf.Stepper(example["next_day"], model.grid.size, noise, with_time=True)
        likelihood = pf.assimilate(model, given, pf.KalmanFilter()).log_likelihood
        rows.append({"noise": sd, "length": length, "log-likelihood": f"{likelihood:.0f}"})
    reporting.table(args, "fit", rows)


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder of the stations' files")
    options.add_argument("--fit", action="store_true", help="fit the example's constants instead")
    args = common.parse(options)
    days, first = (4, 2) if args.quick else (FITTED, 0) if args.fit else (1461, FITTED)
    long_table(args.data, days).to_csv(args.out / "stations.csv", index=False)
    with contextlib.chdir(args.out), mock.patch.object(sys, "argv", ["", "stations.csv"]):
        example = runpy.run_path(str(common.HERE / "temperature_maps.py"))
    model, record, sensors = example["model"], example["record"], example["stations"].sensors
    withheld, values = np.isin(record.names, example["withheld"]), record.values.numpy()
    climate = sensors(model.grid.pack(example["climate"][record.steps]), None).numpy()
    if args.fit:
        return fit(example, values - climate, sensors.locations.points, withheld, args)

    mean, sd = kriged(values - climate, sensors.locations.points, withheld)
    mean, observed = (mean + climate[:, withheld])[first:], values[first:, withheld]
    half = 1.6449 * sd[first:]
    today = [scores("daily kriging", observed, mean, mean - half, mean + half)]
    tomorrow = [scores("the station's own day before", observed, values[first - 1 : -1, withheld])]
    tomorrow.append(scores("climate", observed, climate[first:, withheld]))
    settings = {"leads": [0, 1], "withhold": example["withheld"], "seed": 0, "compile": False}
    ensemble = pf.verify(model, record, pf.LETKF(10 if args.quick else 100, 1000), **settings)
    for name, checked in ("`KalmanFilter()`", example["checked"]), ("`LETKF(100, 1000)`", ensemble):
        for lead, table in enumerate([today, tomorrow]):
            series = checked.mean, checked.low, checked.high
            table.append(
                scores(name, observed, *(x[lead, first:, withheld].numpy() for x in series))
            )
    print(f"At {withheld.sum()} withheld stations of {len(withheld)}, the same day and the next:")
    reporting.table(args, "today", today)
    reporting.table(args, "tomorrow", tomorrow)
    (args.out / "tmax.png").replace(args.out / "stations.png")
    return None


if __name__ == "__main__":
    main()
