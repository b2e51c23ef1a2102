"""A mixture of a few Gaussians of low rank, as a filter's state, and how it is kept that small.

Components that overlap are merged, and so are the lightest ones when there are too many. Merging
keeps the mean and the covariance of the mixture, so no spread is lost with a component.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.minima import MINOR_MODE
from torchpf.methods.kalman.kalman_filter import Belief
from torchpf.numerics.linalg.truncation import leading_rotation
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import take

DROPPED = 1e-3  # the most that a component of the state loses of its variance, at each observation


class GaussianMixture(NamedTuple):
    """Each experiment's components in use come first. The others have no weight.

    Its methods take a batch with one axis, E. Before the first observation all three are empty.
    """

    means: Tensor  # (*batch, P, d)
    rows: Tensor  # (*batch, P, q, d): their outer products add up to a component's covariance
    log_weights: Tensor  # (*batch, P), normalised

    def typical_states(self, count: int, stream: RandomStream) -> Tensor | None:
        if self.means.numel() == 0:
            return None
        heaviest = Belief(self.means[..., 0, :], self.rows[..., 0, :, :].mT)
        return heaviest.typical_states(count, stream)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each `(E, d)`."""
        weights = self.log_weights.exp()[..., None]
        mean = self.means[:, 0] + (weights * (self.means - self.means[:, :1])).sum(1)
        squares = self.rows.square().sum(-2) + (self.means - mean[:, None]).square()
        return mean, (weights * squares).sum(1)

    def draws(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """A pair of states for each of the normals `(E, P, S, q)`, and their log-weights.

        These are `(E, 2 P S, d)` and `(E, 2 P S)`, and have exactly the mean of the mixture.
        """
        places = torch.arange(noise.shape[1], device=noise.device)
        owners = places % (self.log_weights > -math.inf).sum(-1, keepdim=True).clamp_min(1)
        copies = (owners[:, :, None] == owners[:, None]).sum(-1).to(noise.dtype)
        offsets = noise @ self.rows.take_along_dim(owners[..., None, None], 1)
        states = take(self.means, owners)[:, :, None] + torch.cat([offsets, -offsets], 2)
        log_weights = self.log_weights.gather(1, owners) - (copies * states.shape[2]).log()
        return states.flatten(1, 2), log_weights.repeat_interleave(states.shape[2], 1)


def reduced(mixture: GaussianMixture, count: int) -> tuple[GaussianMixture, Tensor]:
    """The mixture in `count` components, and the number `(E,)` of distinct modes that it had.

    Its own components may be in any order. Those without weight must be finite.
    """
    order = mixture.log_weights.argsort(dim=-1, descending=True, stable=True)
    order = order[:, : max(1, int((mixture.log_weights > -math.inf).sum(-1).max()))]
    means, log_weights = take(mixture.means, order), mixture.log_weights.gather(1, order)
    rows, weights = mixture.rows.take_along_dim(order[..., None, None], 1), log_weights.exp()
    variances = rows.square().sum(-2)
    gaps = (means[:, :, None] - means[:, None]).square()
    distances = (gaps / (variances[:, :, None] + variances[:, None])).nan_to_num(0).amax(-1)

    # A leader is far from every heavier component. Each component joins the nearest leader.
    leads = ~(distances < 1).tril(-1).any(-1) & (weights > 0)
    leads[:, 0] = True
    modes = (_shares(distances, leads, weights).sum(-1) >= MINOR_MODE).sum(-1)
    leads &= leads.cumsum(-1) <= count
    used = int(leads.sum(-1).max())
    leaders = leads.byte().argsort(dim=-1, descending=True, stable=True)[:, :used]
    shares = take(_shares(distances, leads, weights), leaders)  # (E, used, components)
    totals = shares.sum(-1)
    shares = shares / totals[..., None].masked_fill(totals[..., None] == 0, 1)

    offsets = means[:, None] - take(means, leaders)[:, :, None]
    shift = (shares[..., None] * offsets).sum(2)
    own = rows[:, None].expand(-1, used, -1, -1, -1)
    if means.shape[1] > 1:
        own = torch.cat([own, (offsets - shift[:, :, None])[..., None, :]], -2)
    own = (shares.sqrt()[..., None, None] * own).flatten(2, 3).flatten(0, 1)
    own = (leading_rotation(own, DROPPED) @ own).unflatten(0, totals.shape)
    places = torch.arange(count, device=means.device)
    slots = places.clamp_max(used - 1)
    log_weights = totals.log()[:, slots].masked_fill(places >= used, -math.inf)
    merged = GaussianMixture((take(means, leaders) + shift)[:, slots], own[:, slots], log_weights)
    return merged, modes.to(means.dtype)


def _shares(distances: Tensor, leads: Tensor, weights: Tensor) -> Tensor:
    """`(E, C, C)`: the weight of each component, in the row of the leader that is nearest to it."""
    nearest = distances.masked_fill(~leads[..., None], math.inf).argmin(1, keepdim=True)
    return torch.zeros_like(distances).scatter(1, nearest, weights[:, None])
