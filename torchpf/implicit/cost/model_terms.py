"""The model's terms of F over a path: for each step, half the square of the noise that it implies.

The kernels are the same sums for a small state under `torch.compile`. They take states as
`(r, d, rows)` and work column by column, so that each becomes a loop over the rows with a few
numbers in registers. They differentiate with `torch.func`, which is traced into that loop.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.numerics.autodiff import with_pull_back
from torchpf.numerics.linalg.blocks import product, transposed
from torchpf.statespace.data.moments import Moment, When, at_row
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.steppers import SDE


class Steps(NamedTuple):
    """The steps of a path, each `stride` model steps long."""

    dynamics: AdditiveDynamics
    stride: int
    starts: When  # (r,), or 0-dim for a single step

    @property
    def scale(self) -> float:
        return self.dynamics.noise_scale * math.sqrt(self.stride)

    def forecast(self, states: Tensor) -> Tensor:
        states, when = self.dynamics.begin_step(states, self.starts)
        if isinstance(self.dynamics, SDE) and self.stride > 1:
            return self.dynamics.mean(states, when, self.stride)
        return self.dynamics.mean(states, when)

    def at(self, rows: int | slice) -> "Steps":
        return self._replace(starts=at_row(self.starts, rows))

    def for_rows(self, samples: int) -> "Steps":
        """From states `(N, S, ...)` to the same with one axis of N S rows."""
        when = self.starts
        if not isinstance(when, Moment):
            return self

        def flat(table: Tensor | None) -> Tensor | None:
            if table is None or table.ndim <= 1 + when.step.ndim:
                return table
            return table.expand(-1, samples, *table.shape[2:]).flatten(0, 1)

        return self._replace(
            starts=when._replace(inputs=flat(when.inputs), parameters=flat(when.parameters))
        )

    def whiten(self, vectors: Tensor) -> Tensor:
        return self.dynamics.noise_cov.whiten(vectors) * (1 / self.scale)

    def whitened_increments(self, earlier: Tensor, later: Tensor) -> Tensor:
        """The standard normals `(..., r, d)` that lead from the earlier states to the later."""
        return self.whiten(later - self.forecast(earlier))


def curvature_blocks(jacobians: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """A^T A and -A^T W of `path_curvature.py`, for each step.

    Args:
        jacobians: `(r, d, d, N)`, those of the whitened forecasts.
        whitening: `(d, d)`, the matrix that whitens.
    """
    later = -whitening[None, ..., None].expand_as(jacobians)
    return product(transposed(jacobians), jacobians), product(transposed(jacobians), later)


def run_kernel(compiler: Compiler, kernel: Any, steps: Steps, path: Tensor, *others: Tensor) -> Any:
    """Call a kernel on the two ends of each step of a path `(r + 1, d, rows)`."""
    steps = steps._replace(starts=of_any_size(compiler, steps.starts))
    ends = (compiler.any_size(each.detach(), 0, 2) for each in (path[:-1], path[1:]))
    return compiler(kernel, steps, *ends, *others)


def of_any_size(compiler: Compiler, when: When) -> When:
    """Marked so that one kernel serves any number of steps and of rows."""
    if not isinstance(when, Moment):
        return compiler.any_size(when, *range(when.ndim))

    def marked(tensor: Tensor | None, widths: int) -> Tensor | None:
        if tensor is None:
            return None
        own = tensor.detach().clone(memory_format=torch.contiguous_format)
        return compiler.any_size(own, *range(own.ndim - widths))

    return Moment._make(map(marked, when, (0, 1, 1, 1, 0, 0, 0)))


def forecast_kernel(steps: Steps, states: Tensor) -> Tensor:
    """One step without noise, of states `(d, rows)`."""
    return torch.stack(steps.forecast(states.mT).unbind(-1))


def terms_kernel(steps: Steps, earlier: Tensor, later: Tensor) -> Tensor:
    """The terms `(r, rows)`."""
    return _terms(steps.whitened_increments(_rows_first(earlier), _rows_first(later)))


def slopes_kernel(steps: Steps, earlier: Tensor, later: Tensor) -> tuple[Tensor, ...]:
    """The terms, and their gradients `(r, d, rows)` by the earlier and by the later states."""
    whitened_increments, pull_back = with_pull_back(
        steps.whitened_increments, _rows_first(earlier), _rows_first(later)
    )
    return _terms(whitened_increments), *(
        _rows_last(slope) for slope in pull_back(whitened_increments)
    )


def curvature_kernel(
    steps: Steps, earlier: Tensor, later: Tensor, whitening: Tensor
) -> tuple[Tensor, ...]:
    """`curvature_blocks`, from the states."""
    forecast, pull_back = with_pull_back(steps.forecast, _rows_first(earlier))
    rows = [_rows_last(pull_back(row.to(later.dtype).expand_as(forecast))[0]) for row in whitening]
    return curvature_blocks(torch.stack(rows, 1).double(), whitening)


class CompiledSum(torch.autograd.Function):
    """The sum `(rows,)` of the terms of a path, with a gradient by the path alone."""

    @staticmethod
    def forward(context: Any, path: Tensor, steps: Steps, compiler: Compiler) -> Tensor:
        if not context.needs_input_grad[0]:
            return run_kernel(compiler, terms_kernel, steps, path).sum(0)
        terms, earlier, later = run_kernel(compiler, slopes_kernel, steps, path)
        context.slope = torch.cat([earlier, torch.zeros_like(earlier[:1])])
        context.slope[1:] += later
        return terms.sum(0)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return context.slope * cotangent, None, None


def _terms(whitened_increments: Tensor) -> Tensor:
    squares = [column.mT * column.mT for column in whitened_increments.unbind(-1)]
    return functools.reduce(torch.add, squares) * 0.5


def _rows_first(states: Tensor) -> Tensor:
    return states.permute(2, 0, 1)


def _rows_last(vectors: Tensor) -> Tensor:
    return torch.stack([column.mT for column in vectors.unbind(-1)], 1)
