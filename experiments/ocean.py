"""Twenty days of satellite tracks over a five-layer ocean (van Leeuwen 2003, section 4).

The full run takes about an hour on one core. Each method's estimates are saved as it finishes, and
--resume reuses them. With --coarse, four twins run on a grid that is four times as coarse.
"""

import math
import re
import sys
import time

import as_printed
import common
import reporting
import torch

import torchpf as pf

STEPS_PER_DAY = 6
THINNING = 7  # of the top layer's nodes, at which every member is kept for the densities


def runs(model, quick):
    """For each label: the model, the method, and which values it gets."""
    few, some, many = (4, 6, 8) if quick else (32, 256, 1024)
    # Cauchy errors cut off by the screen have a standard deviation of about 7000 m^2/s.
    errors = pf.GaussianObservation(7000.0**2, model.observation.operator)
    gaussian = pf.StateSpaceModel(model.prior, model.dynamics, errors)
    paper = {"resample_below": 1, "resampler": "residual"}
    divided = pf.GuidedSIR(few, guide="present", free_share=0, **paper)
    return {
        "no assimilation": (model, pf.SIR(some), "none"),
        f"SIR {few}": (model, pf.SIR(few, **paper), "all"),
        f"guided {few}, as printed": (model, as_printed.UndividedGuide(few), "all"),
        f"guided {few}, divided out": (model, divided, "all"),
        f"guided {few}, forecast": (model, pf.GuidedSIR(few, guide="forecast"), "all"),
        f"LETKF {few}": (gaussian, pf.LETKF(few, half_width=100e3), "screened"),
        f"LETKF {some}": (gaussian, pf.LETKF(some, half_width=100e3), "screened"),
        f"local implicit {few}": (model, pf.LocalImplicitFilter(few, half_width=100e3), "all"),
        f"SIR {many}": (model, pf.SIR(many, **paper), "all"),
    }


def screened(model, observations, free):
    """Drop the values that lie far from the run without assimilation. No truth is used."""
    sensors, steps = model.observation.operator, observations.steps
    limit = 3 * (model.observation.scale**2 + sensors(free["variance"], steps)).sqrt()
    far = (observations.values - sensors(free["mean"], steps)).abs() > limit
    return observations.values.masked_fill(far, math.nan)


def assimilate(label, model, method, values, steps, compile):
    run, began = pf.Assimilation(model, method, seed=1, compile=compile), time.process_time()
    members, top = [], slice(0, math.prod(model.dynamics.shape[1:]), THINNING)
    with common.noting_warnings(label) as said:
        for day, step in enumerate(steps.tolist()):
            run.update(values[day], step)
            seconds = time.process_time() - began
            print(f"{label}: day {day + 1}, {seconds:.0f} s", file=sys.stderr, flush=True)
            members.append(run.result().particles[:, top].clone())
        result = run.result()
    return {
        "format": 2,
        "mean": result.mean,
        "variance": result.variance,
        "members": torch.stack(members),
        "warnings": reporting.gist(said),
        "seconds": seconds,
    }


def rms(fields, wet):
    """Over the sea, of maps `(..., ny, nx)`."""
    return fields[..., wet].square().mean(-1).sqrt()


def score_rows(results, truth, dynamics):
    """The last of the results is the reference for the paper's claim."""
    wet, (last, reference) = dynamics.wet > 0, list(results.items())[-1]

    def share(inside):
        return dynamics.fields(inside)[:, 0, wet].float().mean()

    for label, result in results.items():
        errors = rms(dynamics.fields(result["mean"] - truth), wet)
        covered = (result["mean"] - truth).square() <= 1.645**2 * result["variance"]
        agrees = (result["mean"] - reference["mean"]).square() <= reference["variance"]
        yield {
            "method": label,
            "error": errors[:, 0].mean(),
            "on the last day": errors[-1, 0],
            "in all layers": errors.square().mean(-1).sqrt().mean(),
            "spread": rms(dynamics.fields(result["variance"].sqrt()), wet)[:, 0].mean(),
            "coverage": share(covered),
            "within the spread of the last row": None if label == last else f"{share(agrees):.0%}",
            "seconds": result["seconds"],
            "warnings": result["warnings"],
        }


def coarse_rows(twins):
    """From the rows of each twin."""
    for rows in zip(*twins, strict=True):
        errors = ", ".join(f"{row['error']:.0f}" for row in rows)
        means = {
            x: sum(row[x] for row in rows) / len(rows) for x in ("spread", "coverage", "seconds")
        }
        yield {"method": rows[0]["method"], "error in each twin": errors} | means


