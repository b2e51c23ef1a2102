"""Twin experiments: a truth drawn from the model, and observations of it."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor

from torchpf.compilation.compiler import as_compiler
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.run.preparation import as_keep
from torchpf.statespace.data.validation import as_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.propagation import Propagator
from torchpf.statespace.randomness import DrawWatch, warn_of_eager_step
from torchpf.support.checks import check_integer, check_type
from torchpf.support.errors import AssimilationError
from torchpf.support.memory import check_fits
from torchpf.support.modules import common_format, evaluating


@dataclasses.dataclass(frozen=True, eq=False)
class Twin:
    """A simulated truth with its observations.

    Attributes:
        truth: `(*batch, T, d)`, the state at each observation.
        path: `(*batch, last step + 1, d)`, the state at every step, with `keep=("path",)`.
    """

    observations: Observations
    truth: Tensor = dataclasses.field(repr=False)
    path: Tensor | None = dataclasses.field(repr=False)
    seed: int


@torch.no_grad()
def simulate(
    model: StateSpaceModel,
    steps: Iterable[int],
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    keep: Collection[str] = (),
    *,
    compile: bool | str = "auto",
) -> Twin:
    """Draw a truth for each experiment of `batch`, and observe it at the increasing `steps`.

    Args:
        batch: the number of experiments, or their shape. By default there is one, without an axis.
        keep: "path" for the state at every step.
        seed, compile: as for `assimilate`, which draws other numbers from the same seed.
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    batch = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    for size in batch:
        check_integer("batch", size)
    observed, seed = as_steps(steps).tolist(), resolve_seed(seed)
    keep_path = "path" in as_keep(keep, ("path",))
    numbers = math.prod(batch) * model.dynamics.state_dim
    compiler = as_compiler(compile, numbers, observed[-1])
    stream = RandomStream(seed, *common_format(model), compiler).child("simulate")
    held = 2 * numbers * (len(observed) + keep_path * observed[-1])
    like = torch.zeros((), dtype=stream.dtype, device=stream.device)
    check_fits("this simulation", held, like, "Lower batch or the number of steps.")
    propagator = Propagator(model.dynamics, stream.child("dynamics"))
    warn_of_eager_step(model.dynamics, compile)
    with evaluating(model), DrawWatch(model, stream.device):
        state = model.prior.sample(stream.child("prior"), (*batch, 1))
        model.observed_width(state.flatten(0, -2)[0], observed[0])
        truth, values, path = [], [], [state]
        for number, (start, step) in enumerate(zip([0, *observed], observed, strict=False)):
            if keep_path:
                stretch = propagator.path(state, start, step)[..., 0, :, :]
                path.append(stretch[..., 1:, :])
                state = stretch[..., -1:, :]
            else:
                state = propagator.advance(state, start, step)
            now = torch.full((), step, device=state.device)
            truth.append(state)
            try:
                values.append(model.observation.sample(state, now, stream.child("errors"), number))
            except ValueError:  # a law's invalid parameter may come from a state that overflowed
                _check_finite(torch.cat(truth, -2), observed)
                raise
    states = torch.cat(truth, -2)
    _check_finite(states, observed)
    observations = Observations(torch.cat(values, -2), steps=observed)
    return Twin(observations, states, torch.cat(path, -2) if keep_path else None, seed)


def _check_finite(states: Tensor, steps: Sequence[int]) -> None:
    """`states` is `(*batch, T, d)`, at the first T of the steps."""
    if not (finite := states.isfinite().all(-1).reshape(-1, states.shape[-2]).all(0)).all():
        raise AssimilationError(
            f"the simulated state is not finite at step {steps[int((~finite).nonzero()[0])]}. "
            "Check the model's stability; a shorter dt may help"
        )
