"""Block-tridiagonal curvature, factored by cyclic reduction.

Given their neighbours, every other state of a path is independent of the rest. Eliminating those
leaves a path of half the length, so r blocks take log2(r) batched rounds and O(r) work. Sampling
runs the rounds backwards, as a Brownian bridge is built: the coarsest states first, then between.
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.compilation.native import Library, build
from torchpf.numerics.linalg.blocks import (
    TINY,
    apply,
    inverse_root,
    product,
    solve_transposed,
    transposed,
)
from torchpf.numerics.linalg.curvature import Curvature
from torchpf.numerics.linalg.orthogonal import triangular_factor

C_TYPES = {torch.float32: "float", torch.float64: "double"}
SLACK = 4  # stores may hold this many times the factors that are in use


def tridiagonal_curvature(
    diagonal: Tensor, upper: Tensor, dtype: torch.dtype, compiler: Compiler
) -> Curvature:
    """From the float64 blocks H[i, i] `(r, d, d, N)` and H[i, i + 1] `(r - 1, d, d, N)`."""
    kind = NativeCurvature if _suits_c(diagonal, dtype, compiler) else TridiagonalCurvature
    return kind.of(diagonal, upper, dtype)


def chain_curvature(links: Tensor, dtype: torch.dtype, compiler: Compiler) -> Curvature:
    """The same curvature from its square root, which is slower but squares no condition number.

    Args:
        links: float64 `(r + 1, N, m, 2 d)`, with m >= 2 d. Link i holds the rows of J that involve
            states i - 1 and i, for H = J^T J. The columns of states -1 and r are zero.
    """
    dim, rounds = links.shape[-1] // 2, []
    identity = torch.eye(dim, dtype=links.dtype, device=links.device)
    links = triangular_factor(links)
    while len(links) > 1:
        paired = len(links) // 2 * 2
        earlier, own_left = links[:paired:2].split(dim, -1)
        own_right, later = links[1::2].split(dim, -1)
        none = torch.zeros_like(earlier)
        rows = torch.cat([own_left, earlier, none], -1), torch.cat([own_right, none, later], -1)
        upper = triangular_factor(torch.cat(rows, -2))
        own, before, after = upper[..., :dim, :].split(dim, -1)
        root = torch.linalg.solve_triangular(own.mT, identity, upper=False)
        rounds.append(torch.stack([root, before, after], 1).movedim(2, -1).to(dtype).contiguous())
        links = torch.cat([upper[..., dim:, dim:], links[paired:]])
    curvature = TridiagonalCurvature(*rounds)
    if not _suits_c(rounds[0][:, 0], dtype, compiler):
        return curvature
    store = torch.cat(rounds[::-1]).movedim(-1, 0).clone(memory_format=torch.contiguous_format)
    return NativeCurvature(store, curvature.half_log_det)


def _suits_c(blocks: Tensor, dtype: torch.dtype, compiler: Compiler) -> bool:
    dim = blocks.shape[1]
    suits = compiler.enabled and blocks.is_cpu and dim <= TINY and dtype in C_TYPES
    return suits and _library(dim, dtype, dtype) is not None


def _library(dim: int, dtype: torch.dtype, noise_dtype: torch.dtype) -> Library | None:
    options = f"-DD={dim}", f"-DREAL={C_TYPES[dtype]}", f"-DNORMAL={C_TYPES[noise_dtype]}"
    return build("tridiagonal", *options)


class TridiagonalCurvature(Curvature):
    """Each part `(count, 3, d, d, N)` holds R, A and B for the states that one round eliminates.

    A state x between its neighbours x- and x+ has the standard normal R^-T x + A x- + B x+.
    """

    axis = -1

    @classmethod
    def of(cls, diagonal: Tensor, upper: Tensor, dtype: torch.dtype) -> Self:
        coupling, rounds = _padded(upper), []
        while count := len(diagonal):
            odd = count % 2
            pieces = diagonal[::2], coupling[:-1:2], coupling[1::2]
            factors, before, after, across = _eliminate(*pieces)
            rounds.append(factors.to(dtype))
            diagonal = diagonal[1::2] - after[: count // 2]
            diagonal[: len(before) - 1] -= before[1:]
            coupling = across if odd else torch.cat([across, torch.zeros_like(across[:1])])
        return cls(*rounds)

    @property
    def half_log_det(self) -> Tensor:
        entries = torch.cat([part[:, 0].diagonal(dim1=1, dim2=2).mT for part in self.parts])
        return -entries.log().sum((0, 1))

    @property
    def _dim(self) -> int:
        return self.parts[0].shape[2]

    def color(self, noise: Tensor) -> Tensor:
        noise, rounds = _as_path(noise, self._dim), self.parts[::-1]
        # State i is path[i + 1]. The places before and after the path stand for no neighbour.
        length, gap = len(noise), 2 ** len(rounds)
        path = rounds[0].new_empty(gap + 1, *noise.shape[1:])
        path[0] = 0
        for factors, own in zip(rounds, noise.split([len(each) for each in rounds]), strict=True):
            known, count = path[::gap], len(factors)
            if gap * count > length:
                known[count] = 0
            pieces = factors, own, known[:count], known[1 : count + 1]
            path[gap // 2 :: gap][:count] = _between(*pieces)
            gap //= 2
        return _as_vectors(path[1 : length + 1])

    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        remaining, pieces = _as_path(gradients, self._dim), []
        for factors in self.parts:
            own, before, after = _whiten(factors, remaining[::2])
            pieces.append(own)
            remaining = remaining[1::2] - after[: len(remaining) // 2]
            remaining[: len(before) - 1] -= before[1:]
        return _as_vectors(torch.cat(pieces[::-1]))

    def energy(self, vectors: Tensor) -> Tensor:
        path, total = _as_path(vectors, self._dim), vectors.new_zeros(())
        for factors in self.parts:
            root, before, after = factors.unbind(1)
            own = solve_transposed(root, path[::2])
            path = path[1::2]
            neighbours = _padded(path)
            pull = apply(before, neighbours[: len(own)]) + apply(after, neighbours[1:][: len(own)])
            total = total + (own + pull).square().sum((0, 1))
        return total


class NativeCurvature(Curvature):
    """The same factors, computed and applied by tridiagonal.c.

    They lie in stores `(problems, r, 3, d, d)` that never change. The parts are each problem's
    address there and its log det L, so that selecting and joining problems copies no factors.
    """

    def __init__(self, store: Tensor, half_log_det: Tensor) -> None:
        offsets = torch.arange(len(store), device=store.device) * store.stride(0) * store.itemsize
        super().__init__(store.data_ptr() + offsets, half_log_det)
        self.stores = [store]  # keeps the addresses valid

    @classmethod
    def of(cls, diagonal: Tensor, upper: Tensor, dtype: torch.dtype) -> Self:
        length, dim, _, problems = diagonal.shape
        store = diagonal.new_empty(problems, length, 3, dim, dim, dtype=dtype)
        curvature = cls(store, store.new_empty(problems))
        diagonal, upper = (_padded(each.double()).contiguous() for each in (diagonal, upper))
        curvature._call("factor", dtype, diagonal, upper)
        curvature.half_log_det.copy_(-diagonal[1:-1, 0, 0].log().sum(0))
        return curvature

    @property
    def half_log_det(self) -> Tensor:
        return self.parts[1]

    def put(self, problems: Tensor, other: Curvature) -> None:
        super().put(problems, other)
        self.stores = _stores_of([self, other])
        if sum(map(len, self.stores)) > SLACK * len(self.half_log_det):
            compacted = NativeCurvature(self._collected(), self.half_log_det)
            self.parts, self.stores = compacted.parts, compacted.stores

    def joined(self, others: Sequence[Curvature]) -> Self:
        whole = super().joined(others)
        whole.stores = _stores_of([self, *others])
        return whole

    def color(self, noise: Tensor) -> Tensor:
        return self.sample(torch.zeros_like(noise[:, :1]), noise)[0]

    def sample(self, centre: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        samples = noise.shape[1]
        path = self._empty(samples, spare=1)
        path[0], squares = 0, torch.zeros_like(path[0, 0])
        given = self._checked(noise, samples), self._checked(centre.to(path.dtype), 1)
        self._call("sample", noise.dtype, *given, path, squares, samples)
        return _as_vectors(path[1:]), squares

    def whiten_gradient(self, gradients: Tensor) -> Tensor:
        samples = gradients.shape[1]
        whitened, path = (self._empty(samples, spare) for spare in (0, 1))
        path[0], path[1:] = 0, self._checked(gradients.detach(), samples)
        self._call("whiten_gradient", path.dtype, whitened, path, samples)
        return _as_vectors(whitened)

    def energy(self, vectors: Tensor) -> Tensor:
        samples = vectors.shape[1]
        path = self._empty(samples, spare=1)
        path[0], path[1:] = 0, self._checked(vectors.detach(), samples)
        squares = torch.zeros_like(path[0, 0])
        self._call("energy", path.dtype, path, squares, samples)
        return squares

    def _collected(self) -> Tensor:
        """A new store that holds only the factors in use."""
        store = self.stores[0].new_empty(len(self.half_log_det), *self.stores[0].shape[1:])
        self._call("collect", store.dtype, store)
        return store

    def _sizes(self) -> tuple[int, int, int]:
        """r, d and N."""
        return self.stores[0].shape[1], self.stores[0].shape[-1], len(self.half_log_det)

    def _empty(self, samples: int, spare: int) -> Tensor:
        length, dim, problems = self._sizes()
        return self.half_log_det.new_empty(length + spare, dim, problems, samples)

    def _checked(self, vectors: Tensor, samples: int) -> Tensor:
        length, dim, problems = self._sizes()
        assert vectors.shape == (problems, samples, length * dim)  # C would read past the end
        return _as_path(vectors, dim)

    def _call(self, name: str, noise_dtype: torch.dtype, *arguments: Tensor | int) -> None:
        length, dim, problems = self._sizes()
        library = _library(dim, self.half_log_det.dtype, noise_dtype)
        assert library is not None
        library.call(name, self.parts[0], length, problems, *arguments)


def _stores_of(curvatures: Sequence[Curvature]) -> list[Tensor]:
    stores: dict[int, Tensor] = {}
    for curvature in curvatures:
        assert isinstance(curvature, NativeCurvature)
        stores |= {id(store): store for store in curvature.stores}
    assert len({(store.shape[1:], store.dtype) for store in stores.values()}) == 1
    return list(stores.values())


def _padded(tensor: Tensor) -> Tensor:
    edge = tensor.new_zeros(1, *tensor.shape[1:])
    return torch.cat([edge, tensor, edge])


def _as_path(vectors: Tensor, dim: int) -> Tensor:
    return vectors.permute(2, 0, 1).contiguous().unflatten(0, (-1, dim))


def _as_vectors(path: Tensor) -> Tensor:
    return path.flatten(0, 1).permute(1, 2, 0)


def _eliminate(diagonal: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, ...]:
    """The states' factors, what their two neighbours' diagonals lose, and their new coupling."""
    root = inverse_root(diagonal)
    before, after = product(root, transposed(left)), product(root, right)
    return (
        torch.stack([root, before, after], 1),
        product(transposed(before), before),
        product(transposed(after), after),
        -product(transposed(before), after),
    )


def _between(factors: Tensor, noise: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The states between two neighbours, from their standard normals."""
    root, before, after = factors.unbind(1)
    return apply(transposed(root), noise - apply(before, left) - apply(after, right))


def _whiten(factors: Tensor, gradients: Tensor) -> tuple[Tensor, ...]:
    """The states' whitened gradients, and what their two neighbours' gradients lose."""
    root, before, after = factors.unbind(1)
    own = apply(root, gradients)
    return own, apply(transposed(before), own), apply(transposed(after), own)
