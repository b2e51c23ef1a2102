"""Curves for Lightning loggers, written while a run goes on.

A logger is anything with `log_metrics(metrics, step)`, so Lightning itself is never imported here.
"""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.base import Analysis
from torchpf.run.batches import Analysed

# A longer record is thinned, as logging an observation can cost more than assimilating it.
MOST_POINTS, MOST_HISTOGRAMS, FLUSH_SECONDS = 500, 20, 2.0


def as_loggers(logger: Any) -> list[Any]:
    if logger is None or logger is False:
        return []
    loggers = list(logger) if isinstance(logger, list | tuple) else [logger]
    for each in loggers:
        if isinstance(each, type) or not hasattr(each, "log_metrics"):
            raise TypeError(
                f'logger must be a Lightning logger, such as CSVLogger("logs"), got {each!r}'
            )
    return loggers


def summary_writers(loggers: Iterable[Any]) -> list[Any]:
    """The writers behind the TensorBoard loggers, which take histograms and figures too."""
    experiments = [getattr(logger, "experiment", None) for logger in loggers]
    return [each for each in experiments if hasattr(type(each), "add_histogram")]


def rms_error(mean: Tensor, truth: Tensor) -> Tensor:
    """Over the known true values of the components that the method estimates."""
    deviation = mean.detach() - truth[..., : mean.shape[-1]]
    return deviation.square().nanmean(-1).sqrt()


class Monitor:
    """Logs means over the batch against the model step, for a run of `count` observations."""

    def __init__(
        self, loggers: Sequence[Any], count: int, truth: Tensor | None, ranks: int
    ) -> None:
        self.loggers, self.writers = loggers, summary_writers(loggers)
        self.count, self.truth, self.ranks = count, truth, ranks
        self.stride = math.ceil(count / MOST_POINTS)
        self.histogram_stride = self.stride * math.ceil(count / self.stride / MOST_HISTOGRAMS)
        self.total: Tensor | None = None  # the log-likelihood (experiments,) at the last point
        self.terms: list[list[Any]] = []  # those since then: for each observation, each part's
        self.flush_at = 0.0

    def resume(self, step: int, log_likelihood: Tensor | None) -> None:
        """Go on at `step`, and have TensorBoard forget what was logged from there on before."""
        self.total = log_likelihood
        for writer in self.writers:
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog

            restart = Event(session_log=SessionLog(status=SessionLog.START))
            file = writer if hasattr(writer, "add_event") else writer._get_file_writer()
            file.add_event(restart, step)

    def observe(self, parts: list[Analysed], flush: bool) -> None:
        for index, (reading, first) in enumerate(parts[0]):
            analyses = [part[index][1] for part in parts]
            if first.log_likelihood is not None:
                self.terms.append([each.log_likelihood for each in analyses])
            last = reading.number == self.count - 1
            if last or reading.number % self.stride == 0:
                metrics = self._metrics(analyses, reading.number)
                for logger in self.loggers:
                    logger.log_metrics(dict(metrics), reading.step)
            if last or reading.number % self.histogram_stride == 0:
                self._histogram(first, reading.step)
        if flush or time.monotonic() >= self.flush_at:
            self.flush()

    def flush(self) -> None:
        for logger in self.loggers:
            if hasattr(logger, "save"):
                logger.save()
        self.flush_at = time.monotonic() + FLUSH_SECONDS

    @torch.no_grad()
    def _metrics(self, analyses: list[Analysis], number: int) -> dict[str, float]:
        first, curves = analyses[0], {}
        if self.truth is not None:
            mean = _joined([each.mean for each in analyses]).view(-1, first.mean.shape[-1])
            curves["error"] = rms_error(mean, self.truth[..., number, :].reshape(len(mean), -1))
        if first.variance is not None:
            variance = _joined([each.variance for each in analyses])
            curves["spread"] = variance.view(-1, first.variance.shape[-1]).mean(-1).sqrt()
        if first.ess is not None:
            curves["ess"] = _joined([each.ess for each in analyses])
        if self.terms:
            added = _joined([torch.stack(own).sum(0) for own in zip(*self.terms, strict=True)])
            self.total, self.terms = added if self.total is None else self.total + added, []
            curves["log_likelihood"] = self.total
        for name in first.diagnostics:
            curves[name] = _joined([each.diagnostics[name] for each in analyses])
        means = [curve.to(first.mean.dtype).nanmean() for curve in curves.values()]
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


def _joined(tensors: list[Any]) -> Tensor:
    if len(tensors) == 1:
        return tensors[0].detach().reshape(-1)
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])
