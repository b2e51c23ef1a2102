"""F in noise variables: the standard normals of the start and of every step.

The states follow from the model, so this works for any dynamics: partial noise, no noise, or noise
that depends on the state. The curvature is I + J^T J, for the Jacobian J of the whitened misfit.
"""

import dataclasses
import itertools
import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpf.implicit.cost.window import Evaluation, Footprint, WindowCost, fitting_step
from torchpf.numerics.autodiff import jacobian, push_forward, value_and_gradient
from torchpf.numerics.linalg.curvature import Curvature, GramCurvature
from torchpf.statespace.data.moments import When

CHECKPOINT_ABOVE = 2**21  # numbers in a path, beyond which it uses gradient checkpointing
DIFFERENCE_STEP = 2.0**-16  # of a variable, for forward differences
DIFFERENCE_ERROR = 0.03  # allowed in an entry of J, next to the identity in the curvature
LOOSENESS = 10.0  # the prior is widened so many times for a first guess


@dataclasses.dataclass(frozen=True)
class NoiseCost(WindowCost):
    noisy: bool = True  # without, the model is taken as perfect: the strong constraint
    segment: int = 0  # if positive, the steps between two gradient checkpoints
    differences: bool = True  # whether J may come from finite differences

    @property
    def noise_dim(self) -> int:
        return self.propagator.dynamics.noise_dim if self.noisy else 0

    @property
    def size(self) -> int:
        return self.start.size + self.length_in_steps * self.noise_dim

    def footprint(self) -> Footprint:
        dim, observed = self.start.centre.shape[-1], self.values[0].numel()
        # Each step is an operation of its own, so chunks may be far larger than the cache.
        value = dim + observed + (self.size + dim * self.length_in_steps) // 8
        if self._by_differences():
            working = (self.size + 1) * (len(self.steps) * dim + observed)
        else:
            working = value + observed * self.size
        return Footprint(value, working, observed * self.size + min(observed, self.size) ** 2)

    def from_noise(self, noise: Tensor) -> Tensor:
        return noise

    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        if not self.curved:
            return noise
        steps = []
        for cost, point in self.chunks(noise, self.footprint().working):
            gradient = cost.value_and_gradient(point)[1] - point
            steps.append(fitting_step(cost.misfit_jacobian(point), gradient, LOOSENESS))
        return noise + torch.cat(steps)

    def excess(self, point: Tensor) -> Tensor:
        """`Start.excess` `(N, S)`, for a start that `is_transformed`."""
        return torch.as_tensor(self.start.excess(point[..., : self.start.size]))

    def evaluate(self, point: Tensor, keep_path: bool = False) -> Evaluation:
        states, path = self._states(point, keep_path)
        misfit = self.misfit(states) + self.start.excess(point[..., : self.start.size])
        prior = point.square().sum(-1) / 2  # the point is u, followed by every w_n
        return Evaluation(prior, misfit, states, path)

    def _residuals(self, point: Tensor) -> tuple[Tensor, ...]:
        return (self.curvature_terms(self._states(point)[0]),)

    def _states(self, point: Tensor, keep_path: bool = False) -> tuple[Tensor, Tensor | None]:
        variables, noise = point.split([self.start.size, self.size - self.start.size], -1)
        whitened_increments = noise.unflatten(-1, (self.length_in_steps, self.noise_dim))
        stops = range(self.first, self.steps[-1] + 1) if keep_path else self.steps
        marks = range(self.first, self.steps[-1], self.segment) if self.segment else ()
        edges = sorted({self.first, *stops, *marks})
        spans = list(itertools.pairwise(edges))
        reached = {self.first: self.first_state(variables)}
        pieces = (
            whitened_increments.split([stop - start for start, stop in spans], -2) if spans else ()
        )
        for (start, stop), piece in zip(spans, pieces, strict=True):
            if self.segment:
                reached[stop] = checkpoint(
                    self.advance, reached[start], piece, start,
                    use_reentrant=False, preserve_rng_state=False,
                )  # fmt: skip
            else:
                reached[stop] = self.advance(reached[start], piece, start)
        states = torch.stack([reached[step] for step in self.steps], -2)
        path = torch.stack([reached[step] for step in stops], -2) if keep_path else None
        return states, path

    def advance(self, state: Tensor, whitened_increments: Tensor, start: int) -> Tensor:
        """Take the steps of `whitened_increments` `(N, S, steps, p)`."""
        stop = start + whitened_increments.shape[-2]
        if self.noise_dim == 0:
            return self.propagator.advance(state, start, stop, False, self.forcing)
        for noise, when in zip(
            whitened_increments.unbind(-2), self.moments(start, stop), strict=True
        ):
            state = self.propagator.dynamics.advance(state, noise, when)
        return state

    def moments(self, start: int, stop: int) -> list[When]:
        """What the dynamics is told of each of these steps."""
        steps, forcing = torch.arange(start, stop, device=self.values.device), self.forcing
        if forcing is None:
            return list(steps.unbind())
        return [forcing.at(step, row) for row, step in enumerate(steps, start - forcing.first)]

    def chunk_value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        numbers = point.shape[1] * self.start.centre.shape[-1] * self.length_in_steps
        segment = math.isqrt(self.length_in_steps) if numbers > CHECKPOINT_ABOVE else 0
        return value_and_gradient(dataclasses.replace(self, segment=segment).value, point)

    def chunk_curvature(self, point: Tensor) -> Curvature:
        return GramCurvature.of(self.misfit_jacobian(point))

    def exact_curvature(self, point: Tensor) -> Curvature:
        return dataclasses.replace(self, differences=False).curvature(point)

    def _by_differences(self) -> bool:
        """Whether J is cheaper by columns than by rows, whose steps cost twice as much."""
        columns = self.start.size + self.noise_dim * (self.length_in_steps + 1) / 2 + 1
        allowed = self.values.dtype == torch.float64 and self.differences
        return allowed and columns <= 2 * self.values[0].numel()

    def misfit_jacobian(self, point: Tensor) -> Tensor:
        """J `(N, T K, n)`."""
        if self._by_differences():
            states, responses = self._responses(point)
            shape = states.shape[-2:]
            _, slopes = push_forward(
                lambda rows: self.curvature_terms(rows.unflatten(-1, shape)).flatten(-2),
                [states.flatten(-2)],
                [responses.flatten(-2)],
            )
            if not (slopes[:, self.size :].abs() > DIFFERENCE_ERROR).any():
                return slopes[:, : self.size].mT
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            return jacobian(self._residuals(point)[0].flatten(-2), point)[:, 0]

    def _responses(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The observed states `(N, 1, T, d)`, and their forward differences `(N, n + 2, T, d)`.

        The last two rows estimate the errors of the others, from truncation and from rounding.
        A variable's own run branches off at its step, which halves the work.
        """
        opening, width = self.start.size, self.noise_dim
        offsets = DIFFERENCE_STEP * torch.eye(
            max(opening, width), dtype=point.dtype, device=point.device
        )
        pair = torch.cat([point, point - DIFFERENCE_STEP * self._mix(point)], 1)
        shifted = point[..., :opening] + offsets[:opening, :opening]
        runs = self.first_state(torch.cat([pair[..., :opening], shifted], 1))
        whitened_increments = pair[..., opening:].unflatten(-1, (self.length_in_steps, width))
        responses = point.new_zeros(len(point), self.size + 1, len(self.steps), runs.shape[-1])
        states, now = [], self.first
        for number, stop in enumerate(self.steps):
            for step in range(now, stop, 1 if width else max(stop - now, 1)):
                both = whitened_increments[..., step - self.first :, :][
                    ..., : 1 if width else stop - now, :
                ]
                taken = both[:, :1].expand(-1, runs.shape[1] + width, -1, -1).clone()
                taken[:, 1] = both[:, 1]
                taken[:, runs.shape[1] :, 0] += offsets[:width, :width]
                runs = torch.cat([runs, runs[:, :1].expand(-1, width, -1)], 1)
                runs = self.advance(runs, taken, step)
            responses[:, : runs.shape[1] - 1, number] = (
                runs[:, 1:] - runs[:, :1]
            ) / DIFFERENCE_STEP
            states.append(runs[:, :1])
            now = stop
        return self._with_errors(torch.stack(states, -2), responses)

    def _unbranched_responses(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The same with fewer operations, but every run takes every step."""
        identity = torch.eye(self.size, dtype=point.dtype, device=point.device)
        offsets = torch.cat([torch.zeros_like(identity[:1]), -self._mix(point)[None], identity])
        observed, others = self._states(point + DIFFERENCE_STEP * offsets)[0].tensor_split([1], 1)
        return self._with_errors(observed, (others - observed) / DIFFERENCE_STEP)

    def _mix(self, like: Tensor) -> Tensor:
        """A mix `(n,)` of all the variables, along which the second run goes backwards."""
        return torch.arange(self.size, dtype=like.dtype, device=like.device).cos() / self.size**0.5

    def _with_errors(self, observed: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        backward, forward = responses.tensor_split([1], 1)
        truncation = backward + torch.einsum("j,njtd->ntd", self._mix(forward), forward)[:, None]
        rounding = observed * (torch.finfo(observed.dtype).eps / DIFFERENCE_STEP)
        return observed, torch.cat([forward, truncation, rounding], 1)
