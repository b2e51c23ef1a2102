"""A direct solver for (Laplacian - screening) u = f on a grid with land, in matrix products alone.

Three exact steps keep it cheap. A sine transform in y, split by symmetry into two of half the size,
leaves one tridiagonal system along x for each wavenumber. Each of those is cut into short blocks
that share a small sine transform, and the nodes between blocks, the joints, are solved for through
their Schur complement. Last, point sources on the coast bring u to zero there (the capacitance
matrix method).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpf.support.modules import Part


def sine_basis(intervals: int, count: int) -> Tensor:
    """Orthonormal sines `(count, intervals + 1)` that vanish at both ends; zero past the last."""
    waves = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")[:, None]
    nodes = torch.arange(intervals + 1, dtype=torch.float64, device="cpu")
    sines = (math.pi / intervals * waves * nodes).sin() * math.sqrt(2 / intervals)
    return sines * ((waves < intervals) & (nodes < intervals))


def _cosines(intervals: int, count: int) -> Tensor:
    """The eigenvalues `(count,)` of u[i - 1] + u[i + 1] for the sines of `sine_basis`."""
    waves = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")
    return 2 * (math.pi / intervals * waves).cos()


class Tridiagonal(Part):
    """Solves u[i - 1] - diagonal u[i] + u[i + 1] = f[i] with u[0] = u[intervals] = 0.

    Vectors `(..., intervals)` leave out the last node. There is a system for each `diagonal` > 2.
    """

    analysis: Tensor
    synthesis: Tensor
    ends: Tensor
    gain: Tensor
    from_left: Tensor
    from_right: Tensor
    joint_sines: Tensor
    joint_gain: Tensor

    def __init__(self, diagonal: Tensor, intervals: int) -> None:
        super().__init__()
        lengths = range(max(2, math.isqrt(intervals)), intervals + 1)
        self.length = length = next(each for each in lengths if intervals % each == 0)
        blocks, diagonal = intervals // length, diagonal[..., None, None]
        sines = sine_basis(length, length)[:, :-1]
        gain = 1 / (_cosines(length, length) - diagonal)
        # The response of a block to a unit value at the joint on its left, and on its right.
        from_left, from_right = -gain * sines[:, 1], -gain * sines[:, -1]
        coupling = from_left @ sines[:, -1] * _cosines(blocks, blocks) + 2 * from_left @ sines[:, 1]
        # A block has one sine fewer than nodes. The spare coefficient carries its left joint.
        synthesis = sines.clone()
        synthesis[-1, 0], from_left[..., -1] = 1, 1
        tables = {
            "analysis": sines.mT,
            "synthesis": synthesis,
            "ends": sines[:, [1, -1]].mT,
            "gain": gain,
            "from_left": from_left,
            "from_right": from_right,
            "joint_sines": sine_basis(blocks, blocks)[:, :-1],
            "joint_gain": 1 / (coupling - diagonal[..., 0]),
        }
        for name, table in tables.items():
            self.hold(name, table.contiguous(), plain=True)

    def forward(self, source: Tensor) -> Tensor:
        blocks = source.unflatten(-1, (-1, self.length))
        decoupled = blocks @ self.analysis * self.gain
        first, last = ((decoupled * end).sum(-1) for end in self.ends)
        residual = blocks[..., 0] - first - pad(last[..., :-1], (1, 0))
        joints = (residual @ self.joint_sines.mT * self.joint_gain) @ self.joint_sines
        left, right = joints[..., None], pad(joints[..., 1:], (0, 1))[..., None]
        coupled = decoupled + left * self.from_left + right * self.from_right
        return (coupled @ self.synthesis).flatten(-2)


class Helmholtz(Part):
    """Solves for fields `(..., modes, ny, nx)` with the five-point Laplacian of unit spacing.

    Args:
        wet: `(ny, nx)`, where the equation holds; False along the edges. Elsewhere u is zero.
        screening: `(modes,)`, not negative.
    """

    wet: Tensor
    analysis: Tensor
    synthesis: Tensor
    coast_sines: Tensor
    placement: Tensor
    capacitance: Tensor

    def __init__(self, wet: Tensor, screening: Tensor) -> None:
        super().__init__()
        rows, columns = wet.shape
        self.folded = half = (rows + 1) // 2
        # The sines that are symmetric about the middle row come first, then the antisymmetric.
        order = torch.arange(2 * half, device="cpu").view(half, 2).mT.flatten()
        sines = sine_basis(rows - 1, 2 * half)[order]
        diagonal = 4 + screening[:, None] - _cosines(rows - 1, 2 * half)[order]
        self.along_x = Tridiagonal(diagonal, columns - 1)
        halves = sines[:, :half].unflatten(0, (2, half))
        analysis = halves.clone()
        analysis[..., rows // 2 :] /= 2  # folding counts a middle row twice
        self.hold("wet", wet.double(), plain=True)
        self.hold("analysis", analysis, plain=True)
        self.hold("synthesis", halves.mT.contiguous(), plain=True)
        coast = ~wet[1:-1, 1:-1] & (wet[2:, 1:-1] | wet[:-2, 1:-1] | wet[1:-1, 2:] | wet[1:-1, :-2])
        self.has_coast = bool(coast.any())
        if self.has_coast:
            self._prepare_coast(pad(coast, (1, 0, 1, 1)), sines, len(screening))

    def _prepare_coast(self, coast: Tensor, sines: Tensor, modes: int) -> None:
        # Each grid column gets a few slots for its coastal points, so products replace a scatter.
        row, column = coast.nonzero().unbind(-1)
        slot, width = coast.cumsum(0)[row, column] - 1, coast.shape[1]
        table = sines.new_zeros(int(slot.max()) + 1, len(sines), width)
        table[slot, :, column] = sines[:, row].mT
        units = torch.eye(len(row), dtype=sines.dtype, device="cpu")
        placement = sines.new_zeros(len(row), len(table) * width)
        placement[:, slot * width + column] = units
        self.hold("coast_sines", table, plain=True)
        self.hold("placement", placement, plain=True)
        responses = [
            self._on_coast(self.along_x(self._from_coast(unit.expand(modes, -1)))) for unit in units
        ]
        self.hold("capacitance", torch.stack(responses, -1).inverse().contiguous(), plain=True)

    def _on_coast(self, spectrum: Tensor) -> Tensor:
        slots = (spectrum[..., None, :, :] * self.coast_sines).sum(-2)
        return slots.flatten(-2) @ self.placement.mT

    def _from_coast(self, strengths: Tensor) -> Tensor:
        slots = (strengths @ self.placement).unflatten(-1, (len(self.coast_sines), 1, -1))
        return (slots * self.coast_sines).sum(-3)

    def forward(self, source: Tensor) -> Tensor:
        south, north = source[..., : self.folded, :-1], source[..., -self.folded :, :-1].flip(-2)
        spectrum = (self.analysis @ torch.stack([south + north, south - north], -3)).flatten(-3, -2)
        if self.has_coast:
            excess = self._on_coast(self.along_x(spectrum))
            spectrum = spectrum - self._from_coast(
                (self.capacitance * excess[..., None, :]).sum(-1)
            )
        halves = self.synthesis @ self.along_x(spectrum).unflatten(-2, (2, -1))
        even, odd = halves.unbind(-3)
        north = (even - odd)[..., : len(self.wet) // 2, :].flip(-2)
        return pad(torch.cat([even + odd, north], -2), (0, 1)) * self.wet
