"""Figures 1, 3 and 4 of Morzfeld & Chorin (2012): the noise, the prior, and one reconstruction."""

import as_printed
import common
import numpy as np
import reporting

import torchpf as pf

NAMES, TICKS = ("flow u", "field b"), (-1, -0.5, 0, 0.5, 1)


def draw_noise(model, nodes, steps, args):
    dynamics, generator = model.dynamics, np.random.default_rng(0)
    phases, waves = np.pi * nodes[:, None], np.arange(1, 6)
    shapes = np.hstack([np.sin(waves * phases), np.cos((waves - 0.5) * phases)])
    motion = generator.normal(0, dynamics.dt**0.5, (steps, 10)).cumsum(0) @ shapes.T
    figure, ((process, runs), lower) = reporting.figure(2, 2)
    times, reach = dynamics.dt * np.arange(1, steps + 1), np.abs(motion).max()
    image = process.pcolormesh(nodes, times, motion, cmap="RdBu", vmin=-reach, vmax=reach)
    process.set(title="The noise process W(x, t)", xlabel="x", ylabel="t")
    figure.colorbar(image, ax=process)
    ends = pf.simulate(model, [steps], batch=2, seed=1).truth[:, 0].view(2, 2, -1)
    for number, (fields, line) in enumerate(zip(ends, ("-", "--"), strict=True)):
        for colour, (name, field) in enumerate(zip(NAMES, fields, strict=True)):
            runs.plot(nodes, field, f"C{colour}{line}", label=None if number else name)
    runs.set(title=f"Two runs at t = {times[-1]:g}", xlabel="x")
    runs.legend()
    normals = ends.new_tensor(generator.normal(size=dynamics.noise_dim))
    kicks = dynamics.noise_cov.color(normals).view(2, -1)
    for colour, (axes, name, kick) in enumerate(zip(lower, NAMES, kicks, strict=True)):
        axes.plot(nodes, kick, f"C{colour}")
        axes.set(title=f"One step's noise in the {name}", xlabel="x")
    reporting.save(figure, args, "geomagnetic-noise")


def draw_prior(model, nodes, args):
    draws = pf.simulate(model, [0], batch=10, seed=2).truth[:, 0].chunk(2, -1)
    figure, panels = reporting.figure(1, 2)
    for axes, name, field, mean in zip(
        panels, NAMES, draws, model.prior.mean.chunk(2), strict=True
    ):
        axes.plot(nodes, field.T, "C1", linewidth=0.7)[0].set_label("ten draws")
        axes.plot(nodes, mean, "k", linewidth=1, label="mean")
        axes.set(title=f"The {name} at t = 0", xlabel="x", xticks=TICKS)
    panels[1].legend()
    reporting.save(figure, args, "geomagnetic-prior")


def draw_twin(model, nodes, steps, args):
    twin = pf.simulate(model, range(4, steps + 1, 4), seed=0)
    methods = {
        "as printed, 4 particles": as_printed.PartialNoiseFilter(4),
        "carried covariance": pf.ImplicitFilter(1, 16, carry_covariance=True),
    }
    truth, rows = twin.truth[-1].view(2, -1), []
    figure, (above, below) = reporting.figure(2, 2, sharex=True)
    for axes, name, field in zip(above, NAMES, truth, strict=True):
        axes.plot(nodes, field, "k", linewidth=2.4, label="truth")
        axes.set_title(f"The {name} at the last step")
    for label, method in methods.items():
        with common.noting_warnings(label):
            mean = pf.assimilate(model, twin.observations, method, seed=0).mean[-1].view(2, -1)
        for upper, lower, field, true in zip(above, below, mean, truth, strict=True):
            upper.plot(nodes, field, linewidth=1, label=label)
            lower.plot(nodes, field - true, linewidth=1)
            lower.set(title="Its error", xlabel="x", xticks=TICKS)
        errors = 100 * (mean - truth).norm(dim=-1) / truth.norm(dim=-1)
        rows.append({"filter": label, "u: error": errors[0], "b: error": errors[1]})
    above[1].legend()
    reporting.table(args, "twin", rows)
    reporting.save(figure, args, "geomagnetic-twin")


def main():
    args = common.arguments(__doc__)
    order, steps = (24, 4) if args.quick else (300, 100)
    model = pf.problems.geomagnetic(order=order)
    nodes = model.dynamics.grid.nodes[1:-1]
    draw_noise(model, nodes, steps, args)
    draw_prior(model, nodes, args)
    draw_twin(model, nodes, steps, args)


if __name__ == "__main__":
    main()