def plot_densities(results, truth, args):
    """The paper's Figure 1, at the node where the free ensemble spreads most."""
    labels, days = (
        [next(iter(results)), list(results)[-1]],
        sorted({2, len(truth) // 2, len(truth)}),
    )
    node = int(results[labels[0]]["members"][-1].var(0).argmax())
    figure, panels = reporting.figure(2, len(days), sharex="col", squeeze=False, figsize=(10, 4.6))
    for row, label in zip(panels, labels, strict=True):
        for axes, day in zip(row, days, strict=True):
            free, members = (
                results[x]["members"][day - 1, :, node] / 1e3 for x in (labels[0], label)
            )
            axes.hist(members.numpy(), 30, (float(free.min()) - 1, float(free.max()) + 1))
            axes.axvline(truth[day - 1, node * THINNING] / 1e3, color="k", label="truth")
            axes.set_title(f"{label}, day {day}")
        row[0].set_ylabel("members")
    for axes in panels[-1]:
        axes.set_xlabel("streamfunction, 1000 m²/s")
    panels[0, 0].legend()
    reporting.save(figure, args, "ocean-densities")


def plot_errors(results, truth, dynamics, args):
    figure, panels = reporting.figure(1, 2, sharey=True, figsize=(10.5, 3.8))
    for number, (label, result) in enumerate(results.items()):
        fields = result["mean"] - truth, result["variance"].sqrt()
        for axes, field in zip(panels, fields, strict=True):
            sizes = rms(dynamics.fields(field)[:, 0], dynamics.wet > 0)
            axes.plot(range(1, len(truth) + 1), sizes, "-" if number < 7 else "--", label=label)
    panels[0].set(title="Error of the top layer", xlabel="day", ylabel="RMS, m²/s", ylim=0)
    panels[1].set(title="Spread", xlabel="day")
    panels[0].locator_params("x", integer=True)
    panels[1].locator_params("x", integer=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    reporting.save(figure, args, "ocean-errors")


def plot_maps(results, twin, model, args):
    dynamics, (_, rows, columns) = model.dynamics, model.dynamics.shape
    extent = [0, (columns - 1) * dynamics.spacing / 1e3, 0, (rows - 1) * dynamics.spacing / 1e3]

    def draw(axes, state, title, colours, low, high):
        field = dynamics.fields(state)[0].masked_fill(dynamics.wet == 0, math.nan)
        axes.set(title=title, facecolor="0.7", xticks=[], yticks=[])
        options = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
        return axes.imshow(field, cmap=colours, vmin=low, vmax=high, **options)

    flow = "RdBu", -1.2e5, 4e4
    days = sorted({2, len(twin.truth) // 2, len(twin.truth)})
    figure, panels = reporting.figure(1, len(days), figsize=(10, 2.2))
    for axes, day in zip(panels, days, strict=True):
        image = draw(axes, twin.truth[day - 1], f"Truth and tracks, day {day}", *flow)
        places = model.observation.operator.points(dynamics.locations, day * STEPS_PER_DAY) / 1e3
        axes.plot(*places[twin.observations.values[day - 1].isfinite()].T, "k.", markersize=1.5)
    figure.colorbar(image, ax=panels, label="m²/s", shrink=0.8)
    reporting.save(figure, args, "ocean-truth")

    results = {x: each for x, each in results.items() if not re.search("divided|forecast", x)}
    size = (8, 0.7 + 1.55 * len(results))
    figure, panels = reporting.figure(len(results), 3, figsize=size, squeeze=False)
    for row, (label, result) in zip(panels, results.items(), strict=True):
        mean = result["mean"][-1]
        images = [
            draw(row[0], mean, f"{label}: mean", *flow),
            draw(row[1], mean - twin.truth[-1], "error", "PuOr", -3e4, 3e4),
            draw(row[2], result["variance"][-1].sqrt(), "spread", "viridis", 0, 1.5e4),
        ]
    for image, column in zip(images, panels.T, strict=True):
        bar = figure.colorbar(image, ax=column, location="bottom", label="m²/s", pad=0.01)
        bar.ax.locator_params(nbins=3)
    reporting.save(figure, args, "ocean-maps")


def twin_run(model, seed, folder, args):
    """The twin, and each method's estimates."""
    days = 3 if args.quick else 20
    steps = range(STEPS_PER_DAY, days * STEPS_PER_DAY + 1, STEPS_PER_DAY)
    twin = pf.simulate(model, steps, seed=seed)
    observations, results = twin.observations, {}
    if not args.quick:  # compile now, so that no method's time includes it
        pf.assimilate(model, observations[:2], pf.SIR(2), seed=0, compile=True)
    for label, (assumed, method, data) in runs(model, args.quick).items():
        file = folder / f"{label.replace(',', '').replace(' ', '-')}.pt"
        if args.resume and file.exists():
            results[label] = torch.load(file)
            if not torch.equal(results[label]["truth"], twin.truth[-1]):
                sys.exit(f"{file} belongs to another twin: run without --resume")
        elif args.only is None or re.search(args.only, label):
            values = observations.values * (math.nan if data == "none" else 1)
            if data == "screened":
                if "no assimilation" not in results:
                    sys.exit(
                        "the screen needs the run without assimilation: make it, then --resume"
                    )
                values = screened(model, observations, results["no assimilation"])
            saved = assimilate(label, assumed, method, values, observations.steps, not args.quick)
            results[label] = saved | {"truth": twin.truth[-1].clone()}
            torch.save(results[label], file)
    if not results:
        sys.exit(f"no method's label matches {args.only!r}")
    return twin, results


def main():
    options = common.parser(__doc__)
    options.add_argument("--only", help="run just the methods whose label matches this pattern")
    options.add_argument("--coarse", action="store_true", help="four twins on 64 x 36 x 3 nodes")
    args = common.parse(options)
    sizes = (64, 36, 3) if args.coarse else ()
    model = pf.problems.ocean(41, 24, 2, spin_up=20) if args.quick else pf.problems.ocean(*sizes)
    model = model.float()
    if args.coarse:
        twins = []
        for seed in range(1 if args.quick else 4):
            (folder := args.out / f"coarse-{seed}").mkdir(exist_ok=True)
            twin, results = twin_run(model, seed, folder, args)
            twins.append(list(score_rows(results, twin.truth, model.dynamics)))
        reporting.table(args, "coarse", coarse_rows(twins))
    else:
        twin, results = twin_run(model, 0, args.out, args)
        reporting.table(args, "errors", score_rows(results, twin.truth, model.dynamics))
        plot_errors(results, twin.truth, model.dynamics, args)
        plot_maps(results, twin, model, args)
        plot_densities(results, twin.truth, args)


if __name__ == "__main__":
    main()
