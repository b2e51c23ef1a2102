"""Figure 2 of Morzfeld & Chorin (2012): the geomagnetic model's error in space and in time.

Every run of one repeat follows the same Brownian motion as its finer reference.
"""

import common
import numpy as np
import reporting
import torch

from torchpf.models.geomagnetic import Geomagnetic

PLACES = np.linspace(-1, 1, 1001)[1:-1]


def fields(order, duration, noise):
    """u and b `(repeats, 2, places)` after the steps of `noise` `(steps, repeats, 20)`."""
    dynamics = Geomagnetic(order, duration / len(noise))
    phases = np.pi * dynamics.grid.nodes[1:-1]
    start = (
        np.sin(phases) + 0.4 * np.sin(5 * phases),
        np.cos(phases) + 2 * np.sin((phases + np.pi) / 4),
    )
    state = torch.from_numpy(np.concatenate(start)).repeat(noise.shape[1], 1)
    for step, kicks in enumerate(noise):
        state = dynamics(state, kicks, torch.tensor(step))
    weights = torch.from_numpy(dynamics.grid.interpolation(PLACES))
    values = state.unflatten(1, (2, -1)) @ weights[:, 1:-1].T
    values[:, 1] += weights[:, -1] - weights[:, 0]
    return values


def errors(found, reference):
    relative = (found - reference).norm(dim=-1) / reference.norm(dim=-1).mean(0)
    return common.with_error("u", relative[:, 0]) | common.with_error("b", relative[:, 1])


def main():
    args = common.arguments(__doc__)
    orders, finest, repeats = ([50, 100, 200, 300, 500, 1000], 2000, 50)
    order, steps, duration = 300, 1600, 0.2
    if args.quick:
        orders, finest, repeats, order, steps, duration = [20, 30], 60, 2, 30, 320, 0.02
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(steps, repeats, 20, generator=generator, dtype=torch.float64)

    def coarse(stride):
        return noise.unflatten(0, (-1, stride)).sum(1) / stride**0.5

    reference = fields(finest, duration, coarse(16))
    space = [
        {"order": size} | errors(fields(size, duration, coarse(16)), reference) for size in orders
    ]
    reference = fields(order, duration, noise)
    time = [
        {"dt": duration * stride / steps}
        | errors(fields(order, duration, coarse(stride)), reference)
        for stride in (2, 4, 8, 16, 32)
    ]
    figure, axes = reporting.figure(1, 2)
    for panel, rows, name in zip(axes, (space, time), ("order", "dt"), strict=True):
        reporting.table(args, name, rows)
        stable = [row for row in rows if row["u"] < 1]
        sizes = [row[name] for row in stable]
        for field in "ub":
            panel.loglog(sizes, [row[field] for row in stable], "o-", label=field)
        panel.set_xticks(sizes, [f"{size:g}" for size in sizes])
        panel.set_xticks([], minor=True)
        panel.set(xlabel=name, ylabel="relative error at t = 0.2")
        panel.legend()
    reporting.save(figure, args, "geomagnetic-convergence")


if __name__ == "__main__":
    main()
