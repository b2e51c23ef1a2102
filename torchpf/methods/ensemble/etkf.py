"""The ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

Let A hold the M members' anomalies, S those of their whitened predictions over sqrt(M - 1), and d
the whitened innovation. With C = (I + S^T S)^-1, the mean moves by A C S^T d / sqrt(M - 1), and the
anomalies become A C^(1/2).

The cycle of `ensemble_kalman.py` applies `_transform` below as its `Rule`. The algebra is
`square_root_update` in `numerics/linalg/ensemble_updates.py`, where S is called `spread`.
"""

import dataclasses
import math
from typing import Literal

from torch import Tensor

from torchpf.methods.base import Capabilities
from torchpf.methods.context import Context
from torchpf.methods.ensemble.analysis import Departures, Rule
from torchpf.methods.ensemble.ensemble_kalman import Draw, EnsembleKalman
from torchpf.methods.ensemble.localization import boxed_evidence, update_locally
from torchpf.numerics.linalg import ensemble_updates, stiff_updates
from torchpf.numerics.linalg.ensemble_updates import Evidence, inflated, mean_preserving_rotations
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.space.neighbourhoods import Neighbourhoods
from torchpf.support.checks import check_type
from torchpf.support.memory import check_fits


class SquareRootFilter(EnsembleKalman):
    """The analysis of `ETKF` and `LETKF`."""

    rotate: bool

    default_capabilities = Capabilities(
        needs_gaussian_errors=True, shardable=True, shares_streams=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type("rotate", self.rotate, bool, "True or False")

    def update_rule(self, context: Context) -> tuple[Rule, Draw]:
        return _transform, _Rotations(context, self.particles) if self.rotate else _no_rotation


def _no_rotation(reading: Reading) -> None:
    return None


def _transform(
    departures: Departures,
    rotation: Tensor | None,
    near: Neighbourhoods | None,
    factors: Tensor | None,
    stiff: bool,
) -> tuple[Tensor, Evidence]:
    algebra = stiff_updates if stiff else ensemble_updates
    if near is None:
        updated = algebra.square_root_update(*inflated(*departures, factors))
        fit = algebra.evidence(*departures[:2])
    else:
        updated = update_locally(algebra.square_root_update, near, *departures, factors=factors)
        fit = boxed_evidence(near, *departures[:2], algebra.evidence)
    return updated if rotation is None else (rotation.mT @ updated.mT).mT, fit


class _Rotations:
    """Random rotations `(*batch, M, M)`. A small QR is all overhead, so readings share the call."""

    def __init__(self, context: Context, members: int) -> None:
        size = math.prod(context.batch) * members**2
        check_fits("the random rotation", 10 * size, context.like, "Pass rotate=False.")
        self._stream, self._length = (
            context.stream.child("rotations"),
            max(1, min(64, 2**15 // size)),
        )
        self._shape = (self._length, *context.batch, members - 1, members - 1)
        self._block, self._rotations = -1, context.like

    def __call__(self, reading: Reading) -> Tensor:
        block, index = divmod(reading.number, self._length)
        if block != self._block:
            normals = self._stream.normal(block, self._shape).double()
            self._block, self._rotations = block, mean_preserving_rotations(normals)
        return self._rotations[index]


@dataclasses.dataclass(frozen=True)
class ETKF(SquareRootFilter):
    """The ensemble transform Kalman filter.

    It recombines the members so that their mean and covariance are the Kalman filter's. That adds
    no sampling noise, so it needs fewer members than `EnKF`, but still more than the model has
    unstable directions; otherwise pick `LETKF`. On a nonlinear model it does not converge to the
    posterior.

    Args:
        particles: the ensemble size.
        inflation: a number multiplies the anomalies after each analysis. "adaptive" needs no
            tuning: it inflates each forecast by a factor that is estimated from the observation
            (the finite-size EnKF-N of Bocquet 2011), and reports it as `diagnostics["inflation"]`.
        rotate: mix the members by a random rotation that keeps their mean and covariance. It stops
            the spread from gathering in a few outliers.
        relaxation: from 0 to 1. After each analysis, every variable's standard deviation goes this
            share of the way back to the forecast's, so unobserved regions are left alone.
        screen: leave out a value that is over so many standard deviations from the forecast, its
            own error's included. `Result.rejections` lists them.

    Example:
        >>> model = pf.problems.lorenz96()
        >>> twin = pf.simulate(model, range(1, 11), seed=0)
        >>> result = pf.assimilate(model, twin.observations, pf.ETKF(24, "adaptive"), seed=0)
    """

    particles: int
    inflation: float | Literal["adaptive"] = 1.0
    rotate: bool = False
    relaxation: float = dataclasses.field(default=0.0, kw_only=True)
    screen: float | None = dataclasses.field(default=None, kw_only=True)

    half_width = None
    confidence = 1.5  # the theory's 1 inflates too much if one analysis takes in many values
