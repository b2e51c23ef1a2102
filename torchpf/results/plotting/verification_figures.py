"""`Verification.plot` and `Verification.plot_forecasts`."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpf.results.labels import Choice, experiment_index, positions_of
from torchpf.results.plotting import style
from torchpf.results.plotting.drawing import draw
from torchpf.results.plotting.figures import MOST_PANELS, sample, share_shown
from torchpf.results.plotting.panels import Band, Panel
from torchpf.results.verification import SUMMARIES, Verification
from torchpf.support.checks import check_choice

TITLES = {"rmse": "RMS error", "crps": "CRPS", "coverage": "coverage"}
MOST_TICKS = 8


def plot_scores(verification: Verification, sensors: Choice) -> Figure:
    chosen, notes = _chosen(verification, sensors)
    batch, leads = verification.observed.shape[:-2], verification.leads
    notes += [f"pooled over {math.prod(batch)} experiments"] if batch else []
    pooled = (*range(1, 1 + len(batch)), -2)
    scores = {name: verification.summary(name, pooled).numpy(force=True) for name in SUMMARIES}
    with style.styled():
        figure = style.NotebookFigure(figsize=(9.5, 1.1 + 1.7 * len(chosen)))
        rows = figure.subplots(len(chosen), 4, squeeze=False, sharex="col")
        for (*curves, ranks), sensor in zip(rows, chosen, strict=True):
            for axes, name in zip(curves, TITLES, strict=True):
                axes.plot(leads, scores[name][:, sensor], "o-", label="forecast", clip_on=False)
                baseline = scores.get(f"persistence_{name}")
                if baseline is not None and np.isfinite(baseline[:, sensor]).any():
                    grey = style.COLOURS[6]
                    axes.plot(leads, baseline[:, sensor], "s--", color=grey, label="persistence")
                axes.set_ylim(0, 1 if name == "coverage" else 1.08 * axes.get_ylim()[1])
                mark_leads(axes, leads)
            curves[0].set_ylabel(textwrap.fill(verification.names[sensor], 20))
            curves[2].axhline(verification.level, color="k", linestyle=":", linewidth=1)
            _draw_ranks(ranks, verification, sensor)
        for top, bottom, title in zip(rows[0], rows[-1], [*TITLES.values(), "ranks"], strict=True):
            top.set_title(title)
            bottom.set_xlabel("rank of the value" if title == "ranks" else "lead, in rows")
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries))
        figure.suptitle(", ".join(notes), fontsize="medium")
    return figure


def mark_leads(axes: Axes, leads: Any) -> None:
    if len(leads) <= MOST_TICKS and np.diff(leads).min(initial=leads[-1]) * 16 >= leads[-1]:
        axes.set_xticks(leads)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_ranks(axes: Axes, verification: Verification, sensor: int) -> None:
    """Of the shortest and the longest lead."""
    shares, leads = (
        verification.rank_histogram(sensors=sensor).numpy(force=True),
        verification.leads,
    )
    edges = np.linspace(0, 1, shares.shape[1] + 1)
    for place, colour in zip(sorted({0, len(leads) - 1}), style.COLOURS[1:], strict=False):
        heights, label = shares[place] * shares.shape[1], f"ranks at lead {leads[place]}"
        axes.stairs(heights, edges, baseline=None, color=colour, linewidth=1.4, label=label)
    axes.axhline(1, color="k", linestyle=":", linewidth=1, label="calibrated")
    axes.set(xlim=(0, 1), ylim=(0, max(2, axes.get_ylim()[1])))


def plot_forecasts(
    verification: Verification, sensors: Choice, lead: int | None, experiment: Any
) -> Figure:
    lead = verification.leads[0] if lead is None else lead
    check_choice("lead", lead, verification.leads)
    chosen, notes = _chosen(verification, sensors)
    result, rows = verification.result, slice(verification.start, None)
    index = experiment_index(experiment, verification.observed.shape[:-2])
    notes += [f"experiment {index[0] if len(index) == 1 else index}"] if index else []
    observed, panels = verification.observed[index], []
    if verification.withheld is not None:
        observed = observed.masked_fill(~verification.withheld[index], math.nan)
    for sensor in chosen:
        mean, low, high = (
            each[verification.leads.index(lead)][index][rows, sensor].numpy(force=True)
            for each in (verification.mean, verification.low, verification.high)
        )
        band = Band(f"{100 * verification.level:.4g}% interval, with observation error", low, high)
        panels.append(panel := Panel(verification.names[sensor], "predicted", mean, [band]))
        panel.observed = observed[rows, sensor].numpy(force=True)
        panel.period = math.inf if result.period is None else float(result.period[sensor])
    clocks = {name: getattr(result, name) for name in ("steps", "times", "at")}
    scored = {name: each[rows] for name, each in clocks.items() if each is not None}
    return draw(dataclasses.replace(result, **scored), panels, ", ".join([f"lead {lead}", *notes]))


def _chosen(verification: Verification, sensors: Choice) -> tuple[list[int], list[str]]:
    """The sensors to show, and the title's notes."""
    notes = [] if verification.withheld is None else ["withheld values"]
    if sensors is None:
        scored = verification.scored_sensors() or [0]
        chosen = [scored[place] for place in sample(len(scored))]
        return chosen, notes + share_shown(len(chosen), len(scored), "sensors")
    chosen = positions_of("sensors", sensors, verification.names)
    if not 0 < len(chosen) <= MOST_PANELS:
        raise ValueError(f"sensors must choose 1 to {MOST_PANELS} panels, got {len(chosen)}")
    return chosen, notes
