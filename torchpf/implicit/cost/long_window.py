"""F in noise variables over many readings, at a cost that is linear in their number.

The Jacobian J of the misfit would grow with the square of the window. So only those of the single
steps and readings are formed, and `numerics/linalg/riccati.py` factors I + J^T J from them.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.cost.noise_cost import NoiseCost
from torchpf.implicit.cost.window import Footprint
from torchpf.numerics.autodiff import gradient, jacobian
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.riccati import LinearWindow, RiccatiCurvature
from torchpf.statespace.dynamics import additive_part

FEWEST_READINGS = 16  # over fewer, J is small and quicker


def is_long(cost: NoiseCost) -> bool:
    """Whether the matrices of a step, each of d + p columns, hold less than its columns of J."""
    dim, width, observed = cost.start.centre.shape[-1], cost.noise_dim, cost.values[0].numel()
    return len(cost.steps) >= FEWEST_READINGS and (dim + width) ** 2 <= observed * width


@dataclasses.dataclass(frozen=True)
class LongNoiseCost(NoiseCost):
    opening_steps = 30

    @property
    def positions(self) -> list[int]:
        """For each reading, the number of its state in the path. The first state is 0."""
        return [step - self.first for step in self.steps]

    def footprint(self) -> Footprint:
        dim, observed = self.start.centre.shape[-1], self.values[0].numel()
        factor = (dim + self.noise_dim) ** 2 * (self.length_in_steps + 1)
        # As for the value, each step is an operation of its own.
        return Footprint(super().footprint().value, (factor + observed * dim) // 2, factor)

    def chunk_curvature(self, point: Tensor) -> Curvature:
        return RiccatiCurvature.of(self._linearized(point))

    def fitting_step(self, point: Tensor, misfit_gradient: Tensor, looseness: float) -> Tensor:
        window = self._linearized(point)
        curvature = RiccatiCurvature.of(window._replace(sensors=window.sensors * looseness))
        step = curvature.solve(misfit_gradient) * -(looseness**2)
        return (self.stepped(point, step, curvature) - point).nan_to_num(0, 0, 0)

    @torch.no_grad()
    def stepped(self, point: Tensor, step: Tensor, curvature: Curvature) -> Tensor:
        """The gains steer the run along the path that the linearised model predicts.

        Its errors would otherwise add up, and a longer window would take more iterations.
        """
        if not isinstance(curvature, RiccatiCurvature):
            return point + step
        aims = self._path(point) + curvature.responses(step)
        variables, noise = self._split(point + step)
        state, steered = self.first_state(variables), []
        stages = noise.unbind(-2), aims.unbind(-2), curvature.gains.mT.unbind(1)
        for number, (own, aim, gain) in enumerate(zip(*stages, strict=False), self.first):
            steered.append(torch.baddbmm(own, aim - state, gain))
            state = self.advance(state, steered[-1][..., None, :], number)
        return torch.cat([variables, *steered], -1)

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The variables `(N, S, q)` of the start, and the noise `(N, S, r, p)`."""
        variables, noise = point.detach().tensor_split([self.start.size], -1)
        return variables, noise.unflatten(-1, (self.length_in_steps, self.noise_dim))

    @torch.no_grad()
    def _path(self, point: Tensor) -> Tensor:
        path = self._states(point, keep_path=True)[1]
        assert path is not None
        return path

    def _linearized(self, point: Tensor) -> LinearWindow:
        (variables, noise), path = self._split(point), self._path(point)
        dim, states = path.shape[-1], path[..., self.positions, :]
        with torch.enable_grad():
            variables, states = variables.requires_grad_(), states.requires_grad_()
            opening = jacobian(self.first_state(variables), variables)[:, 0]
            sensors = jacobian(self.curvature_terms(states), states)[:, 0]
            # Copy i of each step gives row i of its Jacobian, so that one backward pass does all.
            sources = torch.cat([path[..., :-1, :], noise], -1).repeat(1, dim, 1, 1)
            moved = self._each_step(*sources.requires_grad_().split([dim, self.noise_dim], -1))
            slopes = gradient(moved.diagonal(0, 1, 3), sources).transpose(1, 2)
        return LinearWindow(opening, *slopes.tensor_split([dim], -1), sensors, self.positions)

    def _each_step(self, states: Tensor, noise: Tensor) -> Tensor:
        """One step from each of the states `(N, S, r, d)`, in a single call where that can be."""
        dynamics, forcing = self.propagator.dynamics, self.forcing
        if additive_part(dynamics) is not None and (forcing is None or forcing.times is None):
            steps = torch.arange(self.first, self.steps[-1], device=states.device)
            if forcing is None:
                return dynamics.advance(states, noise, steps)
            rows = slice(self.first - forcing.first, None)
            return dynamics.advance(states, noise, forcing.at(steps, rows))
        pairs = enumerate(zip(states.unbind(-2), noise.split(1, -2), strict=True), self.first)
        return torch.stack([self.advance(*pair, step) for step, pair in pairs], -2)
