"""What tables and plots both derive from a result's tensors, as NumPy arrays."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

if TYPE_CHECKING:
    from torchpf.results.forecast import Forecast
    from torchpf.results.result import Result


def time_index(result: "Result | Forecast") -> pd.Index:
    """The T labels, or else the model times, or else the steps."""
    if result.times is not None:
        # From a list, pandas recognises dates that an array holds as objects.
        labels = result.times.tolist() if result.times.dtype.kind == "O" else result.times
        index = pd.Index(labels, name="time", tupleize_cols=False)
        return pd.DatetimeIndex(index) if index.inferred_type == "date" else index
    if result.at is not None:
        return pd.Index(result.at.numpy(force=True), name="time")
    return pd.Index(result.steps.numpy(force=True), name="step")


def deviation(variance: Tensor) -> np.ndarray:
    """The square root of a variance, which rounding may have left just below zero."""
    return variance.detach().clamp_min(0).sqrt().numpy(force=True)


def predictions(result: "Result", index: tuple[int, ...] = ()) -> np.ndarray | None:
    """`predicted[index]`, `(..., T, k)`, with each angle on the branch nearest its observed value.

    Where that is missing, the last value before it decides, or else the first of all.
    """
    if result.predicted is None:
        return None
    predicted = result.predicted[index].numpy(force=True).copy()
    if result.period is None or result.observed is None:
        return predicted
    periods = result.period.numpy(force=True)
    angles = np.isfinite(periods)
    observed = result.observed[index].numpy(force=True)[..., angles]
    known, rows = ~np.isnan(observed), np.arange(observed.shape[-2])[:, None]
    latest = np.maximum.accumulate(np.where(known, rows, known.argmax(-2, keepdims=True)), -2)
    turns = (np.take_along_axis(observed, latest, -2) - predicted[..., angles]) / periods[angles]
    predicted[..., angles] += np.where(np.isfinite(turns), turns.round(), 0) * periods[angles]
    return predicted
