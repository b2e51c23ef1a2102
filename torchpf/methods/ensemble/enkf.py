"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen & Evensen 1998).

Member i becomes x_i + K (y + e_i - h(x_i)). The gain K comes from the ensemble's covariances, and
the e_i are draws of the observation error, centred on zero. The cycle is in `ensemble_kalman.py`.
"""

import dataclasses
from typing import Literal

from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.ensemble.analysis import Departures, Rule
from torchpf.methods.ensemble.ensemble_kalman import Draw, EnsembleKalman
from torchpf.methods.ensemble.localization import boxed_evidence, update_locally
from torchpf.numerics.linalg import ensemble_updates, stiff_updates
from torchpf.numerics.linalg.ensemble_updates import (
    Evidence,
    inflated,
    perturbed_update_and_evidence,
)
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.space.half_widths import HalfWidth
from torchpf.statespace.space.neighbourhoods import Neighbourhoods


@dataclasses.dataclass(frozen=True)
class EnKF(EnsembleKalman):
    """The ensemble Kalman filter: each member moves towards its own noisy copy of the values.

    Pick it for a large model whose forecasts are roughly Gaussian; it needs no derivatives. On a
    nonlinear model it does not converge to the posterior. `ETKF` needs fewer members.

    Args:
        particles: the ensemble size.
        inflation, relaxation, screen: as in `ETKF`.
        half_width: if given, analyse each point alone, as `LETKF` does.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.EnKF(100), seed=0)
    """

    particles: int
    inflation: float | Literal["adaptive"] = 1.0
    half_width: HalfWidth | None = dataclasses.field(default=None, kw_only=True)
    relaxation: float = dataclasses.field(default=0.0, kw_only=True)
    screen: float | None = dataclasses.field(default=None, kw_only=True)

    confidence = 0.5  # the perturbations add sampling errors that the theory does not count

    def update_rule(self, context: Context) -> tuple[Rule, Draw]:
        stream, shape = context.stream.child("perturbations"), (*context.batch, self.particles)

        def draw(reading: Reading) -> Tensor:
            return stream.normal(reading.number, (*shape, reading.values.shape[-1]))

        return _perturb, draw


def _perturb(
    departures: Departures,
    normals: Tensor,
    near: Neighbourhoods | None,
    factors: Tensor | None,
    stiff: bool,
) -> tuple[Tensor, Evidence]:
    normals = normals.double()
    errors = (normals - normals.mean(-2, keepdim=True)).mT
    if near is None and factors is None and not stiff:
        return perturbed_update_and_evidence(*departures, errors)
    algebra = stiff_updates if stiff else ensemble_updates
    if near is None:
        updated = algebra.perturbed_update(*inflated(*departures, factors), errors)
        return updated, algebra.evidence(*departures[:2])
    updated = update_locally(
        algebra.perturbed_update, near, *departures, errors.contiguous(), factors=factors
    )
    return updated, boxed_evidence(near, *departures[:2], algebra.evidence)
