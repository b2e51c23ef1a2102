"""The local ensemble transform Kalman filter (Hunt et al. 2007).

For each point of the state, all at once:

1. Gather the observations within twice the half-width, and taper their precisions by distance.
2. Solve the `ETKF`'s update for those alone, and apply it to the variables at that point.
"""

import dataclasses
from typing import Literal

from torchpf.methods.ensemble.etkf import SquareRootFilter
from torchpf.statespace.space.half_widths import HalfWidth, as_half_width


@dataclasses.dataclass(frozen=True)
class LETKF(SquareRootFilter):
    """The local ensemble transform Kalman filter: an `ETKF` at each point, on the values near it.

    Pick it for a spatial model with far more variables than members: its time and memory are
    linear in the size of the domain. The dynamics must have `locations`. Its log-likelihood treats
    observations in different boxes, of side twice `half_width`, as independent.

    Args:
        particles: the ensemble size.
        half_width: of the Gaspari-Cohn taper on each observation's precision, in the units of the
            locations. Observations further than twice this have no effect. It is one number, or
            `(D,)` for the axes of the locations, `(k,)` or `(k, 1)` for the observed values, or
            `(k, D)` for both. A vector of length D always means axes.
        inflation, rotate, relaxation, screen: as in `ETKF`. Adaptive inflation has a factor for
            each point.

    Example:
        >>> model = pf.problems.lorenz96(dim=100)
        >>> twin = pf.simulate(model, range(1, 6), seed=0)
        >>> method = pf.LETKF(20, half_width=7, inflation="adaptive")
        >>> result = pf.assimilate(model, twin.observations, method, seed=0)
    """

    particles: int
    half_width: HalfWidth
    inflation: float | Literal["adaptive"] = 1.0
    rotate: bool = False
    relaxation: float = dataclasses.field(default=0.0, kw_only=True)
    screen: float | None = dataclasses.field(default=None, kw_only=True)

    default_capabilities = dataclasses.replace(
        SquareRootFilter.default_capabilities, needs_locations=True
    )
    confidence = 1.0

    def __post_init__(self) -> None:
        if self.half_width is None:  # which the base class would take for a global analysis
            as_half_width(self.half_width)
        super().__post_init__()
