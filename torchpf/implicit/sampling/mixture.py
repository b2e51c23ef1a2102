"""Multiple importance sampling, with the balance heuristic.

A sample's weight is divided by its own component's density, and multiplied by that component's
share of the sum of all the components' Gaussians at the point. For the quadratic map this is the
mixture's density. For any other it is just as exact, and needs no inverse map.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchpf.implicit.cost.window import Evaluation, WindowCost
from torchpf.implicit.maps import UNEVEN, Map, Placement, QuadraticMap
from torchpf.optimize.minimizer import Minimum


@dataclasses.dataclass(frozen=True)
class Mixture:
    """The proposal of N problems: their `minima` by component, and perhaps free runs."""

    cost: WindowCost
    minima: dict[int, Minimum]
    log_shares: Tensor  # (N, K)
    map: Map
    has_free_runs: bool

    def log_density(
        self, component: int, placed: Placement, log_prior: Tensor, evaluation: Evaluation
    ) -> Tensor:
        """What the weights `(N, S)` of samples from the component `component` are divided by."""
        own = self.log_shares[:, component, None] + placed.log_density
        if len(self.minima) + self.has_free_runs <= 1:
            return own
        densities = {}
        for each, minimum in self.minima.items():
            if each == component and isinstance(self.map, QuadraticMap):
                densities[each] = placed.log_density
            else:
                energy = minimum.curvature.energy(placed.point - minimum.point)
                densities[each] = minimum.curvature.half_log_det[:, None] - energy / 2
        if self.has_free_runs:
            free = self.log_shares.shape[-1] - 1
            densities[free] = log_prior
            if not self.cost.curved:
                hidden = self._beyond_a_ridge(placed.point, evaluation.prior + evaluation.misfit)
                densities[free] = log_prior.masked_fill(~hidden, -math.inf)
                densities |= {k: densities[k].masked_fill(hidden, -math.inf) for k in self.minima}
        terms = {
            each: (self.log_shares[:, each, None] + density).nan_to_num(-math.inf, None, -math.inf)
            for each, density in densities.items()
        }
        log_share = terms[component] - torch.stack(list(terms.values())).logsumexp(0)
        return own - log_share.nan_to_num(0, 0, -math.inf)

    def _beyond_a_ridge(self, point: Tensor, value: Tensor) -> Tensor:
        """Whether F is higher halfway to every minimum, so that no ray can be trusted to get here.

        Without a curvature the Gaussians say nothing of the rays, so these are left to free runs.
        """
        hidden = torch.ones_like(value, dtype=torch.bool)
        for each, minimum in self.minima.items():
            halfway = self.cost.value((point + minimum.point) / 2)
            ridge = halfway > torch.maximum(value, minimum.value) + UNEVEN
            hidden &= ridge | (self.log_shares[:, each, None] == -math.inf)
        return hidden
