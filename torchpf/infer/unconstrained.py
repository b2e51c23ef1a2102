"""The parameters as one vector that may take any value, in units of its prior's spread.

*Values* `(..., q)` are the tensors' own numbers, side by side. *Points* `(..., r)` are their
unconstrained coordinates. r is less than q if a parameter lies on a simplex or the like.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import ComposeTransform, Distribution, Transform, biject_to, constraints

from torchpf.numerics.layout import side_by_side
from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.densities import (
    map_law_tensors,
    never_validating,
    parameter_checks,
    support_follows_base,
)
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.substitution import Estimated
from torchpf.statespace.priors import Gaussian
from torchpf.support.checks import as_floats
from torchpf.support.names import element_names

DRAWS = 1024  # of the priors, to find their spreads
WIDEST = 2.0  # the largest unit on a logarithmic or logistic scale, where more would overflow


class Chart(NamedTuple):
    """Of one parameter: free numbers go `inward` to a draw of `law`, and that `onward`."""

    law: Distribution
    inward: Transform
    onward: Transform
    shape: tuple[int, ...]  # of the tensor

    @property
    def law_shape(self) -> torch.Size:
        return self.law.batch_shape + self.law.event_shape

    @property
    def free_shape(self) -> torch.Size:
        return torch.Size(self.inward.inverse_shape(self.law_shape))

    def drawn(self, free: Tensor) -> Tensor:
        return self.inward(free.reshape(free.shape[:-1] + self.free_shape))


class Unconstrained:
    """The map between values and points, in float64 on the device of `like`.

    Args:
        priors: a law for each key of `shapes`.
    """

    def __init__(
        self, priors: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], like: Tensor
    ) -> None:
        self.like = like.double()
        self.charts = {key: _chart(key, priors[key], shapes[key], self.like) for key in shapes}
        self.sizes = [each.free_shape.numel() for each in self.charts.values()]
        self.size, self.shapes = sum(self.sizes), dict(shapes)
        self.names = [name for key in shapes for name in element_names(key, shapes[key])]
        free = self._free_draws(RandomStream("spreads", torch.float64, like.device), DRAWS)
        low, self.centre, high = free.quantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
        widest = [math.inf if _is_real(x.law.support) else WIDEST for x in self.charts.values()]
        self.unit = ((high - low) / 2).minimum(self.by_coordinate(widest))
        for key, unit in zip(self.charts, self.unit.split(self.sizes), strict=True):
            if not (unit > 0).all():
                raise ValueError(f"priors[{key!r}] has no spread, or its draws overflow")

    def by_coordinate(self, numbers: list[Any]) -> Tensor:
        """`(r,)`, from a number for each parameter."""
        repeats = torch.tensor(self.sizes, device=self.like.device)
        return self.like.new_tensor(numbers).repeat_interleave(repeats)

    def in_dtype(self, dtype: torch.dtype) -> "Unconstrained":
        twin = copy.copy(self)
        twin.like, twin.centre, twin.unit = (
            x.to(dtype) for x in (self.like, self.centre, self.unit)
        )
        twin.charts = {
            key: Chart(*(_converted(each, twin.like) for each in chart[:3]), chart.shape)  # type: ignore[call-arg]
            for key, chart in self.charts.items()
        }
        return twin

    def values(self, points: Tensor) -> Tensor:
        parts = [chart.onward(chart.drawn(free)) for chart, free in self._pieces(points)]
        return side_by_side([each.reshape(*points.shape[:-1], -1) for each in parts], points)

    def log_prior(self, points: Tensor) -> Tensor:
        """`(...)`: the density of the points, so with the Jacobian, less a constant."""
        total, leading = torch.zeros_like(points[..., 0]), points.shape[:-1]
        for chart, free in self._pieces(points):
            drawn = chart.drawn(free)
            jacobian = chart.inward.log_abs_det_jacobian(
                free.reshape(leading + chart.free_shape), drawn
            )
            for term in chart.law.log_prob(drawn), jacobian:
                total = total + term.reshape(*leading, -1).sum(-1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def draw(self, stream: RandomStream, count: int) -> Tensor:
        """Points `(count, r)` from the priors, without their far tails."""
        return ((self._free_draws(stream, count) - self.centre) / self.unit).clamp(-4, 4)

    def points(self, argument: str, given: Mapping[str, Any], drawn: Tensor) -> Tensor:
        """The `drawn` points `(N, r)`, with the values `(*shape)` or `(N, *shape)` of some keys."""
        if unknown := [key for key in given if key not in self.charts]:
            raise ValueError(f"{argument} has the key {unknown[0]!r}, which priors lacks")
        parts = []
        for key, (chart, free) in zip(self.charts, self._pieces(drawn), strict=True):
            if key in given:
                free = _free_numbers(f"{argument}[{key!r}]", given[key], chart, free)
            parts.append(free)
        return (torch.cat(parts, -1) - self.centre) / self.unit

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """Each parameter as `(..., *shape)`."""
        parts = values.split([math.prod(shape) for shape in self.shapes.values()], -1)
        return {
            key: part.reshape(values.shape[:-1] + shape).clone()
            for (key, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def _pieces(self, points: Tensor) -> "zip[tuple[Chart, Tensor]]":
        free = torch.addcmul(self.centre, self.unit, points)
        return zip(self.charts.values(), free.split(self.sizes, -1), strict=True)

    def _free_draws(self, stream: RandomStream, count: int) -> Tensor:
        with stream.as_global_generator(0):
            parts = [x.inward.inv(x.law.sample((count,))) for x in self.charts.values()]
        return torch.cat([each.reshape(count, -1) for each in parts], -1).nan_to_num(0, 700, -700)


def space_and_trials(
    model: StateSpaceModel, priors: Mapping[str, Any], estimated: Mapping[str, Estimated]
) -> tuple[Unconstrained, Tensor]:
    """The coordinates, and values `(N, q)` from the middle of the priors to try the model with."""
    like = torch.zeros((), dtype=torch.float64, device=model.device)
    space = Unconstrained(priors, {key: each.shape for key, each in estimated.items()}, like)
    points = space.draw(RandomStream("trials", like.dtype, like.device), 16)
    return space, space.values(points.clamp(-1.5, 1.5))


def _converted(law: Any, like: Tensor) -> Any:
    def convert(tensor: Tensor) -> Tensor:
        return tensor.detach().to(like if tensor.is_floating_point() else like.device)

    return map_law_tensors(law, convert, {})


def _is_real(support: Any) -> bool:
    return getattr(support, "base_constraint", support) is constraints.real


def _chart(key: str, prior: Any, shape: tuple[int, ...], like: Tensor) -> Chart:
    if isinstance(prior, Gaussian):
        prior = _as_distribution(prior)
    if not isinstance(prior, Distribution):
        raise TypeError(
            f"priors[{key!r}] must be a torch distribution, such as LogNormal(0.0, 1.0), or a "
            f"Gaussian, got {prior!r}"
        )
    for name, valid in parameter_checks(prior):
        if not valid.all():
            raise ValueError(f"priors[{key!r}] has an invalid parameter: {name}")
    law, transforms = _unwrapped(_converted(prior, like))
    onward, own = ComposeTransform(transforms), prior.batch_shape + prior.event_shape
    try:
        if own.numel() != math.prod(shape):
            law = law.expand(shape[: len(shape) - len(law.event_shape)])
        fits = math.prod(onward.forward_shape(law.batch_shape + law.event_shape)) == math.prod(
            shape
        )
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(
            f"priors[{key!r}] is over the shape {tuple(own)}, not the tensor's {shape}"
        )
    if (inward := _onto_support(law)) is None:
        raise ValueError(
            f"priors[{key!r}] is a {type(law).__name__}, whose range cannot be mapped onto the "
            "real numbers. Give a continuous law; for a covariance, those of its scales and of an "
            "LKJCholesky factor"
        )
    return Chart(never_validating(law), inward, onward, shape)


def _onto_support(law: Any) -> Transform | None:
    """None if there is no such map, as for a mixture whose components have their own ranges."""
    shape = law.batch_shape + law.event_shape
    try:
        if not isinstance(law, distributions.MixtureSameFamily):
            return biject_to(law.support)
        inward = biject_to(law.component_distribution.support)
        return inward if inward.inverse_shape(shape) == shape else None
    except (NotImplementedError, RuntimeError):
        return None


def _unwrapped(law: Distribution) -> tuple[Distribution, list[Transform]]:
    """The law inside any transforms, since torch does not know the range of such as 2 Beta - 1."""
    if isinstance(law, distributions.Independent):
        return _unwrapped(law.base_dist)
    if (
        isinstance(law, distributions.TransformedDistribution)
        and support_follows_base(law)
        and all(each.bijective for each in law.transforms)
    ):
        base, earlier = _unwrapped(law.base_dist)
        return base, [*earlier, *law.transforms]
    return law, []


def _as_distribution(prior: Gaussian) -> Distribution:
    mean, cov = prior.mean.detach().double(), prior.cov
    if isinstance(cov, DiagonalCovariance):
        deviation = cov.variance.detach().double().sqrt()
        return distributions.Normal(mean, deviation, validate_args=False)
    root = cov.cholesky(prior.mean).detach().double()
    return distributions.MultivariateNormal(mean.expand(cov.dim), scale_tril=root)


def _free_numbers(name: str, given: Any, chart: Chart, like: Tensor) -> Tensor:
    """Like `like`, `(N, r)`."""
    values = as_floats(name, given).detach().to(like)
    try:
        values = values.expand(len(like), *chart.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must have the shape {chart.shape} or {(len(like), *chart.shape)}, got "
            f"{tuple(values.shape)}"
        ) from None
    values = values.reshape(len(like), *chart.onward.forward_shape(chart.law_shape))
    drawn = chart.onward.inv(values)
    if chart.law.support is constraints.simplex:  # or rounding would swamp a small last share
        drawn = drawn / drawn.sum(-1, keepdim=True)
    free = chart.inward.inv(drawn).reshape(like.shape)
    again = chart.onward(chart.drawn(free))
    if not (free.isfinite().all() and torch.allclose(again, values, 1e-4, 1e-12)):
        raise ValueError(f"{name} lies outside the range of its prior, or on its edge")
    return free
