"""`Result.plot` and `Forecast.plot`: their arguments, and what they show by default."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchpf.results.labels import Choice, experiment_index, positions_of
from torchpf.results.plotting import panels
from torchpf.results.plotting.drawing import draw
from torchpf.results.plotting.maps import Marks, chosen_fields, draw_maps
from torchpf.statespace.space.labelled import is_xarray
from torchpf.support.checks import as_floats, check_number

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result

WHOLE_UP_TO, SAMPLE = 6, 3  # of more components, the default shows only a sample
MOST_PANELS = 50


def plot_result(
    result: "Result",
    components: Choice,
    observed: Choice,
    experiment: Any,
    level: float,
    truth: Any,
    select: Mapping[str, Any] | None,
) -> Figure:
    _check_level(level)
    index = experiment_index(experiment, result.mean.shape[:-2])
    failure = ["the run failed"] * bool(result.failed[index])
    fields = chosen_fields(result.grid, components) if observed is None else []
    if (maps := _maps(result, fields, index, truth, select, failure)) is not None:
        return maps
    states, notes = _chosen_states(result, components, index)
    names = panels.observed_names(result)
    if observed is None:
        columns = sample(len(names))
        notes += share_shown(len(columns), len(names), "observed components")
    elif not names and positions_of("observed", observed, result.names or ["y0"]):
        raise ValueError("observed is given, but this result holds no observed values")
    else:
        columns = positions_of("observed", observed, names)
    _check_count("components and observed", len(states) + len(columns))
    shown = panels.state_panels(result, index, states, level, _truth_of(truth, result, index))
    shown += panels.observed_panels(result, index, columns, level)
    return draw(result, shown, ", ".join(notes + failure))


def plot_forecast(
    forecast: "Forecast",
    components: Choice,
    experiment: Any,
    level: float | None,
    truth: Any,
    select: Mapping[str, Any] | None,
) -> Figure:
    if level is not None:
        _check_level(level)
    index = experiment_index(experiment, forecast.mean.shape[:-2])
    fields = chosen_fields(forecast.grid, components)
    if (maps := _maps(forecast, fields, index, truth, select, ["forecast"])) is not None:
        return maps
    states, notes = _chosen_states(forecast, components, index)
    _check_count("components", len(states))
    truth = _truth_of(truth, forecast, index)
    shown = panels.forecast_panels(forecast, index, states, level, truth)
    return draw(forecast, shown, ", ".join(["forecast", *notes]))


def plot_stations(
    result: "Result | Forecast",
    fields: Any,
    index: panels.Index,
    truth: Any,
    select: Mapping[str, Any] | None,
    marks: Marks,
) -> Figure:
    assert result.grid is not None
    names = chosen_fields(result.grid, fields)
    if not names or (maps := _maps(result, names, index, truth, select, [], marks)) is None:
        raise ValueError(f"fields must be among {list(result.grid.fields)}, got {fields!r}")
    return maps


def _maps(
    result: "Result | Forecast",
    fields: list[str],
    index: panels.Index,
    truth: Any,
    select: Mapping[str, Any] | None,
    notes: list[str],
    marks: Marks | None = None,
) -> Figure | None:
    if not fields or result.grid is None:
        if select is not None:
            raise ValueError("select is for maps, which need a model with a grid, and its fields")
        return None
    notes = notes + _experiment_note(result, index)
    notes += share_shown(len(fields), len(result.grid.fields), "fields")
    truth = _truth_of(truth, result, index)
    return draw_maps(result, fields, index, truth, select or {}, notes, marks)


def _experiment_note(result: "Result | Forecast", index: panels.Index) -> list[str]:
    experiments, shown = math.prod(result.mean.shape[:-2]), index[0] if len(index) == 1 else index
    return [f"experiment {shown} in a batch of {experiments}"] if experiments > 1 else []


def sample(count: int, named: bool = False) -> list[int]:
    """The components to show by default. Of named ones the last, where estimated parameters are."""
    if count <= WHOLE_UP_TO:
        return list(range(count))
    if named:
        return [0, *range(count - SAMPLE, count)]
    return np.linspace(0, count - 1, SAMPLE).round().astype(int).tolist()


def share_shown(shown: int, count: int, noun: str) -> list[str]:
    """A note for the title, if something is left out."""
    return [f"{shown} of {count} {noun}"] if shown < count else []


def _chosen_states(
    result: "Result | Forecast", components: Choice, index: panels.Index
) -> tuple[list[int], list[str]]:
    """The components to show, and the title's notes on them and on the experiment."""
    names, notes = panels.state_names(result), _experiment_note(result, index)
    if components is not None:
        return positions_of("components", components, names), notes
    states = sample(len(names), named=result.state_names is not None)
    return states, notes + share_shown(len(states), len(names), "components")


def _truth_of(truth: Any, result: "Result | Forecast", index: Sequence[int]) -> Tensor | None:
    """One experiment's `(T, d)`. It is wider if the method reports only the leading components."""
    if truth is None:
        return None
    if result.grid is not None and is_xarray(truth):
        truth = result.grid.pack(truth)
    states, shape = as_floats("truth", truth), tuple(result.mean.shape)
    states = states[:, None] if states.ndim == 1 else states
    if states.shape[:-1] not in (shape[:-1], shape[-2:-1]) or states.shape[-1] < shape[-1]:
        raise ValueError(
            f"truth must have the shape {shape}, with NaN for what is not known, "
            f"got {tuple(np.shape(truth))}"
        )
    return states if states.ndim == 2 else states[tuple(index)]


def _check_level(level: float) -> None:
    check_number("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.9 does, got {level}")


def _check_count(arguments: str, count: int) -> None:
    if not 0 < count <= MOST_PANELS:
        raise ValueError(f"{arguments} must choose 1 to {MOST_PANELS} panels, got {count}")
