"""A run's estimates as a table and a plot, on the observations' own times and names."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchpf.experiment.config.naming import unused
from torchpf.experiment.output import layout, style
from torchpf.experiment.output.tables import write_csv
from torchpf.io.time.spacing import usual_gap
from torchpf.results.result import Result
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.operators import Selection
from torchpf.statespace.observations import Observations
from torchpf.support.files import write_file

MOST_PANELS, MOST_TIMES = 6, 2000
SAMPLE_PANELS = 3  # for a state too large to show whole
GAP = 4  # curves break where observations are this many times further apart than usual
MOST_ESTIMATES = 1_000_000  # beyond so many, the table has only the first experiments


class Estimates:
    """A run's estimates as arrays. A directly observed component takes the name of its column."""

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Observations,
        result: Result,
        truth: Tensor | None,
    ) -> None:
        self.result, self.steps = result, result.steps.numpy()
        dim = result.mean.shape[-1]
        self.mean, self.values = self._array(result.mean), self._array(observations.values)
        self.sd = None if result.variance is None else np.sqrt(self._array(result.variance))
        self.truth = None if truth is None else self._array(truth)
        self.columns = _observed_directly(model, dim)
        self.names = [f"x{component}" for component in range(dim)]
        self.readings = observations.names or [f"y{k}" for k in range(self.values.shape[-1])]
        if observations.names is not None:
            for component, column in self.columns.items():
                self.names[component] = unused(self.readings[column], self.names, "_")

    def _array(self, tensor: Tensor) -> np.ndarray:
        """Convert to NumPy, with the batch axes flattened into one axis of experiments."""
        return tensor.numpy(force=True).reshape(-1, *tensor.shape[self.result.failed.ndim :])

    def write(self, folder: Path, figure: Figure) -> None:
        write_csv(folder / layout.ESTIMATES, self.table())
        write_file(folder / layout.PLOT, style.as_png(figure))

    def table(self) -> pd.DataFrame:
        """A row for each experiment and time."""
        result = self.result
        experiments = min(len(self.mean), max(1, MOST_ESTIMATES // self.mean[0].size))
        columns: dict[str, Any] = {}
        if len(self.mean) > 1:
            columns["experiment"] = np.repeat(np.arange(experiments), len(self.steps))
        if result.times is not None:
            columns["time"] = np.tile(result.times, experiments)
        columns["step"] = np.tile(self.steps, experiments)
        fields = {"mean": self.mean, "sd": self.sd, "truth": self.truth}
        for component, name in enumerate(self.names):
            for suffix, array in fields.items():
                if array is not None:
                    columns[f"{name}_{suffix}"] = array[:experiments, :, component].ravel()
        for column, name in enumerate(self.readings):
            columns[f"{name}_observed"] = self.values[:experiments, :, column].ravel()
        series = {"ess": result.ess, "error": result.error}
        for name, tensor in (series | {"log_likelihood": result.log_likelihood_terms}).items():
            if tensor is not None:
                columns[name] = self._array(tensor)[:experiments].ravel()
        return pd.DataFrame(columns)

    def figure(self, title: str) -> Figure:
        """Plot the first experiment: some or all components, then the ESS and the error."""
        result, dim = self.result, len(self.names)
        count = dim if dim <= MOST_PANELS else SAMPLE_PANELS
        components = np.linspace(0, dim - 1, count).round().astype(int)
        shown, blank = _rows_to_draw(self.steps)
        times = (self.steps if result.times is None else result.times)[shown]
        labels = times.astype(str) if times.dtype.kind not in "iufM" else None
        x = times if labels is None else np.arange(len(times))
        curves = {"ESS": result.ess, "RMS error": result.error}
        below = {name: self._array(each)[0] for name, each in curves.items() if each is not None}
        heights = [3.2 if count == 1 else 2.0 if count <= 3 else 1.5] * count + [1.1] * len(below)
        with style.styled(layout=False):
            # Fixed margins: an automatic layout costs more than many a grid point's own run.
            inches = 1.2 + 0.85 * sum(heights)
            figure = Figure(figsize=(8, inches))
            figure.subplots_adjust(0.11, 0.8 / inches, 0.97, 1 - 0.45 / inches, hspace=0.18)
            grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
            for axes, component in zip(grid[:, 0], components, strict=False):
                self._draw(axes, x, shown, blank, component)
            for axes, name in zip(grid[count:, 0], below, strict=True):
                axes.plot(x, below[name][shown] + blank, color=style.COLOURS[2], linewidth=1)
                axes.set(ylabel=name, ylim=(0, None))
            grid[-1, 0].set_xlabel("step" if result.times is None else "time")
            if labels is not None:
                grid[-1, 0].xaxis.set_major_locator(MaxNLocator(4, integer=True))
                grid[-1, 0].xaxis.set_major_formatter(
                    lambda at, _: labels[int(at)] if 0 <= at < len(labels) else ""
                )
            legends = [axes.get_legend_handles_labels() for axes in grid[:, 0]]
            figure.legend(*max(legends, key=lambda each: len(each[0])), loc="lower center", ncols=4)
            title += ", first experiment" if len(self.mean) > 1 else ""
            figure.suptitle(title + (f", {count} of {dim} components" if count < dim else ""))
            for axes in grid[:, 0]:
                axes.yaxis.set_label_coords(-0.1, 0.5)
        return figure

    def _draw(
        self, axes: Any, x: np.ndarray, shown: np.ndarray, blank: np.ndarray, component: int
    ) -> None:
        mean, colour = self.mean[0, shown, component] + blank, style.COLOURS[0]
        broken = np.pad(np.isnan(blank), 1, constant_values=True)
        marked = (broken[:-2] & broken[2:]) | (len(x) < 30)  # a point between two gaps has no line
        marker = "o" if marked.any() else ""
        axes.plot(x, mean, color=colour, label="estimate", marker=marker, markevery=marked)
        if self.sd is not None:
            reach = 2 * self.sd[0, shown, component]
            band = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": "± 2 sd"}
            axes.fill_between(x, mean - reach, mean + reach, **band)
        if self.truth is not None:
            truth = self.truth[0, shown, component] + blank
            axes.plot(x, truth, "k--", linewidth=0.9, label="truth")
        if component in self.columns:
            observed = self.values[0, shown, self.columns[component]]
            dots = {"color": style.COLOURS[1], "markersize": 5 if len(x) < 300 else 2, "zorder": 1}
            axes.plot(x, observed, ".", label="observed", **dots)
        axes.set_ylabel(self.names[component])


def _rows_to_draw(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and what to add to their values: 0, or NaN to break the curves at a gap.

    A band drawn across a gap would understate the uncertainty there.
    """
    rows = np.arange(0, len(steps), math.ceil(len(steps) / MOST_TIMES))
    before = np.flatnonzero(np.diff(steps[rows]) > GAP * usual_gap(steps[rows]))
    blank = np.insert(np.zeros(len(rows)), before + 1, np.nan)
    return np.insert(rows, before + 1, rows[before]), blank


def _observed_directly(model: StateSpaceModel, dim: int) -> dict[int, int]:
    """For each of the first `dim` components that is read as it is, its column of the values."""
    observation = model.observation
    operator = observation.operator if isinstance(observation, AdditiveObservation) else None
    if not isinstance(operator, Selection):
        return {}
    size = model.dynamics.state_dim
    indices = range(size) if operator.indices is None else (operator.indices % size).tolist()
    return {component: column for column, component in enumerate(indices) if component < dim}
