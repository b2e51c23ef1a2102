"""F in path variables: the states themselves, for additive noise with an invertible covariance.

Each step's term needs only the states at its two ends. So all steps are evaluated in one call, the
curvature is block tridiagonal, and a long chaotic window stays well behaved.
"""

import dataclasses
import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.implicit.cost.model_terms import (
    CompiledSum,
    Steps,
    curvature_blocks,
    forecast_kernel,
    moves_kernel,
    run_kernel,
)
from torchpf.implicit.cost.window import Evaluation, WindowCost, fitting_step
from torchpf.numerics.autodiff import gradient, jacobian, value_and_gradient
from torchpf.numerics.linalg.blocks import TINY
from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.orthogonal import stiffness_limit, triangular_factor
from torchpf.numerics.linalg.tridiagonal import chain_curvature, tridiagonal_curvature
from torchpf.statespace.dynamics import SDE, AdditiveDynamics

LOOSENESS = 30.0  # the bend may be this many times what the noise alone would do


@dataclasses.dataclass(frozen=True)
class PathCost(WindowCost):
    """A point is one block of d numbers for each state; an unknown start has one too, for its u."""

    stride: int = 1  # model steps from one state of the path to the next
    searching: bool = False  # gradients are wanted by the point alone

    @property
    def dynamics(self) -> AdditiveDynamics:
        assert isinstance(self.propagator.dynamics, AdditiveDynamics)
        return self.propagator.dynamics

    @property
    def length(self) -> int:
        return (self.steps[-1] - self.first) // self.stride

    @property
    def size(self) -> int:
        return (self.length + bool(self.start.size)) * self.dynamics.state_dim

    def _positions(self) -> list[int]:
        return [(step - self.first) // self.stride for step in self.steps]

    def footprint(self) -> tuple[int, int, int]:
        dim, observed = self.dynamics.state_dim, self.values[0].numel()
        return self.size + observed, (self.size + observed) * dim, 3 * self.size * dim

    def log_prior_constant(self) -> Tensor:
        half_log_det = self.dynamics.noise_cov.log_det(self.values) / 2
        half_log_det = half_log_det + self.dynamics.state_dim * math.log(self._model_steps().scale)
        return super().log_prior_constant() - self.length * half_log_det

    def resolution(self, point: Tensor) -> Tensor:
        # A step's noise is the difference of two states, and may be smaller than their last digit.
        errors = self._split(point)[1][..., -1, :] * (torch.finfo(point.dtype).eps / 4)
        return self.length * self._model_steps().whiten(errors.diag_embed()).square().sum((-2, -1))

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The start's block `(N, S, d)`, or `(N, S, 0)`, and the later states `(N, S, r, d)`."""
        dim = self.dynamics.state_dim
        opening, later = point.split([self.size - self.length * dim, self.length * dim], -1)
        return opening, later.unflatten(-1, (self.length, dim))

    def _first_state(self, opening: Tensor) -> Tensor:
        return self.start.state(opening[..., : self.start.size])

    def _model_steps(self) -> Steps:
        starts = torch.arange(self.first, self.steps[-1], self.stride, device=self.values.device)
        return Steps(self.dynamics, self.stride, starts)

    def _compiles(self, point: Tensor) -> bool:
        """A size of 1 would be compiled anew, and parameters need autograd's own gradients."""
        suits = self.dynamics.state_dim <= TINY and min(self.length - 1, point[..., 0].numel()) > 1
        compiler = self.propagator.compiler
        return suits and compiler.enabled and (self.searching or not torch.is_grad_enabled())

    def _path(self, opening: Tensor, later: Tensor) -> Tensor:
        """`(N, S, r + 1, d)`, with the problems and samples innermost in memory."""
        pieces = self._first_state(opening)[..., None, :], later
        return torch.cat([piece.permute(2, 3, 0, 1) for piece in pieces]).permute(2, 3, 0, 1)

    def evaluate(self, point: Tensor, keep_path: bool = False) -> Evaluation:
        opening, later = self._split(point)
        first, steps = self._first_state(opening)[..., None, :], self._model_steps()
        if self._compiles(point):
            # The first step goes apart, since joining the states would copy them all.
            head, tail = (steps._replace(starts=each) for each in steps.starts.tensor_split([1]))
            rows = later.permute(2, 3, 0, 1).flatten(2).contiguous()
            moved = CompiledSum.apply(rows, tail, self.propagator.compiler).view(point.shape[:2])
            moved = (
                moved
                + head.whitened_increments(first, later[..., :1, :]).square().sum((-2, -1)) / 2
            )
            path = self._path(opening, later) if keep_path else None
        else:
            path = self._path(opening, later)
            moved = (
                steps.whitened_increments(path[..., :-1, :], path[..., 1:, :])
                .square()
                .sum((-2, -1))
                / 2
            )
        states = later[..., [position - 1 for position in self._positions() if position], :]
        if self.steps[0] == self.first:
            states = torch.cat([first, states], -2)
        prior = moved + opening.square().sum(-1) / 2
        misfit = self.misfit(states) + self.start.excess(opening[..., : self.start.size])
        return Evaluation(prior, misfit, states, path if keep_path else None)

    def _value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(dataclasses.replace(self, searching=True).value, point)

    def _residuals(self, point: Tensor) -> tuple[Tensor, ...]:
        path = self._path(*self._split(point))
        whitened_increments = self._model_steps().whitened_increments(
            path[..., :-1, :], path[..., 1:, :]
        )
        return whitened_increments, self.curvature_terms(path[..., self._positions(), :])

    def _curvature(self, point: Tensor) -> Curvature:
        (opening, later), steps = self._split(point), self._model_steps()
        identity = torch.eye(later.shape[-1], dtype=point.dtype, device=point.device)
        root, positions = steps.whiten(identity).mT.double(), self._positions()
        known, compiler = 0 if self.start.size else 1, self.propagator.compiler
        if known and self._compiles(point):
            blocks = self._path(opening, later)
            rows = blocks[:, 0].permute(1, 2, 0).contiguous()
            own, upper = run_kernel(compiler, moves_kernel, steps, rows, root)
        else:
            opening = torch.zeros_like(later[..., 0, :]) if known else opening
            blocks = torch.cat([opening[..., None, :], later], -2)
            own, upper = curvature_blocks(self._moves(blocks).contiguous(), root)
        with torch.enable_grad():
            observed = blocks[..., positions, :].requires_grad_()
            states = self._as_states(observed, positions[0] == 0)
            slopes = jacobian(self.curvature_terms(states), observed)[:, 0].double()
        diagonal = torch.cat([own[known:], torch.zeros_like(own[:1])])
        diagonal[: 1 - known] += identity[..., None]
        diagonal[1 - known :] += (root.mT @ root)[..., None]
        fixed = known * (positions[0] == 0)  # a reading of a known start bends nothing
        readings = (slopes.mT @ slopes).permute(1, 2, 3, 0)[fixed:]
        diagonal[[position - known for position in positions[fixed:]]] += readings
        curvature = tridiagonal_curvature(diagonal, upper[known:], point.dtype, compiler)
        if self._lost_digits(curvature, diagonal, slopes, root):
            links = self._links(self._moves(blocks), root, slopes)
            return chain_curvature(links, point.dtype, compiler)
        return curvature

    def _moves(self, blocks: Tensor) -> Tensor:
        """Float64 Jacobians `(r, d, d, N)` of the whitened forecasts from `(N, 1, r + 1, d)`."""
        steps = self._model_steps()
        with torch.enable_grad():
            sources = blocks[..., :-1, :].clone().requires_grad_()
            forecast = steps.whiten(steps.forecast(self._as_states(sources, True)))
            return jacobian(forecast, sources)[:, 0].permute(1, 2, 3, 0).double()

    def _lost_digits(
        self, curvature: Curvature, diagonal: Tensor, slopes: Tensor, root: Tensor
    ) -> bool:
        """Whether factoring J^T J cancelled half the digits: H[i, i] far exceeds 1 / variance."""
        if not self.precise:  # a cheaper sign: a sensor far sharper than one step's noise
            ratios = (slopes.square().sum(-2) / root.square().sum(0)).nan_to_num(0, 0)
            return bool((ratios > stiffness_limit(torch.float64)).any())
        entries = diagonal.diagonal(dim1=1, dim2=2).transpose(0, 1).flatten(1)
        pattern = torch.arange(1, self.size + 1, dtype=self.values.dtype, device=root.device).cos()
        deviations = curvature.color(pattern.expand(len(entries), 1, -1))[:, 0]
        sound = (entries * deviations.square() < stiffness_limit(torch.float64)).all(-1)
        return bool((~sound & entries.isfinite().all(-1)).any())

    def _links(self, moves: Tensor, root: Tensor, slopes: Tensor) -> Tensor:
        """The rows of J as `chain_curvature` takes them: a step's, then the reading's after it."""
        length, dim, _, count = moves.shape
        links = moves.new_zeros(length + 2, count, 2 * dim, 2 * dim)
        links[0, :, :dim, dim:] = torch.eye(dim, dtype=root.dtype, device=root.device)
        links[1:-1, :, :dim, :dim], links[1:-1, :, :dim, dim:] = -moves.movedim(3, 1), root
        readings = triangular_factor(pad(slopes, (0, 0, 0, dim)))
        links[self._positions(), :, dim:, dim:] = readings.transpose(0, 1)
        if self.start.size:
            return links
        links[1, :, :, :dim] = 0  # a known start is no variable
        return links[1:]

    def _as_states(self, blocks: Tensor, opens: bool) -> Tensor:
        if not opens:
            return blocks
        first = self._first_state(blocks[..., 0, :])
        return torch.cat([first[..., None, :], blocks[..., 1:, :]], -2)

    def from_noise(self, noise: Tensor) -> Tensor:
        return self._run(noise, bend=False)

    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        if run is None or len(self.steps) > 1:  # each stretch starts where the last was bent to
            return self._run(noise, bend=True)
        opening, later = self._split(run)
        pieces = opening, self._bend(later, 0).flatten(-2)
        return torch.cat([piece.permute(2, 0, 1) for piece in pieces]).permute(1, 2, 0)

    @torch.no_grad()
    def _run(self, noise: Tensor, bend: bool) -> Tensor:
        # One buffer, with the runs innermost, holds each step's noise and then its state.
        steps, dim = self._model_steps(), self.dynamics.state_dim
        columns = noise.permute(2, 0, 1).flatten(1).unflatten(0, (-1, dim))
        root = self.dynamics.noise_cov.cholesky(self.values) * steps.scale
        if isinstance(self.dynamics.noise_cov, DiagonalCovariance):  # one pass, and one buffer
            blocks = columns.to(root.dtype, copy=True, memory_format=torch.contiguous_format)
            blocks *= root.diagonal()[:, None]
        else:
            blocks = root @ columns.to(root.dtype)
        opens = len(columns) - self.length
        blocks[:opens] = columns[:opens]
        point = blocks.flatten(0, 1).unflatten(1, noise.shape[:2]).permute(1, 2, 0)
        opening, later = self._split(point)
        state = self._first_state(opening).flatten(0, 1).mT.contiguous()
        states, starts = blocks[opens:].unbind(), steps.starts.unbind()
        compiler = self.propagator.compiler if self._compiles(point) else None
        for number, (done, position) in enumerate(itertools.pairwise([0, *self._positions()])):
            for index in range(done, position):
                step = Steps(steps.dynamics, steps.stride, starts[index])
                if compiler is None:
                    forecast = step.forecast(state.mT).mT
                else:
                    forecast = compiler(forecast_kernel, step, compiler.any_size(state, 1))
                state = states[index].add_(forecast)
            if bend and position > done:
                later[..., done:position, :] = self._bend(later[..., done:position, :], number)
        return point

    def _bend(self, stretch: Tensor, number: int) -> Tensor:
        """Shift states `(N, 1, steps, d)` linearly in time, so that the last meets a reading."""
        root = self.dynamics.noise_cov.cholesky(stretch) * self._model_steps().scale
        count = stretch.shape[-2]
        reading = dataclasses.replace(
            self, steps=(self.steps[number],), values=self.values[..., number : number + 1, :]
        )
        with torch.enable_grad():
            shift = torch.zeros_like(stretch[..., -1:, :], requires_grad=True)
            end = stretch[..., -1:, :] + shift @ root.mT
            slopes = jacobian(reading.curvature_terms(end), shift)[:, 0, 0]
            pull = gradient(reading.misfit(end), shift)[:, 0]
        shift = fitting_step(slopes, pull, LOOSENESS * math.sqrt(count)) @ root.mT
        ramp = torch.arange(1, count + 1, dtype=shift.dtype, device=shift.device) / count
        return stretch + ramp[:, None] * shift[..., None, :]

    def coarsened(self, stride: int) -> "PathCost | None":
        """The same cost with the longest steps, up to `stride`, that land on every reading."""
        common = math.gcd(*(step - self.first for step in self.steps))
        stride = max(size for size in range(1, stride + 1) if common % size == 0)
        if stride == 1 or type(self.dynamics).mean is not SDE.mean:
            return None
        return dataclasses.replace(self, stride=stride)

    def interpolated(self, point: Tensor) -> Tensor:
        """A point of this coarse cost as a point with a state at every step."""
        opening, later = self._split(point)
        earlier = torch.cat([self._first_state(opening)[..., None, :], later[..., :-1, :]], -2)
        ramp = torch.arange(1, self.stride + 1, dtype=point.dtype, device=point.device)
        fine = torch.lerp(earlier[..., None, :], later[..., None, :], ramp[:, None] / self.stride)
        return torch.cat([opening, fine.flatten(2)], -1)
