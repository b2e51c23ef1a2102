"""Opening and resuming Lightning's loggers.

A logger is anything with `log_metrics(metrics, step)`, so Lightning itself is never imported here.
"""

import contextlib
import csv
import io
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

CSV_FILE = "metrics.csv"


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


def is_of_class(logger: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(logger).__mro__)


def summary_writers(loggers: Iterable[Any]) -> list[Any]:
    """The writers behind the TensorBoard loggers, which take histograms and figures too."""
    experiments = [getattr(logger, "experiment", None) for logger in loggers]
    return [each for each in experiments if hasattr(type(each), "add_histogram")]


def open_loggers(loggers: list[Any], step: int | None) -> None:
    """Before their first use. A resumed run goes on at `step`, and drops what came after that."""
    for logger in loggers:
        if is_of_class(logger, "CSVLogger"):
            _open_table(logger, step)
    for writer in summary_writers(loggers) if step is not None else ():
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog

        restart = Event(session_log=SessionLog(status=SessionLog.START))
        # A SummaryWriter has no public way to write an event of this kind.
        file = writer if hasattr(writer, "add_event") else writer._get_file_writer()  # noqa: SLF001
        file.add_event(restart, step)


def _open_table(logger: Any, step: int | None) -> None:
    """A new CSV writer deletes the earlier table, and warns of any other file in its folder."""
    rows, path = [], Path(logger.log_dir, CSV_FILE)
    if path.is_file():
        if step is None:
            return  # the warning is due
        rows = _rows_before(path, step)
        logger._experiment = None  # noqa: SLF001  # this logger may have written them
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Experiment logs directory")
        writer = logger.experiment
    for row in rows:
        writer.log_metrics(row, row["step"])
    if rows:
        logger.save()


def _rows_before(path: Path, step: int) -> list[dict[str, Any]]:
    try:
        text = path.read_text()
        whole_lines = io.StringIO(text[: text.rfind("\n") + 1])  # a kill may cut the last short
        rows: list[dict[str, Any]] = [
            row | {"step": int(row["step"])} for row in csv.DictReader(whole_lines)
        ]
        if any(None in row for row in rows):
            raise ValueError("a row is longer than the heading")
    except (ValueError, KeyError, TypeError, csv.Error) as error:
        raise ValueError(f"{path} is no table of a CSVLogger. Move it away to go on") from error
    while rows and rows[-1]["step"] >= step:
        rows.pop()
    return rows


def flush_loggers(loggers: Iterable[Any]) -> None:
    for logger in loggers:
        if hasattr(logger, "save"):
            logger.save()


@contextlib.contextmanager
def unmuted() -> Iterator[None]:
    """Lightning takes the tasks of a SLURM job for ranks, and mutes the loggers of all but one."""
    utilities = sys.modules.get("lightning.fabric.utilities.rank_zero")
    if utilities is None or (
        torch.distributed.is_available() and torch.distributed.is_initialized()
    ):
        yield
        return
    rank, utilities.rank_zero_only.rank = utilities.rank_zero_only.rank, 0
    try:
        yield
    finally:
        utilities.rank_zero_only.rank = rank
