"""A search without derivatives, for any method: an evolution strategy.

Each start is a Gaussian over the parameters. In each pass:

1. Draw a few points from it, and find their likelihoods, all in one batch.
2. Move its mean to a weighted mean of the better half.
3. Move its covariance a part of the way to that of those points about the old mean.

This is the rank-mu update of CMA-ES. It uses only the order of the likelihoods, so it bears their
noise, and points at which they are zero.
"""

import math

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates
from torchpf.infer.tracking import State, seed_of
from torchpf.infer.unconstrained import Unconstrained
from torchpf.numerics.linalg.covariance import compress_factor
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import take
from torchpf.numerics.weights import weighted_sum

FASTEST = 0.4  # the largest share of the covariance that a pass replaces


def population(size: int) -> int:
    """The points for each start and pass, with `size` coordinates."""
    return 2 * (5 + int(3 * math.log(size)))


class Evolution:
    """The state is that of `IteratedFiltering`, with a `root` `(S, r, r)` for the swarm."""

    name = "evolution"

    def __init__(self, candidates: Candidates, space: Unconstrained) -> None:
        self.candidates, self.space, self.count = candidates, space, population(space.size)
        ranks = space.like.new_tensor(range(1, self.count // 2 + 1))
        weights = math.log((self.count + 1) / 2) - ranks.log()
        self.weights = weights / weights.sum()
        effective = 1 / float(self.weights.square().sum())
        self.rate = min(FASTEST, 2 * effective / (space.size**2 + effective))

    def started(self, points: Tensor, scale: Tensor) -> State:
        return {"points": points, "scale": scale, "root": scale.diag_embed()}

    def step(self, state: State, index: int, stream: RandomStream) -> State:
        mean, root = state["points"], state["root"]
        shape = len(mean), self.count, self.space.size
        moves = stream.child("moves").normal(index, shape) @ root.mT
        values = self.space.values(mean[:, None] + moves).flatten(0, 1)
        likelihoods = self.candidates.log_likelihoods(values, seed_of(stream, index)).view(
            shape[:2]
        )
        better = take(moves, likelihoods.argsort(-1, descending=True)[:, : len(self.weights)])
        columns = (1 - self.rate) ** 0.5 * root, better.mT * (self.rate * self.weights).sqrt()
        root = compress_factor(torch.cat(columns, -1)) * (state["scale"] > 0)[..., None]
        return state | {
            "points": mean + weighted_sum(self.weights, better),
            "root": root,
            "likelihood": likelihoods.median(-1).values,
        }
