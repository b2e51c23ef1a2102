"""What `verify` returns: forecasts of each observed value, and summaries of their scores."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.angles import short_way
from torchpf.results.labels import Choice, batch_axes, distinct, names_or_numbers, positions_of
from torchpf.results.result import Result
from torchpf.support.checks import check_integer

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

SUMMARIES = ("count", "rmse", "crps", "coverage", "persistence_rmse", "persistence_crps", "skill")
MOST_LINES = 24  # of the table in a repr


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class Verification:
    """Forecasts of the observations at L leads, and their scores, as `verify` returns them.

    Attributes:
        result: the method's own, from the values that it was given. Its `seconds` leave out the
            forecasts.
        leads, level: as given to `verify`.
        start: the number of the first row that is scored.
        observed, withheld: `(*batch, T, k)`, all the values, and a mask of any that were withheld.
        mean, low, high: `(L, *batch, T, k)`, each value's forecast and its central interval. An
            angle's lie on the branch nearest the value. They are NaN before `start`, and where the
            lead reaches back beyond the prior.
        crps_terms, rank: the same shape, and NaN where a value is not scored. A rank runs from 0 to
            1, and is uniform if the forecasts are calibrated.
        count, rmse, crps, coverage: `(L, *batch, k)`, over each sensor's scored values.
        persistence: `(L, *batch, T, k)`, the baseline: the sensor's last value that the method had
            when it forecast.
        skill: `(L, *batch, k)`: 1 - CRPS / that of persistence. Above 0 the method is better.
        persistence_rmse, persistence_crps: `(L, *batch, k)`, over the scored values that have a
            baseline. Its CRPS is its mean absolute error.

    Example:
        >>> record = pf.problems.nile_observations()[:20]
        >>> checked = pf.verify(pf.problems.nile(), record, pf.SIR(500), leads=[1, 5], seed=0)
        >>> checked.crps.shape
        torch.Size([2, 1])
    """

    result: Result
    leads: tuple[int, ...]
    level: float
    start: int
    observed: Tensor
    withheld: Tensor | None
    mean: Tensor
    low: Tensor
    high: Tensor
    crps_terms: Tensor
    rank: Tensor

    @property
    def names(self) -> list[str]:
        """Of the k sensors: those of the record, or else y0, y1 and so on."""
        return names_or_numbers(self.result.names, "y", self.observed.shape[-1])

    @functools.cached_property
    def persistence(self) -> Tensor:
        """`(L, *batch, T, k)`: the sensor's last value that the method had when it forecast."""
        given = self.observed
        given = given if self.withheld is None else given.masked_fill(self.withheld, math.nan)
        count = given.shape[-2]
        rows = torch.arange(count, device=given.device)[:, None]
        latest = given.gather(-2, torch.where(given.isnan(), 0, rows).cummax(-2).values)
        padded = (torch.nn.functional.pad(latest, (0, 0, x, 0), value=math.nan) for x in self.leads)
        return torch.stack([each[..., :count, :] for each in padded])

    @property
    def count(self) -> Tensor:
        return self.summary("count")

    @property
    def rmse(self) -> Tensor:
        return self.summary("rmse")

    @property
    def crps(self) -> Tensor:
        return self.summary("crps")

    @property
    def coverage(self) -> Tensor:
        return self.summary("coverage")

    @property
    def persistence_rmse(self) -> Tensor:
        """Over the scored values that have an earlier one."""
        return self.summary("persistence_rmse")

    @property
    def persistence_crps(self) -> Tensor:
        """Likewise. For a single number, the CRPS is its absolute error."""
        return self.summary("persistence_crps")

    @property
    def skill(self) -> Tensor:
        """1 - CRPS / that of persistence, both on the same values. Above 0 the method is better."""
        return self.summary("skill")

    def summary(self, name: str, axes: tuple[int, ...] = (-2,)) -> Tensor:
        """Return the score `name`, such as "crps", pooled over `axes` of `(L, *batch, T, k)`.

        The default pools the times, and `(-2, -1)` the sensors too.
        """
        if name not in SUMMARIES:
            raise ValueError(f"name must be one of {', '.join(SUMMARIES)}, got {name!r}")
        scored = ~self.crps_terms.isnan()

        def average(terms: Tensor) -> Tensor:
            return terms.masked_fill(~scored, math.nan).nanmean(axes)

        if name == "count":
            return scored.sum(axes)
        if name == "crps":
            return average(self.crps_terms)
        if name == "coverage":
            return average(
                ((self.low <= self.observed) & (self.observed <= self.high)).to(self.low)
            )
        forecast = self.mean if name == "rmse" else self.persistence
        errors = short_way(forecast - self.observed, self.result.period).abs()
        if name == "skill":
            return 1 - average(self.crps_terms.masked_fill(errors.isnan(), math.nan)) / average(
                errors
            )
        return average(errors) if name == "persistence_crps" else average(errors.square()).sqrt()

    def rank_histogram(self, bins: int = 10, sensors: Choice = None) -> Tensor:
        """Return the share of the ranks in each of so many `bins`, as `(L, bins)`.

        It pools the batch, and all or the chosen `sensors`. It is flat for calibrated forecasts, a
        U if they are too narrow, and a dome if too wide.
        """
        check_integer("bins", bins)
        ranks = self.rank
        if sensors is not None:
            ranks = ranks[..., positions_of("sensors", sensors, self.names)]
        places = (ranks.flatten(1) * bins).floor().clamp_max(bins - 1)
        counts = torch.stack([(places == each).sum(1) for each in range(bins)], 1).to(ranks)
        return counts / counts.sum(1, keepdim=True)

    def scored_sensors(self) -> list[int]:
        """The positions of the sensors that have a scored value."""
        return self.count.flatten(0, -2).any(0).nonzero()[:, 0].tolist()

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the summaries by lead, by experiment in a batch, and by scored sensor."""
        import pandas as pd

        batch, sensors, names = (
            self.observed.shape[:-2],
            self.scored_sensors(),
            distinct(self.names),
        )
        axes = batch_axes(len(batch))
        levels: list[Any] = [self.leads, *map(range, batch), [names[each] for each in sensors]]
        index = pd.MultiIndex.from_product(levels, names=["lead", *axes, "sensor"])
        columns = {name: self.summary(name)[..., sensors].flatten() for name in SUMMARIES}
        return pd.DataFrame({name: each.numpy(force=True) for name, each in columns.items()}, index)

    def plot(self, sensors: Choice = None) -> "Figure":
        """Return a figure of the scores against the lead, beside persistence, and of the ranks.

        Args:
            sensors: which get a row, by name or position. By default each scored one does, or a few
                of over six. A batch is pooled.
        """
        from torchpf.results.plotting.verification_figures import plot_scores

        return plot_scores(self, sensors)

    def plot_forecasts(
        self,
        sensors: Choice = None,
        *,
        lead: int | None = None,
        experiment: int | tuple[int, ...] | None = None,
    ) -> "Figure":
        """Return a figure of the forecasts and their intervals against time.

        Args:
            sensors: as for `plot`.
            lead: by default the first of the leads.
            experiment: which one of a batch. By default it is the first.
        """
        from torchpf.results.plotting.verification_figures import plot_forecasts

        return plot_forecasts(self, sensors, lead, experiment)

    def __repr__(self) -> str:
        batch, sensors = self.observed.shape[:-2], self.scored_sensors()
        subject = "values" if self.withheld is None else "withheld values alone"
        title = f"Verification of the {subject} from row {self.start} on"
        title += f", with {100 * self.level:.4g}% intervals"
        title += f", pooled over {math.prod(batch)} experiments" if batch else ""
        axes = (*range(1, 1 + len(batch)), -2)
        table = np.stack([self.summary(x, axes).double().numpy(force=True) for x in SUMMARIES], -1)
        lines, names = [["lead", "sensor", *SUMMARIES]], self.names
        for lead, rows in zip(self.leads, table, strict=True):
            for sensor in sensors[:MOST_LINES]:
                count, *scores = rows[sensor]
                figures = ("-" if math.isnan(each) else f"{each:.4g}" for each in scores)
                lines.append([str(lead), names[sensor], f"{count:.0f}", *figures])
        lines, hidden = lines[: MOST_LINES + 1], len(self.leads) * len(sensors) - MOST_LINES
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        return "\n".join([title, *text, *[f"and {hidden} more in to_dataframe()"] * (hidden > 0)])
