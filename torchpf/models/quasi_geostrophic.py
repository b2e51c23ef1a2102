"""A layered quasi-geostrophic ocean on a beta plane, in SI units, after van Leeuwen (2003).

Each layer advects its potential vorticity q = Laplacian(psi) + stretching(psi) + beta y with its
own flow (u, v) = (-dpsi/dy, dpsi/dx). The state is the streamfunction psi `(layers, ny, nx)`,
flattened. On land and along the edges of the grid psi keeps its value, and so sets the inflow.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.models.helmholtz import Helmholtz
from torchpf.statespace.data.moments import When
from torchpf.statespace.dynamics import AdditiveDynamics

GRAVITY = 9.81


def _neighbour(field: Tensor, east: int, north: int) -> Tensor:
    """The value so many nodes away from each inner node: `(..., ny - 2, nx - 2)`."""
    rows, columns = field.shape[-2:]
    return field[..., 1 + north : rows - 1 + north, 1 + east : columns - 1 + east]


def _pad_edges(inner: Tensor) -> Tensor:
    return pad(inner, (1, 1, 1, 1))


def laplacian(field: Tensor) -> Tensor:
    """The five-point Laplacian of `(..., ny, nx)` with unit spacing, and zero along the edges."""
    around = [_neighbour(field, *side) for side in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    return _pad_edges(around[0] + around[1] + around[2] + around[3] - 4 * _neighbour(field, 0, 0))


def arakawa_jacobian(psi: Tensor, q: Tensor) -> Tensor:
    """psi_x q_y - psi_y q_x with unit spacing, in the form that keeps energy and enstrophy."""
    ring = ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))
    stream = [_neighbour(psi, *place) for place in ring]
    terms = []
    for index, place in enumerate(ring):
        # Each neighbour's q comes in with the flow between the nodes on either side of it.
        inflow = stream[index - 1] - stream[(index + 1) % 8]
        if index % 2 == 0:
            inflow = inflow + (stream[index - 2] - stream[(index + 2) % 8])
        terms.append(inflow * _neighbour(q, *place))
    return _pad_edges(sum(terms[1:], terms[0]) / 12)


def shapiro_filter(field: Tensor, wet: Tensor, order: int) -> Tensor:
    """Multiply each wave by 1 - sin(k / 2)^order along each axis. Dry nodes keep their values."""
    reach = order // 2
    for axis, margin in (-1, (reach, reach)), (-2, (0, 0, reach, reach)):
        rough, mask = pad(field, margin), pad(wet, margin)
        for _ in range(reach):
            size = rough.shape[axis] - 2
            before, here, after = (rough.narrow(axis, start, size) for start in range(3))
            mask = mask.narrow(axis, 1, size)
            rough = (here / 2 - (before + after) / 4) * mask
        field = field - rough
    return field


def _mix_layers(matrix: Tensor, fields: Tensor) -> Tensor:
    """Combine the layers of `(..., layers, ny, nx)`."""
    return torch.tensordot(matrix, fields, ([1], [fields.ndim - 3])).movedim(0, -3)


class QuasiGeostrophic(AdditiveDynamics):
    """A Runge-Kutta step of order four, then the filter, then the noise. The coast is free-slip.

    Args:
        land: `(ny, nx)` booleans, with y northward and x eastward.
        spacing: the distance between nodes.
        depths, densities: of each layer, from the top.
        coriolis, beta: the Coriolis parameter and its northward gradient.
        filter_order: that of the Shapiro filter, an even number; 0 for none.
        bottom_drag: the rate at which the deepest layer loses its relative vorticity.
        sponge: a rate `(ny, nx)` and a flow `(layers, ny, nx)`, to whose potential vorticity the
            water relaxes at that rate. It opens the edges: it feeds inflows and absorbs eddies.

    Attributes:
        deformation_radii: those of the baroclinic modes, in decreasing order.
    """

    wet: Tensor
    stretching: Tensor
    to_modes: Tensor
    to_layers: Tensor
    background: Tensor
    relaxation: Tensor
    target: Tensor
    drag: Tensor

    def __init__(
        self,
        land: Tensor,
        spacing: float,
        depths: Sequence[float],
        densities: Sequence[float],
        *,
        coriolis: float,
        beta: float,
        dt: float,
        filter_order: int = 8,
        bottom_drag: float = 0.0,
        sponge: tuple[Tensor, Tensor] | None = None,
        noise_cov: Any = 0.0,
    ) -> None:
        layers, (rows, columns) = len(depths), land.shape
        y, x = (spacing * torch.arange(n, dtype=torch.float64, device="cpu") for n in land.shape)
        nodes = torch.cartesian_prod(y, x).flip(-1).repeat(layers, 1)
        super().__init__(len(nodes), noise_cov, dt, locations=nodes)
        self.shape, self.spacing, self.filter_order = (layers, rows, columns), spacing, filter_order

        # From here on q is multiplied by spacing^2, which gives it the units of psi.
        depth, density = y.new_tensor(depths), y.new_tensor(densities)
        jumps = torch.eye(layers, dtype=y.dtype, device="cpu").diff(dim=0)
        stiffness = (coriolis * spacing) ** 2 * density[0] / (GRAVITY * density.diff())
        coupling, root = jumps.mT * stiffness @ jumps, depth.sqrt()
        screening, modes = torch.linalg.eigh(coupling / root / root[:, None])
        self.deformation_radii = tuple((spacing / screening[1:].sqrt()).tolist())
        wet = _pad_edges(~land[1:-1, 1:-1])
        self.solver = Helmholtz(wet, screening.clamp_min(0))
        self.hold("wet", wet.double(), plain=True)
        self.hold("stretching", -coupling / depth[:, None], plain=True)
        self.hold("to_modes", (modes.mT * root).contiguous(), plain=True)
        self.hold("to_layers", (modes / root[:, None]).contiguous(), plain=True)
        self.hold("background", beta * spacing**2 * (y - y.mean())[:, None], plain=True)
        self.hold(
            "drag", pad(y.new_full((1, 1, 1), bottom_drag), (0, 0, 0, 0, layers - 1, 0)), True
        )
        rate, flow = sponge or (torch.zeros_like(self.wet), y.new_zeros(self.shape))
        self.hold("relaxation", rate.double(), plain=True)
        self.hold("target", self._vorticity(flow.double()), plain=True)
        self.unify_dtype_and_device()

    def fields(self, state: Tensor) -> Tensor:
        """States `(..., d)` as maps `(..., layers, ny, nx)`."""
        return state.unflatten(-1, self.shape)

    def _vorticity(self, psi: Tensor) -> Tensor:
        return laplacian(psi) * self.wet + _mix_layers(self.stretching, psi) + self.background

    def _tendency(self, psi: Tensor, q: Tensor) -> Tensor:
        advection = arakawa_jacobian(psi, q) / self.spacing**2
        forcing = self.relaxation * (self.target - q) - self.drag * laplacian(psi)
        return (forcing - advection) * self.wet

    def _inverted(self, change: Tensor) -> Tensor:
        """The change of psi that goes with a change of q."""
        return _mix_layers(self.to_layers, self.solver(_mix_layers(self.to_modes, change)))

    def mean(self, state: Tensor, step: When) -> Tensor:
        # The stages advance q and psi side by side, and the filter shares the last inversion.
        psi = self.fields(state)
        q = self._vorticity(psi)
        slope = total = self._tendency(psi, q)
        for fraction, weight in (0.5, 2), (0.5, 2), (1.0, 1):
            change = fraction * self.dt * slope
            slope = self._tendency(psi + self._inverted(change), q + change)
            total = total + weight * slope
        change = self.dt / 6 * total
        if self.filter_order:
            change = shapiro_filter(q + change, self.wet, self.filter_order) - q
        return (psi + self._inverted(change)).flatten(-3)
