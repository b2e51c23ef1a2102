"""Curves for Lightning loggers, written while a run goes on."""

import math
import re
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.context import Analysis
from torchpf.results.labels import distinct
from torchpf.run.loggers import flush_loggers, open_loggers, summary_writers
from torchpf.statespace.data.readings import Reading

# A longer record is thinned, as logging an observation can cost more than assimilating it.
MOST_POINTS, MOST_HISTOGRAMS, FLUSH_SECONDS = 500, 20, 2.0
MOST_COMPONENTS = 12  # of more, the last get curves, as estimated parameters come last
LONGEST_TAG = 100


def rms_error(mean: Tensor, truth: Tensor) -> Tensor:
    """Over the known true values of the components that the method estimates."""
    deviation = mean.detach() - truth[..., : mean.shape[-1]]
    return deviation.square().nanmean(-1).sqrt()


def as_tags(names: Sequence[str]) -> list[str]:
    """Distinct names that are safe as tags, as CSV headings, and as a logger's file names."""
    words = (re.sub(r"[^\w.-]+", "_", name)[:LONGEST_TAG].strip(".") for name in names)
    return distinct([word or "_" for word in words])


class Monitor:
    """Logs means over the batch against the model step, for a run of `count` observations.

    Args:
        names: of the state's components, if it has any. A method may report only the first ones.
    """

    def __init__(
        self,
        loggers: list[Any],
        count: int,
        truth: Tensor | None,
        ranks: int,
        names: Sequence[str] | None = None,
    ) -> None:
        self.tags = as_tags(names or ())
        self.loggers, self.writers = loggers, list[Any]()
        self.count, self.truth, self.ranks = count, truth, ranks
        self.stride = math.ceil(count / MOST_POINTS)
        self.histogram_stride = self.stride * math.ceil(count / self.stride / MOST_HISTOGRAMS)
        self.total: Tensor | None = None  # the log-likelihood (experiments,) at the last point
        self.terms: list[Tensor] = []  # its terms since then
        self.flush_at = 0.0

    def begin(self, step: int | None = None, log_likelihood: Tensor | None = None) -> None:
        """Start, or go on at `step` with the log-likelihood up to there."""
        open_loggers(self.loggers, step)
        self.total, self.writers = log_likelihood, summary_writers(self.loggers)

    def observe(self, reading: Reading, analysis: Analysis) -> None:
        if analysis.log_likelihood is not None:
            self.terms.append(analysis.log_likelihood.detach().reshape(-1))
        last = reading.number == self.count - 1
        if last or reading.number % self.stride == 0:
            metrics = self._metrics(analysis, reading.number)
            for logger in self.loggers:
                logger.log_metrics(dict(metrics), reading.step)
        if last or reading.number % self.histogram_stride == 0:
            self._histogram(analysis, reading.step)
        if last or time.monotonic() >= self.flush_at:
            self.flush()

    def flush(self) -> None:
        flush_loggers(self.loggers)
        self.flush_at = time.monotonic() + FLUSH_SECONDS

    @torch.no_grad()
    def _metrics(self, analysis: Analysis, number: int) -> dict[str, float]:
        curves = {}
        if self.truth is not None:
            curves["error"] = rms_error(analysis.mean, self.truth[..., number, :])
        if analysis.variance is not None:
            curves["spread"] = analysis.variance.mean(-1).sqrt()
        if analysis.ess is not None:
            curves["ess"] = analysis.ess
        if self.terms:
            added = torch.stack(self.terms).sum(0)
            self.total, self.terms = added if self.total is None else self.total + added, []
            curves["log_likelihood"] = self.total
        curves |= analysis.diagnostics
        named = range(min(len(self.tags), analysis.mean.shape[-1]))
        for component in named[-MOST_COMPONENTS:]:
            curves[f"mean/{self.tags[component]}"] = analysis.mean[..., component]
            if analysis.variance is not None:
                curves[f"sd/{self.tags[component]}"] = analysis.variance[..., component].sqrt()
        means = [curve.to(analysis.mean.dtype).nanmean() for curve in curves.values()]
        return dict(zip(curves, torch.stack(means).tolist(), strict=True)) if means else {}

    def _histogram(self, analysis: Analysis, step: int) -> None:
        """Of the first experiment's weights: 0 is an equal share, and -10 stands for any less."""
        if not self.writers or analysis.log_weights is None:
            return
        log_weights = analysis.log_weights.detach().reshape(-1, analysis.log_weights.shape[-1])[0]
        equal = -math.log(len(log_weights) * self.ranks)
        decades = (log_weights.cpu().double() - equal) / math.log(10)
        for writer in self.writers:
            writer.add_histogram("log10_weights", decades.nan_to_num(-10).clamp_min(-10), step, 40)
