"""Correlated random fields on rows of evenly spaced cells, in memory linear in their number.

1. The rows are closed into circles: a global grid's are already, and others are padded until the
   correlation has died away. A Fourier transform along them then leaves one covariance between the
   rows for each wavenumber (circulant embedding; Dietrich & Newsam 1997).
2. Each of those is factored as a part of low rank, from a few rows across the whole grid, plus a
   remainder in which each block of rows depends on the block before it alone (a full-scale
   approximation; Sang & Huang 2012).

So the variances are exact, and so are the correlations between rows of neighbouring blocks.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.support.memory import check_fits
from torchpf.support.modules import Part

BLOCK = 16  # rows; also the number of rows in the part of low rank
NUGGET = 1e-6  # of the variance is white noise, which keeps the factors of smooth fields stable

# From rows `(I,)` and `(J,)` to their correlations `(I, J, N)` at each lag round the circle.
Correlation = Callable[[Tensor, Tensor], Tensor]


class RowFactors(Part):
    """Turns standard normals `(..., rank)` into fields `(..., rows * columns)` of unit variance.

    Args:
        order: `(rows,)`, the rows such that neighbours in space are neighbours in it.
        circle: the number N of cells round a circle, of which the first `columns` are kept.
    """

    coarse: Tensor  # (blocks, W, B, K), for the W wavenumbers
    links: Tensor  # (blocks - 1, W, B, B): the mean of a block's remainder, from the one before
    roots: Tensor  # (blocks, W, B, B): of its covariance, given the one before
    cells: Tensor  # (rows * columns,): where each lies among the circles

    def __init__(self, correlation: Correlation, order: Tensor, columns: int, circle: int) -> None:
        super().__init__()
        rows, waves = len(order), circle // 2 + 1
        size, like = min(BLOCK, rows), torch.zeros((), dtype=torch.float64, device="cpu")
        numbers = 2 * waves * size * (3 * rows + 8 * size)
        check_fits("this covariance", numbers, like, "Give it a shorter length.")
        blocks = torch.cat([order, order[-1:].expand(-rows % size)]).view(-1, size)
        knots = torch.linspace(0, rows - 1, BLOCK * (len(blocks) > 2), device="cpu").round().long()
        coarse, links, roots = _factors(correlation, blocks, order[knots])
        # All but the constant and the shortest wave come twice in the inverse transform.
        scale = like.new_full((waves, 1, 1), math.sqrt(0.5))
        scale[[0, waves - 1 if circle % 2 == 0 else 0]] = 1
        self.hold("coarse", coarse.mul_(scale), plain=True)
        self.hold("links", links, plain=True)
        self.hold("roots", roots.mul_(scale), plain=True)
        lags = torch.arange(columns, device="cpu") % circle
        self.register_buffer("cells", (order.argsort()[:, None] * circle + lags).flatten())
        self.circle, self.rank = circle, 2 * waves * (blocks.numel() + len(knots))
        self.condition = math.inf

    def forward(self, noise: Tensor) -> Tensor:
        count, waves, size, knots = self.coarse.shape
        # One column for each real and each imaginary part of every field.
        normals = noise.reshape(-1, waves, knots + count * size).permute(1, 2, 0)
        shared, *own = normals.split([knots, *[size] * count], 1)
        remainder, parts = normals, []
        for index, block in enumerate(own):
            fresh = self.roots[index] @ block
            remainder = fresh + self.links[index - 1] @ remainder if index else fresh
            parts.append(remainder + self.coarse[index] @ shared)
        spectra = torch.cat(parts, 1).unflatten(2, (-1, 2)).permute(2, 1, 0, 3).contiguous()
        circles = torch.fft.irfft(torch.view_as_complex(spectra), self.circle, norm="ortho")
        return circles.flatten(1)[:, self.cells].view(*noise.shape[:-1], -1)


def _factors(correlation: Correlation, blocks: Tensor, knots: Tensor) -> tuple[Tensor, ...]:
    def spectra(first: Tensor, second: Tensor) -> Tensor:
        """`(W, I, J)`. They are real, as a correlation is the same at opposite lags."""
        return torch.fft.rfft(correlation(first, second)).real.permute(2, 0, 1)

    def own_spectra(rows: Tensor) -> Tensor:
        return spectra(rows, rows) + NUGGET * torch.eye(len(rows), device="cpu")

    knot_root = torch.linalg.cholesky(own_spectra(knots)) if len(knots) else None
    coarse: list[Tensor] = []
    links, roots, earlier = [], [], torch.empty(0)
    for index, rows in enumerate(blocks):
        own = own_spectra(rows)
        if knot_root is None:
            coarse.append(own[..., :0])
        else:
            cross = spectra(knots, rows)
            coarse.append(torch.linalg.solve_triangular(knot_root, cross, upper=False).mT)
        unexplained = remainder = own - coarse[-1] @ coarse[-1].mT
        if index:
            cross = spectra(blocks[index - 1], rows) - coarse[-2] @ coarse[-1].mT
            whitened = torch.linalg.solve_triangular(earlier, cross, upper=False)
            links.append(torch.linalg.solve_triangular(earlier.mT, whitened, upper=True).mT)
            unexplained = remainder - whitened.mT @ whitened
        roots.append(torch.linalg.cholesky(unexplained))
        earlier = torch.linalg.cholesky(remainder)
    return torch.stack(coarse), torch.stack(links or roots)[: len(links)], torch.stack(roots)
