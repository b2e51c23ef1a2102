"""Which points a sweep has, and whether the results already in its folder belong to them."""

import collections
import dataclasses
import functools
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchpf.experiment.config import naming
from torchpf.experiment.config.configuration import DEFAULTS, Config, canonical, without_defaults
from torchpf.experiment.config.forecast_section import forecast_arguments
from torchpf.experiment.config.grid import flatten
from torchpf.experiment.config.loggers import check_loggers
from torchpf.experiment.config.twins_section import FROM_FILES
from torchpf.experiment.config.verify_section import targets_of
from torchpf.experiment.execution import inputs, records, trial
from torchpf.experiment.execution.earlier import EarlierWork
from torchpf.experiment.output import layout
from torchpf.experiment.output.layout import Entry
from torchpf.run.identity.settings import differences, digest
from torchpf.run.simulate import Twin
from torchpf.run.verification.origins import check_verifiable
from torchpf.statespace.observations import Observations

READ = ("observations", *(f"twins.{key}" for key in FROM_FILES))  # their contents count, not paths
NO_EFFECT = (
    *("description", "import_from", "logger", "device"),
    *(f"{source}.{key}" for source in READ for key in ("path", "inputs_from")),
)
OF_THE_INPUT = (
    "data",
    "truth",
    "design",
)  # the parts of an identity that stay with its file in inputs/
REMEDY = "Name another output folder, or replace what is there with --overwrite (overwrite=True)"


@dataclasses.dataclass
class Planned:
    """A grid point before it runs, with its data if they are read, or the error that stops it."""

    entry: Entry
    built: inputs.Built
    data: Observations | Twin | None = None  # simulated twins wait until a point needs them
    error: Exception | None = None


class OutputConflict(ValueError):
    """The output folder holds something that the run would mix with or replace."""


def plan(configs: Sequence[Config], cache: dict[str, Any]) -> list[Planned]:
    """Build and check each point. One that cannot start keeps its error.

    If none can start, the first error is raised. Plans that share a `cache` build each model and
    read each file once.
    """
    built: inputs.Built = cache.setdefault("built", {})

    def once(settings: Config, make: Callable[[], Any]) -> Any:
        if (key := canonical(settings)) not in cache:
            cache[key] = make()
        return cache[key]

    points = []
    for config, name in zip(configs, naming.names(configs), strict=True):
        once({"logger": config["logger"]}, functools.partial(check_loggers, config))
        point = Planned(Entry(name, "", "", config, {"settings": _settings(config)}), built)
        try:
            _inspect(point, once)
        except Exception as error:
            point.error = error
        points.append(point)
    if all(point.error for point in points) and points[0].error:
        raise points[0].error
    return points


def _settings(config: Config) -> Config:
    """By dotted key, the settings that bear on the results."""
    flat = flatten(config).items()
    # The arguments of a user's function are no files of ours to compare.
    own = "twins." if "name" in config.get("twins", {}) else ()
    return {
        key: value
        for key, value in flat
        if (key not in NO_EFFECT or key.startswith(own)) and not key.startswith("logger.")
    }


def _key(entry: Entry) -> str:
    return canonical(_settings(without_defaults(entry.config)))


def _inspect(point: Planned, once: Callable[[Config, Callable[[], Any]], Any]) -> None:
    config, identity = point.entry.config, point.entry.identity
    source, folder = inputs.source(config), config.get("import_from")

    def fit(problem: Config, where: str | None, spec: Any) -> int:
        """Try a model on the record, which was read from `spec` if `where` names its key."""

        def check() -> int:
            model = inputs.build_problem(problem, folder, point.built)
            trial.check_kind_of_record(config, model, record)
            width = trial.trial_step(model, record)
            if where is None and record.sd is not None and record.sd.shape[-1] != width:
                columns = record.sd.shape[-1]
                raise ValueError(f"twins.sd has {columns} columns, but the model observes {width}")
            if where is not None:
                inputs.check_record(where, spec, model, record, width)
            return width

        return once(source | {"model": problem}, check)

    method = inputs.build_method(config, point.built)
    if inputs.is_simulated(config):
        record = inputs.design_of(config, point.built)
        if records.takes_tables(config["twins"]):
            identity["design"] = once({"digest": source}, lambda: _digest(record))
    else:
        point.data = once(source, lambda: inputs.make_data(config, point.built))
        record = inputs.observations_of(point.data)
        identity["data"] = once({"digest": source}, lambda: _digest(point.data))
    if config["burn_in"] >= len(record):
        raise ValueError(
            f"burn_in is {config['burn_in']}, but there are {len(record)} observations"
        )
    if "device" in config:
        inputs.check_device_name(config["device"])
    where = "observations" if "observations" in config else None
    spec = config.get("observations")
    if inputs.is_simulated(config) and "like" in config["twins"]:
        where, spec = "twins.like", config["twins"]["like"]
    width = fit(config["problem"], where, spec)
    if inputs.is_simulated(config):
        fit(source["twins"]["problem"], where, spec)
    model = inputs.build_problem(config["problem"], folder, point.built)
    if "verify" in config:
        if inputs.is_simulated(config):
            shape = *records.twin_batch(config["twins"], record), len(record), width
            record = record.replace(values=record.values[..., :width].expand(shape), sd=None)
        leads = targets_of(config, record).leads
        check_verifiable(method, model, leads)
        config["verify"] = config["verify"] | {"leads": list(leads)}  # durations become rows
        identity["settings"] = _settings(config)
    if "forecast" in config:
        forecast_arguments(config["forecast"], model, record)
    name = canonical(source) + identity.get("design", "")
    point.entry.input = identity.get("data") or _hashed(name)


