"""How many distinct parents and ancestors stand behind an ensemble.

The ESS counts copies made by resampling as different particles. So each particle also carries two
labels, and the weights are summed by label before they are counted:

    parent     the particle of the previous analysis that it descends from
    ancestor   the same for the oldest analysis that still matters, at first the prior

Every long run comes down to one ancestor, which does no harm once the model's noise has replaced
the spread that was inherited. So when the ancestors grow few, the families are compared. If
relatives differ nearly as much as strangers do, in every component, the parents become the
ancestors. A constant parameter never passes that test.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.numerics.resampling import take
from torchpf.numerics.weights import weighted_sum

REVIEW_BELOW = 40.0  # ancestors
FORGOTTEN = 0.5  # the least ratio of squared differences between relatives and between strangers
AT_ONCE = 2048  # components that are reviewed together


class Lineage(NamedTuple):
    """Labels `(*batch, M)`. None stands for a different label on each particle."""

    ancestors: Tensor | None = None
    parents: Tensor | None = None

    def labels(self, context: Context, like: Tensor) -> list[Tensor]:
        """Both as tensors, to be resampled along with particles of weights `like` `(*batch, M)`."""
        own = context.population.labels(like)
        return [own if each is None else each for each in self]


def count_lineage(
    context: Context, particles: Tensor, weights: Tensor, ess: Tensor, lineage: Lineage
) -> tuple[Tensor | None, dict[str, Tensor]]:
    """The ancestors to carry on, and the diagnostics "parent_ess" and "ancestor_ess"."""
    ancestors, parents = lineage
    count = context.population.effective_families
    if ancestors is None:
        return None, {"parent_ess": ess, "ancestor_ess": ess}
    parent_ess, ancestor_ess = ess, count(ancestors, weights)
    if parents is not None:
        parent_ess = count(parents, weights)
        if (few := ancestor_ess < REVIEW_BELOW).any():
            forgotten, extinct = _review(context, particles, weights, ancestors)
            ancestor_ess = torch.where(few & forgotten, parent_ess, ancestor_ess)
            ancestors = torch.where((few & (forgotten | extinct))[..., None], parents, ancestors)
    return ancestors, {"parent_ess": parent_ess, "ancestor_ess": ancestor_ess}


def _review(
    context: Context, particles: Tensor, weights: Tensor, ancestors: Tensor
) -> tuple[Tensor, Tensor]:
    """Two masks `(*batch)`: the ancestors are forgotten; or all but one of their lines are extinct.

    The second counts as one ancestor, once. Its descendants start afresh if they have any spread.
    """
    # In slices, as the sums take several float64 copies of the particles.
    slices = particles.split(AT_ONCE, -1)
    parts = [_review_part(context, each, weights, ancestors) for each in slices]
    forgotten, extinct = (torch.stack(each).all(0) for each in zip(*parts, strict=True))
    return forgotten, extinct


def _review_part(
    context: Context, particles: Tensor, weights: Tensor, ancestors: Tensor
) -> tuple[Tensor, Tensor]:
    population = context.population
    # Measured from one particle, a component in which all agree is exactly zero.
    origin = population.first(take(particles, weights.argmax(-1, keepdim=True)))
    anomalies, weights = (particles.mT.contiguous().mT - origin).double(), weights.double()
    anomalies = anomalies - population.total(weighted_sum(weights, anomalies))[..., None, :]
    terms = weights[..., None] * anomalies
    masses, sums, squares = (
        population.family_sums(ancestors, each)
        for each in (weights[..., None], terms, terms * anomalies)
    )
    # Half the weighted squared differences, and the weights, summed over pairs of particles.
    variance, within = squares.sum(-2), (masses * squares - sums.square()).sum(-2)
    related, alone = masses.square().sum(-2), population.total(weights.square().sum(-1))[..., None]
    mixed = within * (1 - related) >= FORGOTTEN * (variance - within) * (related - alone)
    several = related < 1 - 1e-3
    return (mixed & several & (related > alone)).all(-1), (~several & (variance > 0)).all(-1)
