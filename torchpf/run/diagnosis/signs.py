"""Signs, in a result, that it should not be trusted. The method says what to try about each."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.base import Method
from torchpf.numerics.summation import running_totals
from torchpf.results.labels import row_label
from torchpf.results.result import Result
from torchpf.run.diagnosis.precision import imprecise
from torchpf.run.predictions import Seen
from torchpf.run.preparation import PreparedRun
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.errors import warn_caller

# A right model exceeds either of these bounds on the squared innovation less than once in 10^8.
OUTLIER = 36.0  # at one observation
DRIFT, SPAN = 4.0, 20  # in the mean over so many
REJECTED, FEWEST_REJECTED = 0.2, 5  # a share of the values in that span, and a number
CONVERGED = 0.75
FOLDED = 0.01
NONLINEARITY = 0.25


class Sign(NamedTuple):
    kind: str  # as `Method.remedy` knows it
    found: Tensor  # (*batch, T)
    message: str  # with a place for {where}


def warn_of_signs(
    run: PreparedRun, result: Result, seen: Seen | None, skip: Collection[str] = ()
) -> set[str]:
    """Warn, on the first rank, of each kind of trouble that is not in `skip`. Return the kinds."""
    messages = dict(diagnostic_warnings(result, run.method, run.model, seen))
    for kind, message in messages.items():
        if kind not in skip and run.population.rank == 0:
            warn_caller(f"{type(run.method).__name__}: {message}")
    return set(messages)


def diagnostic_warnings(
    result: Result, method: Method, model: StateSpaceModel, seen: Seen | None = None
) -> Iterator[tuple[str, str]]:
    """The kind and the message of each trouble that a run shows."""
    rounded = imprecise(result, model, seen)
    signs = *_few_particles(result, method), *_other_signs(result, method, rounded)
    for kind, found, message in signs:
        if (found := found & ~result.failed[..., None]).any():
            yield kind, f"{message.format(where=_where(found, result))}. Try {method.remedy(kind)}"


def _few_particles(result: Result, method: Method) -> Iterator[Sign]:
    if result.ess is None:
        return
    sizes, limits = {"ess": result.ess.detach()} | result.diagnostics, method.fewest_particles()
    low = {name: sizes[name] < limit for name, limit in limits.items() if name in sizes}

    def figure(name: str) -> str:
        least = float(sizes[name].masked_fill(~low[name], torch.inf).min())
        return f"{name} fell to {least:.3g}, under {limits[name]:.3g}"

    collapsed = torch.zeros_like(result.ess, dtype=torch.bool)
    for name in "ess", "guide_ess", "parent_ess":
        if name in low and low[name].any() and not collapsed.any():
            first = figure(name)
        collapsed = collapsed | low.get(name, False)
    if collapsed.any():
        text = f"the ensemble collapsed onto a few particles {{where}} ({first})"
        yield Sign("collapse", collapsed, f"{text}, so its spread is too small")
    # After a collapse there are few ancestors too, which needs no second warning.
    if "ancestor_ess" in low and (found := low["ancestor_ess"] & (collapsed.cumsum(-1) == 0)).any():
        text = f"the particles descend from a few ancestors {{where}} ({figure('ancestor_ess')})"
        reason = "so the spread is too small in components that the noise renews slowly or never"
        yield Sign("ancestors", found, f"{text}, {reason}")

    if "smoothing_ess" in low and (found := low["smoothing_ess"] & ~collapsed).any():
        text = "the smoothed paths pass through a few particles {where}"
        yield Sign(
            "paths", found, f"{text} ({figure('smoothing_ess')}), so their spread is too small"
        )


def _other_signs(result: Result, method: Method, rounded: Tensor) -> Iterator[Sign]:
    seen = result.diagnostics
    outliers = [_outlying(seen[name]) for name in ("innovation", "misfit") if name in seen]
    if outliers:
        text = "the observations lie far outside the predicted spread {where}"
        yield Sign("innovation", torch.stack(outliers).any(0), text)
    if result.rejected is not None and result.departures is not None:
        rejected, tested = (
            _in_span(x.sum(-1)) for x in (result.rejected, result.departures.abs() >= 0)
        )
        text = f"screening has rejected over {REJECTED:.0%} of the latest values {{where}}"
        found = (rejected > REJECTED * tested) & (rejected >= FEWEST_REJECTED)
        yield Sign("rejections", found, f"{text}, so the forecast may be what is wrong")
    if "converged" in seen:
        text = "minimisations did not converge {where}"
        yield Sign("convergence", seen["converged"] < CONVERGED, text)
    if "lost" in seen:
        text = "particles overflowed, or had a NaN state or likelihood, and were left out {where}"
        yield Sign("overflow", seen["lost"] > 0, text)
    if "unguided" in seen:
        text = "the proposal gave a shift or scale that cannot be used, and was ignored {where}"
        yield Sign("proposal", seen["unguided"] > 0, text)
    if "folded" in seen:
        text = "the cost fell along rays of RandomMap {where}, which biases it"
        yield Sign("fold", seen["folded"] > FOLDED, text)
    if "modes" in seen:
        text = "the posterior has more modes than the estimate can be trusted to cover {where}"
        yield Sign("modes", seen["modes"] > method.most_modes, text)
    if "nonlinearity" in seen:  # rounding looks the same to its test
        text = "the posterior is far from the Gaussian that this method takes it for {where}"
        yield Sign("nonlinearity", (seen["nonlinearity"] > NONLINEARITY) & ~rounded, text)
    text = f"{result.mean.dtype} ran out of precision {{where}}, so rounding shows in the estimate"
    if result.mean.dtype != torch.float64:
        text += ". model.double() has more digits"
    yield Sign("precision", rounded, text)


def _outlying(squares: Tensor) -> Tensor:
    bounded = squares.double().nan_to_num(0).clamp_max(OUTLIER)
    return (squares > OUTLIER) | (_in_span(bounded) > DRIFT * SPAN)


def _in_span(series: Tensor) -> Tensor:
    """`(*batch, T)`: the sums over the latest SPAN observations."""
    sums = running_totals(torch.nn.functional.pad(series, (SPAN, 0)).double())
    return sums[..., SPAN:] - sums[..., :-SPAN]


def _where(found: Tensor, result: Result) -> str:
    """From a mask `(*batch, T)`."""
    rows = found.reshape(-1, found.shape[-1])
    first = row_label(int(rows.any(0).nonzero()[0]), result.times)
    if len(rows) == 1:
        return f"at {int(rows.sum())} of {rows.numel()} observations, first at observation {first}"
    return f"in {int(rows.any(1).sum())} of {len(rows)} experiments, first at observation {first}"
