"""The stochastic volatility model, a common benchmark for particle filters."""

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.steppers import Stepper

LEVEL, PERSISTENCE, SHOCK = -1.0, 0.97, 0.18


def _revert(log_variance: Tensor) -> Tensor:
    return LEVEL + PERSISTENCE * (log_variance - LEVEL)


def _returns(log_variance: Tensor) -> Distribution:
    return Normal(log_variance.new_zeros(()), (log_variance / 2).exp())


def stochastic_volatility() -> StateSpaceModel:
    """Return a model of daily returns, whose log-variance is a stationary autoregression.

    Example:
        >>> twin = pf.simulate(pf.problems.stochastic_volatility(), range(1, 101), seed=0)
    """
    return StateSpaceModel(
        prior=Gaussian([LEVEL], SHOCK**2 / (1 - PERSISTENCE**2)),
        dynamics=Stepper(_revert, dim=1, noise_cov=SHOCK**2),
        observation=DistributionObservation(_returns),
    )
