"""Signs, in a result, that it should not be trusted, and what to try about each."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpf.run.result import Result

# A right model exceeds either of these bounds on the squared innovation less than once in 10^8.
OUTLIER = 36.0  # at one observation
DRIFT, SPAN = 4.0, 20  # in the mean over so many
STAGES = ("guide_ess", "parent_ess")  # after a collapse at one, the last ESS counts copies
CONVERGED = 0.75
FOLDED = 0.01


def doubts(result: Result, samples: int) -> Iterator[tuple[str, str]]:
    """A name and a message for each kind of trouble in a run of `samples` samples."""
    seen = result.diagnostics
    sizes = [each for each in (result.ess, *map(seen.get, STAGES)) if each is not None]
    signs = {
        "collapse": (
            [size < min(2, 0.95 + samples / 20) for size in sizes],
            "the ensemble collapsed onto one particle {where}, so its variance is too small. Try "
            "more particles, ImplicitFilter or LETKF; for outliers, StudentTObservation",
        ),
        "innovation": (
            [_surprising(seen[name]) for name in ("innovation", "misfit") if name in seen],
            "the observations lie far outside the predicted spread {where}. Check their units and "
            "missing-value codes, or allow more model noise, observation error or inflation",
        ),
        "convergence": (
            [seen["converged"] < CONVERGED] if "converged" in seen else [],
            "minimisations did not converge {where}. Weighted samples stay valid, but a "
            "variational estimate does not. Try more max_iterations or a shorter window",
        ),
        "overflow": (
            [seen["lost"] > 0] if "lost" in seen else [],
            "particles overflowed and were left out {where}. Check the model's stability; a "
            "shorter dt may help",
        ),
        "fold": (
            [seen["folded"] > FOLDED] if "folded" in seen else [],
            "the cost fell along rays of RandomMap {where}, which biases it. QuadraticMap is exact",
        ),
    }
    for name, (masks, message) in signs.items():
        if masks and (found := torch.stack(masks).any(0) & ~result.failed[..., None]).any():
            yield name, message.format(where=_where(found))


def _surprising(squares: Tensor) -> Tensor:
    sums = torch.nn.functional.pad(squares.double().clamp_max(OUTLIER), (SPAN, 0)).cumsum(-1)
    return (squares > OUTLIER) | (sums[..., SPAN:] - sums[..., :-SPAN] > DRIFT * SPAN)


def _where(found: Tensor) -> str:
    """From a mask `(*batch, T)`."""
    rows = found.reshape(-1, found.shape[-1])
    first = int(rows.any(0).nonzero()[0])
    if len(rows) == 1:
        return f"at {int(rows.sum())} of {rows.numel()} observations, first at observation {first}"
    return f"in {int(rows.any(1).sum())} of {len(rows)} experiments, first at observation {first}"
