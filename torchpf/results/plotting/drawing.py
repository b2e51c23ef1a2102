"""Draws panels above one another, on one axis of time."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpf.results.plotting import style
from torchpf.results.plotting.panels import Panel
from torchpf.results.series import time_index

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result

GAP = 4  # curves break where times are this many times further apart than usual
FEW_TIMES, MANY_TIMES = 30, 300  # fewer are each marked; more get smaller dots
WIDTH, LEGEND_COLUMNS, TEXT_TICKS = 8.0, 3, 4
COLOUR_OF = {"mean": style.COLOURS[0], "predicted": style.COLOURS[2], "score": style.COLOURS[6]}


def draw(
    result: "Result | Forecast", panels: Sequence[Panel], title: str, most_times: float = math.inf
) -> Figure:
    """A figure on the times of `result`, of which a long record shows only `most_times`."""
    clock = (result.steps if result.at is None else result.at).numpy(force=True)
    times = time_index(result)
    x = _coordinates(times)
    count = sum(panel.kind != "score" for panel in panels)
    height = 2.7 if count == 1 else 1.8 if count <= 3 else 1.3
    heights = [0.95 if panel.kind == "score" else height for panel in panels]
    with style.styled(layout=False, formulas=True):
        figure = style.NotebookFigure()
        column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
        for axes, panel, inches in zip(column[:, 0], panels, heights, strict=True):
            _draw_panel(axes, panel, clock if x is None else x, clock, most_times)
            axes.set_ylabel(_wrapped(panel.name, inches), parse_math=False)
            # Ticks are made when the figure is drawn, by which time the style no longer holds.
            axes.tick_params(labelsize=style.STYLE["font.size"], grid_color=style.GRID)
        _label_times(column[-1, 0], times, x, clock)
        if title:
            figure.suptitle(title, parse_math=False, fontsize="medium")
        _arrange(figure, sum(heights), _add_legend(figure))
    return figure


def _draw_panel(
    axes: Axes, panel: Panel, x: np.ndarray, clock: np.ndarray, most_times: float
) -> None:
    if panel.line is not None:
        _draw_curves(axes, panel, panel.line, x, clock, most_times)
    if panel.observed is not None:
        rows = _thinned(np.flatnonzero(~np.isnan(panel.observed)), most_times)
        dots: dict[str, Any] = {"markersize": 5 if len(rows) < MANY_TIMES else 2, "zorder": 1.5}
        axes.plot(
            x[rows], panel.observed[rows], ".", color=style.COLOURS[1], label="observed", **dots
        )
    if panel.rejected is not None and panel.rejected.any():
        # At the top edge, since a wild value would flatten the rest.
        edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        times = x[panel.rejected]
        axes.plot(times, np.ones(len(times)), "kx", label="rejected", **edge)
    if panel.kind == "score":
        axes.set_ylim(0, None)
    # The axis spans the whole record, also where a run has failed or values are missing.
    axes.xaxis.update_units(x)
    ends = axes.convert_xunits(x[[0, -1]])
    axes.update_datalim(np.column_stack([ends, [0, 0]]), updatey=False)
    axes.autoscale(axis="x")


def _draw_curves(
    axes: Axes, panel: Panel, line: np.ndarray, x: np.ndarray, clock: np.ndarray, most_times: float
) -> None:
    rows, blank = _rows_to_draw(clock, line, panel.period, most_times)
    x, line, colour = x[rows], line[rows] + blank, COLOUR_OF[panel.kind]
    few = len(clock) < FEW_TIMES
    label = None if panel.kind == "score" else panel.kind
    width = 1.4 if label and len(x) < MANY_TIMES else 1.0
    axes.plot(x, line, color=colour, linewidth=width, label=label, **_markers(line, "o", few))
    for number, band in enumerate(panel.bands):
        low, high = band.low[rows] + blank, band.high[rows] + blank
        shade: dict[str, Any] = {"color": colour, "alpha": min(0.2 + 0.08 * number, 0.5)}
        axes.fill_between(x, low, high, linewidth=0, label=band.label, **shade)
        if (alone := _isolated(high - low)).any():  # an area needs two times
            axes.vlines(x[alone], low[alone], high[alone], linewidth=5, **shade)
    if panel.quantile is not None:
        label, values = panel.quantile[0], panel.quantile[1][rows] + blank
        axes.plot(x, values, ":", color=colour, label=label, **_markers(values, "_"))
    if panel.truth is not None:
        truth = panel.truth[rows] + blank
        axes.plot(x, truth, "k--", linewidth=0.9, label="truth", **_markers(truth, "x"))


def _rows_to_draw(
    clock: np.ndarray, line: np.ndarray, period: float, most_times: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and what to add to their values: 0, or NaN to break the curves.

    A band drawn across a gap would understate the uncertainty there, and an angle that wraps
    round does not pass through the values between.
    """
    rows = _thinned(np.arange(len(clock)), most_times)
    gaps = np.diff(clock[rows])
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 0
    before = np.flatnonzero((gaps > GAP * usual) | (np.abs(np.diff(line[rows])) > period / 2))
    blank = np.insert(np.zeros(len(rows)), before + 1, np.nan)
    return np.insert(rows, before + 1, rows[before]), blank


