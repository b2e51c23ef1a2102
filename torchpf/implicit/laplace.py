"""Laplace's approximation: the Gaussian that the curvature at a minimum implies for the states."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchpf.implicit.cost.long_window import LongNoiseCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.linalg.covariance import compress_factor
from torchpf.numerics.linalg.riccati import RiccatiCurvature
from torchpf.optimize.minimizer import Minimum

REACH = 2.0  # standard deviations out to which F is compared with its parabola
NEARBY = 0.2


class Spread(NamedTuple):
    variances: Tensor  # (N, T, d)
    factor: Tensor  # (N, d, q), of the last state's covariance
    rounding: Tensor  # (N,): about the largest relative error of a variance


def laplace_spread(cost: WindowCost, minimum: Minimum, everywhere: bool) -> Spread:
    """The covariance of the observed states.

    Without `everywhere`, only the last state is looked at, and T is 1.
    """
    dim, times = cost.start.centre.shape[-1], len(cost.steps) if everywhere else 1
    if isinstance(cost, LongNoiseCost) and isinstance(minimum.curvature, RiccatiCurvature):
        factors, free = (x[:, cost.positions[-times:]] for x in minimum.curvature.state_factors())
        variances = factors.square().sum(-1)
        return Spread(variances, factors[:, -1], _rounding(free, variances))
    problems = torch.arange(len(minimum.point), device=minimum.point.device)
    spreads = []
    for part, chosen in cost.chunks(problems, cost.footprint().value + times * dim * cost.size):
        with torch.enable_grad():
            point = minimum.point[chosen].requires_grad_()
            states = part.evaluate(point).states[..., -times:, :]
            slopes = jacobian(states.flatten(-2), point)[:, 0]
        roots = minimum.curvature.select(chosen).whiten_gradient(slopes).unflatten(1, (times, dim))
        variances = roots.square().sum(-1)
        rounding = _rounding(slopes.square().sum(-1), variances)
        spreads.append((variances, compress_factor(roots[:, -1]), rounding))
    return Spread._make(map(torch.cat, zip(*spreads, strict=True)))


def _rounding(priors: Tensor, variances: Tensor) -> Tensor:
    """`(N,)`. A variance is what is left of the prior's, and keeps the rounding error of that."""
    shrinkage = (priors.flatten(1) / variances.flatten(1)).nan_to_num(0).amax(-1).sqrt()
    return 2 * torch.finfo(variances.dtype).eps * shrinkage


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


def state_nonlinearity(
    cost: WindowCost, profile: Profile, states: Tensor, spread: Spread
) -> Tensor:
    """`(N,)`: how far the states bend along the profile, in standard deviations.

    F can be a parabola while the states, `(N, T, d)` at the minimum, are far from linear in it.
    """
    times = spread.variances.shape[1]
    ends = cost.evaluate(profile.points[:, :2]).states
    bends = ((ends.mean(1) - states)[:, -times:] / REACH**2).square()
    resolution = (64 * torch.finfo(states.dtype).eps * states[:, -times:]).square()
    ratios = (bends / (spread.variances + resolution)).nan_to_num(0, 1e12)
    return ratios.amax((1, 2)).sqrt()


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
