"""The curvature of a window in noise variables, factored by a Riccati recursion in O(steps).

The variables are u and the noises w_n, and the linearised model is

    x_0 = G u        x_(n+1) = A_n x_n + B_n w_n        v^T H v = |v|^2 + sum of |C_n x_n|^2

Going backwards, all that follows x_n is summed up as |R_n x_n|^2. One QR factorisation for each
step then completes the square in w_n, which leaves

    v^T H v = |U u|^2 + sum of |U_n (w_n + K_n x_n)|^2

so each term of that sum holds standard normals. No product J^T J is formed, so none loses digits.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.orthogonal import triangular_factor


class LinearWindow(NamedTuple):
    """Of N problems with r steps."""

    opening: Tensor  # (N, d, q): G
    transitions: Tensor  # (N, r, d, d): the A_n
    controls: Tensor  # (N, r, d, p): the B_n
    sensors: Tensor  # (N, T, K, d): the C_n that are not zero
    positions: list[int]  # their n


class _Factors(NamedTuple):
    opening: Tensor
    transitions: Tensor
    controls: Tensor
    first: Tensor  # (N, q, q): U
    uppers: Tensor  # (N, r, p, p): the U_n
    gains: Tensor  # (N, r, p, d): the K_n


class RiccatiCurvature(Curvature):
    """Its parts are the `_Factors`. Inside, vectors are columns `(N, r, size, S)`."""

    @classmethod
    def of(cls, window: LinearWindow) -> Self:
        opening, transitions, controls, sensors = (each.double() for each in window[:4])
        (count, _, dim, width), size = controls.shape, opening.shape[-1]
        squares = triangular_factor(pad(sensors, (0, 0, 0, dim)))  # d rows that act as C's K
        observed = dict(zip(window.positions, pad(squares, (width, 0)).unbind(1), strict=True))
        prior = _identity(width + dim, controls)[:width].expand(count, -1, -1)
        root, stages = squares[:, -1], []  # a window ends with a reading
        for step, slopes in reversed(
            list(enumerate(torch.cat([controls, transitions], -1).unbind(1)))
        ):
            own = [observed[step]] if step in observed else []
            upper = triangular_factor(torch.cat([prior, root @ slopes, *own], -2))
            stages.append(upper[:, :width])
            root = upper[:, width:, width:]
        uppers, couplings = torch.stack(stages[::-1], 1).split([width, dim], -1)
        gains = torch.linalg.solve_triangular(uppers, couplings, upper=True)
        prior = _identity(size, opening).expand(count, -1, -1)
        first = triangular_factor(torch.cat([prior, root @ opening], -2))
        parts = opening, transitions, controls, first, uppers, gains
        return cls(*(each.to(window.controls.dtype).contiguous() for each in parts))

    @property
    def _factors(self) -> _Factors:
        return _Factors(*self.parts[: len(_Factors._fields)])

    @property
    def half_log_det(self) -> Tensor:
        factors = self._factors
        first, later = (each.diagonal(0, -2, -1).log() for each in (factors.first, factors.uppers))
        return first.sum(-1) + later.sum((-2, -1))

    def color(self, noise: Tensor) -> Tensor:
        opening, _, controls, first, uppers, gains = self._factors
        own, later = self._columns(noise)
        own, later = _solve(first, own), _solve(uppers, later)
        states = _recurrence(self._feedback(), controls @ later, opening @ own)
        return _vectors(own, later - gains @ states[:, :-1])

    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        opening, _, controls, first, uppers, gains = self._factors
        own, later = self._columns(gradients)
        backwards = self._feedback().mT.flip(1), (gains.mT @ -later).flip(1)
        adjoints = _recurrence(*backwards, torch.zeros_like(backwards[1][:, 0])).flip(1)
        own, later = own + opening.mT @ adjoints[:, 0], later + controls.mT @ adjoints[:, 1:]
        return _vectors(_solve(first.mT, own, upper=False), _solve(uppers.mT, later, upper=False))

    def energy(self, vectors: Tensor) -> Tensor:
        *_, first, uppers, gains = self._factors
        (own, later), states = self._columns(vectors), self.responses(vectors).movedim(1, -1)
        later = uppers @ (later + gains @ states[:, :-1])
        return (first @ own).square().sum(1) + later.square().sum((1, 2))

    def responses(self, vectors: Tensor) -> Tensor:
        """The linearised states `(N, S, r + 1, d)` that vectors `(N, S, n)` lead to."""
        opening, transitions, controls, *_ = self.parts
        own, later = self._columns(vectors)
        return _recurrence(transitions, controls @ later, opening @ own).movedim(-1, 1)

    def pulled_back(self, slopes: Tensor) -> Tensor:
        """The transpose of `responses`: gradients by the states to gradients by the variables."""
        opening, transitions, controls, *_ = self.parts
        terms = slopes.movedim(1, -1).flip(1)
        adjoints = _recurrence(transitions.mT.flip(1), terms[:, 1:], terms[:, 0]).flip(1)
        return _vectors(opening.mT @ adjoints[:, 0], controls.mT @ adjoints[:, 1:])

    @property
    def gains(self) -> Tensor:
        return self._factors.gains

    def state_factors(self) -> tuple[Tensor, Tensor]:
        """Factors `(N, r + 1, d, d)` of the covariance of each x_n, if v has the precision H.

        The variances `(N, r + 1, d)` that follow are each state's before its own step is steered.
        """
        opening, transitions, controls, first, uppers, _ = self._factors
        dim, kicks = opening.shape[1], _solve(uppers.mT, controls.mT, upper=False)
        rows = _solve(first.mT, opening.mT, upper=False)
        roots = [triangular_factor(pad(rows, (0, 0, 0, dim)))]
        for feedback, kick in zip(self._feedback().unbind(1), kicks.unbind(1), strict=True):
            roots.append(triangular_factor(torch.cat([roots[-1] @ feedback.mT, kick], -2)))
        factors = torch.stack(roots, 1).mT
        free = torch.cat([transitions @ factors[:, :-1], controls], -1).square().sum(-1)
        return factors, torch.cat([opening.square().sum(-1)[:, None], free], 1)

    def _feedback(self) -> Tensor:
        """The transitions `(N, r, d, d)` under the gains, which are stable even in chaos."""
        factors = self._factors
        return factors.transitions - factors.controls @ factors.gains

    def _columns(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """From `(N, S, n)`: `(N, q, S)` for the start, and `(N, r, p, S)` for the steps."""
        factors = self._factors
        own, later = vectors.mT.tensor_split([factors.first.shape[-1]], 1)
        return own, later.unflatten(1, factors.uppers.shape[1:3])


def _vectors(own: Tensor, later: Tensor) -> Tensor:
    return torch.cat([own, later.flatten(1, 2)], 1).mT


def _recurrence(matrices: Tensor, terms: Tensor, first: Tensor) -> Tensor:
    """x_0 = `first` and x_(n+1) = matrices_n x_n + terms_n, as `(N, r + 1, d, S)`."""
    states = [first]
    for matrix, term in zip(matrices.unbind(1), terms.unbind(1), strict=True):
        states.append(torch.baddbmm(term, matrix, states[-1]))
    return torch.stack(states, 1)


def _solve(triangle: Tensor, columns: Tensor, upper: bool = True) -> Tensor:
    return torch.linalg.solve_triangular(triangle, columns, upper=upper)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
