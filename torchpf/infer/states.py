"""The states, past and future, with the uncertainty of the parameters in them.

The method runs once for each of many draws of the parameters, as a batch, and the answers are
pooled with equal weights.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.methods.base import Method
from torchpf.methods.kalman.kalman_filter import KalmanFilter
from torchpf.methods.kalman.kalman_smoother import KalmanSmoother
from torchpf.methods.particle.cycle import ParticleFilter
from torchpf.methods.smoothing.particle_smoother import ParticleSmoother
from torchpf.numerics.random import RandomStream, resolve_seed
from torchpf.numerics.resampling import draw_ancestors, take
from torchpf.numerics.weights import weigh
from torchpf.results.forecast import Forecast
from torchpf.results.inference.posterior import Posterior
from torchpf.results.marginals import as_levels, weighted_quantile
from torchpf.results.result import Result
from torchpf.run.assimilate import silent_run
from torchpf.run.forecast import forecast as forecast_each
from torchpf.run.simulate import simulate
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_type
from torchpf.support.errors import AssimilationError, warn_caller
from torchpf.support.names import by_element

HISTORY = 2**25  # numbers in the particles of all times, for the draws of one batch
MEMBERS = 16  # of each draw's ensemble, in a forecast
OFTEN = 0.25  # the share of collapsed filters from which the pooled states suffer


def smooth(
    model: StateSpaceModel,
    record: Observations,
    posterior: Posterior,
    method: Method,
    *,
    draws: int = 500,
    seed: int | None = None,
    compile: bool | str = "auto",
) -> Result:
    """Estimate the states given the whole record, over the posterior of the parameters.

    Args:
        model, record: those that `sample` was given.
        posterior: what it returned.
        method: a particle filter or a `ParticleSmoother`, or else `KalmanFilter`.
        draws: how many of the posterior's to use, evenly spread over the chains.
        seed, compile: as for `assimilate`.

    Returns:
        A `Result` whose `paths` `(*batch, draws, T, d)` hold one path for each draw of the
        parameters. They are its `particle_history` too, so `plot()` and `scores` use their
        quantiles.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> posterior = pf.infer.sample(model, record, priors, pf.SIR(100), draws=10, warmup=10)
        >>> pf.infer.smooth(model, record, posterior, pf.SIR(100), draws=20).paths.shape
        torch.Size([20, 5, 1])
    """
    if isinstance(method, KalmanFilter | KalmanSmoother):
        method = KalmanSmoother()
    elif isinstance(method, ParticleFilter):
        method = ParticleSmoother(method, paths=1)
    else:
        check_type("method", method, ParticleSmoother, "a particle filter or KalmanFilter")
    runs, parts = Runs(model, record, posterior, method, draws, seed, compile), []
    for own, result in runs:
        paths = (
            _simulated_paths(runs, own, result)
            if result.paths is None
            else result.paths[..., 0, :, :]
        )
        parts.append((result.mean, result.variance, paths, result.predicted))
    means, variances, paths = (runs.kept(each) for each in list(zip(*parts, strict=True))[:3])
    paths = paths.movedim(0, -3)
    log_weights = torch.full_like(paths[..., 0].mT, -math.log(paths.shape[-3]))
    labels = "steps", "times", "names", "at", "state_names", "input_names", "grid"
    predicted = [each[3] for each in parts if each[3] is not None]
    return Result(
        mean=means.mean(0),
        variance=variances.mean(0) + means.var(0, correction=0),
        paths=paths,
        particle_history=paths.transpose(-3, -2).contiguous(),
        log_weight_history=log_weights,
        observed=record.values.to(paths, copy=True),
        predicted=runs.kept(predicted).mean(0) if len(predicted) == len(parts) else None,
        failed=torch.zeros_like(result.failed[0]),
        seed=runs.seed,
        **{name: getattr(result, name) for name in (*labels, "period", "bounds")},
    )


def forecast(
    model: StateSpaceModel,
    record: Observations,
    posterior: Posterior,
    method: Method,
    steps: Iterable[int] | None = None,
    *,
    draws: int = 500,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    seed: int | None = None,
    compile: bool | str = "auto",
    inputs: Any = None,
    at: Any = None,
    inputs_ahead: Any = None,
    observe: bool = False,
) -> Forecast:
    """Forecast the states after the record, over the posterior of the parameters.

    Args:
        model, record, posterior, seed, compile: as for `smooth`.
        method: any filter.
        steps, levels, inputs, at, inputs_ahead, observe: as for `pf.forecast`. By default the
            inputs are the record's.
        draws: as for `smooth`.

    Returns:
        A `Forecast`, which keeps its particles.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> posterior = pf.infer.sample(model, record, priors, pf.SIR(100), draws=10, warmup=10)
        >>> ahead = pf.infer.forecast(model, record, posterior, pf.SIR(100), [6, 7], draws=20)
    """
    shares, steps = as_levels(levels).reshape(-1), None if steps is None else list(steps)
    runs, particles, log_weights = (
        Runs(model, record, posterior, method, draws, seed, compile),
        [],
        [],
    )
    tables = {"inputs": inputs, "inputs_ahead": inputs_ahead}
    if inputs is None and inputs_ahead is None and at is None:
        tables["inputs"] = record.inputs
    for number, (own, result) in enumerate(runs):
        settings: dict[str, Any] = {"particles": MEMBERS, "keep": ["particles"], "compile": False}
        for name, table in tables.items():
            if getattr(table, "ndim", 0) > 2:
                table = torch.as_tensor(table).expand(len(result.failed), *table.shape)
            settings[name] = table
        seed = (runs.seed << 20) + number
        ahead = forecast_each(
            own, _thinned(result, seed), steps, seed=seed, at=at, observe=observe, **settings
        )
        particles.append(ahead.particle_history)
        log_weights.append(ahead.log_weight_history)
    pooled = weigh(
        runs.kept(particles).movedim(0, -3).flatten(-3, -2),
        runs.kept(log_weights).movedim(0, -2).flatten(-2),
    )
    return dataclasses.replace(
        ahead,
        mean=pooled.mean,
        variance=pooled.variance,
        levels=tuple(shares.tolist()),
        quantiles=weighted_quantile(pooled.particles, pooled.log_weights, shares),
        particles=pooled.particles[..., -1, :, :],
        log_weights=pooled.log_weights[..., -1, :],
        particle_history=pooled.particles,
        log_weight_history=pooled.log_weights,
        seed=runs.seed,
    )


class Runs:
    """Gives the model and the result for each batch of draws, which are on their first axis."""

    def __init__(
        self,
        model: StateSpaceModel,
        record: Observations,
        posterior: Posterior,
        method: Method,
        draws: int,
        seed: int | None,
        compile: bool | str,
    ) -> None:
        check_type("record", record, Observations, "an Observations")
        check_type("posterior", posterior, Posterior, "the Posterior from infer.sample")
        check_type("method", method, Method, "a method with its settings, such as SIR(1000)")
        check_integer("draws", draws)
        estimated = estimated_tensors(model, "posterior", posterior.samples)
        for key, each in estimated.items():
            if (shape := tuple(posterior.samples[key].shape[2:])) != each.shape:
                raise ValueError(f"posterior has {key!r} in the shape {shape}, not {each.shape}")
        values = torch.stack([*by_element(posterior.samples, 2).values()], -1)
        values = values.flatten(0, 1).to(model.device)
        self.values = values[[(2 * n + 1) * len(values) // (2 * draws) for n in range(draws)]]
        held = (
            record.values[..., 0].numel() * method.ensemble_size() * (model.dynamics.state_dim + 4)
        )
        width = math.ceil(draws / math.ceil(draws * held / HISTORY))
        tensors, runs = list(estimated.values()), math.ceil(draws / width)
        trials = self.values[:: math.ceil(draws / 16)]
        self.candidates = Candidates(model, record, method, tensors, trials, width, runs, compile)
        self.seed, self._failed = resolve_seed(seed), list[Tensor]()

    def __iter__(self) -> Iterator[tuple[StateSpaceModel, Result]]:
        candidates, method, said = self.candidates, self.candidates.method, dict[str, str]()
        collapsed = 0
        for number, values in enumerate(self.values.split(candidates.width)):
            with candidates.at(values) as model:
                result, new = candidates.result(model, len(values), (self.seed << 20) + number)
                self._failed.append(result.failed.reshape(len(values), -1).any(1))
                said = new | said
                if result.ess is not None:
                    few = result.ess < method.fewest_particles()["ess"]
                    collapsed += int(few.flatten(1).any(1).sum())
                yield model, result
        # Each draw adds only a few states, so it takes many poor runs to spoil them all.
        skipped = ["ancestors", "paths", *["collapse"] * (collapsed < OFTEN * len(self.values))]
        for message in [text for kind, text in said.items() if kind not in skipped]:
            warn_caller(message)
        if (failed := int(torch.cat(self._failed).sum())) == len(self.values):
            raise AssimilationError("the filter broke down at every draw. Try more particles")
        if failed:
            warn_caller(
                f"the filter broke down at {failed} of {len(self.values)} draws of the parameters, "
                "which were left out. Try more particles"
            )

    def kept(self, parts: Iterable[Any]) -> Tensor:
        """A tensor from each batch, joined, without the draws that failed."""
        return torch.cat(list(parts))[~torch.cat(self._failed)]


def _simulated_paths(runs: Runs, model: StateSpaceModel, result: Result) -> Tensor:
    """The simulation smoother: the smoothed mean, plus its error on a simulated record."""
    candidates, batch = runs.candidates, tuple(result.failed.shape)
    record = candidates.copies(batch[0])
    times: Any = {"steps": record.steps} if record.at is None else {"at": record.at}
    twin = simulate(
        model, batch=batch, seed=result.seed, inputs=record.inputs, sd=record.sd, **times
    )
    values = twin.observations.values.masked_fill(
        record.values.isnan().to(result.mean.device), math.nan
    )
    run = dataclasses.replace(candidates.run, model=model, on_failure="mask")
    error = twin.truth - silent_run(run, record.replace(values=values), result.seed).mean
    return model.dynamics.put_within_bounds(result.mean + error)


def _thinned(result: Result, seed: int) -> Result:
    if result.particles is None or result.log_weights is None:
        return result
    stream = RandomStream(seed, torch.float64, result.mean.device).child("thinning")
    chosen = draw_ancestors(
        result.log_weights, MEMBERS, "systematic", functools.partial(stream.uniform, 0)
    )
    equal = result.log_weights.new_full(chosen.shape, -math.log(MEMBERS))
    equal = equal.masked_fill(result.failed[..., None], math.nan)
    return dataclasses.replace(result, particles=take(result.particles, chosen), log_weights=equal)
