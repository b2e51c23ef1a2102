"""Morzfeld & Chorin's (2012) 1-D model of the Earth's core: a flow u and a magnetic field b.

    u_t + u u_x = b b_x + nu u_xx + noise        u(-1) = u(1) = 0
    b_t + u b_x = b u_x + b_xx + noise           b(-1) = -1, b(1) = 1

It is collocated at Gauss-Lobatto-Legendre nodes, which cluster in the boundary layers. The noise is
smooth, a few modes in each field, so its covariance is singular.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpf.numerics.linalg.covariance import Covariance
from torchpf.statespace.data.moments import When
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.support.checks import check_integer, check_positive

VISCOSITY, FLOW_NOISE, FIELD_NOISE = 1e-3, 0.01, 1.0


class LobattoGrid:
    """The `order + 1` nodes on [-1, 1], and the polynomial through values at them."""

    def __init__(self, order: int) -> None:
        from scipy import special  # slow to import

        self.nodes = np.concatenate([[-1.0], special.roots_jacobi(order - 1, 1, 1)[0], [1.0]])
        self._weights = 1 / special.eval_legendre(order, self.nodes)  # barycentric

    def derivative(self) -> np.ndarray:
        gaps = self.nodes[:, None] - self.nodes
        np.fill_diagonal(gaps, np.inf)
        matrix = self._weights / self._weights[:, None] / gaps
        return matrix - np.diag(matrix.sum(1))

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """The matrix `(points, order + 1)` from values at the nodes to values at `points`."""
        gaps = points[:, None] - self.nodes
        terms = self._weights / np.where(gaps == 0, 1e-200, gaps)
        return terms / terms.sum(1, keepdims=True)


class Geomagnetic(AdditiveDynamics):
    """The state is u, then b, at the interior nodes. Only diffusion is implicit."""

    slope: Tensor  # (nodes, nodes): the derivative of a field that is zero at both ends
    edge_slope: Tensor  # (nodes,): what the boundary values of b add to its derivative
    edge_forcing: Tensor  # (nodes,): what they add to a step of its diffusion
    flow_solver: Tensor
    field_solver: Tensor

    def __init__(self, order: int = 300, dt: float = 0.002, modes: int = 5) -> None:
        check_integer("order", order, minimum=2)
        check_integer("modes", modes)
        check_positive("dt", dt)
        grid, size = LobattoGrid(order), order - 1
        first = grid.derivative()
        second = first @ first
        solvers = [
            np.linalg.inv(np.eye(size) - dt * diffusivity * second[1:-1, 1:-1])
            for diffusivity in (VISCOSITY, 1.0)
        ]
        phases, waves = np.pi * grid.nodes[1:-1, None], np.arange(1, modes + 1)
        shapes = np.hstack([np.sin(waves * phases), np.cos((waves - 0.5) * phases)])
        flow, field = FLOW_NOISE * solvers[0] @ shapes, FIELD_NOISE * solvers[1] @ shapes
        factor = math.sqrt(dt) * np.block([[flow, 0 * field], [0 * flow, field]])
        locations = np.tile(grid.nodes[1:-1], 2)
        super().__init__(2 * size, Covariance.from_factor(factor), dt, locations=locations)
        self.grid = grid
        self.hold("slope", first[1:-1, 1:-1].T)
        self.hold("edge_slope", first[1:-1, -1] - first[1:-1, 0])
        self.hold("edge_forcing", dt * (second[1:-1, -1] - second[1:-1, 0]))
        self.hold("flow_solver", solvers[0].T)
        self.hold("field_solver", solvers[1].T)

    def mean(self, state: Tensor, step: When) -> Tensor:
        fields = state.reshape(-1, 2, self.state_dim // 2)
        (flow, field), (flow_slope, field_slope) = fields.unbind(1), (fields @ self.slope).unbind(1)
        field_slope = field_slope + self.edge_slope
        new_flow = torch.addcmul(flow, field, field_slope, value=self.dt)
        new_field = torch.addcmul(field + self.edge_forcing, field, flow_slope, value=self.dt)
        new_flow = torch.addcmul(new_flow, flow, flow_slope, value=-self.dt)
        new_field = torch.addcmul(new_field, flow, field_slope, value=-self.dt)
        later = torch.cat([new_flow @ self.flow_solver, new_field @ self.field_solver], -1)
        return later.view(state.shape)
