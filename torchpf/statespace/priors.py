"""Priors: the law of the state at step 0."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchpf.numerics.linalg.covariance import (
    Covariance,
    StackedCovariance,
    as_covariance,
    resized,
    weighted_factor,
)
from torchpf.numerics.random import RandomStream
from torchpf.statespace.densities import log_density, map_law_tensors, parameter_checks, unvalidated
from torchpf.statespace.functions import owner_of
from torchpf.support.checks import as_floats
from torchpf.support.modules import Part, is_plain, shallow_copy


class Prior(Part, abc.ABC):
    dim: int

    @abc.abstractmethod
    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        """Draws `(*shape, d)`, where `shape` is `(*batch, particles)`."""

    def shuffled(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        """The same, but in a random order even if they are a given ensemble."""
        return self.sample(stream, shape)

    def as_gaussian(self, stream: RandomStream) -> "Gaussian":
        """The Gaussian with the same mean and covariance, for methods that need one."""
        return _fitted(self.sample(stream, (max(64, min(2**16, 2**24 // self.dim)),)))

    def current(self, stream: RandomStream) -> "Prior":
        """Itself, or the prior that it computes from the model's parameters as they are now."""
        return self


class Gaussian(Prior):
    """A Gaussian prior for the first state, x_0 ~ N(mean, cov), or for a parameter.

    Args:
        mean: `(d,)`, or `(*batch, d)` for one in each experiment. A scalar stands for all d.
        cov: a variance, a vector of variances, a matrix (singular allowed) or a `Covariance`. It
            never holds standard deviations. With 0 the state is known.

    Example:
        >>> prior = pf.Gaussian(mean=[1.0, 0.0], cov=[0.25, 4.0])
    """

    mean: Tensor

    def __init__(self, mean: Any, cov: Any) -> None:
        super().__init__()
        centre = as_floats("mean", mean)
        if centre.numel() == 0 or not centre.isfinite().all():
            raise ValueError("mean must hold at least one number, and no NaN or infinity")
        self.hold("mean", mean)
        self.cov = as_covariance("cov", cov, centre.shape[-1] if centre.ndim else None)
        self.dim = self.cov.dim
        self.unify_dtype_and_device()

    def centre(self, batch: tuple[int, ...]) -> Tensor:
        """The mean as `(*batch, d)`."""
        leading = tuple(self.mean.shape[:-1])
        if leading and leading != batch[len(batch) - len(leading) :]:
            raise ValueError(f"the prior's mean is for a batch of {leading}, not of {batch}")
        return self.mean.expand(*batch, self.dim)

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        noise = stream.normal(0, (*shape, self.cov.rank))
        return self.centre(shape[:-1])[..., None, :] + self.cov.color(noise)

    def as_gaussian(self, stream: RandomStream) -> "Gaussian":
        return self


