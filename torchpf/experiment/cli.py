"""The `torchpf` command."""

import argparse
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchpf
from torchpf.experiment import check, inference, listing, offline
from torchpf.experiment.config import configuration, offline_settings, yaml_text
from torchpf.experiment.config.naming import folder_name
from torchpf.experiment.execution.job import explain
from torchpf.experiment.output import layout, tables
from torchpf.experiment.report.page import forecast_note, forecast_overview, overview, write_report
from torchpf.experiment.study import Study
from torchpf.experiment.sweep import run_grid, run_single
from torchpf.io.table import closest
from torchpf.statespace.data.pace import step_length
from torchpf.support.errors import AssimilationError

FAILED, USAGE_ERROR, INTERRUPTED = 1, 2, 130
MOST_WARNINGS = 3  # shown for a sweep; more would push its table off the screen
OVERRIDES = "Any setting can be changed as --key=value, such as --method.particles=100 or --seed=1."
SCORE_LABELS = {
    "rmse": "RMS error",
    "spread": "spread",
    "ess": "effective sample size",
    "log_likelihood": "log-likelihood",
    "coverage": "inside the 90% interval",
    "seconds": "CPU seconds",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 1 if a run or a point failed, or 2 for a usage error."""
    parser = _parser()
    words = _join_options(sys.argv[1:] if argv is None else argv)
    # argparse takes any word with a space for a positional argument, so those go last.
    args, extra = parser.parse_known_args(sorted(words, key=lambda x: x[:2] == "--" and " " in x))
    extra.sort(key=lambda word: words.index(word) if word in words else 0)  # later overrides win
    if args.command is None:
        parser.print_help()
        return 0
    if extra and "source" not in args:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: _print_stderr(f"warning: {message}")  # type: ignore[assignment]
            return args.command(args, _overrides(extra))
    except KeyboardInterrupt:
        _print_stderr("interrupted. The same command goes on from here")
        return INTERRUPTED
    except Exception as error:
        if args.debug:
            raise
        _print_stderr(f"error: {explain(error)}")
        return FAILED if isinstance(error, AssimilationError) else USAGE_ERROR


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchpf", description="Nonlinear data assimilation.")
    parser.add_argument("--version", action="version", version=f"torchpf {torchpf.__version__}")
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(metavar="COMMAND")
    for command in (_list, _run, _sweep, _infer, _analyse, _report, _check):
        runs = command in (_run, _sweep, _infer, _analyse)
        own = commands.add_parser(
            command.__name__[1:],
            help=command.__doc__,
            description=command.__doc__,
            epilog=OVERRIDES if runs else None,
            allow_abbrev=False,
        )
        own.set_defaults(command=command)
        if runs:
            once = command is _analyse
            own.add_argument("source", metavar="FILE.yaml" if once else "PRESET|FILE.yaml")
            default = "the file's `out`" if once else "runs/NAME"
            own.add_argument("--out", type=Path, metavar="DIR", help=f"default: {default}")
            own.add_argument("--device", help="cpu, cuda, cuda:1, ...")
            own.add_argument("--overwrite", action="store_true", help="replace earlier results")
        if command is _sweep:
            own.add_argument("--workers", type=int, default=1, metavar="N", help="local processes")
            own.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
        if command is _list:
            own.add_argument("name", nargs="?", metavar="NAME", help="show this one's settings")
        if command is _check:
            own.add_argument("--device", help="default: cuda if there is a GPU, or else cpu")
        if command is _report:
            own.add_argument("folder", type=Path, metavar="DIR")
        own.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _join_options(words: Sequence[str]) -> list[str]:
    """Rewrite `--key value` as `--key=value`, or argparse could take the value for the file."""
    flags, joined = ("--overwrite", "--debug", "--help", "--version", "--"), list[str]()
    for word in words:
        last = joined[-1] if joined else ""
        if last[:2] == "--" and "=" not in last and last not in flags and word[:2] != "--":
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _overrides(words: list[str]) -> dict[str, Any]:
    """Parse the `--key=value` words that argparse left over into values by dotted key."""
    overrides = {}
    for word in words:
        name, equals, text = word.removeprefix("--").partition("=")
        key = name.replace("-", "_")
        if (
            word[:2] == "--"
            and "." not in key
            and key not in (*configuration.KEYS, *configuration.INFERENCE, *offline_settings.KEYS)
        ):
            close = closest(key, [*configuration.OPTIONS, *configuration.KEYS])
            if not equals or close in configuration.OPTIONS:
                hint = f"Did you mean --{close}?" if close not in (None, key) else "See --help"
                raise ValueError(f"--{name} is not an option of this command. {hint}")
        if not equals or word[:2] != "--":
            raise ValueError(f"{word!r} is not of the form --key=value")
        is_text = key.endswith(("path", "inputs_from", "label", "description", "mesh"))
        is_text |= key == "members" and not text.startswith("[")
        overrides[key] = text if is_text else yaml_text.parse(text, f"--{name}")
    return overrides


def _list(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Show the presets, problems and methods."""
    print(listing.everything() if args.name is None else listing.details(args.name))
    return 0


def _run(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Run one method on one problem."""
    study = run_single(args.source, _folders(args), overrides | _device(args), args.overwrite)
    point = study[0]
    *batch, count, _ = layout.read_summary(point.folder)["shape"]
    twins = f", {batch[0]} experiments" if batch and batch[0] > 1 else ""
    at, steps = point.observations.at, point.observations.steps
    span = f"over {int(steps[-1])} steps" if at is None else f"up to model time {float(at[-1]):g}"
    record = f"{count} observations {span}"
    if (length := step_length(point.observations)) is not None:
        record += f" (one step is {length})"
    title = f"{point.name} on {point.settings['problem']}: {record}{twins}"
    print(tables.printable(f"{title}, seed {point.config['seed']}"))
    on_cpu = point.config.get("device", "cpu") == "cpu"
    for name, line in (SCORE_LABELS | ({} if on_cpu else {"seconds": "seconds"})).items():
        if name in point.scores:
            text = tables.figure_text(point.scores[name], point.scores.get(f"{name}_se"))
            if name == "log_likelihood" and "±" not in text:
                text = f"{point.scores[name]:.2f}"  # fixed decimals, as runs compare by difference
            print(f"  {line:25}{text}")
    if point.scores["failed_twins"]:
        print(f"  {'failed experiments':25}{point.scores['failed_twins']}")
    _print_forecasts(study)
    files = [layout.ESTIMATES, layout.PLOT, layout.SUMMARY, layout.CONFIG, layout.RESULT]
    if "verify" in point.config:
        files += [layout.VERIFICATION_TABLE, layout.VERIFICATION_PLOT, layout.VERIFICATION_SERIES]
    if "forecast" in point.config:
        files += [layout.AHEAD_TABLE, layout.AHEAD_PLOT]
    print(f"In {_display_path(study.out)}: {', '.join(files)}")
    return _print_footer(study)


def _sweep(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Run a grid of methods and settings, or go on with one."""
    options = {key: getattr(args, key) for key in ("workers", "scheduler", "overwrite")}
    overrides = overrides | _device(args)
    return _write_report(run_grid(args.source, _folders(args), overrides, verbose=True, **options))


def _infer(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Estimate a model's parameters, by maximum likelihood or by their posterior."""
    folder = _folders(args)[0]
    for text in inference.run(args.source, folder, overrides | _device(args), args.overwrite):
        print(text, end="\n\n", flush=True)
    print(f"In {_display_path(folder)}: {', '.join(inference.written(folder))}")
    return 0


def _analyse(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Update an ensemble of netCDF files by one table of observations."""
    folder, lines = offline.run(args.source, args.out, overrides | _device(args), args.overwrite)
    print(*map(tables.printable, lines), sep="\n")
    print(f"In {_display_path(folder)}: the members, {offline.TABLE}, {offline.SUMMARY}")
    return 0


def _report(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Write the scores of a sweep, finished or not, as a table, as CSV and as an HTML page."""
    return _write_report(Study(args.folder))


def _check(args: argparse.Namespace, overrides: dict[str, Any]) -> int:
    """Verify the installation: versions, compilers, each family of methods, and a GPU's speed."""
    failures = 0
    for text, failed in check.check(args.device):
        print(text, flush=True)
        failures += failed
    print(f"\n{failures} of the checks FAILED." if failures else "\nAll checks passed.")
    return FAILED if failures else 0


def _write_report(study: Study) -> int:
    print(tables.markdown(overview(study)))
    _print_forecasts(study)
    write_report(study)
    print(f"In {_display_path(study.out)}: {layout.SCORES}, {layout.REPORT}")
    return _print_footer(study)


def _print_forecasts(study: Study) -> None:
    if lines := forecast_overview(study):
        print(f"\n{forecast_note(study)}:\n\n{tables.markdown(lines)}\n")


def _device(args: argparse.Namespace) -> dict[str, str]:
    return {"device": args.device} if args.device else {}


def _folders(args: argparse.Namespace) -> list[Path]:
    """Where the output may go, in order of preference."""
    if args.out is not None:
        return [args.out.expanduser()]
    stem = folder_name(Path(args.source).stem)
    return [Path("runs", stem), *(Path("runs", f"{stem}-{number}") for number in range(2, 1000))]


def _print_footer(study: Study) -> int:
    """Print the TensorBoard command, the warnings and the failures. Return the exit code."""
    if any(any(point.folder.glob(layout.EVENTS)) for point in study):
        print(f"Curves: tensorboard --logdir {shlex.quote(_display_path(study.out))}")
    messages = [
        f"{point.name}: {message}" if len(study) > 1 else message
        for point in study
        for message in point.warnings
    ]
    shown = messages if len(study) == 1 else messages[:MOST_WARNINGS]
    for message in shown:
        _print_stderr(f"warning: {message}")
    if len(messages) > len(shown):
        _print_stderr(f"{len(messages) - len(shown)} more warnings are in {layout.REPORT}")
    for point in study.failed:
        _print_stderr(f"failed: {point.name}: {point.failure}")
    return FAILED if study.failed else 0


def _display_path(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def _print_stderr(message: str) -> None:
    sys.stdout.flush()
    print(f"torchpf: {tables.printable(message)}", file=sys.stderr)
