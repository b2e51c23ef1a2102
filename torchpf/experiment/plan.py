"""Which points a sweep has, and whether the results already in its folder belong to them."""

import collections
import dataclasses
import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchpf.experiment import inputs, layout, naming
from torchpf.experiment.config import Config, canonical
from torchpf.experiment.grid import flatten
from torchpf.experiment.layout import Entry
from torchpf.experiment.loggers import check_loggers
from torchpf.run.identity import describe_model, differences, digest
from torchpf.run.simulate import Twin
from torchpf.statespace.observations import Observations, as_steps

NO_EFFECT = ("description", "import_from", "logger", "observations.path")
REMEDY = "Name another output folder, or replace what is there with --overwrite (overwrite=True)"


@dataclasses.dataclass
class Planned:
    entry: Entry
    built: inputs.Built
    data: Observations | Twin | None = None  # simulated twins wait until a point needs them
    error: Exception | None = None


class OutputConflict(ValueError):
    """The output folder holds something that the run would mix with or replace."""


def plan(configs: Sequence[Config], cache: dict[str, Any]) -> list[Planned]:
    """A point that cannot start keeps its error.

    Plans that share a `cache` build each model and read each file once.
    """
    built: inputs.Built = cache.setdefault("built", {})

    def once(settings: Config, make: Callable[[], Any]) -> Any:
        if (key := canonical(settings)) not in cache:
            cache[key] = make()
        return cache[key]

    points = []
    for config, name in zip(configs, naming.names(configs), strict=True):
        once({"logger": config["logger"]}, functools.partial(check_loggers, config))
        settings = {
            key: value
            for key, value in flatten(config).items()
            if key not in NO_EFFECT and not key.startswith("logger.")
        }
        point = Planned(Entry(name, "", "", config, {"settings": settings}), built)
        try:
            _inspect(point, once)
        except Exception as error:
            point.error = error
        points.append(point)
    if all(point.error for point in points) and points[0].error:
        raise points[0].error
    return points


def _inspect(point: Planned, once: Callable[[Config, Callable[[], Any]], Any]) -> None:
    config, identity = point.entry.config, point.entry.identity
    source, folder = inputs.source(config), config.get("import_from")

    def described(problem: Config) -> Any:
        return once(
            {"model": problem, "step": step},
            lambda: describe_model(inputs.build_problem(problem, folder, point.built), step),
        )

    inputs.build_method(config, point.built)
    if inputs.is_simulated(config):
        steps = once(
            {"steps": config["twins"]}, lambda: as_steps(inputs.twin_steps(config["twins"]))
        )
    else:
        point.data = once(source, lambda: inputs.make_data(config, point.built))
        steps = inputs.observations_of(point.data).steps
        identity["data"] = once({"digest": source}, lambda: _digest(point.data))
    step = int(steps[0])
    if config["burn_in"] >= len(steps):
        raise ValueError(f"burn_in is {config['burn_in']}, but there are {len(steps)} observations")
    if "device" in config:
        inputs.check_device_name(config["device"])
    identity["model"] = described(config["problem"])
    if isinstance(record := point.data, Observations):
        model = inputs.build_problem(config["problem"], folder, point.built)
        width = identity["model"]["observation"]["shape"][-1]
        once(
            source | {"problem": config["problem"]},
            lambda: inputs.check_record(config, model, record, width),
        )
    if inputs.is_simulated(config):
        identity["truth"] = described(source["twins"]["problem"])
    point.entry.input = identity.get("data") or _hashed(canonical(source))


def _digest(data: Any) -> str:
    observations = inputs.observations_of(data)
    labels = None if observations.times is None else observations.times.astype(str).tolist()
    truth = digest(Observations(data.truth)) if isinstance(data, Twin) else None
    return _hashed(json.dumps([digest(observations), labels, observations.names, truth]))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def settle(out: Path, points: list[Planned], single: bool, overwrite: bool) -> None:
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
        candidates[canonical(point.entry.identity["settings"])].append(point)
    kept, dropped = [], []
    for old in earlier or []:
        alike = candidates[canonical(old.identity["settings"])]
        same = [
            point for point in alike if not any(differences(old.identity, point.entry.identity))
        ]
        if same and not overwrite and single == (old.folder == "."):
            same[0].entry.folder = old.folder
            alike.remove(same[0])
            kept.append(old)
        elif overwrite or not layout.holds_work(out / old.folder):
            dropped.append(old)
        else:
            raise _conflict(out, old, alike or points)
    taken = {Path(entry.folder).name for entry in kept}
    fresh = [point.entry for point in points if not point.entry.folder]
    for entry in fresh:
        name = naming.unused(naming.folder_name(entry.name), taken, "_")
        entry.folder = "." if single else f"{layout.POINTS}/{name}"
        taken.add(name)
    ours = {entry.folder for entry in earlier or []} | ({"."} if earlier else set())
    folders = dict.fromkeys([".", *(entry.folder for entry in fresh)])
    foreign = [path for each in folders if each not in ours for path in layout.outputs(out / each)]
    if foreign and not overwrite:
        raise OutputConflict(f"{foreign[0]} exists, and is not of this run. {REMEDY}")
    stale = [path for entry in dropped for path in layout.outputs(out / entry.folder)]
    unused = {entry.input for entry in (*dropped, *fresh)} - {entry.input for entry in kept}
    summaries = layout.outputs(out) if overwrite else []
    layout.remove(out, [*stale, *foreign, *summaries, *(layout.input_file(out, x) for x in unused)])
    layout.write_manifest(out, [point.entry for point in points])


def _conflict(out: Path, old: Entry, points: list[Planned]) -> Exception:
    def changes(point: Planned) -> list[str]:
        new = point.entry.identity
        found = list(differences(old.identity["settings"], new["settings"]))
        if not found and old.identity.get("data") != new.get("data"):
            return ["the data have changed"]
        return found or list(differences(old.identity, new))

    nearest = min(points, key=lambda point: len(changes(point)))
    if nearest.error and nearest.entry.identity["settings"] == old.identity["settings"]:
        return nearest.error
    reason = "; ".join(changes(nearest)[:3]) or "one is a run and the other a sweep"
    return OutputConflict(
        f"{out} holds results for {old.name!r} that this configuration would not give: {reason}. "
        + REMEDY
    )
