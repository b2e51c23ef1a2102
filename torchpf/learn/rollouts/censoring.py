"""Forecast errors at bounds, as censored Gaussian data (a Tobit model).

A state that lies on a bound only tells that its step ended there or beyond. Taking it for the end
of the step would bias the fit and understate the noise. Cutting the forecast at the bound as well
would leave no gradient wherever it lies outside.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.statespace.bounds import Bounds
from torchpf.support.errors import warn_caller

NEWTON_STEPS = 8
MOST_CENSORED = 0.05  # of a component's values, for rollouts of several steps
ROUNDING = torch.finfo(torch.float32).eps  # the data may have been through a lower precision


class Errors(NamedTuple):
    """The errors of B forecasts. All the tensors have one shape, `(B, ..., d)`."""

    raw: Tensor  # the data minus the forecast, before its last step is put within the bounds
    side: Tensor | None  # 1 where the data lie on the upper bound, -1 on the lower; None if nowhere

    @staticmethod
    def of(data: Tensor, forecasts: Tensor, bounds: Bounds | None) -> "Errors":
        if bounds is None:
            return Errors(data - forecasts, None)
        data = bounds(data)
        low, high = (
            each.isfinite() & ((data - each).abs() <= ROUNDING * each.abs())
            for each in (bounds.lowest, bounds.highest)
        )
        side = high.to(data.dtype) - low.to(data.dtype)
        return Errors(data - forecasts, side if side.any() else None)

    def least(self) -> Tensor:
        """The smallest errors that the data allow."""
        return self.raw if self.side is None else self.raw.where(self.side * self.raw >= 0, 0)

    def squares(self, units: Tensor) -> Tensor:
        """The squared errors in these units, or on a bound what takes their place in -2 log p."""
        scaled = Errors(self.raw / units, self.side)
        if self.side is None:
            return scaled.raw.square()
        deviations = scaled.deviations()
        # Without any error to set a deviation, the forecasts are all beyond the bound already.
        beyond = -self.side * scaled.raw / deviations.where(deviations > 0, 1)
        censored = -2 * deviations.square() * torch.special.log_ndtr(beyond)
        return scaled.raw.square().where(self.side == 0, censored)

    @torch.no_grad()
    def deviations(self) -> Tensor:
        """`(..., d)`: the most likely standard deviations of errors with a mean of zero."""
        assert self.side is not None
        free = self.side == 0
        count = free.sum(0).clamp_min(1)
        guess = (self.least().double().square().sum(0) / count).sqrt()
        errors = self.raw.double() / guess.where(guess > 0, 1)
        total, beyond = errors.square().where(free, 0).sum(0), -self.side * errors
        # Newton's method on the reciprocal, in which the log-likelihood is concave.
        reciprocal = torch.ones_like(guess)
        for _ in range(NEWTON_STEPS):
            hazard = _hazard(reciprocal * beyond)
            slope = count / reciprocal - reciprocal * total + (beyond * hazard).sum(0)
            bends = beyond.square() * hazard * (hazard + reciprocal * beyond)
            curvature = count / reciprocal.square() + total + bends.sum(0)
            reciprocal = (reciprocal + slope / curvature).maximum(reciprocal / 2)
        return (guess / reciprocal).to(self.raw.dtype)

    def completed(self) -> tuple[Tensor, Tensor]:
        """The errors, with its expectation for each censored one, and their mean squares."""
        if self.side is None:
            return self.raw, self.raw.square().mean(0)
        deviations = self.deviations()
        beyond = -self.side * self.raw / deviations.where(deviations > 0, 1)
        errors = self.raw.where(self.side == 0, self.side * deviations * _hazard(beyond))
        return errors, deviations.square().maximum(errors.square().mean(0))


def _hazard(point: Tensor) -> Tensor:
    """The standard normal density over its distribution function (the inverse Mills ratio)."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(-point / math.sqrt(2))


def warn_of_censoring(states: Tensor, bounds: Bounds | None) -> None:
    """For rollouts of several steps through these states `(N, T, d)`."""
    if (side := Errors.of(states, states, bounds).side) is None:
        return
    share, component = side.abs().mean((0, 1)).max(0)
    if share > MOST_CENSORED:
        warn_caller(
            f"component {int(component)} lies on a bound in {float(share):.0%} of the data. If "
            "noise takes it there, rollouts of several steps bias the fit: use rollout=1"
        )
