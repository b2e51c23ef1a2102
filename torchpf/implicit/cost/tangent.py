"""The derivative of a window's last state by the variables of F, in factors of low rank.

`forward_tangent` gives each variable a run of its own, which branches off at that variable's step.
The noise of neighbouring steps has nearly the same effect, so every few steps the runs are replaced
by the combinations that matter, as in a reduced-rank square-root filter. The cost then grows with
the window's length, and not with its square.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.implicit.cost.noise_cost import NoiseCost
from torchpf.implicit.cost.window import WindowCost
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.linalg.truncation import joined, leading_rotation
from torchpf.statespace.dynamics import additive_part

# Of a component's forecast variance, of which a sharp observation leaves only a small part.
DROPPED = 1e-6
NEW_RUNS = 40  # between two reductions
# Of the differences, in standard deviations. Curvature on a far smaller scale would not matter.
SPACING = {torch.float64: 2.0**-10, torch.float32: 2.0**-2}


class Tangent(NamedTuple):
    """A change v `(N, S, n)` of the variables moves the last state by v @ basis^T @ responses."""

    basis: Tensor  # (N, m, n)
    responses: Tensor  # (N, m, d)


def exact_tangent(cost: WindowCost, point: Tensor) -> Tangent:
    """By autograd, at `(N, 1, n)`, for any cost."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        slopes = jacobian(cost.evaluate(point).states[..., -1, :], point)[:, 0]
    identity = torch.eye(min(slopes.shape[1:]), dtype=point.dtype, device=point.device)
    identity = identity.expand(len(point), -1, -1)
    is_wide = slopes.shape[1] <= slopes.shape[2]
    return Tangent(slopes, identity) if is_wide else Tangent(identity, slopes.mT)


def forward_tangent(cost: NoiseCost, point: Tensor) -> tuple[Tensor, Tangent]:
    """The last state `(N, 1, d)` at `(N, 1, n)`, and its tangent by forward differences."""
    runs = cost.start.size + cost.noise_dim + NEW_RUNS
    chunks = cost.chunks(point, 4 * runs * cost.start.centre.shape[-1])
    states, bases, responses = zip(*(_sweep(*chunk) for chunk in chunks), strict=True)
    return torch.cat(states), Tangent(joined(bases), joined(responses))


def _sweep(cost: NoiseCost, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first of the runs is the one at `point`. Each other is offset along a row of `basis`."""
    opening, width, length = cost.start.size, cost.noise_dim, cost.length_in_steps
    spacing, interval = SPACING[point.dtype], math.ceil(NEW_RUNS / max(width, 1))
    identity = torch.eye(max(opening, width), dtype=point.dtype, device=point.device)
    basis = identity[:opening, :opening].expand(len(point), -1, -1)
    variables, noise = point.split([opening, length * width], -1)
    runs = cost.first_state(torch.cat([variables, variables + spacing * basis], 1))
    for index, own in enumerate(noise.unflatten(-1, (length, width)).unbind(-2)):
        if width and index and index % interval == 0:
            offsets = runs[:, 1:] - runs[:, :1]
            rotation = leading_rotation(offsets, DROPPED)
            runs = torch.cat([runs[:, :1], torch.baddbmm(runs[:, :1], rotation, offsets)], 1)
            basis = rotation @ basis
        runs = _branch_and_advance(cost, runs, own, spacing * identity[:width, :width], index)
        basis = torch.nn.functional.pad(basis, (0, width, 0, width))
        basis[:, basis.shape[1] - width :, basis.shape[2] - width :] = identity[:width, :width]
    return runs[:, :1], basis, (runs[:, 1:] - runs[:, :1]) / spacing


def _branch_and_advance(
    cost: NoiseCost, runs: Tensor, noise: Tensor, offsets: Tensor, index: int
) -> Tensor:
    """One step of the `runs` under `noise` `(N, 1, p)`, and a new run for each of its `offsets`."""
    additive, step = additive_part(cost.propagator.dynamics), cost.first + index
    noises = noise.expand(-1, runs.shape[1], -1)
    if additive is not None and additive.declared_bounds is None and cost.forcing is None:
        # The new runs differ from the first by their noise alone, which saves their step.
        runs = cost.advance(runs, noises[..., None, :], step)
        return torch.cat([runs, runs[:, :1] + additive.increment(offsets)], 1)
    runs = torch.cat([runs, runs[:, :1].expand(-1, len(offsets), -1)], 1)
    return cost.advance(runs, torch.cat([noises, noise + offsets], 1)[..., None, :], step)
