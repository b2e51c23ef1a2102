"""Sea surface temperature off Peru (Nino 1+2), 1950 to 2010, as a seasonal stochastic oscillator.

The state is the temperature anomaly T, in degrees Celsius, and a hidden variable h that stands for
the heat stored in the upper ocean. Stored heat warms the surface, and a warm surface discharges it:

    T' = (memory + seasonal . s) T + coupling h + noise
    h' = heat_memory h - coupling T + noise

where s holds the cosine and sine of the time of year. A step is a month, and step 0 is December
1949. Everything that is estimated here comes from the years up to 1995 alone. The record is
NOAA's ERSST.V3B; see data/README.md.
"""

import math
from importlib import resources

import numpy as np
import torch
from torch import Tensor, nn

from torchpf.statespace.functions import UserFunction
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.steppers import Stepper
from torchpf.support.checks import check_type
from torchpf.support.modules import Part, common_format

FIRST_YEAR, LAST_FITTED_YEAR = 1950, 1995
ERROR_VARIANCE = 0.01  # assumed: the record cannot tell an error this small from model noise


def el_nino(correction: nn.Module | None = None) -> StateSpaceModel:
    """Return a model of El Nino: a seasonal oscillator with a hidden store of heat.

    A step is a month. Its constants and noise are parameters, at their maximum-likelihood values
    for `el_nino_observations` up to 1995.

    Args:
        correction: a network from (T, h, cosine, sine) `(..., 4)` to `(..., 2)`, which is added to
            the step. The model takes its dtype and device.

    Example:
        >>> record = pf.problems.el_nino_observations()[:24]
        >>> result = pf.assimilate(pf.problems.el_nino(), record, pf.KalmanFilter())
    """
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    if correction is not None:
        check_type("correction", correction, nn.Module, "an nn.Module")
        dtype, device = common_format(correction)
        like = like.to(device, dtype)
    noise_cov = nn.Parameter(like.new_tensor([0.0768, 0.9211]))
    climatology = _temperatures()[: LAST_FITTED_YEAR - FIRST_YEAR + 1].mean(0)
    return StateSpaceModel(
        prior=Gaussian([0.0, 0.0], 1.0),
        dynamics=Stepper(Oscillator(like, correction), 2, noise_cov, with_time=True),
        observation=GaussianObservation(ERROR_VARIANCE, Thermometer(climatology)),
    )


def el_nino_observations() -> Observations:
    """Return the sea surface temperature off Peru, from 1950 to 2010 (NOAA).

    There are 732 monthly means, in degrees Celsius. The first 552 reach to 1995.

    Example:
        >>> len(pf.problems.el_nino_observations())
        732
    """
    values = _temperatures().ravel()
    months = np.datetime64(f"{FIRST_YEAR}-01") + np.arange(len(values))
    return Observations(values, times=months.astype("datetime64[D]"), names=["temperature"])


class Oscillator(Part):
    """Advances the anomalies `(..., 2)` by one month, without noise."""

    def __init__(self, like: Tensor, correction: nn.Module | None) -> None:
        super().__init__()
        self.memory = nn.Parameter(like.new_tensor(0.9777))
        self.seasonal = nn.Parameter(like.new_tensor([-0.0062, 0.0563]))
        self.coupling = nn.Parameter(like.new_tensor(0.2664))
        self.heat_memory = nn.Parameter(like.new_tensor(0.3105))
        self.correction = None if correction is None else UserFunction("correction", correction, 2)

    def forward(self, state: Tensor, month: Tensor) -> Tensor:
        angle = month % 12 * (math.pi / 6)
        season = torch.stack([angle.cos(), angle.sin()], -1)
        anomaly, heat = state.unbind(-1)
        memory = self.memory + season @ self.seasonal
        moved = torch.stack(
            [
                memory * anomaly + self.coupling * heat,
                self.heat_memory * heat - self.coupling * anomaly,
            ],
            -1,
        )
        if self.correction is None:
            return moved
        return moved + self.correction(torch.cat([state, season.expand_as(state)], -1))


class Thermometer(Operator):
    """The anomaly plus the month's mean temperature."""

    climatology: Tensor

    def __init__(self, climatology: np.ndarray) -> None:
        super().__init__()
        self.hold("climatology", climatology)

    def forward(self, state: Tensor, step: Tensor) -> Tensor:
        return state[..., :1] + self.climatology[((step - 1) % 12)[..., None]]


def _temperatures() -> np.ndarray:
    """The monthly means `(years, 12)`, in degrees Celsius."""
    with (resources.files("torchpf.problems") / "data" / "el_nino.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:]
