"""The plots of a report. Points that differ only in their ensemble size share a line."""

import collections
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from torchpf.experiment.config import naming
from torchpf.experiment.config.configuration import canonical
from torchpf.experiment.output import layout
from torchpf.experiment.study import Point, Study
from torchpf.results.plotting import style

TICKS = ((4, range(1, 10)), (300, (1, 2, 5)), (math.inf, (1,)))  # by the span of a log axis
MARKERS, MOST_LABELS = "os^Dv", 20
CURVES = {
    "Error against ensemble size. A method without an ensemble is a level line.": (
        "particles",
        "rmse",
    ),
    "Error against the time spent. Lower left is better.": ("seconds", "rmse"),
    "Effective sample size, in samples.": ("particles", "ess"),
    "Calibration: spread against error. Under the diagonal, a method is overconfident.": (
        "rmse",
        "spread",
    ),
    "Log-likelihood against ensemble size.": ("particles", "log_likelihood"),
}
RANKS = (
    "Calibration: where the truth falls in the estimated law, for each line's largest ensemble. "
    "Flat is calibrated, a U too narrow, a dome too wide."
)
AXES = {
    "particles": "particles",
    "rmse": "RMS error",
    "seconds": "CPU seconds",
    "ess": "ESS",
    "spread": "spread",
    "log_likelihood": "log-likelihood",
}


def figures(study: Study) -> dict[str, Figure]:
    """Draw each plot for which the sweep has the scores, and return them by caption."""
    lines, made = lines_of(study), {}
    with style.styled():
        for caption, (x, y) in CURVES.items():
            if y == "log_likelihood" and any("rmse" in point.scores for point in study):
                continue
            if any(math.isfinite(_value(point, x) + _value(point, y)) for point in study):
                made[caption] = _curves(lines, x, y)
        if any(map(_rank_histogram, study)):
            made[RANKS] = _ranks(lines)
    return made


def lines_of(study: Study) -> dict[str, list[Point]]:
    """Group the finished points that differ only in ensemble size, in the order of that size."""
    groups, configs = collections.defaultdict(list), {}
    for point in (point for point in study if point.status == "finished"):
        method = {key: each for key, each in point.config["method"].items() if key != "particles"}
        config = point.config | {"method": method}
        configs[canonical(config)] = config
        groups[canonical(config)].append(point)
    return {
        name: sorted(points, key=lambda point: _value(point, "particles", 0))
        for name, points in zip(naming.names(list(configs.values())), groups.values(), strict=True)
    }


def _value(point: Point, name: str, absent: float = math.nan) -> float:
    value = (
        point.settings.get("method.particles") if name == "particles" else point.scores.get(name)
    )
    return value if isinstance(value, int | float) else absent


def _rank_histogram(point: Point) -> list[float] | None:
    if point.status != "finished":
        return None
    return layout.read_summary(point.folder).get("rank_histogram")


def line_style(number: int) -> dict[str, Any]:
    cycle, colour = divmod(number, len(style.COLOURS))
    return {"color": style.COLOURS[colour], "marker": MARKERS[cycle % len(MARKERS)]}


def _curves(lines: dict[str, list[Point]], x: str, y: str) -> Figure:
    figure = Figure(figsize=(6.4, 3.4))
    axes, drawn = figure.subplots(), dict[str, Any]()
    for number, (name, points) in enumerate(lines.items()):
        rows = np.array([[_value(each, key) for key in (x, y, f"{y}_se")] for each in points])
        rows = rows[np.isfinite(rows[:, 1])]
        if len(rows) and np.isnan(rows[:, 0]).all():
            drawn[name] = axes.axhline(
                rows[0, 1], linestyle="--", color=line_style(number)["color"]
            )
        elif len(rows):
            drawn[name] = axes.errorbar(*np.nan_to_num(rows).T, **line_style(number))
    for key, axis, scale in ((x, axes.xaxis, axes.set_xscale), (y, axes.yaxis, axes.set_yscale)):
        values = np.array([_value(each, key) for points in lines.values() for each in points])
        low, high = np.nanmin(values), np.nanmax(values)
        if 0 < low < high < math.inf and (8 * low < high or y == "spread"):
            scale("log")
            axis.set_major_locator(
                LogLocator(subs=next(ticks for span, ticks in TICKS if high / low < span))
            )
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    if y == "spread":
        ends = np.geomspace(max(axes.get_xlim()[0], 1e-12), axes.get_xlim()[1], 50)
        axes.plot(ends, ends, "k:", linewidth=1, scalex=False)
    return with_labels(figure, drawn, AXES[x], AXES[y])


def _ranks(lines: dict[str, list[Point]]) -> Figure:
    largest = {
        name: next(filter(None, map(_rank_histogram, reversed(points))), None)
        for name, points in lines.items()
    }
    return rank_figure(largest, "quantile of the truth")


def rank_figure(histograms: dict[str, Any], label: str) -> Figure:
    """`histograms` holds each line's shares, or None."""
    figure = Figure(figsize=(6.4, 3.4))
    axes, drawn = figure.subplots(), {}
    for number, (name, histogram) in enumerate(histograms.items()):
        if histogram:
            shares = np.array(histogram, dtype=float)
            centres = (np.arange(len(shares)) + 0.5) / len(shares)
            (drawn[name],) = axes.plot(centres, shares * len(shares), **line_style(number))
    axes.axhline(1, color="k", linestyle=":", linewidth=1)
    axes.set(xlim=(0, 1), ylim=(0, None))
    return with_labels(figure, drawn, label, "relative frequency")


def with_labels(figure: Figure, drawn: dict[str, Any], x: str, y: str) -> Figure:
    figure.axes[0].set(xlabel=x, ylabel=y)
    if 0 < len(drawn) <= MOST_LABELS:
        columns = max(1, 75 // (max(map(len, drawn)) + 8))
        figure.set_figheight(3.4 + 0.2 * math.ceil(len(drawn) / columns))
        figure.legend(drawn.values(), drawn, loc="outside lower center", ncols=columns)
    return figure
