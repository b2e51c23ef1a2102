"""Forecasts: a result's last ensemble, carried forward by the model with its weights unchanged."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor

from torchpf.compilation.compiler import as_compiler
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.numerics.weights import weigh
from torchpf.results.marginals import as_levels, weighted_quantile
from torchpf.results.result import Result
from torchpf.run.preparation import as_keep
from torchpf.statespace.data.validation import as_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.propagation import Propagator
from torchpf.statespace.randomness import DrawWatch, warn_of_eager_step
from torchpf.support.checks import check_integer, check_type
from torchpf.support.errors import warn_caller
from torchpf.support.memory import check_fits
from torchpf.support.modules import common_format, evaluating


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """The law of the state at T later steps.

    Attributes:
        mean, variance: `(*batch, T, d)`.
        quantiles: `(Q, *batch, T, d)`, at the Q `levels`.
        particles, log_weights: the ensemble `(*batch, M, d)` at the last step, and `(*batch, M)`.
        particle_history, log_weight_history: the same at all T steps, with `keep=("particles",)`.
    """

    steps: Tensor
    mean: Tensor
    variance: Tensor
    levels: tuple[float, ...]
    quantiles: Tensor
    particles: Tensor
    log_weights: Tensor
    seed: int
    particle_history: Tensor | None = None
    log_weight_history: Tensor | None = None


@torch.no_grad()
def forecast(
    model: StateSpaceModel,
    result: Result,
    steps: Iterable[int],
    *,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    particles: int = 1000,
    seed: int | None = None,
    keep: Collection[str] = (),
    compile: bool | str = "auto",
) -> Forecast:
    """Run the model on from the last observation of `result`.

    Args:
        steps: the increasing steps to report, counted from step 0 like those of the observations.
        levels: of the quantiles.
        particles: for a result without particles, how many to draw from its last mean and
            covariance. Where it has no covariance either, all start at the mean.
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("result", result, Result, "the Result of assimilate")
    check_integer("particles", particles)
    shares = as_levels(levels).reshape(-1)
    wanted, now, seed = as_steps(steps), int(result.steps[-1]), resolve_seed(seed)
    if wanted[0] < now:
        raise ValueError(
            f"steps are counted from step 0, and the result ends at step {now}, but steps[0] is "
            f"{int(wanted[0])}. For the next ten steps pass range({now + 1}, {now + 11})"
        )
    stream = RandomStream(seed, *common_format(model)).child("forecast")
    state, log_weights = _last_ensemble(result, particles, stream)
    if state.shape[-1] != model.dynamics.state_dim:
        raise ValueError(
            f"result has {state.shape[-1]} components and model has {model.dynamics.state_dim}: "
            "pass the model that the result's particles belong to"
        )
    stream.compiler.enabled = as_compiler(compile, state.numel(), int(wanted[-1]) - now).enabled
    propagator, history = Propagator(model.dynamics, stream.child("dynamics")), []
    keep_all, axis = "particles" in as_keep(keep, ("particles",)), state.ndim - 2
    series: list[tuple[Tensor, Tensor, Tensor]] = []
    alive = log_weights > -math.inf
    warn_of_eager_step(model.dynamics, compile)
    with evaluating(model), DrawWatch(model, stream.device):
        for step in wanted.tolist():
            weighted = weigh(propagator.advance(state, now, step), log_weights)
            state, log_weights, now = weighted.particles, weighted.log_weights, step
            quantiles = weighted_quantile(state, log_weights, shares)
            series.append((weighted.mean, weighted.variance, quantiles))
            history += [(state, log_weights)] * keep_all
    mean, variance, quantiles = (torch.stack(each, -2) for each in zip(*series, strict=True))
    if lost := int((alive & ~(log_weights > -math.inf)).sum()):
        warn_caller(
            f"{lost:,} of {int(alive.sum()):,} particles overflowed and were left out of the "
            "forecast. Check the model's stability; a shorter dt may help"
        )
    kept = [torch.stack(each, axis) for each in zip(*history, strict=True)]
    return Forecast(
        steps=wanted,
        mean=mean,
        variance=variance,
        levels=tuple(shares.tolist()),
        quantiles=quantiles,
        particles=state,
        log_weights=log_weights,
        seed=seed,
        particle_history=kept[0] if kept else None,
        log_weight_history=kept[1] if kept else None,
    )


def _last_ensemble(result: Result, count: int, stream: RandomStream) -> tuple[Tensor, Tensor]:
    def held(tensor: Tensor) -> Tensor:
        return tensor.detach().to(stream.device, stream.dtype)

    if result.particles is not None and result.log_weights is not None:
        return held(result.particles), held(result.log_weights)
    mean = held(result.mean[..., -1:, :])
    check_fits("this forecast", 4 * count * mean.numel(), mean, "Lower particles.")
    state = mean.expand(*mean.shape[:-2], count, -1)
    if result.covariance_factor is not None:
        factor = held(result.covariance_factor)
        noise = stream.child("start").normal(0, (*state.shape[:-1], factor.shape[-1]))
        state = state + noise @ factor.mT
    return state, torch.full_like(state[..., 0], -math.log(count))