def _digest(data: Any) -> str:
    observations = inputs.observations_of(data)
    labels = None if observations.times is None else observations.times.astype(str).tolist()
    truth = digest(Observations(data.truth)) if isinstance(data, Twin) else None
    parts: list[Any] = [digest(observations), labels, observations.names, truth]
    if (table := observations.inputs) is not None:  # its later rows are saved too, for forecasts
        rows = table.detach().nan_to_num(math.nan, math.nan, math.nan)
        parts += [digest(Observations(rows)), observations.input_names]
    return _hashed(json.dumps(parts))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def assign_folders(out: Path, points: list[Planned], single: bool, overwrite: bool) -> None:
    """Give each point its folder: the one that it had, if `out` holds this sweep or a part of it.

    Nothing is removed without `overwrite`, except what never came to a result or a checkpoint.
    """
    try:
        earlier = layout.read_manifest(out) if (out / layout.MANIFEST).exists() else None
    except ValueError as error:
        if not overwrite:
            raise OutputConflict(f"{error}. {REMEDY}") from None
        warnings.warn(f"{error}, so files of its points may be left over", stacklevel=2)
        earlier = None
    candidates = collections.defaultdict(list)
    for point in points:
        candidates[_key(point.entry)].append(point)
    kept, dropped, work = list[Entry](), list[Entry](), EarlierWork(out)
    shared: dict[str, Entry] = {}  # by the name that a planned point has for the same input
    for old in earlier or []:
        matching = candidates[_key(old)]
        matching.sort(
            key=lambda point: point.entry.config.get("device") != old.config.get("device")
        )
        successor, changes = None, ["one is a run and the other a sweep"]
        if not overwrite and single == (old.folder == "."):
            successor, changes = _successor(old, matching, work)
        if successor is not None:
            successor.entry.folder, shared[successor.entry.input] = old.folder, old
            if "model" in old.identity:  # of format 1, whose results have no fingerprint
                successor.entry.identity["model"] = old.identity["model"]
            matching.remove(successor)
            kept.append(old)
        elif overwrite or not layout.holds_work(out / old.folder):
            dropped.append(old)
        else:
            raise _conflict(
                out, old, changes if matching else _nearest_changes(old, points), matching
            )
    for point in points:
        if (owner := shared.get(point.entry.input)) is not None:
            point.entry.input = owner.input
            point.entry.identity |= {k: v for k, v in owner.identity.items() if k in OF_THE_INPUT}
    taken = {Path(entry.folder).name for entry in kept}
    fresh = [point.entry for point in points if not point.entry.folder]
    for entry in fresh:
        name = naming.unused(naming.folder_name(entry.name), taken, "_")
        entry.folder = "." if single else f"{layout.POINTS}/{name}"
        taken.add(name)
    listed = {entry.folder for entry in earlier or []} | ({"."} if earlier else set())
    folders = dict.fromkeys([".", *(entry.folder for entry in fresh)])
    unlisted = [
        path for each in folders if each not in listed for path in layout.outputs(out / each)
    ]
    if unlisted and not overwrite:
        raise OutputConflict(f"{unlisted[0]} exists, and is not of this run. {REMEDY}")
    stale = [path for entry in dropped for path in layout.outputs(out / entry.folder)]
    unused = {entry.input for entry in (*dropped, *fresh)} - {entry.input for entry in kept}
    summaries = layout.outputs(out) if overwrite else []
    layout.remove(
        out, [*stale, *unlisted, *summaries, *(layout.input_file(out, x) for x in unused)]
    )
    layout.write_manifest(out, [point.entry for point in points])


def _successor(
    old: Entry, matching: list[Planned], work: EarlierWork
) -> tuple[Planned | None, list[str]]:
    """The point that can resume `old` among those of the same settings, or why none can."""
    changes: list[str] = []
    for point in matching:
        if point.error is None:
            changes = work.changes(old, point.entry, point.data, point.built)
            if not changes:
                return point, []
    return None, changes


def _nearest_changes(old: Entry, points: list[Planned]) -> list[str]:
    before = _settings(DEFAULTS | old.config)
    found = (list(differences(before, point.entry.identity["settings"])) for point in points)
    return min(found, key=len) or ["a point has left the grid"]


def _conflict(out: Path, old: Entry, changes: list[str], matching: list[Planned]) -> Exception:
    if matching and matching[0].error:
        return matching[0].error
    return OutputConflict(
        f"{out} holds results for {old.name!r} that this configuration would not give: "
        f"{'; '.join(changes[:3])}. {REMEDY}"
    )
