"""The chord method: Gauss-Newton steps that all use the Jacobian of the first guess.

1. Linearise the window at the guess, by `forward_tangent`.
2. Run the model, and take a Newton step with that Jacobian in both the gradient and the curvature.
3. Repeat 2 while the steps shrink quickly. Where they do not, hand over to `GaussNewton`.

An iteration costs one run of the model. With the true gradient it would diverge under sharp
observations, whose stiff directions turn a little as the point moves. The price is that it ends
beside the minimum, by as much as the Jacobian has changed on the way.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.cost.noise_cost import NoiseCost
from torchpf.implicit.cost.start import is_transformed
from torchpf.implicit.cost.tangent import Tangent, forward_tangent
from torchpf.implicit.cost.window import WindowCost
from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.numerics.linalg.truncation import FULL_RANK_UP_TO, padded
from torchpf.optimize.gauss_newton import GaussNewton
from torchpf.optimize.minimizer import Cost, Minimizer, Minimum, indices, is_flat

CONTRACTION = 0.25  # each step must promise at most this share of the gain of the one before


@dataclasses.dataclass
class LinearizedMinimum(Minimum):
    """A minimum with the linearisation that its gradient and curvature come from."""

    basis: Tensor  # (N, m, n), as in `Tangent`
    responses: Tensor  # (N, m, d)
    slopes: Tensor  # (N, m, K): the responses of the whitened residuals

    @property
    def tangent(self) -> Tangent:
        return Tangent(self.basis, self.responses)

    def gradient_at(self, point: Tensor, residuals: Tensor) -> Tensor:
        """The gradient `(N, S, n)` under this linearisation, given the `residuals` `(N, S, K)`."""
        return point + residuals @ self.slopes.mT @ self.basis

    def put(self, problems: Tensor, other: Minimum) -> None:
        assert isinstance(other, LinearizedMinimum)
        rank, other = max(self.basis.shape[1], other.basis.shape[1]), dataclasses.replace(other)
        for each in self, other:
            parts = each.basis, each.responses, each.slopes
            each.basis, each.responses, each.slopes = (padded(part, rank) for part in parts)
        super().put(problems, other)


def suits_chord(cost: WindowCost) -> bool:
    """Whether F is a sum of squares, with a large state and noise of a far lower rank."""
    dim = cost.start.centre.shape[-1]
    return (
        isinstance(cost, NoiseCost)
        and cost.has_least_squares_misfit()
        and not is_transformed(cost.start)
        and dim > max(FULL_RANK_UP_TO, 2 * cost.noise_dim)
    )


@dataclasses.dataclass(frozen=True)
class Chord(Minimizer):
    """For the costs of one reading that `suits_chord` accepts."""

    tolerance: float
    max_iterations: int = 8

    def minimize(self, cost: Cost, guess: Tensor) -> LinearizedMinimum:
        assert isinstance(cost, NoiseCost)
        minimum = _linearized(cost, guess)
        whitened = minimum.curvature.whiten_gradient(minimum.gradient)
        active = torch.ones_like(minimum.converged)
        for _ in range(self.max_iterations):
            trial = minimum.point - minimum.curvature.color(whitened)
            value, gradient = _evaluate(cost, minimum, trial, cost.evaluate(trial).states)
            later = minimum.curvature.whiten_gradient(gradient)
            flat = is_flat(later, value, self.tolerance)
            shrunk = later.square().sum(-1) <= CONTRACTION * whitened.square().sum(-1)
            accepted = active[:, None] & (flat | shrunk)
            minimum.accept(accepted, trial, value, gradient)
            minimum.iterations += active
            minimum.converged |= (accepted & flat)[:, 0]
            active = (accepted & ~flat)[:, 0]
            whitened = later.where(active[:, None, None], 0)
            if not active.any():
                break
        if len(hard := indices(~minimum.converged & minimum.value[:, 0].isfinite())):
            found = GaussNewton(self.tolerance).minimize(cost.select(hard), guess[hard])
            again = _linearized(cost.select(hard), found.point)
            again.iterations = minimum.iterations[hard] + found.iterations
            again.converged = found.converged
            minimum.put(hard, again)
        return minimum


def _linearized(cost: NoiseCost, point: Tensor) -> LinearizedMinimum:
    state, (basis, responses) = forward_tangent(cost, point)
    # The residuals are linear in the state, so these differences are exact.
    terms = cost.curvature_terms(torch.cat([state, state + responses], 1)[:, :, None])[:, :, 0]
    slopes, zeros = terms[:, 1:] - terms[:, :1], point.new_zeros(len(point))
    curvature = GramCurvature.of(slopes.mT @ basis)
    minimum = LinearizedMinimum(
        point.clone(), zeros, point, curvature, zeros, zeros.bool(), basis, responses, slopes
    )
    minimum.value, minimum.gradient = _evaluate(cost, minimum, point, state[:, :, None])
    return minimum


def _evaluate(
    cost: NoiseCost, minimum: LinearizedMinimum, point: Tensor, states: Tensor
) -> tuple[Tensor, Tensor]:
    """F `(N, 1)` and its gradient, at a point that leads to the `states` `(N, 1, 1, d)`."""
    residuals = cost.curvature_terms(states)[:, :, 0]
    value = (point.square().sum(-1) + residuals.square().sum(-1)) / 2
    return value, minimum.gradient_at(point, residuals)
