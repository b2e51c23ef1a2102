"""A run's estimates as a table and a plot, on the observations' own times and names."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchpf.experiment.config.naming import unused
from torchpf.experiment.output import layout
from torchpf.experiment.output.tables import write_csv
from torchpf.results.dataframes import component_columns, score_columns
from torchpf.results.forecast import Forecast
from torchpf.results.labels import are_chosen, distinct, names_or_numbers
from torchpf.results.plotting import panels, style
from torchpf.results.plotting.drawing import draw
from torchpf.results.plotting.figures import sample, share_shown
from torchpf.results.result import Result
from torchpf.results.series import deviation, predictions
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.operators import Selection
from torchpf.statespace.observations import Observations
from torchpf.support.files import write_file

LEVEL, MOST_TIMES = 0.95, 2000
MOST_ESTIMATES = 1_000_000  # beyond so many, the table has only the first experiments


class Estimates:
    """What a point shows of its result.

    In a model without names, a directly observed component takes the name of its column.

    Attributes:
        direct: the column of each component that is read as it is, so that its mean is also the
            column's prediction.
        indirect: the other columns.
        parameters: the names of those in a state that is otherwise only numbered. The table has
            them under their numbers and under these.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Observations,
        result: Result,
        truth: Tensor | None,
    ) -> None:
        dim, width = result.mean.shape[-1], observations.values.shape[-1]
        self.truth, self.named = truth, model.names is not None
        given = names_or_numbers(model.names and model.names[:dim], "x", dim)
        self.names = given if are_chosen(model.names) else names_or_numbers(None, "x", dim)
        self.parameters = {at: name for at, name in enumerate(given) if name != self.names[at]}
        self.readings = distinct(names_or_numbers(observations.names, "y", width))
        selected = _observed_directly(model, dim)
        if observations.names is not None and not are_chosen(model.names):
            for component, column in selected.items():
                self.names[component] = unused(self.readings[column], self.names, "_")
        # An angle's mean may lie a whole turn from its value, so it needs its own prediction.
        periods = [math.inf] * width if result.period is None else result.period.tolist()
        self.direct = {key: each for key, each in selected.items() if math.isinf(periods[each])}
        self.indirect = sorted(set(range(width)) - set(self.direct.values()))
        shown = tuple(self.parameters.get(at, name) for at, name in enumerate(self.names))
        self.result = dataclasses.replace(result, state_names=shown, observed=observations.values)
        self.values = observations.values.numpy(force=True)

    def write(self, folder: Path, figure: Figure) -> None:
        write_csv(folder / layout.ESTIMATES, self.table())
        write_file(folder / layout.PLOT, style.as_png(figure))

    def write_forecast(self, folder: Path, ahead: Forecast) -> None:
        """With the components named as in the estimates."""
        names = ahead.state_names or self.result.state_names
        ahead = dataclasses.replace(ahead, state_names=names)
        write_csv(folder / layout.AHEAD_TABLE, ahead.to_dataframe().reset_index())
        write_file(folder / layout.AHEAD_PLOT, style.as_png(ahead.plot()))

    def table(self) -> pd.DataFrame:
        """A row for each experiment and time."""
        result, (times, dim) = self.result, self.result.mean.shape[-2:]
        batch = result.failed.numel()
        columns = [("experiment", np.arange(batch)[:, None])] if batch > 1 else []
        columns += [] if result.times is None else [("time", result.times)]
        columns += [("step", result.steps.numpy())]
        states = {
            "mean": result.mean.numpy(force=True),
            "sd": None if result.variance is None else deviation(result.variance),
            "truth": None if self.truth is None else self.truth.numpy(force=True),
        }
        columns += component_columns(self.names, states)
        columns += component_columns(self.readings, {"observed": self.values})
        columns += score_columns(result)
        if (predicted := predictions(result)) is not None:
            names = [self.readings[column] for column in self.indirect]
            columns += component_columns(names, {"predicted": predicted[..., self.indirect]})
        named = {key: x if x is None else x[..., [*self.parameters]] for key, x in states.items()}
        columns += component_columns([*self.parameters.values()], named)
        experiments = min(batch, max(1, MOST_ESTIMATES // (times * dim)))

        def rows(array: np.ndarray) -> np.ndarray:
            flat = array.reshape(-1, array.shape[-1])[:experiments]
            return np.broadcast_to(flat, (experiments, times)).flatten()

        return pd.DataFrame({heading: rows(array) for heading, array in columns})

    def figure(self, title: str) -> Figure:
        """Plot the first experiment: the state, the indirect columns, the ESS and the error."""
        result, first = self.result, (0,) * self.result.failed.ndim
        components = sample(len(self.names), self.named)
        truth = None if self.truth is None else self.truth[first]
        shown = panels.state_panels(result, first, components, LEVEL, truth)
        for panel, component in zip(shown, components, strict=True):
            if component in self.direct:
                panel.observed = self.values[first][:, self.direct[component]]
        columns = [self.indirect[position] for position in sample(len(self.indirect))]
        shown += panels.observed_panels(result, first, columns, LEVEL)
        for name, series in {"ESS": result.ess, "RMS error": result.error}.items():
            if series is not None:
                shown.append(panels.Panel(name, "score", series[first].numpy(force=True)))
        notes = [title] + ["first experiment"] * (result.failed.numel() > 1)
        notes += share_shown(len(components), len(self.names), "components")
        notes += share_shown(len(columns), len(self.indirect), "indirect observations")
        return draw(result, shown, ", ".join(notes), MOST_TIMES)


def _observed_directly(model: StateSpaceModel, dim: int) -> dict[int, int]:
    """For each of the first `dim` components that is read as it is, its column of the values."""
    observation = model.observation
    operator = observation.operator if isinstance(observation, AdditiveObservation) else None
    if not isinstance(operator, Selection):
        return {}
    size = model.dynamics.state_dim
    indices = range(size) if operator.indices is None else (operator.indices % size).tolist()
    return {component: column for column, component in enumerate(indices) if component < dim}
