"""Log-likelihoods with gradients, for `fit` and for a user's own training loop."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchpf.learn.minibatches import as_records, check_suits, groups_of, padded
from torchpf.methods.base import Method
from torchpf.results.result import Result
from torchpf.run.engine import Engine, Outline
from torchpf.run.positivity import restore_positivity
from torchpf.run.preparation import PreparedRun, prepare_run
from torchpf.statespace.data.readings import readings_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_number, check_type
from torchpf.support.errors import AssimilationError


def truncated_log_likelihoods(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    truncate: int | None,
    *,
    seed: int | None = None,
    discount: float = 1.0,
) -> Iterator[Tensor]:
    """Run a filter over a long record in stretches, with gradients within each.

    The filter goes on from one stretch to the next, so the values add up to those of `assimilate`.
    The graph is cut between them: memory stays flat, the parameters may be updated in between, and
    the gradient lacks what a parameter does through the state at the start of a stretch.

    Args:
        model, method, discount: as for `fit`.
        observations: one record.
        truncate: the number of observations in a stretch.
        seed: as for `assimilate`.

    Yields:
        The log-likelihood `(*batch)` of each stretch.

    Example:
        >>> model, record = pf.problems.el_nino(), pf.problems.el_nino_observations()[:12]
        >>> for value in pf.learn.truncated_log_likelihoods(model, record, pf.EnKF(30), 6, seed=0):
        ...     (-value).backward()
    """
    check_type("observations", observations, Observations, "an Observations")
    run = _prepared(model, method, truncate, discount, differentiable=True)
    for terms, _ in _stretches(run, observations, truncate, run.agreed_seed(seed)):
        with torch.inference_mode(False), torch.enable_grad():
            total = terms.sum(-1)
        yield total


def log_likelihoods(
    model: StateSpaceModel,
    records: Sequence[Observations],
    method: Method,
    *,
    truncate: int | None = None,
    seed: int | None = None,
    discount: float = 1.0,
) -> Tensor:
    """Compute the log-likelihood of each record of a minibatch, for a loop of your own.

    The records may differ in length, steps and inputs. Each starts from the prior, and those whose
    steps agree run as one batch. The experiments within a record are summed.

    Args:
        model, method: as for `fit`.
        records: a minibatch, as from `DataLoader(dataset, batch_size=8, collate_fn=list)`.
        truncate: cut the gradient after every so many observations.
        seed: as for `assimilate`.
        discount: as in `fit`.

    Returns:
        `(len(records),)`, with gradients unless they are switched off.

    Example:
        >>> model, record = pf.problems.el_nino(), pf.problems.el_nino_observations()
        >>> records = [record[:6], record[:9]]
        >>> loss = -pf.learn.log_likelihoods(model, records, pf.KalmanFilter()).mean()
        >>> loss.backward()
    """
    records = as_records("records", records)
    run = _prepared(model, method, truncate, discount, torch.is_grad_enabled())
    for number, record in enumerate(records):
        check_suits(model, record, f"records[{number}]")
    seed, totals = run.agreed_seed(seed), {}
    # A smoother's likelihood belongs to a whole window, which padding would lengthen.
    for group in groups_of(records, pad=method.window == 1):
        together = _together(run, records, group, truncate, seed) if len(group) > 1 else None
        for place, number in enumerate(group):
            if together is not None:
                totals[number] = together[place]
                continue
            try:
                stretches = _stretches(run, records[number], truncate, seed, number or None)
                totals[number] = torch.cat([terms for terms, _ in stretches], -1).sum()
            except AssimilationError as error:
                raise AssimilationError(f"in records[{number}], {error}") from None
    return torch.stack([totals[number] for number in range(len(records))])


def _prepared(
    model: StateSpaceModel,
    method: Method,
    truncate: int | None,
    discount: float,
    differentiable: bool,
) -> PreparedRun:
    if truncate is not None:
        check_integer("truncate", truncate)
    check_number("discount", discount, 0, 1)
    run = prepare_run(model, method, differentiable=differentiable)
    return dataclasses.replace(run, discount=discount)


def _stretches(
    run: PreparedRun,
    record: Observations,
    truncate: int | None,
    seed: int,
    chunk: int | None = None,
) -> Iterator[tuple[Tensor, Result]]:
    """Each stretch's terms `(*batch, T)`, and the result so far. `chunk` chooses the noise."""
    truncate, window = truncate or len(record), run.method.window or len(record)
    if truncate < len(record) and truncate % window:
        raise ValueError(f"truncate must be a multiple of the smoother's window, {window}")
    readings, engine = readings_of(record, run.like, run.model.dynamics.dt), None
    for first in range(0, len(record), truncate):
        restore_positivity(run.model)  # the caller may have taken a step
        with run.running():
            stretch = list(itertools.islice(readings, truncate))
            if engine is None:
                engine = Engine(run, Outline.of(stretch[0]), seed, chunk)
            else:
                engine.detach()
            engine.feed(stretch)
            result = engine.result()
            if result.log_likelihood_terms is None:
                raise ValueError(f"{type(run.method).__name__} gives no likelihood for this model")
            terms = result.log_likelihood_terms[..., first:]
        yield terms, result


def _together(
    run: PreparedRun,
    records: Sequence[Observations],
    group: Sequence[int],
    truncate: int | None,
    seed: int,
) -> Tensor | None:
    """The totals `(len(group),)` of one batch, or None if anything in it is not finite.

    That may have happened past the end of a record, where no observation holds the model back.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(run.differentiable):
        batch = padded([records[number] for number in group])
    terms, lost = [], None
    try:
        for own, result in _stretches(run, batch, truncate, seed, group[0] or None):
            terms.append(own)
            lost = result.diagnostics.get("lost")
    except AssimilationError:
        return None
    rows = torch.cat(terms, -1).reshape(len(group), -1, len(batch))
    lengths = torch.tensor([len(records[number]) for number in group], device=rows.device)
    beyond = torch.arange(len(batch), device=rows.device) >= lengths[:, None, None]
    if lost is not None and ((lost.reshape(rows.shape) > 0) & beyond).any():
        return None
    totals = rows.masked_fill(beyond, 0).sum((1, 2))
    return totals if not beyond.any() or _has_finite_gradient(totals, run.model) else None


def _has_finite_gradient(totals: Tensor, model: StateSpaceModel) -> bool:
    """Padding adds nothing to it, unless that nothing meets an infinite derivative."""
    parameters = [each for each in model.parameters() if each.requires_grad]
    if not (totals.requires_grad and parameters):
        return True
    found = torch.autograd.grad(totals.sum(), parameters, retain_graph=True, materialize_grads=True)
    return all(each.isfinite().all() for each in found)
