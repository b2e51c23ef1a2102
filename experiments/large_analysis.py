"""The time and the peak memory of one analysis of a global field, by `LETKF` with 40 members.

There is one observation for every ten cells, at random places. The half-width shrinks with the
grid's spacing, so each cell has about 30 observations in range at every size. The time covers
`read_stations` and `analyse`. The memory is that of the whole process, with the given members.
"""

import common
import numpy as np
import pandas as pd
import reporting
import torch

import torchpf as pf

MEMBERS, ERROR, IN_RANGE, FARTHEST = 40, 0.5, 30, 80  # the last is in degrees of latitude


def measure(rows, columns):
    generator, count = np.random.default_rng(0), rows * columns // 10
    # Cells of equal area.
    edge = np.sin(np.radians(FARTHEST))
    latitudes = np.degrees(np.arcsin(np.linspace(-edge, edge, rows)))
    grid = pf.Grid({"lat": latitudes, "lon": np.arange(columns) * 360 / columns}, "height")
    half_width = 6371 * (IN_RANGE / count) ** 0.5
    covariance = pf.SpatialCovariance(grid, 1.0, half_width / 2)
    fields = torch.empty(MEMBERS + 1, grid.size, dtype=torch.float64)
    for field in fields:
        field[:] = covariance.color(torch.from_numpy(generator.normal(size=covariance.rank)))
    del covariance
    truth, members = fields[0], fields[1:]
    north = np.degrees(np.arcsin(generator.uniform(-edge, edge, count)))
    table = pd.DataFrame({"lat": north, "lon": generator.uniform(0, 360, count), "value": 0.0})
    with common.cpu_clock() as clock:
        sensors = pf.read_stations(table, grid, window=(None, None)).sensors
        values = sensors(truth, None) + ERROR * torch.from_numpy(generator.normal(size=count))
        observation = pf.GaussianObservation(ERROR**2, sensors)
        result = pf.analyse(members, values, observation, pf.LETKF(MEMBERS, half_width), grid=grid)
    return {
        "variables": grid.size,
        "observations": count,
        "seconds": clock.seconds,
        "microseconds a variable": clock.seconds / grid.size * 1e6,
        "peak GB": common.peak_megabytes() / 1e3,
        "RMS error before": float((members.mean(0) - truth).square().mean().sqrt()),
        "after": float((result.mean - truth).square().mean().sqrt()),
        "spread after": float(result.variance.mean().sqrt()),
    }


def main():
    args = common.arguments(__doc__)
    if args.quick:
        rows = [measure(20, 50)]
    else:
        rows = [common.in_new_process(measure, *x) for x in ((200, 500), (400, 750), (625, 1600))]
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
