"""Gauss-Newton: replace the cost by a parabola, step to its minimum, and repeat."""

import dataclasses

from torch import Tensor

from torchpf.optimize.descent import descend
from torchpf.optimize.minimizer import Cost, Minimizer, Minimum


@dataclasses.dataclass(frozen=True)
class GaussNewton(Minimizer):
    """Newton steps on the linearised model, each problem damped by its own trust in them.

    Pick it for Gaussian observations: it takes a few iterations, and one on a linear model.

    Args:
        tolerance: stop once a further step would lower the cost by less than this.
    """

    tolerance: float = 1e-6
    max_iterations: int = 50

    def minimize(self, cost: Cost, seed: Tensor) -> Minimum:
        start = Minimum.at(cost, seed, cost.curvature(seed))
        return descend(cost, start, self.max_iterations, self.tolerance, refresh=cost.curved)
