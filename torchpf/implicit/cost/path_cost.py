"""F in path variables: the states themselves, for additive noise with an invertible covariance.

The noise of a step follows from its two ends: w_n = W (x_(n+1) - mean(x_n)), where W whitens. So
all steps are evaluated in one call, the curvature is block tridiagonal, and a long chaotic window
stays well behaved.
"""

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from torchpf.implicit.cost.model_terms import (
    CompiledSum,
    Steps,
    curvature_blocks,
    curvature_kernel,
    forecast_kernel,
    of_any_size,
    run_kernel,
)
from torchpf.implicit.cost.path_curvature import PathJacobian
from torchpf.implicit.cost.window import Evaluation, Footprint, WindowCost, fitting_step
from torchpf.numerics.autodiff import gradient, jacobian, value_and_gradient
from torchpf.numerics.layout import rows_at
from torchpf.numerics.linalg.blocks import TINY
from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.orthogonal import stiffness_limit
from torchpf.numerics.linalg.tridiagonal import chain_curvature, tridiagonal_curvature
from torchpf.statespace.data.moments import at_row
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.steppers import SDE

LOOSENESS = 30.0  # a first guess may move this many times as far as the noise alone would


@dataclasses.dataclass(frozen=True)
class PathCost(WindowCost):
    """A point is the r states after the first, each a block of d numbers.

    If the start is unknown, an opening block comes before them. It holds u, padded to d numbers.
    """

    stride: int = 1  # model steps from one state of the path to the next
    searching: bool = False  # gradients are wanted by the point alone

    @property
    def dynamics(self) -> AdditiveDynamics:
        assert isinstance(self.propagator.dynamics, AdditiveDynamics)
        return self.propagator.dynamics

    @property
    def length(self) -> int:
        """The number r of steps in the path."""
        return self.length_in_steps // self.stride

    @property
    def size(self) -> int:
        return (self.length + bool(self.start.size)) * self.dynamics.state_dim

    def _positions(self) -> list[int]:
        """For each reading, the number of its state in the path. The first state is 0."""
        return [(step - self.first) // self.stride for step in self.steps]

    def footprint(self) -> Footprint:
        dim, observed = self.dynamics.state_dim, self.values[0].numel()
        return Footprint(self.size + observed, (self.size + observed) * dim, 3 * self.size * dim)

    def log_prior_constant(self) -> Tensor:
        half_log_det = self.dynamics.noise_cov.log_det(self.values) / 2
        half_log_det = half_log_det + self.dynamics.state_dim * math.log(self._model_steps().scale)
        return super().log_prior_constant() - self.length * half_log_det

    def resolution(self, point: Tensor) -> Tensor:
        # A step's noise is the difference of two states, and may be smaller than their last digit.
        errors = self._split(point)[1][..., -1, :] * (torch.finfo(point.dtype).eps / 4)
        return self.length * self._model_steps().whiten(errors.diag_embed()).square().sum((-2, -1))

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The opening block `(N, S, d)`, or `(N, S, 0)`, and the later states `(N, S, r, d)`."""
        dim = self.dynamics.state_dim
        opening, later = point.split([self.size - self.length * dim, self.length * dim], -1)
        return opening, later.unflatten(-1, (self.length, dim))

    def _first_state(self, opening: Tensor) -> Tensor:
        return self.start.state(opening[..., : self.start.size])

    def _model_steps(self) -> Steps:
        starts = torch.arange(self.first, self.steps[-1], self.stride, device=self.values.device)
        if (forcing := self.forcing) is None:
            return Steps(self.dynamics, self.stride, starts)
        rows = slice(self.first - forcing.first, None, self.stride)
        return Steps(self.dynamics, self.stride, forcing.at(starts, rows))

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
        first, compiles = self._first_state(opening)[..., None, :], self._compiles(point)
        path = self._path(opening, later) if keep_path or not compiles else None
        if path is None or compiles:
            steps_term = self._compiled_steps_term(first, later)
        else:
            steps_term = self._whitened_increments(path).square().sum((-2, -1)) / 2
        states = rows_at(later, [position - 1 for position in self._positions() if position])
        if self.steps[0] == self.first:
            states = torch.cat([first, states], -2)
        prior = steps_term + opening.square().sum(-1) / 2
        misfit = self.misfit(states) + self.start.excess(opening[..., : self.start.size])
        return Evaluation(prior, misfit, states, path if keep_path else None)

    def _whitened_increments(self, path: Tensor) -> Tensor:
        """The w_n `(N, S, r, d)` of a path `(N, S, r + 1, d)`."""
        return self._model_steps().whitened_increments(path[..., :-1, :], path[..., 1:, :])

    def _compiled_steps_term(self, first: Tensor, later: Tensor) -> Tensor:
        """The sum `(N, S)` of |w_n|^2 / 2. The first step goes apart, to save copying the path."""
        steps = self._model_steps()
        head, tail = steps.at(slice(1)), steps.at(slice(1, None)).for_rows(later.shape[1])
        rows = later.permute(2, 3, 0, 1).flatten(2).contiguous()
        rest = CompiledSum.apply(rows, tail, self.propagator.compiler).view(later.shape[:2])
        return rest + head.whitened_increments(first, later[..., :1, :]).square().sum((-2, -1)) / 2

    def chunk_value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(dataclasses.replace(self, searching=True).value, point)

    def _residuals(self, point: Tensor) -> tuple[Tensor, ...]:
        path = self._path(*self._split(point))
        observed = rows_at(path, self._positions())
        return self._whitened_increments(path), self.curvature_terms(observed)

    def chunk_curvature(self, point: Tensor) -> Curvature:
        (opening, later), steps = self._split(point), self._model_steps()
        identity = torch.eye(later.shape[-1], dtype=point.dtype, device=point.device)
        whitening, compiler = steps.whiten(identity).mT.double(), self.propagator.compiler
        known_start = not self.start.size
        opened = torch.zeros_like(later[..., 0, :]) if known_start else opening
        if not self._compiles(point):
            blocks = torch.cat([opened[..., None, :], later], -2)
            products = curvature_blocks(self._forecast_jacobians(blocks).contiguous(), whitening)
        else:
            blocks = self._path(opening, later)
            rows = blocks[:, 0].permute(1, 2, 0).contiguous()
            products = run_kernel(compiler, curvature_kernel, steps.for_rows(1), rows, whitening)
            if not known_start:  # the first step depends on the opening block through the start
                blocks[..., 0, :] = opened
                first = curvature_blocks(self._forecast_jacobians(blocks[..., :2, :]), whitening)
                for whole, own in zip(products, first, strict=True):
                    whole[:1] = own
        sensors = self._sensor_jacobians(blocks)
        slopes = PathJacobian(whitening, sensors, self._positions(), known_start)
        diagonal, upper = slopes.blocks(*products)
        curvature = tridiagonal_curvature(diagonal, upper, point.dtype, compiler)
        if not self._lost_digits(curvature, diagonal, slopes):
            return curvature
        # Orthogonal factors of J keep the digits that J^T J loses.
        links = slopes.links(self._forecast_jacobians(blocks))
        return chain_curvature(links, point.dtype, compiler)

    def _forecast_jacobians(self, blocks: Tensor) -> Tensor:
        """Of the whitened forecasts, `(r, d, d, N)`, at the first blocks `(N, 1, r + 1, d)`."""
        steps = self._model_steps().at(slice(blocks.shape[-2] - 1))
        with torch.enable_grad():
            sources = blocks[..., :-1, :].clone().requires_grad_()
            forecast = steps.whiten(steps.forecast(self._opened(sources)))
            return jacobian(forecast, sources)[:, 0].permute(1, 2, 3, 0).double()

    def _sensor_jacobians(self, blocks: Tensor) -> Tensor:
        """Of the misfit's curvature terms, `(N, T, K, d)`, at the same blocks."""
        with torch.enable_grad():
            observed = rows_at(blocks, self._positions()).requires_grad_()
            states = self._opened(observed) if self.steps[0] == self.first else observed
            return jacobian(self.curvature_terms(states), observed)[:, 0].double()

    def _opened(self, blocks: Tensor) -> Tensor:
        """Blocks `(N, S, any, d)`, with the opening block turned into the first state."""
        first = self._first_state(blocks[..., 0, :])
        return torch.cat([first[..., None, :], blocks[..., 1:, :]], -2)

    def _lost_digits(self, curvature: Curvature, diagonal: Tensor, slopes: PathJacobian) -> bool:
        """Whether factoring J^T J cancelled half the digits: H[i, i] far exceeds 1 / variance."""
        limit = stiffness_limit(torch.float64)
        if not self.precise:  # a cheaper sign: a sensor far sharper than one step's noise
            return bool((slopes.sharpness() > limit).any())
        entries = diagonal.diagonal(dim1=1, dim2=2).transpose(0, 1).flatten(1)
        pattern = torch.arange(
            1, self.size + 1, dtype=self.values.dtype, device=entries.device
        ).cos()
        deviations = curvature.color(pattern.expand(len(entries), 1, -1))[:, 0]
        sound = (entries * deviations.square() < limit).all(-1)
        return bool((~sound & entries.isfinite().all(-1)).any())

    def from_noise(self, noise: Tensor) -> Tensor:
        return self._run(noise, guided=False)

    def guess_toward_observations(self, noise: Tensor, run: Tensor | None = None) -> Tensor:
        if run is None or len(self.steps) > 1:  # each stretch starts where the last was moved to
            return self._run(noise, guided=True)
        opening, later = self._split(run)
        pieces = opening, self._shifted_toward(later, 0).flatten(-2)
        return torch.cat([piece.permute(2, 0, 1) for piece in pieces]).permute(1, 2, 0)

    @torch.no_grad()
    def _run(self, noise: Tensor, guided: bool) -> Tensor:
        """The point of the run that `noise` drives. If `guided`, it is shifted at each reading."""
        # `point` is a view of `blocks`. Adding each forecast to its increment gives the state.
        blocks = self._increments(noise)
        point = blocks.flatten(0, 1).unflatten(1, noise.shape[:2]).permute(1, 2, 0)
        opening, later = self._split(point)
        state = self._first_state(opening).flatten(0, 1).mT.contiguous()
        increments, steps = blocks[-self.length :].unbind(), self._model_steps()
        compiler, compiles = self.propagator.compiler, self._compiles(point)
        for number, (done, position) in enumerate(itertools.pairwise([0, *self._positions()])):
            for index in range(done, position):
                step = steps.at(index).for_rows(noise.shape[1])
                if compiles:
                    step = step._replace(starts=of_any_size(compiler, step.starts))
                    forecast = compiler(forecast_kernel, step, compiler.any_size(state, 1))
                else:
                    forecast = step.forecast(state.mT).mT
                state = increments[index].add_(forecast)
            if guided and position > done:
                stretch = later[..., done:position, :]
                stretch.copy_(self._shifted_toward(stretch, number))
        return point

    def _increments(self, noise: Tensor) -> Tensor:
        """Normals `(N, S, n)` as new blocks `(blocks, d, N S)`: u, and each step's own noise."""
        columns = noise.permute(2, 0, 1).flatten(1).unflatten(0, (-1, self.dynamics.state_dim))
        root = self._noise_root()
        if isinstance(self.dynamics.noise_cov, DiagonalCovariance):  # one pass, and one buffer
            blocks = columns.to(root.dtype, copy=True, memory_format=torch.contiguous_format)
            blocks *= root.diagonal()[:, None]
        else:
            blocks = root @ columns.to(root.dtype)
        if self.start.size:
            blocks[0] = columns[0]
        return blocks

    def _noise_root(self) -> Tensor:
        """The Cholesky factor `(d, d)` of the noise of one step of the path."""
        return self.dynamics.noise_cov.cholesky(self.values) * self._model_steps().scale

    def _shifted_toward(self, stretch: Tensor, number: int) -> Tensor:
        """Shift states `(N, 1, steps, d)` linearly in time, so that the last meets a reading."""
        root, count = self._noise_root(), stretch.shape[-2]
        row = slice(number, number + 1)
        observed, values = at_row(self.observed, row), self.values[..., row, :]
        reading = dataclasses.replace(self, steps=self.steps[row], values=values, observed=observed)
        with torch.enable_grad():
            shift = torch.zeros_like(stretch[..., -1:, :], requires_grad=True)
            end = stretch[..., -1:, :] + shift @ root.mT
            slopes = jacobian(reading.curvature_terms(end), shift)[:, 0, 0]
            misfit_gradient = gradient(reading.misfit(end), shift)[:, 0]
        shift = fitting_step(slopes, misfit_gradient, LOOSENESS * math.sqrt(count)) @ root.mT
        ramp = torch.arange(1, count + 1, dtype=shift.dtype, device=shift.device) / count
        return stretch + ramp[:, None] * shift[..., None, :]

    def coarsened(self, stride: int) -> "PathCost | None":
        """The same cost with the longest steps, up to `stride`, that land on every reading."""
        common = math.gcd(*(step - self.first for step in self.steps))
        stride = max(size for size in range(1, stride + 1) if common % size == 0)
        if stride == 1 or type(self.dynamics).mean is not SDE.mean:
            return None
        return dataclasses.replace(self, stride=stride, precise=False)  # it only gives a guess

    def interpolated(self, point: Tensor) -> Tensor:
        """A point of this coarse cost as a point with a state at every step."""
        opening, later = self._split(point)
        earlier = torch.cat([self._first_state(opening)[..., None, :], later[..., :-1, :]], -2)
        ramp = torch.arange(1, self.stride + 1, dtype=point.dtype, device=point.device)
        fine = torch.lerp(earlier[..., None, :], later[..., None, :], ramp[:, None] / self.stride)
        return torch.cat([opening, fine.flatten(2)], -1)
