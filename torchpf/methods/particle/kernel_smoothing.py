"""Kernel smoothing: each particle stands for a Gaussian with a share of the ensemble's covariance.

It gives the copies made by resampling a spread of their own, where the model's noise is too small
to do so. Both forms here bias the posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.particle.cycle import Ensemble, repeats_previous


class Kernels(NamedTuple):
    """Particle x stands for the Gaussian around mean + shrinkage (x - mean) with this factor."""

    mean: Tensor  # (*batch, 1, d)
    shrinkage: float
    factor: Tensor  # (*batch, d, q)


def shrunk_kernels(
    context: Context, particles: Tensor, log_weights: Tensor, width: float, inflation: float = 1.0
) -> Kernels:
    """Kernels of width h, which have h^2 times the covariance of the weighted `particles`.

    Shrinking their centres by sqrt(1 - h^2) keeps the covariance of the mixture as it was.
    """
    mean, factor = context.population.factor(particles, log_weights.exp())
    shrinkage = inflation * math.sqrt(1 - width**2)
    return Kernels(mean[..., None, :], shrinkage, inflation * width * factor)


def relaxed_by_kernel(limits: dict[str, float], width: float) -> dict[str, float]:
    """With a kernel of width h, a child inherits only 1 - h^2 of the variance from its parent."""
    return limits | {name: limits[name] * (1 - width**2) for name in ("parent_ess", "ancestor_ess")}


def jittered(
    context: Context,
    resampled: Ensemble,
    before: Ensemble,
    bandwidth: float,
    position: int,
    where: Tensor | None,
) -> Ensemble:
    """Add noise to the copies that resampling has made, without shrinkage.

    Args:
        where: `(*batch)`, the experiments that were resampled; None for all of them.
    """
    particles = resampled.particles
    _, factor = context.population.factor(before.particles, before.log_weights.exp())
    shape = (*particles.shape[:-1], factor.shape[-1])
    noise = bandwidth * context.stream.child("jitter").normal(position, shape) @ factor.mT
    repeated = repeats_previous(particles)
    copies = repeated | repeated.roll(-1, -1)
    copies = copies if where is None else copies & where[..., None]
    particles = torch.where(copies[..., None], particles + noise, particles)
    return resampled._replace(particles=context.model.dynamics.put_within_bounds(particles))
