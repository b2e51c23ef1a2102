"""Made-up inputs, for the trial calls that examine a model before there is a record."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpf.support.checks import check_integer

MOST_GUESSED = 64


def check_with_inputs(with_inputs: bool | int) -> None:
    if not isinstance(with_inputs, bool):
        check_integer("with_inputs", with_inputs)


def declared_width(with_inputs: bool | int) -> int | None:
    return None if isinstance(with_inputs, bool) else int(with_inputs)


def made_up_inputs(width: int, like: Tensor) -> Tensor:
    """`(width,)`: positive and unequal, as few functions are undefined or blind there."""
    return 1 + torch.arange(width, dtype=like.dtype, device=like.device).cos() / 2


def trial_inputs(
    with_inputs: bool | int, call: Callable[[Tensor], Any], like: Tensor
) -> Tensor | None:
    """Inputs `(u,)` of the declared width, or else of the least for which `call` does not raise."""
    if not with_inputs:
        return None
    if (width := declared_width(with_inputs)) is not None:
        return made_up_inputs(width, like)
    for width in range(1, MOST_GUESSED + 1):
        try:
            call(inputs := made_up_inputs(width, like))
        except Exception:
            continue
        return inputs
    return made_up_inputs(1, like)  # the run reports the failure, with its own shapes
