"""The proposals of the Metropolis chains, and how the warm-up tunes them.

Each move is one of two kinds, chosen at random. A *step* is a Gaussian random walk. A *jump* is an
independent draw from a Student-t law that was fitted to the chains. Where that fit is good, jumps
cross the posterior at once; where it is not, the warm-up leaves them only a small share.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream

DEGREES = 6  # of freedom of the jumps, an even number
BEST_STEP = 2.5  # over the root of the dimension, in standard deviations of the posterior
ACCEPTANCE = 0.3  # of steps, as a share of what the likelihood's noise allows
SHARES = 0.05, 0.85  # the least and the most for jumps


class Proposal(NamedTuple):
    mean: Tensor  # (r,)
    root: Tensor  # (r, r): a Cholesky factor of the posterior's covariance
    step: float  # the length of a step, in its standard deviations
    jumps: float  # their share of the moves

    @staticmethod
    def first(like: Tensor) -> "Proposal":
        """For points like `like` `(C, r)`, whose priors have about the unit covariance."""
        size = like.shape[-1]
        return Proposal(like.new_zeros(size), like.new_ones(size).diag(), 0.5 / size**0.5, 0.0)

    def draw(self, points: Tensor, stream: RandomStream, position: int) -> tuple[Tensor, ...]:
        """New points, the log of q(old | new) / q(new | old), and the mask `(C,)` of the jumps."""
        moves = stream.child("moves").normal(position, points.shape) @ self.root.mT
        uniforms = stream.child("kinds").uniform(position, (1 + DEGREES // 2, len(points)))
        chi_squared, jumped = -2 * (-uniforms[1:]).log1p().sum(0), uniforms[0] < self.jumps
        far = self.mean + moves * (DEGREES / chi_squared).sqrt()[:, None]
        log_ratio = (self._log_density(points) - self._log_density(far)).where(jumped, 0)
        return far.where(jumped[:, None], points + self.step * moves), log_ratio, jumped

    def distances(self, moves: Tensor) -> Tensor:
        """The squared lengths `(...)` of `(..., r)`, in standard deviations of the posterior."""
        whitened = torch.linalg.solve_triangular(self.root, moves[..., None], upper=False)
        return whitened.square().sum((-2, -1))

    def _log_density(self, points: Tensor) -> Tensor:
        exponent = (DEGREES + len(self.mean)) / 2
        return -exponent * (self.distances(points - self.mean) / DEGREES).log1p()

    def fitted(self, points: Tensor, distinct: int) -> "Proposal":
        """To `(N, r)`, of which only so many differ. The fewer, the more of the old one stays."""
        mean, size = points.mean(0), points.shape[-1]
        covariance = (points - mean).mT @ (points - mean) / len(points)
        blend = covariance.lerp(self.root @ self.root.mT, (size + 2) / (size + 2 + distinct))
        root, failed = torch.linalg.cholesky_ex(blend)
        return self._replace(mean=mean, root=self.root if failed else root)

    def resized(self, acceptance: float, noise: float, gain: float) -> "Proposal":
        """After steps with this mean `acceptance`, if the log-likelihood has the sd `noise`."""
        allowed = max(0.15, math.erfc(noise / 2))  # what even the shortest step would get
        step = self.step * math.exp(gain * min(1.0, acceptance / (ACCEPTANCE * allowed) - 1))
        longest = 1.2 * BEST_STEP / len(self.mean) ** 0.5
        return self._replace(step=min(max(step, longest / 300), longest))

    def shared_out(self, moves: Tensor, jumped: Tensor) -> "Proposal":
        """By the mean squared length of each kind's `moves` `(..., r)`, zero where rejected."""
        distances = self.distances(moves)
        far, near = (float(distances[mask].mean().nan_to_num(0)) for mask in (jumped, ~jumped))
        return self._replace(jumps=min(max(far / (far + near + 1e-300), SHARES[0]), SHARES[1]))
