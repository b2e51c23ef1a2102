"""The loggers of one point, from its start to its end: a run of its own in each of them."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from torchpf.experiment.config import loggers as settings
from torchpf.experiment.config.configuration import Config
from torchpf.experiment.output import layout
from torchpf.run.loggers import CSV_FILE, is_of_class, unmuted
from torchpf.support.files import check_format, format_of, write_file

KIND = "list of runs"


@contextlib.contextmanager
def tracked_run(
    config: Config, folder: Path, name: str, out: Path, resumed: bool
) -> Iterator[list[Any]]:
    """The loggers, which write in `folder` and under `name`. Those of `out` share one store."""
    settings.check_loggers(config)  # which imports them, so that they can be unmuted
    specs, loggers, status = settings.specs(config), [], "failed"
    if not resumed:  # an attempt that cannot be resumed may have left these
        layout.remove_events(folder)
        (folder / layout.RUNS).unlink(missing_ok=True)
        if "CSVLogger" in map(settings.class_name, specs):
            (folder / CSV_FILE).unlink(missing_ok=True)
    with unmuted():
        try:
            for spec in specs:
                loggers.append(_started(spec, config, folder, name, out))
            yield loggers
            status = "success"
        finally:
            for logger in loggers:
                with contextlib.suppress(*([] if status == "success" else [OSError])):
                    _finish(logger, status)


def _started(spec: Config, config: Config, folder: Path, name: str, out: Path) -> Any:
    known, kind = _earlier_runs(folder), settings.class_name(spec)
    if kind == "WandbLogger":
        folder.mkdir(parents=True, exist_ok=True)
        own: dict[str, Any] = {"id": known.get(kind, uuid.uuid4().hex[:16])}
        logger = settings.build(spec, config, folder, name, **own)
        identifier = logger.experiment.id
    elif kind == "MLFlowLogger":
        own = {"run_id": known.get(kind)} | _store(spec, out)
        # The first worker to come creates the store and its experiment.
        with filelock.FileLock(out / layout.STORE_LOCK):
            logger = settings.build(spec, config, folder, name, **own)
            identifier = logger.run_id
    else:
        return settings.build(spec, config, folder, name)
    runs = {"format": format_of(KIND), "runs": known | {kind: identifier}}
    write_file(folder / layout.RUNS, json.dumps(runs))
    return logger


def _earlier_runs(folder: Path) -> dict[str, str]:
    if not (path := folder / layout.RUNS).exists():
        return {}
    try:
        saved = json.loads(path.read_text())
        found, runs = saved["format"], dict(saved["runs"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged. Delete it to log in new runs") from None
    check_format(path, found, KIND)
    return runs


def _store(spec: Config, out: Path) -> dict[str, Any]:
    """One database for all points, unless the user has named a place."""
    if settings.names_store(spec):
        return {"tracking_uri": os.environ.get("MLFLOW_TRACKING_URI")}
    from sqlalchemy import URL

    address = URL.create("sqlite", database=str(out.absolute() / layout.STORE)).render_as_string()
    return {"tracking_uri": address, "artifact_location": (out.absolute() / "mlruns").as_uri()}


def _finish(logger: Any, status: str) -> None:
    if hasattr(logger, "finalize"):
        logger.finalize(status)
    if is_of_class(logger, "WandbLogger"):  # or the next logger would go on with this run
        logger.experiment.finish(exit_code=int(status != "success"))
