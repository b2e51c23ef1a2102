"""The Kalman smoother: the filter forwards, then its corrections back along the same links."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context, Smoother, check_window, gaussian_observation
from torchpf.methods.kalman.kalman_filter import (
    Belief,
    Correction,
    correct,
    describe,
    predict,
    prior_belief,
)
from torchpf.numerics.linalg.covariance import compress_factor
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Reading


@dataclasses.dataclass(frozen=True)
class KalmanSmoother(Smoother):
    """Exact for a linear model with Gaussian errors; the extended smoother otherwise.

    Args:
        window: the number of observations taken at once. By default, the whole record.
    """

    window: int | None = None

    needs_derivatives = True

    def __post_init__(self) -> None:
        check_window(self.window)

    def check(self, model: StateSpaceModel) -> None:
        gaussian_observation(self, model)

    def start(self, context: Context) -> Belief:
        return prior_belief(context)

    def update(
        self, context: Context, state: Belief, readings: Sequence[Reading]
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
            analysis.mean = _shifted(belief, shift)
            analysis.variance = (belief.factor @ root).square().sum(-1)
            shrinkage = (filtered / analysis.variance.detach()).nan_to_num(0).amax(-1).sqrt()
            rounding = 10 * torch.finfo(root.dtype).eps * shrinkage
            analysis.diagnostics["rounding"] = rounding.maximum(analysis.diagnostics["rounding"])
            shift = correction.shift[..., None] + correction.root @ shift
            root, means = correction.root @ root, [analysis.mean]
            for earlier, link in reversed(history):
                seen, unseen = link.tensor_split([shift.shape[-2]], -1)
                shift, root = seen @ shift, compress_factor(torch.cat([seen @ root, unseen], -1))
                means.append(_shifted(earlier, shift))
            analysis.path_mean = torch.stack(means[::-1], -2)
            analyses.append(analysis)
        return state, analyses[::-1]


def _shifted(belief: Belief, shift: Tensor) -> Tensor:
    return belief.mean + (belief.factor @ shift)[..., 0]
