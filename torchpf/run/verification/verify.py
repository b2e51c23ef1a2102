"""`verify`: one pass of a method over a record, with its forecasts scored against the values."""

import functools
import math
from collections.abc import Collection
from typing import Any

from torch import Tensor

from torchpf.methods.base import Method
from torchpf.results.labels import names_or_numbers, row_label
from torchpf.results.result import Result
from torchpf.results.verification import Verification
from torchpf.run.assimilate import run_through
from torchpf.run.preparation import prepare_run
from torchpf.run.verification.chunks import ScoredChunks
from torchpf.run.verification.origins import check_verifiable
from torchpf.run.verification.targets import DRAWS, Targets, choose_targets
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_type
from torchpf.support.errors import warn_caller
from torchpf.support.files import PathLike

WILD_SHARE, FEWEST_SCORED = 0.95, 20


def verify(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    leads: Any = (1,),
    withhold: Any = None,
    start: Any = None,
    level: float = 0.9,
    draws: int = DRAWS,
    seed: int | None = None,
    compile: bool | str = "auto",
    truth: Any = None,
    keep: Collection[str] = (),
    logger: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    on_failure: str = "raise",
) -> Verification:
    """Score a method's forecasts of the observations, which needs no truth.

    The model runs on from the prior and from each analysis, with the record's inputs and with noise
    of its own, and the observation's error is added.

    Args:
        model, observations, method: as for `assimilate`.
        leads: how many rows of the record ahead, in increasing order. Rows without values count
            too. With evenly spaced dates, a lead may be a duration such as "6h", and is reported in
            rows. Lead 0 is the analysis itself, and needs `withhold`. It is the only lead of a
            smoother.
        withhold: values that the method does not get. Only these are then scored. Sensors by name
            or position; a boolean mask of times `(T,)`, or of values `(T, k)` or `(*batch, T, k)`;
            or True for all, which scores the model without assimilation.
        start: the first row to score. An integer is its number. Anything else is one of the
            record's `times`, such as "2001-10-01", or "1900" among years.
        level: the probability within the central interval.
        draws: the least number of values drawn for each forecast. A method without particles is
            sampled so often. A smaller ensemble draws several errors for each member.
        seed, compile, truth, keep, logger, checkpoint, progress, on_failure: as for `assimilate`.
            The same seed gives the same `Result` as there. A checkpoint also holds the scores so
            far.

    Returns:
        A `Verification`.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:30]
        >>> checked = pf.verify(model, record, pf.SIR(500), leads=[1, 3], start="1881", seed=0)
        >>> table = checked.to_dataframe()
    """
    check_type("observations", observations, Observations, "an Observations")
    targets = choose_targets(observations, leads, withhold, start, level, draws)
    given = targets.given()
    run = prepare_run(model, method, given, keep=keep, compile=compile, on_failure=on_failure)
    check_verifiable(method, model, targets.leads)
    scored = functools.partial(ScoredChunks, targets=targets, compile=compile)
    options = {"logger": logger, "checkpoint": checkpoint, "progress": progress}
    result, chunks = run_through(run, given, scored, seed=seed, truth=truth, **options)
    assert result.seconds is not None
    result.seconds -= sum(each.seconds for each in chunks.scorers)
    return _verification(result, chunks.scores(), targets)


def _verification(result: Result, scores: dict[str, Tensor], targets: Targets) -> Verification:
    scored = targets.scored().to(result.mean.device)
    lost = scores.pop("lost")[:, scored]
    if (lost > 0).any():
        warn_caller(
            f"in {int((lost > 0).sum()):,} of {lost.numel():,} forecasts, particles with up to "
            f"{100 * float(lost.nan_to_num(0).max()):.2g}% of the weight overflowed or gave no "
            "value. They were left out, which may flatter the scores. Check the model's "
            "stability; a shorter dt may help"
        )
    for name in "crps_terms", "rank":
        scores[name] = scores[name].masked_fill(~scored, math.nan)
    _warn_of_one_wild_value(scores["mean"][0], targets, scored)
    return Verification(
        result=result,
        leads=targets.leads,
        level=targets.level,
        start=targets.start,
        withheld=None if targets.withheld is None else targets.withheld.to(scored.device).clone(),
        observed=targets.record.values.detach().to(result.mean, copy=True),
        **{name: each.clone() for name, each in scores.items()},
    )


def _warn_of_one_wild_value(forecasts: Tensor, targets: Targets, scored: Tensor) -> None:
    """All are `(*batch, T, k)`. Even a value that `screen` has rejected is scored."""
    record = targets.record
    squares = (forecasts - record.values.to(forecasts)).square().nan_to_num(0).where(scored, 0)
    wild = (squares > WILD_SHARE * squares.sum(-2, keepdim=True)) & (
        scored.sum(-2, keepdim=True) >= FEWEST_SCORED
    )
    if wild.any():
        *_, row, column = wild.nonzero()[0].tolist()
        sensor = names_or_numbers(record.names, "y", wild.shape[-1])[column]
        when = row_label(row, record.times)
        warn_caller(
            f"the value of {sensor} at observation {when} gives over {WILD_SHARE:.0%} of that "
            "sensor's squared error, so its scores say little else. If the value is a fault, mark "
            "it as missing"
        )
