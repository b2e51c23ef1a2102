"""A state-space model: where the state starts, how it moves, and how it is observed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.validation import as_names
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import AdditiveObservation, ObservationModel
from torchpf.statespace.priors import Prior, as_prior
from torchpf.statespace.probe import probe_dynamics, probe_observation, warn_of
from torchpf.support.checks import check_type
from torchpf.support.modules import Part, common_format, shallow_copy, with_children

PARTS = ("prior", "dynamics", "observation")


class StateSpaceModel(Part):
    """The one description of a problem that every method runs on.

    Args:
        prior: the law of x_0: a `Gaussian`, a `torch.distributions` object or samples `(N, d)`.
        dynamics: a `Stepper`, an `SDE` or a subclass of `Dynamics`.
        observation: an observation model, such as `GaussianObservation`.
        names: of the d components of the state, for results, tables and plots.

    Each of the three parts is an attribute, and may be replaced between runs.
    """

    prior: Prior
    dynamics: Dynamics
    observation: ObservationModel
    names: tuple[str, ...] | None = None

    def __init__(
        self,
        prior: Any,
        dynamics: Dynamics,
        observation: ObservationModel,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        for name, part in _checked_parts(prior, dynamics, observation).items():
            self.add_module(name, part)
        if names is not None:
            self.names = as_names("names", names, dynamics.state_dim)
        self.unify_dtype_and_device()
        warn_of(_probe(self, "dynamics") + _probe(self, "observation"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in PARTS:
            super().__setattr__(name, value)
            return
        # The new part is tried on a copy, so that the model stays as it was if the part is refused.
        parts = (value if part == name else getattr(self, part) for part in PARTS)
        twin = with_children(self, _checked_parts(*parts))
        twin.unify_dtype_and_device()
        warn_of(_probe(twin, name))
        self._modules = self._modules | dict(twin.named_children())

    @property
    def dtype(self) -> torch.dtype:
        return common_format(self)[0]

    @property
    def device(self) -> torch.device:
        return common_format(self)[1]

    def observed_width(self, state: Tensor, step: int) -> int:
        """The number k of observed components, found by observing one state `(d,)`."""
        assumed = self.observation.assumed_dt()
        if assumed is not None and assumed != self.dynamics.dt:
            raise ValueError(
                f"the observation counts time in steps of {assumed:g}, but dt has been changed to "
                f"{self.dynamics.dt:g}. Build the StateSpaceModel again"
            )
        rows = state.detach().expand(2 if len(state) != 2 else 3, -1)
        return self.observation.width(rows, torch.full((), step, device=state.device))


def _checked_parts(
    prior: Any, dynamics: Dynamics, observation: ObservationModel
) -> dict[str, nn.Module]:
    """The three parts by name, as the model holds them. Raises if they do not fit together."""
    check_type("dynamics", dynamics, Dynamics, "a Stepper, an SDE or another Dynamics")
    check_type("observation", observation, ObservationModel, "an observation model")
    parts = as_prior(prior, dynamics.state_dim), dynamics, _with_dt(observation, dynamics.dt)
    if isinstance(observation, AdditiveObservation):
        observation.operator.check(dynamics.state_dim)
    return dict(zip(PARTS, parts, strict=True))


def _probe(model: StateSpaceModel, part: str) -> list[str]:
    """Try the user's functions in one part, and return what the user should be warned of."""
    stream = RandomStream("mixing", *common_format(model))
    if part == "observation":
        return probe_observation(model.observation, model.prior, stream)
    return probe_dynamics(model.dynamics, model.prior, stream) if part == "dynamics" else []


def _with_dt(observation: ObservationModel, dt: float) -> ObservationModel:
    """A copy that knows the length `dt` of a step, if the observation model depends on time."""
    if isinstance(observation, DistributionObservation) and observation.with_time:
        observation = shallow_copy(observation)
        observation.dt = dt
    elif isinstance(observation, AdditiveObservation) and observation.operator.with_time:
        observation = shallow_copy(observation)
        observation.operator = shallow_copy(observation.operator)
        observation.operator.dt = dt
    return observation
