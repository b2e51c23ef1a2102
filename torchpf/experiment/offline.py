"""`torchpf analyse`: from a folder of forecast members to a folder of analysed ones."""

import dataclasses
import glob
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from torchpf.experiment.config import objects
from torchpf.experiment.config.offline_settings import offline_settings
from torchpf.experiment.execution.inputs import as_device
from torchpf.experiment.output import tables
from torchpf.io.members import MemberFiles
from torchpf.io.stations.long_form import read_stations
from torchpf.io.stations.stations import USED, Stations
from torchpf.methods.particle.sir import SIR
from torchpf.results.result import Result
from torchpf.run.analyse import analyse
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.space.grid import Grid
from torchpf.support.files import UNFINISHED, PathLike

TABLE, SUMMARY = "observations.csv", "analysis.nc"  # the latter is written last


def run(
    source: PathLike, out: Path | None, overrides: Mapping[str, Any], overwrite: bool
) -> tuple[Path, list[str]]:
    """Analyse, and return the folder of the new members and some lines on the analysis."""
    config = offline_settings(source, overrides if out is None else {**overrides, "out": str(out)})
    paths, out = _member_paths(config["members"]), Path(config["out"])
    parent = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(parent) for path in paths]
    inputs = [*paths, Path(config["observations"]["path"]), Path(config.get("mesh") or source)]
    outputs = [*names, Path(TABLE), Path(SUMMARY)]
    _check_targets(out, outputs, inputs, overwrite)
    _check_no_leftovers(out, names, inputs)
    method = objects.build(config["method"], config["folder"], particles=len(paths))
    if isinstance(method, SIR):
        raise ValueError("member files cannot hold the weights of SIR. Use an ensemble filter")
    options = {key: config.get(key) for key in ("mask", "mesh", "vertical", "period")}
    files = MemberFiles(paths, config["fields"], config.get("select", {}), **options)
    stations = read_stations(grid=files.grid, **{"window": (None, None)} | config["observations"])
    if stations.observations.sd is None:
        raise ValueError(
            "the observations need errors: set observations.sd to a number or a column"
        )
    members = torch.from_numpy(files.states()).to(as_device(config.get("device", "cpu")))
    observation = GaussianObservation(1.0, stations.sensors)
    settings = {"grid": files.grid, "bounds": _bounds(config.get("bounds"), files.grid)}
    result = analyse(
        members, stations.observations, observation, method, None, config.get("seed"), **settings
    )
    assert result.particles is not None
    analysed, table = result.particles.numpy(force=True), _compared(stations, result, members)

    def write(stage: Path) -> None:
        for member, name in enumerate(names):
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            files.write(member, analysed[member], stage / name)
        tables.write_csv(stage / TABLE, table)
        dataclasses.replace(result, particles=None, log_weights=None).save(stage / SUMMARY)

    _write_together(out, outputs, write)
    return out, _summary(table, len(paths), result)


def _member_paths(patterns: list[str]) -> list[Path]:
    paths = []
    for pattern in patterns:
        if not (found := [pattern] if os.path.isfile(pattern) else sorted(glob.glob(pattern))):
            raise FileNotFoundError(f"members: no file matches {pattern}")
        paths += [Path(os.path.abspath(each)) for each in found]
    if len(paths) < 2 or len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"members must name at least two files, and each once, got {len(paths)}")
    return paths


def _check_targets(out: Path, names: list[Path], inputs: list[Path], overwrite: bool) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"a member cannot be named {SUMMARY}, as the summary of the analysis is")
    protected = {path.resolve() for path in inputs}
    for target in (out / name for name in names):
        if target.resolve() in protected:
            raise ValueError(f"{target} is an input, which is never changed. Choose another --out")
        if target.exists() and not overwrite:
            raise ValueError(f"{target} exists. Choose another --out, or pass --overwrite")


def _check_no_leftovers(out: Path, names: list[Path], inputs: list[Path]) -> None:
    """A member of an earlier, larger ensemble would be taken for one of the new."""
    patterns = {"*/" * (len(name.parts) - 1) + f"*{name.suffix}" for name in names}
    targets = [out / TABLE, out / SUMMARY, *(out / name for name in names)]
    known = {path.resolve() for path in (*inputs, *targets)}
    for pattern in patterns if (out / SUMMARY).exists() else ():
        for name in glob.glob(pattern, root_dir=out):
            if (out / name).is_file() and (out / name).resolve() not in known:
                raise ValueError(
                    f"{out / name} would stay beside the new members, but is none of them. "
                    "Remove it, or choose another --out"
                )


def _bounds(given: Mapping[str, Any] | None, grid: Grid) -> Any:
    if not given:
        return None
    low, high = np.full(grid.size, -np.inf), np.full(grid.size, np.inf)
    for name, pair in given.items():
        own = grid.fields[name].components
        for side, limit in zip((low, high), pair, strict=True):
            if limit is not None:
                side[own.start : own.stop] = limit
    return low, high


def _compared(stations: Stations, result: Result, members: Any) -> Any:
    """Every value that was read, with the mean of the forecast and of the analysis at its place."""
    before = dataclasses.replace(result, mean=members.mean(0, keepdim=True))
    table, after = stations.table.drop(columns=["observation", "column"]), stations.compare(result)
    table["forecast"], table["analysis"] = stations.compare(before).predicted, after.predicted
    if "rejected" in after:
        table["departure"] = after.departure
        table.loc[after.index[after.rejected], "status"] = "rejected"
    return table


def _write_together(out: Path, names: list[Path], write: Callable[[Path], None]) -> None:
    """Write all the files in a hidden folder first, so that a kill leaves none half written.

    Earlier files of those names are then removed before any new one comes, so that two analyses
    never mix. The last name is the first to go and the last to come.
    """
    out.mkdir(parents=True, exist_ok=True)
    stage = out / UNFINISHED
    try:
        with FileLock(out / ".analysis.lock", timeout=0):
            shutil.rmtree(stage, ignore_errors=True)
            try:
                write(stage)
                for name in names:
                    with (stage / name).open("r+b") as file:
                        os.fsync(file.fileno())
                for name in reversed(names):
                    (out / name).unlink(missing_ok=True)
                for name in names:
                    (out / name).parent.mkdir(parents=True, exist_ok=True)
                    (stage / name).replace(out / name)
            finally:
                shutil.rmtree(stage, ignore_errors=True)
    except Timeout:
        raise ValueError(f"another analysis is writing to {out}") from None


def _summary(table: Any, members: int, result: Result) -> list[str]:
    counts = ", ".join(f"{count} {status}" for status, count in table.status.value_counts().items())
    lines = [f"{members} members of {result.mean.shape[-1]} variables. Values: {counts}."]
    for kind, rows in table[table.status == USED].groupby("kind"):
        before, after = (
            np.sqrt(np.mean((rows.value - rows[x]) ** 2)) for x in ("forecast", "analysis")
        )
        lines.append(f"  {kind}: RMS misfit {before:.3g} before the analysis, {after:.3g} after")
    return lines
