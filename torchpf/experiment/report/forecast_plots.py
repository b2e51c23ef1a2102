"""The plots of a report whose points have a `verify` section."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchpf.experiment.output import forecast_scores, layout
from torchpf.experiment.report.plots import line_style, lines_of, rank_figure, with_labels
from torchpf.experiment.study import Point, Study
from torchpf.results.plotting import style
from torchpf.results.plotting.verification_figures import mark_leads

CURVES = {
    "crps": (
        "CRPS",
        "Forecasts of the observations: CRPS against the lead, for each line's largest ensemble. "
        "Lower is better. Dashes are persistence.",
    ),
    "rmse": ("RMS error", "The same for the RMS error of the forecasts' means."),
}
RANKS = (
    "Calibration of the forecasts at the {which} lead: where the observed value falls in its "
    "forecast. Flat is calibrated, a U too narrow, a dome too wide."
)

Lines = dict[str, Point | None]  # each line's largest ensemble, if it was verified


def figures(study: Study) -> dict[str, Figure]:
    """By caption. A line has the colour that it has in the report's other plots."""
    lines: Lines = {
        name: points[-1] if "verify" in points[-1].config else None
        for name, points in lines_of(study).items()
    }
    if not (leads := [point.config["verify"]["leads"] for point in lines.values() if point]):
        return {}
    with style.styled():
        made = {caption: _by_lead(lines, name, y) for name, (y, caption) in CURVES.items()}
        ends = {"shortest": 0, "longest": -1} if max(map(len, leads)) > 1 else {"only": 0}
        for which, place in ends.items():
            shares = {name: point and _ranks(point, place) for name, point in lines.items()}
            made[RANKS.format(which=which)] = rank_figure(shares, "rank of the observed value")
    return made


def _ranks(point: Point, place: int) -> Any:
    histograms = layout.read_summary(point.folder)["forecast_rank_histograms"]
    return histograms[str(point.config["verify"]["leads"][place])]


def _by_lead(lines: Lines, score: str, label: str) -> Figure:
    figure = Figure(figsize=(6.4, 3.4))
    axes, drawn, leads = figure.subplots(), dict[str, Any](), set[int]()
    baselines: dict[tuple[tuple[int, float], ...], list[int]] = {}  # with the lines that have each
    for number, (name, point) in enumerate(lines.items()):
        if point is None:
            continue
        rows = forecast_scores.by_lead(point.scores, point.config["verify"]["leads"])
        x, y, error = np.array(
            [[row[key] for row in rows] for key in ("lead", score, f"{score}_se")]
        )
        drawn[name] = axes.errorbar(x, y, np.nan_to_num(error), **line_style(number))
        pairs = ((row["lead"], row[f"persistence_{score}"]) for row in rows)
        if baseline := tuple(pair for pair in pairs if math.isfinite(pair[1])):
            baselines.setdefault(baseline, []).append(number)
        leads.update(row["lead"] for row in rows)
    for baseline, numbers in baselines.items():
        colour = line_style(numbers[0])["color"] if len(numbers) == 1 < len(drawn) else "black"
        (line,) = axes.plot(*zip(*baseline, strict=True), "x--", color=colour, linewidth=1)
        if len(baselines) == 1:
            drawn["persistence "] = line  # the space keeps it apart from any line's name
    axes.set_ylim(0, None)
    mark_leads(axes, sorted(leads))
    return with_labels(figure, drawn, "lead, in rows", label)
