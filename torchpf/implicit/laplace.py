"""Laplace's approximation: the Gaussian that the curvature at a minimum implies for the states."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchpf.implicit.window import WindowCost
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.covariance import compress_factor
from torchpf.optimize.base import Minimum

REACH = 2.0  # standard deviations out to which F is compared with its parabola
NEARBY = 0.2


def laplace_spread(cost: WindowCost, minimum: Minimum, everywhere: bool) -> tuple[Tensor, Tensor]:
    """The states' variances `(N, T, d)`, and a factor `(N, d, q)` of the last one's covariance.

    Without `everywhere`, only the last state is looked at, and T is 1.
    """
    dim, times = cost.start.centre.shape[-1], len(cost.steps) if everywhere else 1
    problems = torch.arange(len(minimum.point), device=minimum.point.device)
    variances, factors = [], []
    for part, chosen in cost.chunks(problems, cost.footprint()[0] + times * dim * cost.size):
        with torch.enable_grad():
            point = minimum.point[chosen].requires_grad_()
            states = part.evaluate(point).states[..., -times:, :]
            slopes = jacobian(states.flatten(-2), point)[:, 0]
        roots = minimum.curvature.select(chosen).whiten_gradient(slopes).unflatten(1, (times, dim))
        variances.append(roots.square().sum(-1))
        factors.append(compress_factor(roots[:, -1]))
    return torch.cat(variances), torch.cat(factors)


class Profile(NamedTuple):
    """F at four points on a line through each minimum: `REACH` and `NEARBY` to either side."""

    points: Tensor  # (N, 4, n)
    values: Tensor  # (N, 4)
    rises: Tensor  # (N, 2): at `REACH`, above the tangent at the minimum

    def nonlinearity(self) -> Tensor:
        """`(N,)`: the log of the factor by which the standard deviation along the line is off."""
        ratios = (2 * self.rises / REACH**2).nan_to_num(math.inf).clamp(1e-8, 1e8)
        return ratios.log().abs().amax(-1) / 2

    def rounding(self) -> Tensor:
        """`(N,)`: the error of the rise, which is all rounding if F is known to be a parabola."""
        return (self.rises - REACH**2 / 2).abs().nan_to_num(1).amax(-1)


def worst_profile(cost: WindowCost, minimum: Minimum) -> Profile:
    """The line along which F is least like its parabola, by power iteration on their difference.

    At a saddle or a maximum this is a direction in which F falls.
    """
    curvature, centre = minimum.curvature, minimum.point
    pattern = torch.arange(1, cost.size + 1, dtype=centre.dtype, device=centre.device).cos()
    direction = normalize(pattern, dim=-1).expand_as(centre)
    for _ in range(min(cost.size - 1, 2)):
        gradient = cost.value_and_gradient(centre + curvature.color(direction))[1]
        error = curvature.whiten_gradient(gradient - minimum.gradient) - direction
        size = torch.linalg.vector_norm(error, dim=-1, keepdim=True)
        direction = torch.where((size > 0) & size.isfinite(), error / size, direction)
    step = curvature.color(direction)
    steps = torch.cat([step * reach for reach in (REACH, -REACH, NEARBY, -NEARBY)], 1)
    values = torch.add(*cost.prior_and_misfit(centre + steps))
    rises = values - minimum.value - (steps * minimum.gradient).sum(-1)
    return Profile(centre + steps, values, rises[:, :2])