class SamplePrior(Prior):
    """Equal mass on each of N given states `(N, d)`."""

    samples: Tensor

    def __init__(self, samples: Any, plain: bool | None = None) -> None:
        super().__init__()
        states = as_floats("prior", samples)
        if states.ndim != 2 or len(states) == 0 or not states.isfinite().all():
            raise ValueError(f"prior samples must be finite and (N, d), got {tuple(states.shape)}")
        self.hold("samples", states, plain=is_plain(samples) if plain is None else plain)
        self.dim = states.shape[1]

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        _, first, size = stream.place(shape[-1])
        if len(self.samples) not in (size, shape[-1]):
            return self.shuffled(stream, shape)
        # Member i stays member i. A rank may have been given only its own members.
        first = first if len(self.samples) == size else 0
        return self.samples[first : first + shape[-1]].expand(*shape, self.dim).clone()

    def shuffled(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        # Without replacement as far as possible.
        count, (stream, first, size) = len(self.samples), stream.place(shape[-1])
        if size == 1:
            return self.samples[(stream.uniform(0, shape) * count).long()]
        order = stream.uniform(0, (*shape[:-1], count)).argsort(-1)
        places = torch.arange(first, first + shape[-1], device=order.device) % count
        return self.samples[order[..., places]]

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        return _fitted(self.samples)


class DistributionPrior(Prior):
    """A `torch.distributions` object over a scalar or over `(d,)`."""

    marker: Tensor

    def __init__(self, distribution: Distribution, dim: int) -> None:
        super().__init__()
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        if len(shape) > 1:
            raise ValueError(f"prior must be a distribution over ({dim},), got one over {shape}")
        for name, valid in parameter_checks(distribution):
            if not valid.all():
                raise ValueError(f"prior has an invalid parameter: {name}")
        self.distribution = distribution if shape else distribution.expand(torch.Size([dim]))
        self.dim = shape[0] if shape else dim
        found: list[Tensor] = []
        map_law_tensors(distribution, lambda tensor: found.append(tensor) or tensor, {})  # type: ignore[func-returns-value]
        like = next((each for each in found if each.is_floating_point()), as_floats("prior", 0))
        self.register_buffer("marker", like.new_zeros(0), persistent=False)  # its dtype and device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "DistributionPrior":
        self.distribution = map_law_tensors(self.distribution, fn, {})  # this is what .to() calls
        return super()._apply(fn, recurse)

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        law = self.distribution
        with stream.as_global_generator(0):
            return (law.rsample if law.has_rsample else law.sample)(shape).to(stream.dtype)

    def log_prob(self, state: Tensor) -> Tensor:
        """`(..., d)` to `(...)`. It is -inf beyond the support."""
        values = log_density(self.distribution, state)
        return values if self.distribution.event_shape else values.sum(-1)

    @property
    def is_gaussian(self) -> bool:
        law = self.distribution
        law = law.base_dist if isinstance(law, Independent) else law
        return isinstance(law, Normal | MultivariateNormal)

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        law = self.distribution
        if isinstance(law, MultivariateNormal):
            return Gaussian(law.mean, Covariance.from_factor(law.scale_tril))
        return Gaussian(law.mean, law.variance) if self.is_gaussian else super().as_gaussian(stream)


class FunctionPrior(Prior):
    """`fn()` gives a `torch.distributions` object, or one state. It is called for every run."""

    def __init__(self, fn: Callable[[], Any], dim: int) -> None:
        owner = owner_of("prior", fn)
        super().__init__()
        self.fn, self.owner, self.dim = fn, owner, dim
        stream = RandomStream("trial", torch.float64, torch.device("cpu"))
        with torch.no_grad():
            first, second = (self._called_with(stream, position) for position in (0, 1))
        if not isinstance(first, Distribution | Tensor):
            raise TypeError(f"prior must return a torch distribution or a state, got {first!r}")
        if isinstance(first, Tensor) and not torch.equal(first, second):
            raise ValueError("prior returns a new draw at each call. Return the distribution")
        if isinstance(first, Tensor) and first.shape not in ((), (dim,)):
            raise ValueError(f"prior must return a state ({dim},), got {tuple(first.shape)}")
        as_prior(self.current(stream), dim)

    def _called_with(self, stream: RandomStream, position: int) -> Any:
        with stream.as_global_generator(position):
            return self.fn()

    def current(self, stream: RandomStream) -> Prior:
        law = self.fn()
        prior = DistributionPrior(law, self.dim) if isinstance(law, Distribution) else None
        if prior is None:
            return Gaussian(law.to(stream.device, stream.dtype).expand(self.dim), 0.0)
        return prior.to(stream.device, stream.dtype)

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        with stream.as_global_generator(0), unvalidated():
            if isinstance(law := self.fn(), Distribution):
                law = law if law.batch_shape + law.event_shape else law.expand((self.dim,))
                law = (law.rsample if law.has_rsample else law.sample)(shape)
        return law.to(stream.device, stream.dtype).expand(*shape, self.dim).clone()

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        return self.current(stream).as_gaussian(stream)


class JointPrior(Prior):
    """The prior of a state that concatenates independent parts."""

    def __init__(self, parts: Sequence[Prior]) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(parts)
        self.dim = sum(part.dim for part in parts)

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        # Only the first part keeps a given order. Two ordered lists would tie their parts together.
        draws = [
            (part.shuffled if index else part.sample)(stream.child(index), shape)
            for index, part in enumerate(self.parts)
        ]
        return torch.cat(draws, -1)

    def shuffled(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        parts = enumerate(self.parts)
        return torch.cat([part.shuffled(stream.child(index), shape) for index, part in parts], -1)

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        parts = [part.as_gaussian(stream.child(index)) for index, part in enumerate(self.parts)]
        batch = tuple(torch.broadcast_shapes(*(part.mean.shape[:-1] for part in parts)))
        mean = torch.cat([part.centre(batch) for part in parts], -1)
        return Gaussian(mean, StackedCovariance([part.cov for part in parts]))


def batch_of(module: nn.Module) -> tuple[int, ...]:
    """The batch for which the Gaussians in a prior or a model have their own means, if any."""
    shapes = [part.mean.shape[:-1] for part in module.modules() if isinstance(part, Gaussian)]
    return tuple(max([torch.Size(), *shapes], key=lambda shape: len(shape)))


def first_draws(prior: Any, stream: Any, count: int) -> Tensor:
    """`(count, d)`, from the first experiment if the prior is for a batch."""
    return prior.sample(stream.child("prior"), (*batch_of(prior), count)).flatten(0, -2)[:count]


def _fitted(samples: Tensor) -> Gaussian:
    """The Gaussian with the mean and the covariance of samples `(N, d)`."""
    mean, factor = weighted_factor(samples, torch.full_like(samples[:, 0], 1 / len(samples)))
    return Gaussian(mean, Covariance.from_factor(factor))


def as_prior(prior: Any, dim: int) -> Prior:
    if isinstance(prior, Gaussian) and prior.mean.ndim == 0 and (cov := resized(prior.cov, dim)):
        prior = shallow_copy(prior)
        prior.cov, prior.dim = cov, dim
    elif isinstance(prior, Distribution):
        prior = DistributionPrior(prior, dim)
    elif isinstance(prior, Tensor | np.ndarray | list):
        prior = SamplePrior(prior)
    elif callable(prior) and not isinstance(prior, Prior | type):
        prior = FunctionPrior(prior, dim)
    elif not isinstance(prior, Prior):
        raise TypeError(
            "prior must be a Gaussian, a torch distribution, a function that returns one, or "
            f"samples (N, d), got {prior!r}"
        )
    if prior.dim != dim:
        raise ValueError(f"prior has {prior.dim} components, but the dynamics has {dim}")
    return prior
