"""A river basin as five stores of water, in millimetres over its area. A step is a day.

    precipitation -> snow -> soil -> quick reservoir -> channel -> flow
                              |   -> slow reservoir  ->
                              v
                         evaporation

The degree-day snow store, and a soil that sheds a power of its wetness, are ideas of Bergstrom's
HBV model. Quick and slow reservoirs side by side are as in HYMOD. Evaporation follows the length of
the day and the saturation vapour pressure, as in Hamon's formula. The equations differ from theirs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpf.statespace.dynamics import Dynamics
from torchpf.support.checks import check_number, check_positive

NAMES = "snow", "soil", "quick", "slow", "flow"
VAPOUR_GROWTH = 0.062  # of the saturation vapour pressure, for each degree
HALF_A_DAY = 43200.0  # seconds


class Day(NamedTuple):
    state: Tensor  # (..., 5), at its end
    evaporation: Tensor  # (...), in mm


class Basin(Dynamics):
    """The state is `NAMES`: four stores in mm, and the day's flow in mm.

    The channel is a linear reservoir too. It holds `flow / expm1(1 / channel_days)`, so the flow
    stands for it in the state.

    Args:
        threshold: the temperature that parts snow from rain, and above which snow melts.
        positive: the other settings of `problems.rainfall_runoff` that belong to the dynamics. Each
            is held as the parameter `log_<name>`, so that no estimate can leave its range.
    """

    log_melt_rate: Tensor
    log_capacity: Tensor
    log_exponent: Tensor
    log_evaporation: Tensor
    log_slow_ratio: Tensor
    log_quick_days: Tensor
    log_slow_days: Tensor
    log_channel_days: Tensor
    log_rain_noise: Tensor
    log_soil_noise: Tensor
    log_reservoir_noise: Tensor
    log_flow_noise: Tensor

    def __init__(self, threshold: float, **positive: float) -> None:
        super().__init__(len(NAMES), 1 + len(NAMES), with_inputs=4, bounds=(0, None))
        check_number("threshold", threshold)
        self.threshold = _parameter(threshold)
        for name, value in positive.items():
            check_positive(name, value)
            self.register_parameter(f"log_{name}", _parameter(math.log(value)))

    def forward(  # type: ignore[override]
        self, state: Tensor, noise: Tensor, step: Tensor, inputs: Tensor
    ) -> Tensor:
        soil, reservoir = self.log_soil_noise, self.log_reservoir_noise
        logarithms = self.log_rain_noise, soil, soil, reservoir, reservoir, self.log_flow_noise
        deviations = torch.stack(logarithms, -1).exp()
        # Log-normal factors with mean one keep a store positive, and add no water on average.
        factors = (deviations * noise - deviations.square() / 2).exp()
        precipitation, *weather = inputs.unbind(-1)
        return self.day(state, precipitation * factors[..., 0], *weather).state * factors[..., 1:]

    def day(
        self,
        state: Tensor,
        precipitation: Tensor,
        warmest: Tensor,
        coldest: Tensor,
        daylight: Tensor,
    ) -> Day:
        """A day without noise, which conserves water. Each of the inputs is `(...)`."""
        snow, soil, quick, slow, flow = state.unbind(-1)

        # The day's temperatures are spread evenly between its extremes.
        above = (warmest - self.threshold).clamp_min(0)
        thawing = (above / (warmest - coldest).clamp_min(0.1)).clamp_max(1)
        degree_days = thawing * (above + (coldest - self.threshold).clamp_min(0)) / 2
        snow = snow + (1 - thawing) * precipitation
        melt = torch.minimum(snow, self.log_melt_rate.exp() * degree_days)
        water = thawing * precipitation + melt

        # The wetness halfway through the day's water, so that a storm can fill a dry soil.
        capacity = self.log_capacity.exp()
        wetness = ((soil + water / 2) / capacity).clamp(1e-6, 1)
        runoff = water * wetness ** self.log_exponent.exp()
        soil = soil + water - runoff
        warmth = (VAPOUR_GROWTH * ((warmest + coldest) / 2 - 10)).exp()
        demand = self.log_evaporation.exp() * warmth * daylight / HALF_A_DAY
        evaporation = -soil * (-demand / capacity).expm1()

        recharge = runoff * self.log_slow_ratio.sigmoid()  # the share ratio / (1 + ratio)
        quick, slow = quick + runoff - recharge, slow + recharge
        from_quick = quick * _drained(self.log_quick_days)
        from_slow = slow * _drained(self.log_slow_days)
        flow = flow + (from_quick + from_slow - flow) * _drained(self.log_channel_days)
        stores = snow - melt, soil - evaporation, quick - from_quick, slow - from_slow, flow
        return Day(torch.stack(stores, -1), evaporation)


def _parameter(value: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.float64, device="cpu"))


def _drained(log_days: Tensor) -> Tensor:
    """The share 1 - exp(-1 / days) that a linear reservoir loses in a day."""
    return -(-(-log_days).exp()).expm1()
