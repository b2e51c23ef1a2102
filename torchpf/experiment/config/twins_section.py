"""The `twins` section of a configuration: its short forms and its checks."""

import inspect
from typing import Any

import torchpf
from torchpf.experiment.config import objects
from torchpf.support.checks import check_integer

TWIN_KEYS = ("count", "every", "until", "steps", "at", "like", "inputs", "sd", "problem", "seed")
FROM_FILES = ("like", "inputs", "sd")  # each may name a file, as `observations` does
FILE_KEYS = (*inspect.signature(torchpf.read_observations).parameters, "every")
MOST_OBSERVATIONS = 10_000_000


def check_twins(twins: dict[str, Any], folder: str | None) -> None:
    if "name" in twins:
        objects.check(twins, "twins", folder, offered=("model", "seed"))
        return
    objects.check_keys("twins", twins, TWIN_KEYS)
    objects.check(twins.get("problem"), "twins.problem", folder)
    timings = twins.keys() & {"until", "steps", "at", "like"}
    if len(timings) != 1 or ("every" in twins and "until" not in twins):
        raise ValueError(
            "twins needs either until (the last step) with every, or a list of steps, or of model "
            "times as at, or a record to be like"
        )
    if "like" in twins and twins.keys() & {"inputs", "sd"}:
        raise ValueError("twins.like brings its own inputs and sd: name their columns under it")
    for key in FROM_FILES:
        if key in twins and (key == "like" or not isinstance(twins[key], list)):
            check_source(f"twins.{key}", twins[key], folder)
    for key in ("count", "every", "until"):
        check_integer(f"twins.{key}", twins.get(key, 1))
    if twins.get("until", 1) < twins.get("every", 1) and "until" in twins:
        raise ValueError(f"twins.until must be at least twins.every, {twins['every']}")
    if (count := twins.get("until", 0) // twins.get("every", 1)) > MOST_OBSERVATIONS:
        raise ValueError(
            f"twins would have {count:,} observations, and may have {MOST_OBSERVATIONS:,}. "
            "Lower twins.until, or raise twins.every"
        )


def check_source(where: str, spec: Any, folder: str | None) -> None:
    """Check a file with its reader's settings, or a function with its arguments."""
    if isinstance(spec, dict) and "name" in spec:
        objects.check(spec, where, folder)
        return
    if isinstance(spec, dict):
        objects.check_keys(where, spec, FILE_KEYS)
    if not isinstance(spec, dict) or not isinstance(spec.get("path"), str):
        raise ValueError(f"{where} needs the path of a file, or the name of a function")
