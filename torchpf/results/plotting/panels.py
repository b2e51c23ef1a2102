"""The numbers that each panel of a figure shows, for the experiment at `index` of the batch."""

import dataclasses
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchpf.results.labels import distinct, names_or_numbers
from torchpf.results.marginals import weighted_quantile
from torchpf.results.series import deviation, predictions

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result

Index = tuple[int, ...]


class Band(NamedTuple):
    label: str
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass
class Panel:
    """One quantity against time. Every array is `(T,)`.

    Attributes:
        kind: what `line` is: "mean", "predicted", or a "score" such as the ESS.
        quantile: a label, and a quantile that is the edge of no band.
        period: of an angle, whose line breaks where it wraps round.
    """

    name: str
    kind: str
    line: np.ndarray | None
    bands: list[Band] = dataclasses.field(default_factory=list)
    quantile: tuple[str, np.ndarray] | None = None
    truth: np.ndarray | None = None
    observed: np.ndarray | None = None
    rejected: np.ndarray | None = None  # a mask of the times at which `screen` left a value out
    period: float = math.inf


def state_names(result: "Result | Forecast") -> list[str]:
    return names_or_numbers(result.state_names, "x", result.mean.shape[-1])


def observed_names(result: "Result") -> list[str]:
    """Empty for a result that holds neither observed nor predicted values."""
    values = result.predicted if result.observed is None else result.observed
    return [] if values is None else names_or_numbers(result.names, "y", values.shape[-1])


def state_panels(
    result: "Result", index: Index, components: Sequence[int], level: float, truth: Tensor | None
) -> list[Panel]:
    """Bands from the particles if they were kept, or else Gaussian. `truth` is `(T, d)`."""
    panels = _mean_panels(result, index, components, truth)
    for panel, component in zip(panels, components, strict=True):
        if (band := _particle_band(result, index, component, level)) is not None:
            panel.bands = [band]
        elif result.variance is not None and panel.line is not None:
            edges = _gaussian_edges(panel.line, result.variance[index][:, component], level)
            if result.bounds is not None:
                edges = edges.clip(*result.bounds[:, component].tolist())
            panel.bands = [Band(f"{_percent(level)} band (Gaussian)", *edges)]
    return panels


def observed_panels(
    result: "Result", index: Index, columns: Sequence[int], level: float
) -> list[Panel]:
    names, predicted, panels = distinct(observed_names(result)), predictions(result, index), []
    for column in columns:
        panel = Panel(names[column], "predicted", None)
        if result.observed is not None:
            panel.observed = _floats(result.observed[index][:, column])
        if result.rejected is not None and panel.observed is not None:
            panel.rejected = result.rejected[index][:, column].numpy(force=True)
            panel.observed = np.where(panel.rejected, np.nan, panel.observed)
        if result.period is not None:
            panel.period = float(result.period[column])
        if predicted is not None:
            panel.line = predicted[:, column].astype(float)
        if panel.line is not None and result.predicted_variance is not None:
            edges = _gaussian_edges(panel.line, result.predicted_variance[index][:, column], level)
            panel.bands = [Band(f"{_percent(level)} band, without observation error", *edges)]
        panels.append(panel)
    return panels


def forecast_panels(
    forecast: "Forecast",
    index: Index,
    components: Sequence[int],
    level: float | None,
    truth: Tensor | None,
) -> list[Panel]:
    """The band of one `level`, or else the forecast's quantiles, paired from the outside in."""
    panels, levels = _mean_panels(forecast, index, components, truth), sorted(set(forecast.levels))
    if level is not None:
        levels = [each for each in levels if math.isclose(abs(2 * each - 1), level)]
    for panel, component in zip(panels, components, strict=True):
        if level is not None and len(levels) != 2:
            if (band := _particle_band(forecast, index, component, level)) is None:
                raise ValueError(
                    f"level={level:g} needs the quantiles at {(1 - level) / 2:g} and "
                    f"{(1 + level) / 2:g}, but the forecast has them at {forecast.levels}. "
                    "Pass those as the levels of forecast"
                )
            panel.bands = [band]
            continue
        rows = [forecast.quantiles[forecast.levels.index(each)] for each in levels]
        curves = [_floats(row[index][:, component]) for row in rows]
        pairs, odd = divmod(len(levels), 2)
        for outer in range(pairs):
            label = f"{_percent(levels[outer])} to {_percent(levels[-1 - outer])}"
            panel.bands.append(Band(label, curves[outer], curves[-1 - outer]))
        if odd:
            label = "median" if levels[pairs] == 0.5 else f"{_percent(levels[pairs])} quantile"
            panel.quantile = label, curves[pairs]
    return panels


def _mean_panels(
    result: "Result | Forecast", index: Index, components: Sequence[int], truth: Tensor | None
) -> list[Panel]:
    names = distinct(state_names(result))
    return [
        Panel(
            names[component],
            "mean",
            _floats(result.mean[index][:, component]),
            truth=None if truth is None else _floats(truth[:, component]),
        )
        for component in components
    ]


def _particle_band(
    result: "Result | Forecast", index: Index, component: int, level: float
) -> Band | None:
    if result.particle_history is None or result.log_weight_history is None:
        return None
    particles = result.particle_history[index][..., component, None].detach()
    tails = [(1 - level) / 2, (1 + level) / 2]
    edges = weighted_quantile(particles, result.log_weight_history[index].detach(), tails)
    failed = result.mean[index][:, component].isnan()
    edges = edges[..., 0].masked_fill(failed, math.nan)
    return Band(f"{_percent(level)} band (particles)", *_floats(edges))


def _gaussian_edges(mean: np.ndarray, variance: Tensor, level: float) -> np.ndarray:
    """The lower and the upper edge `(2, T)`."""
    reach = -NormalDist().inv_cdf((1 - level) / 2) * deviation(variance)
    return np.stack([mean - reach, mean + reach])


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _floats(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(float)
