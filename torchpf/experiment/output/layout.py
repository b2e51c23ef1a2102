"""The files in an output folder. A single run keeps its point's files in the folder itself."""

import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

from torchpf.experiment.config.configuration import Config
from torchpf.support.files import UNFINISHED, check_format, format_of, write_file

MANIFEST, POINTS, INPUTS, LOCK = "manifest.json", "points", "inputs", ".lock"
CONFIG, RESULT, CHECKPOINT = "config.yaml", "result.pt", "checkpoint.pt"
FINGERPRINT = "fingerprint.pt"  # what identifies the run that gave the result
SUMMARY = "summary.json"  # written last: it marks a point as finished or failed
ESTIMATES, PLOT, SCORES, REPORT = "estimates.csv", "estimates.png", "scores.csv", "report.html"
VERIFICATION, VERIFICATION_TABLE = "verification.pt", "verification.csv"
VERIFICATION_PLOT, VERIFICATION_SERIES = "verification.png", "verification_series.png"
AHEAD, AHEAD_TABLE, AHEAD_PLOT = "result_ahead.pt", "estimates_ahead.csv", "estimates_ahead.png"
EVENTS = "events.out.tfevents.*"
RUNS = "logger_runs.json"  # those of a point in Weights & Biases and MLflow, for it to resume
STORE, STORE_LOCK = "mlflow.db", ".mlflow.lock"
OUTPUTS = (
    SUMMARY,
    CONFIG,
    RESULT,
    FINGERPRINT,
    CHECKPOINT,
    ESTIMATES,
    PLOT,
    SCORES,
    REPORT,
    EVENTS,
    RUNS,
    *(VERIFICATION, VERIFICATION_TABLE, VERIFICATION_PLOT, VERIFICATION_SERIES),
    *(AHEAD, AHEAD_TABLE, AHEAD_PLOT),
)


@dataclasses.dataclass
class Entry:
    """A grid point, as the manifest lists it."""

    name: str
    folder: str  # relative to the output folder
    input: str  # the name of its data among the inputs
    config: Config
    identity: dict[str, Any]


def input_file(out: Path, name: str) -> Path:
    return out / INPUTS / f"{name}.pt"


def outputs(folder: Path) -> list[Path]:
    return [path for pattern in OUTPUTS for path in sorted(folder.glob(pattern))]


def holds_work(folder: Path) -> bool:
    return (folder / RESULT).exists() or (folder / CHECKPOINT).exists()


def remove(out: Path, paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
        if path.parent != out:
            with contextlib.suppress(OSError):  # it stays if it holds anything else
                path.parent.rmdir()


def remove_events(folder: Path, but: Collection[str] = ()) -> None:
    for path in folder.glob(EVENTS):
        if path.name not in but:
            path.unlink()


@contextlib.contextmanager
def locked(out: Path) -> Iterator[None]:
    """Lock the folder against other commands, and remove the temporary files of a killed one."""
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(out / LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise OSError(f"another torchpf command is writing to {out}") from None
    with lock:
        for folder in (".", INPUTS, f"{POINTS}/*"):
            remove(out, out.glob(f"{folder}/.????????{UNFINISHED}"))
        yield


def write_manifest(out: Path, entries: Iterable[Entry]) -> None:
    points = list(map(vars, entries))
    content = {"torchpf": "manifest", "format": format_of("manifest"), "points": points}
    write_file(out / MANIFEST, json.dumps(content))


def read_manifest(out: Path) -> list[Entry]:
    path = out / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(_without_manifest(out))
    try:
        entries = [Entry(**point) for point in _read_json(path, "manifest")["points"]]
        # These paths are read, and removed on overwriting, so they must stay inside `out`.
        inside = all(
            re.fullmatch(rf"\.|{POINTS}/\w[\w=.+-]*", entry.folder)
            and re.fullmatch(r"\w*", entry.input)
            and entry.identity["settings"]
            for entry in entries
        )
    except (KeyError, TypeError):
        inside = False
    if not inside or not entries:
        raise ValueError(f"{path} is damaged")
    return entries


def _without_manifest(out: Path) -> str:
    if out.is_file():
        return f"{out} is a file: name the output folder of a run or a sweep"
    if not out.exists():
        return f"there is no folder {out}"
    if inside := sorted(path.parent for path in out.glob(f"*/{MANIFEST}")):
        return (
            f"{out} is not itself a run or a sweep: name a folder in it, such as {inside[0]}. "
            "To compare methods in one report, run them as one sweep"
        )
    return f"{out} holds no run or sweep: it has no {MANIFEST}"


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    content = _finite({"torchpf": "summary", "format": format_of("summary")} | summary)
    write_file(folder / SUMMARY, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY).exists():
        return {"status": "unfinished"}
    return _read_json(folder / SUMMARY, "summary")


def _read_json(path: Path, kind: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("torchpf") != kind:
        raise ValueError(f"{path} is damaged, or not a torchpf {kind}")
    check_format(path, content.get("format"), kind)
    return content


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
