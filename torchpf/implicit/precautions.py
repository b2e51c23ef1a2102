"""Free runs and checks reach states that the estimate does not, where the model may raise."""

from collections.abc import Callable
from typing import TypeVar

from torchpf.support.errors import warn_caller

Outcome = TypeVar("Outcome")


def with_precautions(run: Callable[[bool], Outcome], wanted: bool = True) -> Outcome:
    """`run(wanted)`. If only the precautions make the model raise, `run(False)` and a warning."""
    if not wanted:
        return run(False)
    try:
        return run(True)
    except Exception as error:
        kind = type(error).__name__
    outcome = run(False)
    warn_caller(
        f"the model raised {kind} in a state that its prior or noise can reach. So there were no "
        "free runs or checks around the minimum, and a mode may be lost. Let it return NaN there"
    )
    return outcome
