"""Run every point of a grid, and resume where an earlier attempt stopped."""

import collections
import contextlib
import itertools
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchpf.experiment.config import naming, yaml_text
from torchpf.experiment.config.configuration import Config, configurations, locate
from torchpf.experiment.config.loggers import check_without_shared_disk
from torchpf.experiment.execution import cluster, inputs
from torchpf.experiment.execution.job import Job, compiled_code_key, execute, record_failure
from torchpf.experiment.execution.plan import OutputConflict, Planned, assign_folders, plan
from torchpf.experiment.execution.workers import in_processes, in_turn
from torchpf.experiment.output import forecast_scores, layout
from torchpf.experiment.output.tables import write_csv
from torchpf.experiment.study import Study
from torchpf.numerics.random import resolve_seed
from torchpf.support.checks import check_integer
from torchpf.support.errors import AssimilationWarning
from torchpf.support.files import FORMAT, PathLike, write_file

Source = PathLike | Mapping[str, Any]


def sweep(
    config: Source,
    out: PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int = 1,
    scheduler: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Study:
    """Run a grid of methods and settings. Every method sees the same twins.

    The same call skips the finished points and goes on with the others, also after points were
    added to the grid. A point that fails is listed in `.failed`, and the others go on.

    Args:
        config: a YAML file, the name of a preset, or a dict of the same settings.
        out: the folder to write.
        overrides: values by dotted key, such as `{"twins.count": 4}`, for every point.
        workers: how many processes share the points, and this machine's threads and GPUs.
        scheduler: the address of a Dask scheduler, or a `Client`, to run the points on its cluster.
        overwrite: start afresh. Without it, results of another configuration are an error.
        progress: whether to print a line for each point. By default it does so in a terminal.

    Returns:
        A `Study` of that folder.

    Example:
        >>> settings = {"problem": "nile", "twins": {"count": 8, "until": 10}, "logger": False}
        >>> study = pf.sweep(settings | {"method": {"grid": [pf.SIR(100), pf.EnKF(100)]}}, "both")
        >>> len(study.table)
        2
    """
    verbose = sys.stderr.isatty() if progress is None else progress
    study = run_grid(config, [Path(out)], overrides, overwrite, workers, scheduler, verbose)
    if failed := study.failed:
        warnings.warn(
            f"{len(failed)} of {len(study)} points failed. {failed[0].name}: {failed[0].failure}",
            AssimilationWarning,
            stacklevel=2,
        )
    return study


def run_grid(
    source: Source,
    folders: Sequence[Path],
    overrides: Mapping[str, Any] | None,
    overwrite: bool,
    workers: int,
    scheduler: Any,
    verbose: bool,
) -> Study:
    """Run a sweep into the first of the `folders` that holds no conflicting results."""
    check_integer("workers", workers)
    if scheduler is not None and workers != 1:
        raise ValueError("give either workers or scheduler, not both")
    configs = configurations(source, overrides)
    for config in configs if scheduler is not None else ():
        check_without_shared_disk(config)
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        out, points = stack.enter_context(_prepared(source, configs, folders, False, overwrite))
        settings = _hyperparameters([point.entry.config for point in points])
        columns = forecast_scores.score_names(x.entry.config for x in points if not x.error)
        jobs = [_job(out, *each, columns) for each in zip(points, settings, strict=True)]
        alike = collections.Counter(compiled_code_key(job.config) for job in jobs)
        for job in jobs:
            job.alike = alike[compiled_code_key(job.config)]
        waiting = [pair for pair in zip(jobs, points, strict=True) if not _finished(pair[0])]
        count = len(jobs) - len(waiting)
        if verbose and count:
            print(f"{count} of {len(jobs)} points were already finished", file=sys.stderr)
        ready, failed = list[Job](), list[Job]()
        for job, point in waiting:
            (ready if _try_write_inputs(job, point) else failed).append(job)
        if client is not None:
            done = cluster.on_cluster(ready, client)
        elif workers > 1:
            done = in_processes(ready, workers)
        else:
            done = in_turn(ready, None if verbose else False)
        for job in itertools.chain(failed, stack.enter_context(contextlib.closing(done))):
            count += 1
            if verbose:
                status = layout.read_summary(job.folder)["status"]
                print(f"[{count}/{len(jobs)}] {job.name}: {status}", file=sys.stderr)
        study = Study(out)
        write_csv(out / layout.SCORES, study.table)
    return study


def run_single(
    source: Source, folders: Sequence[Path], overrides: Mapping[str, Any], overwrite: bool
) -> Study:
    """Run one point, with its files in the output folder itself. Its errors are raised."""
    configs = configurations(source, overrides)
    if len(configs) > 1:
        raise ValueError(f"{source} is a grid of {len(configs)} points: use `torchpf sweep`")
    if "device" in configs[0]:
        inputs.as_device(configs[0]["device"])
    with _prepared(source, configs, folders, True, overwrite) as (out, (point,)):
        settings = {"method": naming.label(configs[0])} | naming.shown(configs[0])
        job = _job(out, point, settings, forecast_scores.score_names([point.entry.config]))
        job.single, job.progress = True, None
        if _finished(job):
            # --overwrite alone would take the first default folder, which may hold another run.
            options = f"--out {shlex.quote(str(out))} --overwrite"
            print(f"{out} already holds this run. To repeat it: {options}", file=sys.stderr)
        else:
            _write_inputs(job, point)
            execute(job)
    return Study(out)


@contextlib.contextmanager
def _prepared(
    source: Source, configs: list[Config], folders: Sequence[Path], single: bool, overwrite: bool
) -> Iterator[tuple[Path, list[Planned]]]:
    """Lock the first of the `folders` without conflicting results, and yield it and the points."""
    cache: dict[str, Any] = {}
    for out in folders:
        _check_folder(source, out)
        seed = resolve_seed(None if overwrite else _earlier_seed(out))
        points = plan([config | {"seed": config.get("seed", seed)} for config in configs], cache)
        with layout.locked(out):
            try:
                assign_folders(out, points, single, overwrite)
            except OutputConflict:
                if out == folders[-1]:
                    raise
                continue
            yield out, points
            return


def _check_folder(source: Source, out: Path) -> None:
    if out.is_file():
        raise NotADirectoryError(f"{out} is a file, and the output is a folder of several")
    if isinstance(source, Mapping) or (out / layout.MANIFEST).exists():
        return
    if locate(source).resolve() == out.resolve() / layout.CONFIG:
        raise ValueError(f"the output would replace {source} itself: name another output folder")


def _earlier_seed(out: Path) -> int | None:
    try:
        return layout.read_manifest(out)[0].config["seed"]
    except (FileNotFoundError, ValueError):  # `assign_folders` reports a damaged manifest
        return None


def _job(out: Path, point: Planned, hyperparameters: dict[str, Any], columns: list[str]) -> Job:
    entry, out = point.entry, out.absolute()
    data = layout.input_file(out, entry.input)
    return Job(
        entry.name,
        entry.config,
        out / entry.folder,
        data,
        out,
        hyperparameters,
        columns,
        built=point.built,
    )


def _finished(job: Job) -> bool:
    try:
        status = layout.read_summary(job.folder)["status"]
    except ValueError as error:
        raise ValueError(f"{error}. Delete it to run that point again") from None
    return status == "finished" and (job.folder / layout.RESULT).exists()


def _write_inputs(job: Job, point: Planned) -> None:
    """Write a point's configuration and data, or raise the error that planning it met."""
    if point.error is not None:
        raise point.error
    header = f"# torchpf configuration, format {FORMAT}. To repeat it: torchpf run THIS_FILE\n"
    write_file(job.folder / layout.CONFIG, header + yaml_text.dump(job.config))
    if job.input.exists():
        return
    if point.data is None:
        inputs.save_twins(job.input, job.config, job.built)
    else:
        inputs.save_data(job.input, point.data)


def _try_write_inputs(job: Job, point: Planned) -> bool:
    try:
        _write_inputs(job, point)
    except Exception as error:
        record_failure(job, error)
        return False
    return True


def _hyperparameters(configs: list[Config]) -> list[dict[str, Any]]:
    """Give every point the same keys, each of one type throughout, as TensorBoard needs."""
    shown = [naming.shown(config) for config in configs]
    rows: list[dict[str, Any]] = [{"method": naming.label(config)} for config in configs]
    for key, heading in naming.columns(configs).items():
        values = [settings.get(key) for settings in shown]
        numeric = all(type(value) in (int, float) for value in values if value is not None)
        for row, value in zip(rows, values, strict=True):
            if numeric:
                row[heading] = float("nan") if value is None else value
            else:
                row[heading] = "" if value is None else str(value)
    return rows
