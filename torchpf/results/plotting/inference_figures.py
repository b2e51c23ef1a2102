"""The plots of a posterior and of a maximum."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpf.results.labels import Choice, positions_of
from torchpf.results.plotting.style import NotebookFigure, styled
from torchpf.support.names import by_element

if TYPE_CHECKING:
    from torchpf.results.inference.maximum import Maximum
    from torchpf.results.inference.posterior import Posterior

MOST_PANELS, MOST_POINTS = 8, 1000
SHOWN_DROP = 10.0  # of a profile, under its peak


def plot_posterior(posterior: "Posterior", parameters: Choice, level: float) -> Figure:
    numbers, table = by_element(posterior.samples, 2), posterior.summary(level)
    names = list(numbers)
    places = (
        range(len(names))[:MOST_PANELS]
        if parameters is None
        else positions_of("parameters", parameters, names)
    )
    with styled():
        figure = NotebookFigure(figsize=(9, 0.6 + 1.5 * len(places)))
        rows = figure.subplots(len(places), 2, squeeze=False, sharey="row", width_ratios=(3, 1))
        for (chains, histogram), place in zip(rows, places, strict=True):
            draws, row = numbers[names[place]].numpy(force=True), table.iloc[place]
            shown = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / MOST_POINTS))
            chains.plot(shown, draws[:, shown].T, linewidth=0.6, alpha=0.7)
            figures = f"R-hat {row.r_hat:.2f}, {row.effective_draws:.0f} effective draws"
            chains.set_title(f"{names[place]}: {figures}", loc="left")
            histogram.hist(draws.ravel(), 40, orientation="horizontal")
            histogram.axhspan(row.low, row.high, color="C0", alpha=0.15, linewidth=0)
            histogram.set_title(f"{level:.0%}: {row.low:.3g} to {row.high:.3g}", loc="left")
            histogram.set_xticks([])
        rows[-1, 0].set_xlabel("draw")
    return figure


def plot_maximum(maximum: "Maximum") -> Figure:
    count = 1 + len(maximum.profiles)
    columns = min(count, 3)
    with styled():
        figure = NotebookFigure(figsize=(2.5 + 3 * columns, 3 * math.ceil(count / columns)))
        first, *others = (
            figure.add_subplot(math.ceil(count / columns), columns, n + 1) for n in range(count)
        )
        trace = maximum.trace.numpy(force=True)
        first.plot(np.arange(1, trace.shape[1] + 1), trace.T, linewidth=0.9)
        first.axhline(maximum.log_likelihood, color="0.3", linestyle="--", linewidth=0.9)
        first.set(title="each start", xlabel="pass", ylabel="log-likelihood")
        first.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if len(finite := trace[np.isfinite(trace)]) and math.isfinite(maximum.log_likelihood):
            # The first passes would squeeze all later ones into a line.
            depth = max(5.0, 2 * (maximum.log_likelihood - np.quantile(finite, 0.25)))
            first.set_ylim(
                maximum.log_likelihood - depth,
                max(finite.max(), maximum.log_likelihood) + depth / 20,
            )
        for axes, (name, table) in zip(others, maximum.profiles.items(), strict=True):
            rows = table.numpy(force=True)
            values, heights, errors = rows[rows[:, 1] >= rows[:, 1].max() - SHOWN_DROP].T
            axes.errorbar(values, heights, np.where(np.isfinite(errors), errors, 0), fmt="o")
            low, high = maximum.intervals[name]
            if not math.isnan(low):
                axes.axvspan(max(low, values[0]), min(high, values[-1]), alpha=0.15, linewidth=0)
            axes.set(title=f"{maximum.level:.0%}: {low:.3g} to {high:.3g}", xlabel=name)
    return figure
