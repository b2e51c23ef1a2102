"""Laplace's approximation: the Gaussian that the curvature at a minimum implies for the states."""

import torch
from torch import Tensor

from torchpf.implicit.window import WindowCost
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.covariance import compress_factor
from torchpf.optimize.base import Minimum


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
