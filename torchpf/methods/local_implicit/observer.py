"""The observation model at one reading, between the variables and the values of a subdomain."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.ensemble.subdomains import Subdomain
from torchpf.numerics.division import Output
from torchpf.statespace.data.readings import Reading


class Observer:
    """Each of its functions takes states `(*batch, N, d)`, and returns `(*batch, N, k)`."""

    def __init__(self, context: Context, reading: Reading, subdomain: Subdomain) -> None:
        self.observation, self.subdomain = context.model.observation, subdomain
        self.values, self.when = reading.values, context.moment(reading)
        self.state_dim = context.model.dynamics.state_dim

    def expected_values(self, states: Tensor) -> Tensor | None:
        return self._through(lambda x: self.observation.expected_values(x, self.when), states)

    def fit(self, terms: Callable[..., Tensor], states: Tensor, *more: Any) -> Tensor:
        """`terms(states, values, when, *more)`, for a method of the observation model."""
        return self._through(lambda x: terms(x, self.values, self.when, *more), states)

    def _through(self, function: Callable[[Tensor], Output], states: Tensor) -> Output:
        return self.subdomain.variables.through(function, states, self.subdomain.values)
