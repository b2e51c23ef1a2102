"""Kill a run and a sweep with SIGKILL at random moments, and compare what they end with.

Each attempt is the command line in a forked process, so the moments fall in the work and not in
Python's start-up. Needs a system with fork.
"""

import contextlib
import importlib
import io
import multiprocessing
import random
import resource
import shutil
import signal
import sys
from pathlib import Path

import common
import psutil
import reporting
import torch

from torchpf.experiment import cli
from torchpf.experiment.study import Study

SWEEP = Path(__file__).with_suffix(".yaml")


def command(words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        sys.exit(cli.main(words))


def attempt(words, allowed=float("inf"), ready=lambda: True):
    """Kill the command so many CPU seconds after it is `ready`. Returns its exit code."""
    process = multiprocessing.get_context("fork").Process(target=command, args=(words,))
    process.start()
    watched = psutil.Process(process.pid)
    while process.is_alive() and not ready():
        process.join(0.003)
    allowed += sum(watched.cpu_times()[:2]) if process.is_alive() else 0
    while process.is_alive() and sum(watched.cpu_times()[:2]) < allowed:
        process.join(0.003)
    process.kill()
    process.join()
    return process.exitcode


def children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def same(first, second):
    """Whether every tensor of every point agrees bit for bit."""
    for ours, theirs in zip(Study(first), Study(second), strict=True):
        ours, theirs = (vars(each) | each.diagnostics for each in (ours.result, theirs.result))
        tensors = [name for name, value in ours.items() if isinstance(value, torch.Tensor)]
        if not all(torch.equal(ours[name], theirs[name]) for name in tensors):
            return False
    return True


def trial(words, out, kills, moments):
    shutil.rmtree(out, ignore_errors=True)
    before = children_seconds()
    codes = [attempt([*words, f"--out={out / 'whole'}"])]
    seconds = children_seconds() - before
    words, landed, resumable = [*words, f"--out={out / 'killed'}"], 0, 0
    for number in range(kills):
        # Only the first kill may fall in the making of the twins, or all might, and test little.
        def ready(first=number == 0):
            return first or any(out.glob("killed/inputs/*.pt"))

        landed += attempt(words, moments.uniform(0, seconds / kills), ready) == -signal.SIGKILL
        resumable += any((out / "killed").rglob("checkpoint.pt"))
    codes.append(attempt(words))
    return {
        "command": words[0],
        "CPU seconds uninterrupted": round(seconds, 1),
        "kills": landed,
        "that left a checkpoint": resumable,
        "identical": codes == [0, 0] and same(out / "whole", out / "killed"),
    }


def main():
    args = common.arguments(__doc__)
    for module in ("output.estimates", "output.events", "report.plots"):
        importlib.import_module(f"torchpf.experiment.{module}")
    small = ["--twins.until=600", "--twins.count=2"] if args.quick else []
    run = ["run", str(SWEEP), "--method={name: SIR, particles: 1000}", *small]
    sweep = ["sweep", str(SWEEP), *small]
    kills, moments = 3 if args.quick else 10, random.Random(0)
    commands = [sweep] if args.quick else [run, sweep]
    rows = [trial(words, args.out / words[0], kills, moments) for words in commands]
    reporting.table(args, "kills", rows)
    if not all(row["identical"] for row in rows):
        sys.exit("an interrupted command ended with other results")


if __name__ == "__main__":
    main()
