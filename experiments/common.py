"""What the experiment scripts share: their options, their sweeps, their scores and clocks."""

import argparse
import contextlib
import math
import multiprocessing
import os
import sys
import types
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import reporting

import torchpf as pf
from torchpf.experiment.output import scoring
from torchpf.experiment.study import Study

HERE = Path(__file__).parent
BESIDE_ERRORS = ("spread", "coverage", "seconds a twin", "warnings")


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--quick", action="store_true", help="a small version, in seconds")
    made.add_argument("--out", type=Path, help="output folder; by default under results/")
    made.add_argument("--resume", action="store_true", help="keep a sweep's finished points")
    made.add_argument("--workers", type=int, default=1, help="processes for a sweep's points")
    return made


def parse(options: argparse.ArgumentParser) -> argparse.Namespace:
    args = options.parse_args()
    if args.out is None:  # publish.py passes over small runs and those on simulated records
        trial = args.quick or getattr(args, "data", True) is None
        args.out = Path("results", "trials" * trial, reporting.script())
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def arguments(description: str | None) -> argparse.Namespace:
    return parse(parser(description))


def sweep(
    args: argparse.Namespace,
    quick: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    file: str | None = None,
) -> Study:
    """Run the script's YAML file, or another `file` here, which gets a folder of its own."""
    settings = dict(overrides or {})
    if args.quick:
        settings |= {"compile": False, "logger": False, **(quick or {})}
    study = pf.sweep(
        HERE / (file or f"{reporting.script()}.yaml"),
        args.out if file is None else args.out / Path(file).stem,
        overrides=settings,
        workers=args.workers,
        overwrite=not args.resume,
        progress=not args.quick,
    )
    for point in study:
        for message in point.warnings:
            print(f"{point.name} warns: {message}", file=sys.stderr, flush=True)
    if study.failed:
        sys.exit("\n".join(f"{point.name}: {point.failure}" for point in study.failed))
    return study


def score(study: Study, **functions: Any) -> Any:
    """`Study.score`, with the error, spread and coverage at the observations, and the warnings."""
    table = study.score(**functions)
    for name in "rmse", "spread", "coverage":
        if name not in functions:
            table[name] = [point.scores.get(name, math.nan) for point in study]
    table["seconds a twin"] = [point.seconds / len(point.twin.truth) for point in study]
    table["warnings"] = [reporting.gist(point.warnings) for point in study]
    table["call"] = [reporting.call(point.method) for point in study]
    return table


def twin_scores(result: pf.Result, truth: Any, start: int = 0) -> dict[str, Any]:
    """Each twin's RMS error, spread and 90% coverage, as means over the times from `start`.

    Components whose `truth` is NaN do not count.
    """
    series = {"rmse": (result.mean - truth).square().nanmean(-1).sqrt()}
    if result.variance is not None:
        series["spread"] = pf.scores.spread_and_error(result, truth).spread
        series["coverage"] = pf.scores.coverage(result, truth)
    return {name: each[..., start:].mean(-1) for name, each in series.items()}


def calibration(result: pf.Result, truth: Any, start: int = 0) -> dict[str, float]:
    """The means of `twin_scores`."""
    return {name: float(each.mean()) for name, each in twin_scores(result, truth, start).items()}


def mean_and_error(values: Any) -> tuple[float, float]:
    figures = scoring.statistics("values", values)
    return figures["values"], figures["values_se"]


@contextlib.contextmanager
def noting_warnings(label: str) -> Iterator[list[str]]:
    """Print the warnings of a block under its label, and fill the list with their texts."""
    summaries: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as said:
        yield summaries
    for each in said:
        print(f"{label} warns: {each.message}", file=sys.stderr, flush=True)
        summaries.append(str(each.message))


@contextlib.contextmanager
def cpu_clock() -> Iterator[Any]:
    """Afterwards, its `seconds` are the CPU time of the block, with any compiler's."""
    clock, before = types.SimpleNamespace(), sum(os.times()[:4])
    yield clock
    clock.seconds = sum(os.times()[:4]) - before


def peak_megabytes() -> float:
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_new_process(function: Any, *arguments: Any) -> Any:
    """For a measure of memory, because a process's peak never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def with_error(name: str, values: Any) -> dict[str, float]:
    """A column of a table: the mean of the values, with its standard error."""
    return dict(zip((name, f"{name}_se"), mean_and_error(values), strict=True))
