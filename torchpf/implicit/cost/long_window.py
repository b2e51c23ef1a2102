"""F in noise variables over many readings, at a cost that is linear in their number.

The Jacobian J of the misfit would grow with the square of the window. So only those of the single
steps and readings are formed, and `numerics/linalg/riccati.py` factors I + J^T J from them.
"""

import dataclasses
from typing import Self

import torch
from torch import Tensor

from torchpf.implicit.cost.noise_cost import LOOSENESS, NoiseCost
from torchpf.implicit.cost.start import is_transformed
from torchpf.implicit.cost.window import Footprint
from torchpf.numerics.autodiff import gradient, jacobian, value_and_gradient
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.riccati import LinearWindow, RiccatiCurvature
from torchpf.optimize.minimizer import Expansion
from torchpf.statespace.dynamics import additive_part

FEWEST_READINGS = 16  # over fewer, J is small and quicker


def is_long(cost: NoiseCost) -> bool:
    """Whether the matrices of a step, each of d + p columns, hold less than its columns of J."""
    dim, width, observed = cost.start.centre.shape[-1], cost.noise_dim, cost.values[0].numel()
    return len(cost.steps) >= FEWEST_READINGS and (dim + width) ** 2 <= observed * width


class _Anchored(RiccatiCurvature):
    """With two more parts: the point at which it was made, and the path there."""

    @classmethod
    def at(cls, point: Tensor, path: Tensor, window: LinearWindow) -> Self:
        return cls(*RiccatiCurvature.of(window).parts, point.clone(), path.clone())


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
        return Footprint(super().footprint().value, (factor + observed * dim) // 8, factor)

    def chunk_curvature(self, point: Tensor) -> Curvature:
        return _Anchored.at(point, path := self._path(point), self.linearized(point, path))

    def expanded(self, point: Tensor) -> Expansion:
        return self._expanded(point, self._path(point)) if self.curved else super().expanded(point)

    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        if not self.curved:
            return noise
        window = self.linearized(noise, path := self._path(noise))
        loose = RiccatiCurvature.of(window._replace(sensors=window.sensors * LOOSENESS))
        step = loose.solve(self.misfit_and_gradient(noise, path, loose)[1]) * -(LOOSENESS**2)
        return noise + (self._steered(noise, path, step, loose)[0] - noise).nan_to_num(0, 0, 0)

    def after_step(self, point: Tensor, step: Tensor, curvature: Curvature) -> Expansion:
        if not isinstance(curvature, _Anchored):
            return super().after_step(point, step, curvature)
        *_, anchor, path = curvature.parts
        path = path if torch.equal(anchor, point) else self._path(point)
        return self._expanded(*self._steered(point, path, step, curvature))

    @torch.no_grad()
    def _steered(
        self, point: Tensor, path: Tensor, step: Tensor, curvature: RiccatiCurvature
    ) -> tuple[Tensor, Tensor]:
        """The point and path after a step, which the gains hold to the linearised model's path.

        Its errors would otherwise add up, and a longer window would take more iterations.
        """
        aims, (variables, noise) = path + curvature.responses(step), self._split(point + step)
        states, steered = [self.first_state(variables)], []
        stages = noise.unbind(-2), aims.unbind(-2), curvature.gains.mT.unbind(1)
        for own, aim, gain, when in zip(
            *stages, self.moments(self.first, self.steps[-1]), strict=False
        ):
            steered.append(torch.baddbmm(own, aim - states[-1], gain))
            states.append(self.propagator.dynamics.advance(states[-1], steered[-1], when))
        return torch.cat([variables, *steered], -1), torch.stack(states, -2)

    def _expanded(self, point: Tensor, path: Tensor) -> Expansion:
        """Given the path, nothing needs the model to be run step by step."""
        parts, problems = [], torch.arange(len(point), device=point.device)
        for cost, chosen in self.chunks(problems, self.footprint().working):
            at = point[chosen], path[chosen]
            curvature = _Anchored.at(*at, cost.linearized(*at))
            parts.append((*cost.misfit_and_gradient(*at, curvature), curvature))
        misfits, slopes, (first, *others) = zip(*parts, strict=True)
        value = point.square().sum(-1) / 2 + torch.cat(misfits)
        return Expansion(point, value, point + torch.cat(slopes), first.joined(others))

    def misfit_and_gradient(
        self, point: Tensor, path: Tensor, curvature: RiccatiCurvature
    ) -> tuple[Tensor, Tensor]:
        misfit, slopes = value_and_gradient(lambda x: self.misfit(x[..., self.positions, :]), path)
        slope = curvature.pulled_back(slopes)
        if is_transformed(self.start):
            excess, own = value_and_gradient(self.excess, point)
            return misfit + excess, slope + own
        return misfit, slope

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The variables `(N, S, q)` of the start, and the noise `(N, S, r, p)`."""
        variables, noise = point.detach().tensor_split([self.start.size], -1)
        return variables, noise.unflatten(-1, (self.length_in_steps, self.noise_dim))

    @torch.no_grad()
    def _path(self, point: Tensor) -> Tensor:
        path = self._states(point, keep_path=True)[1]
        assert path is not None
        return path

    def linearized(self, point: Tensor, path: Tensor) -> LinearWindow:
        variables, noise = self._split(point)
        dim, states = path.shape[-1], path[..., self.positions, :]
        with torch.enable_grad():
            variables, states = variables.requires_grad_(), states.requires_grad_()
            opening = jacobian(self.first_state(variables), variables)[:, 0]
            sensors = jacobian(self.curvature_terms(states), states)[:, 0]
            # Copy i of each step gives row i of its Jacobian, so that one backward pass does all.
            sources = torch.cat([path[..., :-1, :], noise], -1).repeat(1, dim, 1, 1)
            moved = self._each_step(*sources.requires_grad_().split([dim, self.noise_dim], -1))
            slopes = gradient(moved.diagonal(0, 1, 3), sources).transpose(1, 2)
        transitions, controls = slopes.tensor_split([dim], -1)
        return LinearWindow(opening, transitions, controls, sensors, self.positions)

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
