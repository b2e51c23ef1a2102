"""Where compilation is known to work, and when it repays its cost."""

import importlib.util
from typing import NamedTuple

import torch

from torchpf.compilation.compiler import Compiler
from torchpf.support.checks import check_choice
from torchpf.support.errors import warn_caller

# This folder relies on private names of torch, so a version is listed once its tests have passed.
TESTED_VERSIONS = ("2.13", "2.14", "2.15", "2.16")


class Costs(NamedTuple):
    """In units of the time that an eager run takes to advance one number by one step."""

    step: float
    reading: float
    worth_compiling: float


COSTS = {
    # The unit is about 15 ns. So the limit is some 7 s, which a first compilation exceeds and the
    # cache repays from the second or third run on.
    "cpu": Costs(3000, 15_000, 4.5e8),
    # Estimated, not measured: 0.5 ns for the unit, and 8 µs to launch each of the 20 kernels of a
    # step and the 100 of a reading. The limit is a minute, as every process must trace again.
    "cuda": Costs(3e5, 1.6e6, 1.2e11),
}


def obstacle(device: torch.device) -> str | None:
    """Why nothing is compiled for this device, if so."""
    if ".".join(torch.__version__.split(".")[:2]) not in TESTED_VERSIONS:
        tested = ", ".join(TESTED_VERSIONS)
        return f"compilation is tested only with torch {tested}, and this is {torch.__version__}"
    if device.type not in COSTS:
        return f'compilation is only for "cpu" and "cuda", and the model is on "{device.type}"'
    if device.type == "cuda" and importlib.util.find_spec("triton") is None:
        return "compilation for a GPU needs Triton, which is not installed"
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < (7, 0):
        return "this GPU is too old for Triton"
    return None


def worth_compiling(device: torch.device, numbers: float, steps: int, readings: int = 0) -> bool:
    """The rule behind `compile="auto"`. It reads sizes, not clocks, so that a seed repeats."""
    if obstacle(device):
        return False
    costs = COSTS[device.type]
    return (numbers + costs.step) * steps + costs.reading * readings >= costs.worth_compiling


def as_compiler(
    compile: bool | str, device: torch.device, numbers: float = 0, steps: int = 0, readings: int = 0
) -> Compiler:
    """The compiler that a `compile=` argument asks for, to advance `numbers` by `steps`."""
    check_choice("compile", compile, ("auto", True, False))
    if compile == "auto":
        return Compiler(worth_compiling(device, numbers, steps, readings), builds=True)
    if compile and (reason := obstacle(device)):
        warn_caller(f"The run is eager, with the same results, because {reason}.", UserWarning)
        return Compiler(builds=True)
    return Compiler(bool(compile))
