"""The density of one model step, where it has one that can be computed."""

import math

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.dynamics import Dynamics, additive_part, unbounded

MOST_NOISES = 16  # a step's covariance takes a call for each, unless its noise is additive


def may_have_density(dynamics: Dynamics) -> bool:
    """Whether declared noise can reach every component. Hidden draws leave the law unknown."""
    if dynamics.random or dynamics.noise_dim < dynamics.state_dim:
        return False
    if (additive := additive_part(dynamics)) is not None:
        return math.isfinite(additive.noise_cov.condition)
    return dynamics.noise_dim <= MOST_NOISES


def log_transition(context: Context, reading: Reading, origins: Tensor, states: Tensor) -> Tensor:
    """`(*batch, K)`: of the first step to the reading, between states `(*batch, K, d)`.

    It lacks a constant. It is NaN where there is no density: on a bound, or where the step is not
    an affine function of its noise with a full rank.
    """
    dynamics, when = context.model.dynamics, context.moment_of_step(reading, reading.start)
    mean = context.step_mean(origins, reading, reading.start)
    if (additive := additive_part(dynamics)) is not None:
        normals = additive.noise_cov.whiten(states - mean) / additive.scale_of_noise(when, mean)
        log_density = -normals.square().sum(-1) / 2
    else:
        log_density = _affine_log_density(context, reading, origins, mean, states)
    if (bounds := dynamics.declared_bounds) is not None:
        inside = (bounds.lowest < states) & (states < bounds.highest)
        log_density = log_density.where(inside.all(-1), math.nan)
    return log_density


def _affine_log_density(
    context: Context, reading: Reading, origins: Tensor, mean: Tensor, states: Tensor
) -> Tensor:
    dynamics = unbounded(context.model.dynamics)
    when, size = context.moment_of_step(reading, reading.start), dynamics.noise_dim

    def effect(noise: Tensor) -> Tensor:
        moved = dynamics.advance(origins, noise.expand(*origins.shape[:-1], size), when)
        return (moved - mean).double()

    units = torch.eye(size, dtype=mean.dtype, device=mean.device)
    factor = torch.stack([effect(unit) for unit in units], -1)
    root, failed = torch.linalg.cholesky_ex(factor @ factor.mT)
    scales, deviations = root.diagonal(0, -2, -1), factor.norm(dim=-1)
    rounding = torch.finfo(mean.dtype).eps * (mean.abs() + deviations)
    usable = (failed == 0) & (scales > 1000 * rounding + 1e-6 * deviations).all(-1)
    far = 1.5 + context.stream.child("affinity").normal(0, (size,)).abs()
    for probe in far, -far:
        misfit = (effect(probe) - factor @ probe.double()).abs()
        usable &= (misfit <= 32 * size * rounding).all(-1)
    normals = torch.linalg.solve_triangular(root, (states - mean).double()[..., None], upper=False)
    log_density = -normals.square().sum((-2, -1)) / 2 - scales.log().sum(-1)
    return log_density.where(usable, math.nan)
