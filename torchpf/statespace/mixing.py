"""A test that a user's function treats each particle on its own.

Code written for a single state, such as `x[0]` or `roll(x, 1)`, often runs on an ensemble too and
returns the right shape, while it reads the other particles in the place of other components.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.numerics.checks import AssimilationWarning
from torchpf.numerics.parts import evaluating
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import SDE, Dynamics, Stepper
from torchpf.statespace.likelihoods import ObservationModel
from torchpf.statespace.operators import FunctionOperator
from torchpf.statespace.priors import Prior, batch_of

INDEXED = 64  # a state up to this size gets more rows than components, so that `x[i]` runs
SLACK = 1e-2  # an adaptive solver chooses its steps by all the rows, which moves each a little


def warn_of_mixing(
    prior: Prior,
    dynamics: Dynamics,
    observation: ObservationModel,
    dtype: torch.dtype,
    device: torch.device,
) -> None:
    suspects: dict[str, Callable[[Tensor, Tensor], Tensor]] = {}
    if isinstance(dynamics, Stepper | SDE):
        suspects["dynamics"] = lambda state, step: dynamics.mean(state, step) - state
    if isinstance(operator := getattr(observation, "operator", None), FunctionOperator):
        suspects["observation operator"] = operator
    stream = RandomStream("mixing", dtype, device)
    for name, function in suspects.items():
        try:
            with torch.no_grad(), evaluating(dynamics), evaluating(observation):
                mixes = _mixes(function, prior, stream)
        except Exception:  # the run reports a function that fails, with its own shapes
            continue
        if mixes:
            warnings.warn(
                f"the {name} mixes particles: its answer for one state changes with the other "
                "states in the call. Work on the last axis alone, as in x[..., 0], "
                "x.roll(1, -1) and x.sum(-1, keepdim=True)",
                AssimilationWarning,
                stacklevel=3,
            )


def _mixes(
    function: Callable[[Tensor, Tensor], Tensor], prior: Prior, stream: RandomStream
) -> bool:
    count = prior.dim + 1 if prior.dim <= INDEXED else 2
    states = prior.sample(stream.child("prior"), (*batch_of(prior), count)).flatten(0, -2)[:count]
    others = states + 0.1 * (1 + states.abs()) * stream.normal(0, states.shape)
    others[0] = states[0]
    step = torch.ones((), dtype=torch.long, device=states.device)
    with stream.as_global_generator(0):
        first, second = function(states, step), function(others, step)
        # How far the other rows' answers moved is the scale against which the first one's counts.
        change = (second - first).abs().amax(-1)
        rounding = 64 * torch.finfo(states.dtype).eps * (first[0].abs().max() + states.abs().max())
        moved = bool(change[0] > SLACK * change.max() + rounding)
        return moved and function(states, step)[0].equal(first[0])  # or it draws its own noise
