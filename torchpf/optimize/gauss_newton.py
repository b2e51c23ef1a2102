"""Damped Gauss-Newton, in the place of the trust-region method of Atkins, Morzfeld & Chorin (2013).

1. Linearise the residuals at the current point, which gives the curvature H = J^T J.
2. Step along -H^-1 g, where g is the gradient, by at most the full Newton step (descent.py).
3. Repeat until the predicted decrease g^T H^-1 g / 2 is below the tolerance.
"""

import dataclasses

from torch import Tensor

from torchpf.optimize.descent import descend
from torchpf.optimize.minimizer import Cost, Minimizer, Minimum


@dataclasses.dataclass(frozen=True)
class GaussNewton(Minimizer):
    """A minimiser that takes Newton steps on the linearised model.

    Pick it for Gaussian observations: it takes a few iterations, and one on a linear model.

    Args:
        tolerance: stop once a further step would lower the cost by less than this.
        max_iterations: stop after so many steps in any case.

    Example:
        >>> method = pf.ImplicitFilter(20, minimizer=pf.GaussNewton(tolerance=0.01))
    """

    tolerance: float = 1e-6
    max_iterations: int = 50

    def minimize(self, cost: Cost, guess: Tensor) -> Minimum:
        start = Minimum.at(cost, guess)
        return descend(cost, start, self.max_iterations, self.tolerance, refresh=cost.curved)
