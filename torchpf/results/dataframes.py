"""A result or a forecast as a pandas table, with a row for each experiment and time."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchpf.results.labels import batch_axes, distinct, names_or_numbers
from torchpf.results.series import deviation, predictions, time_index

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result

Column = tuple[str, np.ndarray]  # a heading, and values that broadcast to (*batch, T)


def result_table(result: "Result") -> pd.DataFrame:
    smoothed = {
        "smoothed_mean": _array(result.smoothed_mean),
        "smoothed_sd": _deviation(result.smoothed_variance),
    }
    columns = _state_columns(result, smoothed)
    readings = {
        "observed": _array(result.observed),
        "predicted": predictions(result),
        "predicted_sd": _deviation(result.predicted_variance),
    }
    if widths := [array.shape[-1] for array in readings.values() if array is not None]:
        columns += component_columns(names_or_numbers(result.names, "y", widths[0]), readings)
    columns += score_columns(result)
    rank = result.mean.ndim - 1
    for name, tensor in result.diagnostics.items():
        series = tensor.numpy(force=True)
        series = series[..., None] if series.ndim < rank else series
        for entry in np.ndindex(series.shape[rank:]):
            columns.append(("_".join([name, *map(str, entry)]), series[(..., *entry)]))
    return _table(result, columns)


def rejection_table(result: "Result") -> pd.DataFrame:
    if result.rejected is None or result.departures is None:
        raise ValueError("this result was not screened. Give the method a limit, such as screen=5")
    *experiments, rows, columns = cells = result.rejected.numpy(force=True).nonzero()
    times, width = time_index(result), result.rejected.shape[-1]
    table: dict[str, Any] = dict(zip(batch_axes(len(experiments)), experiments, strict=True))
    table[times.name] = times[rows]
    table["name"] = np.array(names_or_numbers(result.names, "y", width))[columns]
    if result.observed is not None:
        table["observed"] = result.observed.numpy(force=True)[cells]
    return pd.DataFrame(table | {"departure": result.departures.numpy(force=True)[cells]})


def forecast_table(forecast: "Forecast") -> pd.DataFrame:
    suffixes = distinct([f"q{level:g}" for level in forecast.levels])
    quantiles = dict(zip(suffixes, forecast.quantiles.numpy(force=True), strict=True))
    return _table(forecast, _state_columns(forecast, quantiles))


def component_columns(
    names: Sequence[str], fields: Mapping[str, np.ndarray | None]
) -> list[Column]:
    """NAME_FIELD, for each component and each of the `fields` `(..., T, len(names))`."""
    return [
        (f"{name}_{suffix}", array[..., component])
        for component, name in enumerate(distinct(names))
        for suffix, array in fields.items()
        if array is not None
    ]


def score_columns(result: "Result") -> list[Column]:
    series = {
        "ess": result.ess,
        "error": result.error,
        "log_likelihood": result.log_likelihood_terms,
    }
    return [(name, each.numpy(force=True)) for name, each in series.items() if each is not None]


def _state_columns(
    result: "Result | Forecast", further: Mapping[str, np.ndarray | None]
) -> list[Column]:
    names = names_or_numbers(result.state_names, "x", result.mean.shape[-1])
    moments = {"mean": _array(result.mean), "sd": _deviation(result.variance)}
    return component_columns(names, {**moments, **further})


def _table(result: "Result | Forecast", columns: list[Column]) -> pd.DataFrame:
    shape, index = tuple(result.mean.shape[:-1]), time_index(result)
    if result.at is not None and not np.array_equal(index, at := result.at.numpy(force=True)):
        columns = [("at", at), *columns]
    if index.name != "step":
        columns = [("step", result.steps.numpy(force=True)), *columns]
    if batch := shape[:-1]:
        positions = np.indices(shape).reshape(len(shape), math.prod(shape))
        index = pd.MultiIndex.from_arrays(
            [*positions[:-1], index[positions[-1]]],
            names=[*batch_axes(len(batch)), index.name],
        )
    # The index's names count as taken, so that `reset_index` works.
    headings = distinct([*index.names, *(heading for heading, _ in columns)])[index.nlevels :]
    values = (np.broadcast_to(array, shape).flatten() for _, array in columns)
    return pd.DataFrame(dict(zip(headings, values, strict=True)), index)


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.numpy(force=True)


def _deviation(variance: Tensor | None) -> np.ndarray | None:
    return None if variance is None else deviation(variance)
