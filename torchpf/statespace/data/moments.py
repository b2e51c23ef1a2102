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
    parameters: Tensor | None = None  # (..., q): those that differ by experiment
    sd: Tensor | None = None  # (..., k), of an observation; NaN where the model's own holds
    time: Tensor | None = None  # in the shape of `step`, if it is not step * dt
    dt: Tensor | None = None  # likewise, the length of this step, if it is not the model's
    restarts: Tensor | None = None  # in the shape of `step`: whether counters start from zero


When = Tensor | Moment


def as_moment(when: When) -> Moment:
    return when if isinstance(when, Moment) else Moment(when)


def with_data(when: When, **data: Tensor | None) -> When:
    """`when` with these fields changed, and as the plain step if nothing else is left."""
    moment = Moment(**(as_moment(when)._asdict() | data))  # type: ignore[arg-type]
    return moment.step if all(each is None for each in moment[1:]) else moment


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


def extra_arguments(
    when: When, like: Tensor, dt: float, with_time: bool, with_inputs: bool | int
) -> tuple[Tensor | None, Tensor | None]:
    """The t and u of a user's `fn(x, t, u)`, each None if it is not asked for."""
    return time_of(when, dt, like) if with_time else None, inputs_of(when) if with_inputs else None


def at_row(when: When, row: int | slice) -> When:
    """From a moment for states `(..., r, d)`, that of one of the r steps or of a slice of them."""
    if not isinstance(when, Moment):
        return when[row]
    step, inputs, parameters, sd, *scalars = when
    constant = slice(None) if isinstance(row, slice) else 0  # parameters are the same at each step
    return Moment(
        step[row],
        None if inputs is None else inputs[..., row, :],
        None if parameters is None else parameters[..., constant, :],
        None if sd is None else sd[..., row, :],
        *[None if each is None else each[row] for each in scalars],
    )


def each_step(when: When) -> list[When]:
    return [at_row(when, row) for row in range(len(step_of(when)))]
