"""The command line's default logger, which writes what Lightning's TensorBoardLogger would.

Lightning's takes seconds to import, and writes in a thread, where a full disk gives a traceback.
"""

import io
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary


class EventLogger:
    """A logger that is its own `experiment`, with the `SummaryWriter` methods that runs use."""

    def __init__(self, save_dir: str) -> None:
        Path(save_dir).mkdir(parents=True, exist_ok=True)
        # TensorBoard reads the files of a resumed run in the order of their names.
        self.path = Path(save_dir, f"events.out.tfevents.{time.time():.6f}")
        self._unsaved = io.BytesIO()
        self.add_event(Event(file_version="brain.Event:2"), 0)

    @property
    def experiment(self) -> "EventLogger":
        return self

    def log_metrics(self, metrics: dict[str, float], step: int = 0) -> None:
        values = [Summary.Value(tag=name, simple_value=value) for name, value in metrics.items()]
        self.add_event(Event(summary=Summary(value=values)), step)

    def log_hyperparams(self, settings: dict[str, Any], metrics: dict[str, float]) -> None:
        for part in summary.hparams(settings, metrics):
            self.add_event(Event(summary=part), 0)
        self.log_metrics(metrics)

    def add_histogram(self, tag: str, values: Tensor, step: int, bins: int) -> None:
        self.add_event(Event(summary=summary.histogram(tag, values, bins)), step)

    def add_figure(self, tag: str, figure: Any, step: int, close: bool) -> None:
        from torchpf.results.plotting.style import as_png

        width, height = map(int, figure.bbox.size)
        image = Summary.Image(width=width, height=height, encoded_image_string=as_png(figure))
        self.add_event(Event(summary=Summary(value=[Summary.Value(tag=tag, image=image)])), step)

    def add_event(self, event: Any, step: int) -> None:
        event.wall_time, event.step = time.time(), step
        RecordWriter(self._unsaved).write(event.SerializeToString())

    def save(self) -> None:
        records, self._unsaved = self._unsaved.getvalue(), io.BytesIO()
        try:
            with self.path.open("ab") as file:
                file.write(records)
        except OSError as error:
            raise OSError(f"could not write {self.path}: {error.strerror}") from error

    def finalize(self, status: str) -> None:
        self.save()
