"""What the local implicit filter reports of one observation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.context import Analysis, Context
from torchpf.methods.ensemble.analysis import rounding_error
from torchpf.methods.ensemble.localization import boxed_evidence
from torchpf.methods.kalman.gaussianity import departure_from_weights, is_weighable
from torchpf.methods.local_implicit.iterations import Solution
from torchpf.methods.local_implicit.reruns import Window
from torchpf.methods.local_implicit.stand_ins import ExactStandIns
from torchpf.methods.local_implicit.widening import Misfits
from torchpf.numerics.linalg import ensemble_updates, stiff_updates
from torchpf.statespace.data.readings import Reading

GAUSSIAN_RATIO = 2.5  # a Gaussian posterior's members have at most this times a mixture's misfit
CONVERGED = 1.0  # the longest last step of a problem that has, in standard deviations of the prior


def summarize(
    context: Context,
    readings: Sequence[Reading],
    window: Window,
    solution: Solution,
    misfits: Misfits,
    ensembles: Tensor,
    particles: Tensor,
) -> Analysis:
    """`ensembles` `(*batch, L + 1, M, d)` are the solution's paths after inflation.

    `particles` are this rank's members at their end, with all their variables.
    """
    reading, members, dtype = readings[-1], ensembles[..., -1, :, :], ensembles.dtype
    problems, size = solution.maps.problems, members.shape[-2]
    variables, values = problems.subdomain.variables, problems.subdomain.values
    misfits = Misfits(*map(values.whole, misfits))
    # The first window starts at the prior, where there is no observation.
    first = int(readings[0].number == 0)
    variances, means = map(variables.whole, torch.var_mean(ensembles[..., first:, :, :], -2))
    stand_ins, algebra = solution.stand_ins, stiff_updates if solution.stiff else ensemble_updates
    fit = boxed_evidence(*problems.least_squares(*solution.least_squares), algebra.evidence)
    log_likelihood = stand_ins.log_constant() - fit.half_log_det - fit.squared_distance / 2
    analysis = Analysis(
        mean=means[..., -1, :].clone(),
        variance=variances[..., -1, :].clone(),
        log_likelihood=log_likelihood.to(dtype),
        particles=particles,
        log_weights=torch.full_like(particles[..., 0], -math.log(size)),
        smoothed_mean=means,
        smoothed_variance=variances,
        diagnostics={
            "iterations": torch.full_like(log_likelihood, solution.iterations, dtype=dtype),
            "converged": _converged(solution).to(dtype),
            "misfit": (misfits.bounded().sum(-1) / reading.observed_count()).to(dtype),
            "lost": window.lost.sum((-2, -1)),
            "rounding": rounding_error(solution.stiffness, dtype, solution.stiff).to(dtype),
        },
    )
    # Where many members fit far worse than the best, one Gaussian does not describe the posterior.
    ratio = misfits.mean.sum(-1) / (reading.observed_count() + misfits.mixture.sum(-1))
    error = ((ratio / GAUSSIAN_RATIO).log() / 2).clamp_min(0).to(dtype)
    if isinstance(stand_ins, ExactStandIns):
        innovation = fit.squared_distance / reading.observed_count()
        analysis.diagnostics["innovation"] = innovation.to(dtype)
    if is_weighable(size, reading):
        forecast = variables.by_rows(window.forecast)
        variance = variables.whole(stand_ins.members_of(solution.paths).var(-2))
        error = error.maximum(
            departure_from_weights(context, reading, forecast, size, analysis, variance)
        )
    analysis.diagnostics["nonlinearity"] = error
    if context.keep_path:
        earlier = variables.whole(window.path_mean(solution.maps, ensembles[..., -2, :, :]))
        analysis.path_mean = torch.cat([earlier, analysis.mean[..., None, :]], -2)
    return analysis


def _converged(solution: Solution) -> Tensor:
    """`(*batch)`: the lesser share, of the variables and of the stand-ins, that has come to rest.

    One iteration cannot tell.
    """
    steps = torch.zeros_like(solution.paths[..., :1, :1])
    if solution.iterations == 1:
        return 1 - steps[..., 0, 0, 0]
    steps = solution.maps.by_variable(solution.last_steps, steps)
    steps = solution.maps.problems.subdomain.variables.whole(steps[..., 0, 0])
    return (steps <= CONVERGED).double().mean(-1).minimum(solution.stand_ins.settled)
