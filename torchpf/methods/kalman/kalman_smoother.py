"""The Kalman smoother, in the square-root form of the filter (Kalman 1960).

For each window:

1. Run the filter forwards, and keep each step's link from its new coordinates to its old ones.
2. Go backwards along those links, with the mean and a root of the covariance of the coordinates.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.base import Capabilities, Smoother
from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.kalman_filter import (
    Belief,
    Correction,
    correct,
    describe,
    predict,
    prior_belief,
    shifted_mean,
)
from torchpf.methods.kalman.linearization import KalmanWorkspace
from torchpf.numerics.linalg.covariance import compress_factor
from torchpf.statespace.data.readings import Reading


@dataclasses.dataclass(frozen=True)
class KalmanSmoother(Smoother):
    """The Kalman smoother: exact for a linear model with Gaussian errors, and extended otherwise.

    Pick it to fill gaps, or for the best estimate of the past: each state is given the later
    observations of its window too.

    Args:
        window: the number of observations taken at once. By default, the whole record.

    Example:
        >>> record = pf.problems.nile_observations()[:10]
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.KalmanSmoother())
    """

    window: int | None = None

    default_capabilities = Capabilities(needs_derivatives=True, needs_gaussian_errors=True)

    def __post_init__(self) -> None:
        self.check_window()

    def make_workspace(self, context: Context[None]) -> KalmanWorkspace:
        return KalmanWorkspace.of(context)

    def start(self, context: Context) -> Belief:
        return prior_belief(context)

    def update_window(
        self, context: Context[KalmanWorkspace], state: Belief, readings: Sequence[Reading]
    ) -> tuple[Belief, list[Analysis]]:
        forward: list[tuple[list[tuple[Belief, Tensor]], Belief, Correction]] = []
        for reading in readings:
            prediction = predict(context, state, reading, record=True)
            state, correction = correct(context, prediction, reading)
            forward.append((prediction.history, state, correction))
        # Given all readings, a belief's coordinates are `shift` + `root` @ standard normals.
        # Keeping the root, not the covariance, avoids differences of nearly equal variances.
        columns = state.factor.shape[-1]
        root = torch.diag_embed(state.factor.new_ones(*context.batch, columns))
        shift, analyses = root.new_zeros(*context.batch, columns, 1), []
        for history, belief, correction in reversed(forward):
            analysis = describe(belief, correction)
            filtered = belief.factor.detach().square().sum(-1)
            analysis.mean = shifted_mean(belief, shift)
            analysis.variance = (belief.factor @ root).square().sum(-1)
            shrinkage = (filtered / analysis.variance.detach()).nan_to_num(0).amax(-1).sqrt()
            rounding = 10 * torch.finfo(root.dtype).eps * shrinkage
            analysis.diagnostics["rounding"] = rounding.maximum(analysis.diagnostics["rounding"])
            shift = correction.shift[..., None] + correction.root @ shift
            root, means = correction.root @ root, [analysis.mean]
            for earlier, link in reversed(history):
                seen, unseen = link.tensor_split([shift.shape[-2]], -1)
                shift, root = seen @ shift, compress_factor(torch.cat([seen @ root, unseen], -1))
                means.append(shifted_mean(earlier, shift))
            analysis.path_mean = torch.stack(means[::-1], -2)
            analyses.append(analysis)
        return state, analyses[::-1]
