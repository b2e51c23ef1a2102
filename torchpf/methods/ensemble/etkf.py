"""The ensemble transform Kalman filter, with the symmetric square root."""

import dataclasses
import math

from torch import Tensor

from torchpf.methods.base import Context
from torchpf.methods.ensemble.ensemble_kalman import Departures, EnsembleKalman, Rule
from torchpf.methods.ensemble.localization import boxed_evidence, update_locally
from torchpf.numerics.linalg import ensemble_updates, stiff_updates
from torchpf.numerics.linalg.ensemble_updates import Evidence, mean_preserving_rotations
from torchpf.statespace.observations import Reading
from torchpf.statespace.space.neighbourhoods import Neighbourhoods
from torchpf.support.checks import check_type
from torchpf.support.memory import check_fits


class SquareRootFilter(EnsembleKalman):
    """The analysis of `ETKF` and `LETKF`."""

    rotate: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type("rotate", self.rotate, bool, "True or False")

    def draw(self, context: Context, reading: Reading) -> tuple[Rule, Tensor | None]:
        rotation = _rotation(context, self.particles, reading.number) if self.rotate else None
        return _transform, rotation


def _transform(
    departures: Departures, rotation: Tensor | None, near: Neighbourhoods | None, stiff: bool
) -> tuple[Tensor, Evidence]:
    algebra = stiff_updates if stiff else ensemble_updates
    if near is None:
        updated, fit = algebra.square_root_update(*departures), algebra.evidence(*departures[:2])
    else:
        updated = update_locally(algebra.square_root_update, near, *departures)
        fit = boxed_evidence(near, *departures[:2], algebra.evidence)
    return updated if rotation is None else (rotation.mT @ updated.mT).mT, fit


def _rotation(context: Context, members: int, number: int) -> Tensor:
    """`(*batch, M, M)`. One small QR is all overhead, so later readings share the call."""
    size = math.prod(context.batch) * members**2
    count = max(1, min(64, 2**15 // size))
    block, index = divmod(number, count)
    if context.cache.get("rotation block") != block:
        check_fits("the random rotation", 10 * size, context.like, "Pass rotate=False.")
        shape = (count, *context.batch, members - 1, members - 1)
        normals = context.stream.child("rotations").normal(block, shape).double()
        context.cache["rotations"] = mean_preserving_rotations(normals)
        context.cache["rotation block"] = block
    return context.cache["rotations"][index]


@dataclasses.dataclass(frozen=True)
class ETKF(SquareRootFilter):
    """Recombines the members so that their mean and covariance are the Kalman filter's.

    It adds no sampling noise, so it needs fewer members than `EnKF`, but still more than the model
    has unstable directions; otherwise pick `LETKF`. On a nonlinear model it does not converge to
    the posterior.

    Args:
        particles: the ensemble size.
        inflation: multiplies the anomalies after each analysis.
        rotate: mix the members by a random rotation that keeps their mean and covariance. It stops
            the spread from gathering in a few outliers.
    """

    particles: int
    inflation: float = 1.0
    rotate: bool = False
