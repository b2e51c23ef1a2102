"""F in noise variables, for a small state and one reading: the usual cost of a filter.

Such a run is all overhead, so the value, the gradient and the curvature share one run of the model
and its backward passes. Those are as few as the components of the state that the sensor sees.
"""

import dataclasses

import torch
from torch import Tensor

from torchpf.implicit.cost.model_terms import of_any_size
from torchpf.implicit.cost.noise_cost import DIFFERENCE_ERROR, LOOSENESS, NoiseCost
from torchpf.implicit.cost.start import is_transformed
from torchpf.implicit.cost.window import Footprint, fitting_step
from torchpf.numerics.autodiff import gradient, jacobian, value_and_gradient
from torchpf.numerics.linalg.curvature import GramCurvature, positive_root
from torchpf.optimize.minimizer import Expansion, indices
from torchpf.statespace.data.moments import When
from torchpf.statespace.data.readings import compact_copy
from torchpf.statespace.observation.distribution import DistributionObservation, misfit_derivatives
from torchpf.statespace.step_kernels import NARROW

FEWEST_STEPS, MOST_RUNS = 4, 2**13  # for forward differences to pay
MOST_COMPILED_RUNS = 128  # for each problem, likewise
ROUGH_GRADIENT = 1e-3  # the share of its length by which a gradient may be off


def is_small(cost: NoiseCost) -> bool:
    small = cost.start.centre.shape[-1] <= NARROW
    return small and len(cost.steps) == 1 and cost.curved and cost.size > 0


@dataclasses.dataclass(frozen=True)
class SmallNoiseCost(NoiseCost):
    opening_steps = 12

    def expanded(self, point: Tensor) -> Expansion:
        if not self.curved:
            return super().expanded(point)
        value, slope, slopes = self._linearized(point)
        return Expansion(point, value, slope, GramCurvature.of(slopes))

    def misfit_jacobian(self, point: Tensor) -> Tensor:
        return self.chunk_linearized(point)[2]

    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        if not self.curved:
            return noise
        _, slope, slopes = self._linearized(noise)
        return noise + fitting_step(slopes, slope - noise, LOOSENESS)

    def advance(self, state: Tensor, whitened_increments: Tensor, start: int) -> Tensor:
        if self.noise_dim and self.propagator.compiles_blocks():
            return self.propagator.advance_with(state, whitened_increments, start, self.forcing)
        return super().advance(state, whitened_increments, start)

    def footprint(self) -> Footprint:
        value, working, factor = super().footprint()
        return Footprint(value, working + self._has_quick_runs() * self.size**2, factor)

    def _has_quick_runs(self) -> bool:
        return self.size <= MOST_COMPILED_RUNS and self.propagator.compiler.enabled

    def _by_differences(self) -> bool:
        return False

    def _linearized(self, point: Tensor) -> tuple[Tensor, ...]:
        """F `(N, 1)`, its gradient `(N, 1, n)`, and J `(N, K, n)`."""
        chunks = self.chunks(point, self.footprint().working)
        first, *others = (cost.chunk_linearized(at) for cost, at in chunks)
        return tuple(map(torch.cat, zip(first, *others, strict=True))) if others else first

    def chunk_linearized(self, point: Tensor) -> tuple[Tensor, ...]:
        point = point.detach()
        found = self._pulled_by_differences(point) if self._has_few_runs(point) else None
        misfit, pulled = found or self._pulled(point)
        value, slope = point.square().sum(-1) / 2 + misfit, point + pulled[:, :1]
        if is_transformed(self.start):
            excess, own = value_and_gradient(self.excess, point)
            value, slope = value + excess, slope + own
        return value, slope, pulled[:, 1:]

    def _has_few_runs(self, point: Tensor) -> bool:
        """Whether a run for each variable is quicker than a backward pass, and precise enough."""
        rough = self.differences and not self.precise and point.dtype == torch.float64
        few = self.length_in_steps >= FEWEST_STEPS and point.numel() <= MOST_RUNS
        return rough and (few or (self._has_quick_runs() and self.propagator.compiles_blocks()))

    @torch.enable_grad()
    def _pulled(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit `(N, 1)`, and its gradient on top of J, `(N, 1 + K, n)`."""
        states = self._states(point := point.detach().requires_grad_())[0]
        state, (misfit, rows) = states[:, :, 0], self._expanded_misfit(states.detach())
        if rows.shape[-1] == 1:
            return misfit, rows * gradient(state, point)
        seen = indices((rows != 0).flatten(0, 1).any(0))
        if 0 < len(seen) < rows.shape[1]:
            return misfit, rows[..., seen] @ jacobian(state[..., seen], point)[:, 0]
        return misfit, jacobian((rows * state).sum(-1)[:, None], point)[:, 0]

    @torch.no_grad()
    def _pulled_by_differences(self, point: Tensor) -> tuple[Tensor, Tensor] | None:
        few = point.numel() <= MOST_RUNS // 4 or self.propagator.compiles_blocks()
        states, responses = self._unbranched_responses(point) if few else self._responses(point)
        misfit, rows = self._expanded_misfit(states)
        pulled, errors = (rows @ responses[:, :, 0].mT).tensor_split([self.size], -1)
        allowed = DIFFERENCE_ERROR * torch.ones_like(errors)
        allowed[:, 0] += ROUGH_GRADIENT * torch.linalg.vector_norm(pulled[:, :1], dim=-1)
        return None if (errors.abs() > allowed).any() else (misfit, pulled)

    def _expanded_misfit(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """As `_pulled`, but by the states `(N, 1, 1, d)` themselves."""
        observation, (state, values, when) = self.observation, self._at_readings(states)
        if type(observation).curvature_terms is DistributionObservation.curvature_terms:
            misfit, slope, hessian = self._misfit_derivatives(state, values, when)
            root = positive_root(hessian)
        else:
            with torch.enable_grad():
                misfit = observation.misfit(state := state.detach().requires_grad_(), values, when)
                root = jacobian(observation.curvature_terms(state, values, when), state)
                slope = gradient(misfit, state)
        return misfit.detach(), torch.cat([slope, root[:, 0]], 1)

    @torch.no_grad()
    def _misfit_derivatives(self, state: Tensor, values: Tensor, when: When) -> tuple[Tensor, ...]:
        """Compiled once for any number of problems."""
        compiler = self.propagator.compiler
        if compiler.compiles(misfit_derivatives):
            state, values = (compiler.any_size(compact_copy(x), 0) for x in (state, values))
            when = of_any_size(compiler, when)
        return compiler(misfit_derivatives, self.observation, state, values, when)
