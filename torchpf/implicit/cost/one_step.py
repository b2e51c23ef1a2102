"""F over a single step with additive noise, from a known state.

The new state is then a forecast plus a fixed matrix times the noise, so the model runs only once.
"""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from torchpf.implicit.cost.small_state import SmallNoiseCost
from torchpf.optimize.minimizer import picked
from torchpf.statespace.dynamics import additive_part


@dataclasses.dataclass(frozen=True, kw_only=True)
class OneStepCost(SmallNoiseCost):
    forecast: Tensor  # (N, 1, d)
    responses: Tensor  # (p, d): to each normal

    @staticmethod
    def where_possible(cost: SmallNoiseCost) -> SmallNoiseCost:
        additive = additive_part(cost.propagator.dynamics)
        if additive is None or additive.declared_bounds is not None or cost.start.size:
            return cost
        if cost.length_in_steps != 1 or (cost.forcing and cost.forcing.times is not None):
            return cost
        first, like = cost.start.centre[:, None], cost.values
        forecast = additive.advance(
            first,
            like.new_zeros(len(first), 1, cost.size),
            *cost.moments(cost.first, cost.steps[0]),
        )
        responses = additive.increment(torch.eye(cost.size, dtype=like.dtype, device=like.device))
        return OneStepCost(**vars(cost), forecast=forecast, responses=responses)

    def select(self, problems: Tensor | slice) -> Self:
        return dataclasses.replace(
            super().select(problems), forecast=picked(self.forecast, problems)
        )

    def _states(self, point: Tensor, keep_path: bool = False) -> tuple[Tensor, Tensor | None]:
        states = (self.forecast + self._times(point, self.responses))[..., None, :]
        if not keep_path:
            return states, None
        return states, torch.cat([self.start.centre[:, None, None].expand_as(states), states], -2)

    def _has_few_runs(self, point: Tensor) -> bool:
        return False

    @torch.no_grad()
    def _pulled(self, point: Tensor) -> tuple[Tensor, Tensor]:
        misfit, rows = self._expanded_misfit(self._states(point)[0])
        return misfit, self._times(rows, self.responses.mT)

    @staticmethod
    def _times(rows: Tensor, matrix: Tensor) -> Tensor:
        return rows * matrix if len(matrix) == 1 else rows @ matrix
