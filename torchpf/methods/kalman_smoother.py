"""The Kalman smoother: the filter forwards, then its corrections back along the same links."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Context, Smoother, check_window, gaussian_observation
from torchpf.methods.kalman_filter import (
    Belief,
    Correction,
    correct,
    describe,
    predict,
    prior_belief,
)
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Reading


@dataclasses.dataclass(frozen=True)
class KalmanSmoother(Smoother):
    """Exact for a linear model with Gaussian errors; the extended smoother otherwise.

    Args:
        window: the number of observations taken at once. By default, the whole record.
    """

    window: int | None = None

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
            state, history = predict(context, state, reading, record=True)
            state, correction = correct(context, state, reading)
            forward.append((history, state, correction))
        # Given all readings, the coordinates of a belief have the mean `shift` and `spread`.
        spread = _identity(state.factor)
        shift, analyses = torch.zeros_like(spread[..., :1].sum(-1, keepdim=True)), []
        for history, belief, correction in reversed(forward):
            analysis = describe(belief, correction)
            analysis.mean = _shifted(belief, shift)
            analysis.variance = (belief.factor @ spread * belief.factor).sum(-1).clamp_min(0)
            shift = correction.shift[..., None] + correction.root @ shift
            spread, means = correction.root @ spread @ correction.root.mT, [analysis.mean]
            for earlier, link in reversed(history):
                shift = link @ shift
                spread = link @ spread @ link.mT + (_identity(link.mT) - link @ link.mT)
                means.append(_shifted(earlier, shift))
            analysis.path_mean = torch.stack(means[::-1], -2)
            analyses.append(analysis)
        return state, analyses[::-1]


def _identity(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    return identity.expand(*matrix.shape[:-2], size, size)


def _shifted(belief: Belief, shift: Tensor) -> Tensor:
    return belief.mean + (belief.factor @ shift)[..., 0]
