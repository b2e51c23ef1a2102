"""What a part of a model is told besides the state: the step, and the record's data for it.

Methods only pass this on. For a model and a record that need nothing else it is the plain step, an
integer tensor, which is all that a subclass written without inputs expects.
"""

from typing import NamedTuple

from torch import Tensor


class Moment(NamedTuple):
    """Steps are 0-dim, or `(r,)` for states `(..., r, d)`. The rest broadcasts likewise."""

    step: Tensor
    inputs: Tensor | None = None  # (..., u)
    sd: Tensor | None = None  # (..., k), of an observation; NaN where the model's own holds
    time: Tensor | None = None  # in the shape of `step`, if it is not step * dt
    dt: Tensor | None = None  # 0-dim: the length of this step, if it is not the model's
    restarts: Tensor | None = None  # in the shape of `step`: whether counters start from zero


When = Tensor | Moment


def as_moment(when: When) -> Moment:
    return when if isinstance(when, Moment) else Moment(when)


def step_of(when: When) -> Tensor:
    return when.step if isinstance(when, Moment) else when


def sd_of(when: When) -> Tensor | None:
    return when.sd if isinstance(when, Moment) else None


def time_of(when: When, dt: float, like: Tensor) -> Tensor:
    """The model time in the dtype of `like`, for a model whose steps are `dt` long."""
    if isinstance(when, Moment) and when.time is not None:
        return when.time.to(like.dtype)
    return step_of(when).to(like.dtype) * dt


def inputs_of(when: When) -> Tensor:
    if not isinstance(when, Moment) or when.inputs is None:
        raise ValueError("this part of the model has with_inputs=True, but was given no inputs")
    return when.inputs