def _thinned(rows: np.ndarray, most: float) -> np.ndarray:
    return rows[:: max(1, math.ceil(len(rows) / most))]


def _isolated(values: np.ndarray) -> np.ndarray:
    """Which values have a gap on both sides, so that no line shows them."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def _markers(values: np.ndarray, marker: str, everywhere: bool = False) -> dict[str, Any]:
    marked = _isolated(values) | everywhere
    return {"marker": marker, "markevery": marked, "markersize": 3.5} if marked.any() else {}


def _coordinates(times: pd.Index) -> np.ndarray | None:
    """The times as increasing numbers or dates. None for others, which serve as text."""
    if not (times.is_monotonic_increasing and times.is_unique):
        return None
    if isinstance(times, pd.DatetimeIndex):  # matplotlib knows only the years 1 to 9999
        margin = 1 + (times[-1].year - times[0].year) // 10
        if not margin < times[0].year <= times[-1].year < 9999 - margin:
            return None
        return (times if times.tz is None else times.tz_convert(None)).to_numpy()
    return times.to_numpy() if times.dtype.kind in "iuf" else None


def _label_times(axes: Axes, times: pd.Index, x: np.ndarray | None, clock: np.ndarray) -> None:
    axes.set_xlabel(str(times.name))
    if x is None:
        rows = np.unique(np.linspace(0, len(times) - 1, TEXT_TICKS).round().astype(int))
        axes.set_xticks(clock[rows], list(times[rows].astype(str)), parse_math=False)
    elif isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(times.tz, minticks=4, maxticks=9)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
    else:
        whole, steps = x.dtype.kind in "iu", [1, 2, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=steps, integer=whole, min_n_ticks=1))
        axes.ticklabel_format(axis="x", useOffset=False)


def _wrapped(name: str, inches: float) -> str:
    """A name in as many lines as it needs to fit beside a panel of this height."""
    width = int(13 * inches)
    return name if len(name) <= width else textwrap.fill(name, width)


def _add_legend(figure: Figure) -> int:
    """One legend under all the panels. Returns its number of rows."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    columns = len(entries) if len(entries) <= LEGEND_COLUMNS + 1 else LEGEND_COLUMNS
    figure.legend(list(entries.values()), list(entries), loc="lower center", ncols=columns)
    return math.ceil(len(entries) / columns)


def _arrange(figure: Figure, panel_inches: float, legend_rows: int) -> None:
    """Set the margins by hand: an automatic layout costs more than many a sweep point's run."""
    lines = max(axes.get_ylabel().count("\n") for axes in figure.axes)
    left, right, between = 0.95 + 0.16 * lines, 0.4, 0.24
    bottom, top = 0.62 + 0.21 * legend_rows, 0.45 if figure.get_suptitle() else 0.25
    count = len(figure.axes)
    inches = bottom + panel_inches + between * (count - 1) + top
    figure.set_size_inches(WIDTH, inches)
    figure.subplots_adjust(left / WIDTH, bottom / inches, 1 - right / WIDTH, 1 - top / inches)
    figure.subplots_adjust(hspace=between * count / panel_inches)
    for title in figure.texts:
        title.set_y(1 - 0.1 / inches)
    for axes in figure.axes:
        axes.yaxis.set_label_coords(-0.7 / (WIDTH - left - right), 0.5)
