"""Choosing the variables of F from the structure of the model."""

from collections.abc import Sequence

import torch

from torchpf.implicit.cost.long_window import LongNoiseCost, is_long
from torchpf.implicit.cost.noise_cost import NoiseCost
from torchpf.implicit.cost.one_step import OneStepCost
from torchpf.implicit.cost.path_cost import PathCost
from torchpf.implicit.cost.small_state import SmallNoiseCost, is_small
from torchpf.implicit.cost.start import Start
from torchpf.implicit.cost.window import WindowCost
from torchpf.statespace.data.forcing import forcing_of, moment_for_problems, moments_of
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import additive_part
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.propagation import Propagator

VARIABLES = ("auto", "path", "noise")
WORST_CONDITION = {torch.float64: 1e8, torch.float32: 1e4}
WIDEST_PATH = 128  # a step of the path costs d^3


def check_variables(variables: str, model: StateSpaceModel) -> None:
    additive = additive_part(model.dynamics)
    if variables == "path" and (additive is None or additive.noise_cov.condition == torch.inf):
        raise ValueError(
            'variables="path" needs additive noise with an invertible covariance. '
            'variables="noise" works with any dynamics'
        )
    if variables == "path" and model.dynamics.declared_bounds is not None:
        raise ValueError(
            'variables="path" needs a density for each step, which a state on its bounds lacks. '
            'Use variables="noise"'
        )


def _suits_paths(model: StateSpaceModel, dtype: torch.dtype) -> bool:
    additive = additive_part(model.dynamics)
    return (
        additive is not None
        and additive.declared_bounds is None
        and additive.state_dim <= WIDEST_PATH
        and additive.noise_cov.condition <= WORST_CONDITION.get(dtype, 1)
    )


def search_size(model: StateSpaceModel, steps: int) -> int:
    """About how many numbers one minimisation over so many steps holds."""
    dynamics = model.dynamics
    width = dynamics.state_dim if _suits_paths(model, model.dtype) else 4
    return (steps * dynamics.noise_dim + dynamics.state_dim) * (12 + 10 * width)


def window_cost(
    model: StateSpaceModel,
    propagator: Propagator,
    start: Start,
    readings: Sequence[Reading],
    variables: str,
    curved: bool = True,
    precise: bool = False,
    first: int | None = None,
) -> WindowCost:
    """F over the readings. The problems of one experiment lie side by side in `start`.

    Args:
        variables: one of `VARIABLES`, or "start" to take the model as perfect.
        first: the step of `start`, if it is later than `readings[0].start`.
    """
    first, steps = readings[0].start if first is None else first, tuple(x.step for x in readings)
    needs, count = model.needs(), len(start.centre)
    when = moment_for_problems(moments_of(needs, readings), count)
    forcing = None if (forcing := forcing_of(needs, readings)) is None else forcing.repeated(count)
    values = torch.cat([reading.values for reading in readings], -2)
    values = values.reshape(-1, 1, *values.shape[-2:])
    values = values.repeat_interleave(len(start.centre) // len(values), 0)
    parts = (
        propagator,
        model.observation,
        start,
        first,
        steps,
        values,
        when,
        forcing,
        curved,
        precise,
    )
    length = steps[-1] - first
    if readings[0].time is not None:  # the path's curvature takes all steps to be equally long
        if variables == "path":
            raise ValueError('with at=, the steps differ in length: use variables="noise"')
    elif variables == "auto" and curved and length > 1 and _suits_paths(model, values.dtype):
        variables = "path"
    if variables == "path" and length > 0:
        return PathCost(*parts)
    cost = NoiseCost(*parts, noisy=variables != "start")
    if is_small(cost):
        return OneStepCost.where_possible(SmallNoiseCost(*parts, noisy=cost.noisy))
    return LongNoiseCost(*parts) if is_long(cost) else cost
