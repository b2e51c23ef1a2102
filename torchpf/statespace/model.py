"""A state-space model: where the state starts, how it moves, and how it is observed."""

from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import AdditiveObservation, ObservationModel
from torchpf.statespace.priors import Prior, as_prior
from torchpf.statespace.probe import probe_dynamics, probe_observation, warn_of
from torchpf.support.checks import check_type
from torchpf.support.modules import Part, common_format, shallow_copy

PARTS = ("prior", "dynamics", "observation")


class StateSpaceModel(Part):
    """The one description of a problem that every method runs on.

    Args:
        prior: the law of x_0: a `Gaussian`, a `torch.distributions` object or samples `(N, d)`.
        dynamics: a `Stepper`, an `SDE` or a subclass of `Dynamics`.
        observation: an observation model, such as `GaussianObservation`.

    Each of the three is an attribute, and may be replaced between runs.
    """

    prior: Prior
    dynamics: Dynamics
    observation: ObservationModel

    def __init__(self, prior: Any, dynamics: Dynamics, observation: ObservationModel) -> None:
        super().__init__()
        self._join(prior, dynamics, observation)
        warn_of(self._probe("dynamics") + self._probe("observation"))

    def _join(self, prior: Any, dynamics: Dynamics, observation: ObservationModel) -> None:
        check_type("dynamics", dynamics, Dynamics, "a Stepper, an SDE or another Dynamics")
        check_type("observation", observation, ObservationModel, "an observation model")
        self._modules["prior"] = as_prior(prior, dynamics.state_dim)
        self._modules["dynamics"] = dynamics
        self._modules["observation"] = _on_clock(observation, dynamics.dt)
        if isinstance(observation, AdditiveObservation):
            observation.operator.check(dynamics.state_dim)
        self.unify_dtype_and_device()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in PARTS:
            super().__setattr__(name, value)
            return
        twin = shallow_copy(self)  # a part that is refused leaves the model as it was
        twin._join(*(value if part == name else getattr(self, part) for part in PARTS))
        warn_of(twin._probe(name))
        self._modules = twin._modules

    def _probe(self, part: str) -> list[str]:
        """Try the user's functions in one part, and return what they should be warned of."""
        stream = RandomStream("mixing", *common_format(self))
        if part == "observation":
            return probe_observation(self.observation, self.prior, stream)
        return probe_dynamics(self.dynamics, self.prior, stream) if part == "dynamics" else []

    @property
    def dtype(self) -> torch.dtype:
        return common_format(self)[0]

    @property
    def device(self) -> torch.device:
        return common_format(self)[1]

    def observed_width(self, state: Tensor, step: int) -> int:
        """The number k of observed components, found by observing one state `(d,)`."""
        timed: Any = getattr(self.observation, "operator", self.observation)
        if getattr(timed, "with_time", False) and timed.dt != self.dynamics.dt:
            raise ValueError(
                f"the observation counts time in steps of {timed.dt:g}, but dt has been changed to "
                f"{self.dynamics.dt:g}. Build the StateSpaceModel again"
            )
        rows = state.detach().expand(2 if len(state) != 2 else 3, -1)
        return self.observation.width(rows, torch.full((), step, device=state.device))


def _on_clock(observation: ObservationModel, dt: float) -> ObservationModel:
    """An observation model that depends on time must know the length of a step."""
    if isinstance(observation, DistributionObservation) and observation.with_time:
        observation = shallow_copy(observation)
        observation.dt = dt
    elif isinstance(observation, AdditiveObservation) and observation.operator.with_time:
        observation = shallow_copy(observation)
        observation.operator = shallow_copy(observation.operator)
        observation.operator.dt = dt
    return observation
