"""What the rest of the package must know of an `External`, whose every run is expensive."""

import contextlib

import numpy as np
from torch import Tensor, nn

from torchpf.statespace.data.moments import When
from torchpf.statespace.external.external_dynamics import External
from torchpf.statespace.external.programs import Program
from torchpf.support.modules import switching

ROUNDING = 1e-9  # a sum over threads repeats only to about this share


def is_external(root: nn.Module) -> bool:
    """Whether `root` is an `External`, or holds one."""
    return bool(_externals(root))


def standing_in(root: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Replace the model's runs by a cheap step, for trials of how its arguments are passed."""
    return switching(_externals(root), "stands_in", True)


def allowing_total_loss(root: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Make the failure of every member a warning, for a caller that handles NaN."""
    return switching(_externals(root), "may_lose_all", True)


def _externals(root: nn.Module) -> list[External]:
    return [each for each in root.modules() if isinstance(each, External)]


def draws_of(dynamics: External, state: Tensor, when: When) -> tuple[bool, bool]:
    """Whether the model draws, and whether a seed controls it, from two runs of a state `(d,)`."""
    runs = dynamics.member_runs(state.expand(2, -1), when)
    one, other = dynamics.outcomes([*runs.values()])
    if one.state is None or other.state is None:  # the run reports a model that fails
        return False, True
    differ = bool(np.abs(one.state - other.state).max() > ROUNDING * np.abs(one.state).max())
    if isinstance(dynamics.fn, Program):
        return differ, dynamics.fn.takes_seed or not differ
    drew = one.drew or other.drew
    return differ or drew, drew or not differ
