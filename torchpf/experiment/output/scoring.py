"""The scores that every grid point gets: a mean in time for each twin, then over the twins."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchpf.results import scores
from torchpf.results.result import Result
from torchpf.support.checks import as_floats

SCORES = ("rmse", "spread", "ess", "log_likelihood", "crps", "coverage")
SERIES = ("mean", "variance", "ess", "error", "particle_history", "log_weight_history")
MOST_VALUES = 200_000  # beyond so many, calibration is judged at evenly spaced times


def statistics(name: str, values: Any) -> dict[str, float]:
    """The mean, its standard error, the median and the deviation, over twins that did not fail."""
    numbers = as_floats(name, values).detach().cpu().double().flatten()
    numbers = numbers[~numbers.isnan()]
    deviation = float(numbers.std()) if len(numbers) > 1 else math.nan
    return {
        name: float(numbers.mean()),
        f"{name}_se": deviation / math.sqrt(max(len(numbers), 1)),
        f"{name}_median": float(numbers.quantile(0.5)) if len(numbers) else math.nan,
        f"{name}_sd": deviation,
    }


def score(result: Result, truth: Tensor | None, burn_in: int) -> dict[str, Any]:
    """The scores and the rank histogram. `truth` has the shape of the mean."""
    later = _during(result, slice(burn_in, None))
    series = {
        "rmse": later.error,
        "spread": None if later.variance is None else later.variance.mean(-1).sqrt(),
        "ess": later.ess,
    }
    ranks = None
    if truth is not None:
        period = slice(burn_in, None, math.ceil(later.mean.numel() / MOST_VALUES))
        sample, truth = _during(result, period), truth[..., period, :].to(result.mean)
        series["crps"] = scores.crps(sample, truth).nanmean(-1)
        if result.variance is not None:
            series["coverage"] = scores.coverage(sample, truth)
            ranks = scores.rank_histogram(sample, truth).tolist()
    twins = {name: each.nanmean(-1) for name, each in series.items() if each is not None}
    if result.log_likelihood is not None:
        twins["log_likelihood"] = result.log_likelihood
    table: dict[str, float] = {}
    for name in (name for name in SCORES if name in twins):
        figures = statistics(name, torch.where(result.failed, math.nan, twins[name]))
        wanted = (name, f"{name}_se", "rmse_median")
        table |= {key: value for key, value in figures.items() if key in wanted}
    table |= {"seconds": result.seconds or 0.0, "failed_twins": int(result.failed.sum())}
    return {"scores": table, "rank_histogram": ranks}


def _during(result: Result, period: slice) -> Result:
    index = (*[slice(None)] * result.failed.ndim, period)
    series = {name: each[index] for name in SERIES if (each := getattr(result, name)) is not None}
    return dataclasses.replace(result, **series)
