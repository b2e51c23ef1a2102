"""The likelihood of a record, with its Monte Carlo error and the observations that cause it."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.methods.base import Method
from torchpf.numerics.random import resolve_seed
from torchpf.results.labels import row_label
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import as_floats, check_integer
from torchpf.support.errors import warn_caller

TOO_NOISY = 2.0  # the log-likelihood's standard deviation, above which its mean is hard to find
CULPRIT = 0.05  # the share of its variance from which an observation is named
MOST_NAMED = 5


class Evidence(tuple[float, float]):
    """The pair (value, standard_error) that `log_likelihood` returns.

    Attributes:
        terms: `(replicates, *batch, T)`, the term of each observation in each run.
        noisy: the positions of the observations that add most to its variance, the worst first.
        impossible: those at which a run lost all its particles.
        value, standard_error: the same two numbers by name.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> pf.infer.log_likelihood(pf.problems.nile(), record, pf.SIR(500), seed=0).terms.shape
        torch.Size([10, 10])
    """

    terms: Tensor
    noisy: list[int]
    impossible: list[int]

    @staticmethod
    def of(terms: Tensor) -> "Evidence":
        value, error = mean_likelihood(terms.sum(-1).reshape(len(terms), -1))
        made = Evidence((float(value.sum()), float(error.square().sum().sqrt())))
        rows = terms.reshape(len(terms), -1, terms.shape[-1])
        failed = rows == -math.inf
        made.terms, made.impossible = terms, _positions((failed.cumsum(-1) == 1).any(0).any(0))
        finite = rows.masked_fill(failed, math.nan)
        variances = (finite - finite.nanmean(0)).square().nanmean(0).nansum(0)
        large = variances > max(1e-3, float(variances.sum()) * max(CULPRIT, 3 / len(variances)))
        made.noisy = sorted(_positions(large), key=lambda place: -float(variances[place]))
        return made

    @property
    def value(self) -> float:
        return self[0]

    @property
    def standard_error(self) -> float:
        return self[1]


def log_likelihood(
    model: StateSpaceModel,
    record: Observations,
    method: Method,
    *,
    replicates: int = 10,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    compile: bool | str = "auto",
) -> Evidence:
    """Estimate how well a model explains a record, from independent runs of a filter.

    It warns, and names the observations to blame, if the likelihood is zero or too noisy. The
    experiments of a batch count as one record.

    Args:
        model, record, method: as for `sample`.
        replicates: the number of runs, which share one batch.
        seed, compile: as for `assimilate`.
        parameters: values to use in the place of the model's, with keys as in `sample`.

    Returns:
        `Evidence`: the log of the runs' mean likelihood, and its standard error.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()
        >>> value, standard_error = pf.infer.log_likelihood(model, record, pf.SIR(1000), seed=0)
    """
    check_integer("replicates", replicates, minimum=2)
    estimated = {} if parameters is None else estimated_tensors(model, "parameters", parameters)
    parts = [_flat(key, (parameters or {})[key], each.shape) for key, each in estimated.items()]
    values = torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *parts])[None]
    tensors, seed = list(estimated.values()), resolve_seed(seed)
    candidates = Candidates(model, record, method, tensors, values, replicates, 1, compile)
    values = values.to(candidates.run.like.device)
    evidence = Evidence.of(candidates.terms(values.expand(replicates, -1), seed << 20))
    warn_of_likelihood(candidates, evidence)
    warn_of_approximations(candidates, values[0], seed)
    return evidence


def mean_likelihood(log_likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the mean along the first axis, and its standard error by the jackknife."""
    count = len(log_likelihoods)
    others = ~torch.eye(count, dtype=torch.bool, device=log_likelihoods.device)
    masks = others.view(count, count, *[1] * (log_likelihoods.ndim - 1))
    left_out = log_likelihoods.where(masks, -math.inf).logsumexp(1)
    error = (left_out.var(0, correction=0) * (count - 1)).sqrt().nan_to_num(math.inf, math.inf)
    return log_likelihoods.logsumexp(0) - math.log(count), error


def warn_of_likelihood(candidates: Candidates, evidence: Evidence) -> None:
    totals = evidence.terms.flatten(1).sum(1)
    if evidence.impossible:
        warn_caller(
            f"the likelihood is zero in {int(totals.isinf().sum())} of {len(totals)} runs, because "
            f"of {named(candidates.record, evidence.impossible)}: there no particle fits, or the "
            "model overflows. Check the values, or try more particles or errors with heavier tails"
        )
    elif (deviation := float(totals.std())) > TOO_NOISY:
        blame = f", mostly from {named(candidates.record, evidence.noisy)}" * bool(evidence.noisy)
        warn_caller(
            f"the log-likelihood has a standard deviation of {deviation:.2g} between runs{blame}. "
            f"So its value is likely too low, by more than its standard error. "
            f"{more_particles(candidates.method, deviation)}"
        )


def warn_of_approximations(candidates: Candidates, values: Tensor, seed: int) -> None:
    """The method's own warnings at `values` `(q,)`. Few particles only make a likelihood noisy."""
    count = candidates.width if candidates.run.compiler.enabled else 1  # as it was compiled
    with candidates.at(values.expand(count, -1)) as model:
        _, said = candidates.result(model, count, seed)
    for kind, message in said.items():
        if kind not in ("collapse", "ancestors", "paths"):
            warn_caller(message)


def more_particles(method: Method, deviation: float) -> str:
    """The advice that would bring a log-likelihood's standard deviation to about 1."""
    if not math.isfinite(deviation):
        return "Try many more particles"
    count = getattr(getattr(method, "filter", method), "particles", 1) * deviation**2
    if count > 1e5:  # the rule holds only near a deviation of 1
        return "Try a method that suits the model better, such as a steered or a Kalman filter"
    return f"Try {int(float(f'{count:.2g}'))} particles"


def named(record: Observations, positions: list[int]) -> str:
    labels = [row_label(place, record.times) for place in positions[:MOST_NAMED]]
    more = f" and {len(positions) - MOST_NAMED} more" * (len(positions) > MOST_NAMED)
    return f"observation{'s' * (len(positions) > 1)} {', '.join(labels)}{more}"


def _positions(mask: Tensor) -> list[int]:
    return mask.nonzero()[:, 0].tolist()


def _flat(key: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    numbers = as_floats(f"parameters[{key!r}]", value).detach().cpu().double()
    if numbers.shape not in ((), shape) or not numbers.isfinite().all():
        raise ValueError(
            f"parameters[{key!r}] must be finite and of the shape {shape}, got {numbers.tolist()}"
        )
    return numbers.expand(shape).flatten()
