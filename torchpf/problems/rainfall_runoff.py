"""A river's daily flow from the weather over its basin. `models/runoff.py` has the equations."""

import torch
from torch import Tensor

from torchpf.models.runoff import NAMES, Basin
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.support.checks import check_choice, check_number, check_positive
from torchpf.support.modules import Part

CUBIC_METRES = {"m3/s": 1.0, "ft3/s": 0.3048**3}
FIRST_STATE = 1.0, 150.0, 2.0, 15.0, 0.5  # the medians of the prior, in mm
FIRST_SPREAD = 0.5  # of its logarithms


def rainfall_runoff(
    *,
    threshold: float = 0.0,
    melt_rate: float = 3.0,
    capacity: float = 250.0,
    exponent: float = 3.0,
    evaporation: float = 2.0,
    slow_ratio: float = 0.7,
    quick_days: float = 3.0,
    slow_days: float = 40.0,
    channel_days: float = 1.0,
    rain_noise: float = 0.4,
    soil_noise: float = 0.03,
    reservoir_noise: float = 0.1,
    flow_noise: float = 0.1,
    relative_error: float = 0.05,
    least_error: float = 0.005,
    area: float | None = None,
    flow_unit: str = "mm/day",
) -> StateSpaceModel:
    """Return a river basin with a snow store, driven by daily weather and observed by a gauge.

    The state is the snow, the soil's water, a quick and a slow reservoir, and the day's flow, all
    in mm over the basin and never negative. The record needs four inputs, in this order: the day's
    precipitation in mm, its highest and lowest temperatures in degrees Celsius, and its daylight
    in seconds. The prior is a rough guess without snow, so start outside the snow season or leave
    the first months unscored.

    The settings up to `flow_noise` are parameters, for `learn.fit`, `by_experiment` and
    `with_parameters`. All but `threshold` are held as logarithms, such as `log_capacity`, so every
    value that these may try is in range.

    Args:
        threshold: the temperature below which it snows, and above which snow melts.
        melt_rate: in mm for each degree-day above the threshold.
        capacity: the soil's water, in mm, from which on all rain and melt runs off.
        exponent: the share that runs off is (soil / capacity) to this power.
        evaporation: in mm from a full soil, on a day at 10 degrees with 12 hours of light.
        slow_ratio: the runoff that enters the slow reservoir, over that which enters the quick one.
        quick_days, slow_days, channel_days: the time in which each would drain to 1 / e.
        rain_noise: the standard deviation of the logarithm of a daily factor on the precipitation.
        soil_noise, reservoir_noise, flow_noise: the same for the snow and the soil, for the two
            reservoirs, and for the flow. Each component has a factor of its own, with mean one.
        relative_error, least_error: the gauge's error has two independent parts, with standard
            deviations of this share of the predicted flow, and of this many mm a day.
        area: of the basin, in square kilometres. It is needed for a `flow_unit` of volume.
        flow_unit: of the observed values: "mm/day", "m3/s" or "ft3/s". The state stays in mm.

    Example:
        >>> weather = [[12.0, 18.0, 9.0, 50_000.0], [0.0, 21.0, 11.0, 50_000.0]]
        >>> twin = pf.simulate(pf.problems.rainfall_runoff(), [1, 2], inputs=weather, seed=0)
    """
    check_number("relative_error", relative_error, low=0)
    check_positive("least_error", least_error)
    scale = _readings_per_millimetre(area, flow_unit)
    dynamics = Basin(
        threshold,
        melt_rate=melt_rate,
        capacity=capacity,
        exponent=exponent,
        evaporation=evaporation,
        slow_ratio=slow_ratio,
        quick_days=quick_days,
        slow_days=slow_days,
        channel_days=channel_days,
        rain_noise=rain_noise,
        soil_noise=soil_noise,
        reservoir_noise=reservoir_noise,
        flow_noise=flow_noise,
    )
    medians = torch.tensor(FIRST_STATE, dtype=torch.float64, device="cpu")
    prior = torch.distributions.LogNormal(medians.log(), FIRST_SPREAD)
    variance = GaugeVariance(relative_error, least_error * scale)
    gauge = GaussianObservation(variance, [[scale * (name == "flow") for name in NAMES]])
    return StateSpaceModel(prior, dynamics, gauge, names=NAMES)


class GaugeVariance(Part):
    """The error variances `(..., 1)` of predicted flows `(..., 1)`."""

    relative_error: Tensor
    least_error: Tensor

    def __init__(self, relative_error: float, least_error: float) -> None:
        super().__init__()
        self.hold("relative_error", relative_error)
        self.hold("least_error", least_error)

    def forward(self, flow: Tensor) -> Tensor:
        return (self.relative_error * flow).square() + self.least_error.square()


def _readings_per_millimetre(area: float | None, flow_unit: str) -> float:
    """What the gauge reads at a flow of one mm a day."""
    check_choice("flow_unit", flow_unit, ("mm/day", *CUBIC_METRES))
    if flow_unit == "mm/day":
        if area is not None:
            raise ValueError('area is only for flows by volume: pass flow_unit="m3/s" or "ft3/s"')
        return 1.0
    if area is None:
        raise ValueError(f"flows in {flow_unit} need the basin's area, in square kilometres")
    check_positive("area", area)
    return area * 1000 / 86400 / CUBIC_METRES[flow_unit]
