"""Curvatures from orthogonal factorisations, against J^T J in 80 digits."""

import mpmath
import numpy as np
import pytest
import torch

from torchpf.compilation.compiler import Compiler
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.numerics.linalg.tridiagonal import chain_curvature


def normals(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


@mpmath.workdps(80)
def assert_is_gram_matrix_of(curvature, rows):
    precise = mpmath.matrix(rows.tolist())
    gram, size = precise.T * precise, rows.shape[-1]
    covariance = np.array((gram**-1).tolist(), dtype=float)
    assert curvature.half_log_det.item() == pytest.approx(float(mpmath.log(mpmath.det(gram)) / 2))
    identity = torch.eye(size, dtype=torch.float64)[None]
    root, transposed = curvature.color(identity)[0], curvature.whiten_gradient(identity)[0]
    np.testing.assert_allclose(root.mT @ root, covariance, atol=1e-6)
    np.testing.assert_allclose(transposed @ transposed.mT, covariance, atol=1e-6)
    vectors = normals(1, 3, size)
    np.testing.assert_allclose(curvature.energy(vectors), (vectors @ rows.mT).square().sum(-1))


@pytest.mark.parametrize("shape", [(2, 5), (4, 4), (6, 3)])
@pytest.mark.parametrize("stiffness", [1.0, 1e9])
def test_a_dense_curvature_keeps_its_soft_directions(shape, stiffness):
    rows = normals(*shape)
    rows[-1] *= stiffness
    whole = torch.cat([rows, torch.eye(shape[1], dtype=torch.float64)])
    assert_is_gram_matrix_of(GramCurvature.of(rows[None]), whole)


@pytest.mark.parametrize("states", [1, 2, 5, 8])
@pytest.mark.parametrize("compiled", [False, True])
def test_so_does_that_of_a_path(states, compiled, dim=2):
    links = normals(states + 1, 1, 2 * dim, 2 * dim)
    links[1, :, 2, :dim] *= 1e9
    links[0, ..., :dim] = links[-1, ..., dim:] = 0
    rows = links.new_zeros(states + 1, 2 * dim, (states + 2) * dim)
    for number, link in enumerate(links[:, 0]):
        rows[number, :, number * dim : (number + 2) * dim] = link
    curvature = chain_curvature(links, torch.float64, Compiler(compiled))
    assert_is_gram_matrix_of(curvature, rows.flatten(0, 1)[:, dim:-dim])


@pytest.mark.parametrize("adjoint", [lambda g, m: g @ m, lambda g, m: g.detach() @ m])
def test_a_tall_jacobian_takes_an_adjoint_that_cannot_be_differentiated(adjoint):
    matrix = normals(12, 2)

    class Legacy(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x @ matrix.mT)
        backward = staticmethod(lambda _, gradient: adjoint(gradient, matrix))

    point = normals(3, 2).requires_grad_()
    found = jacobian(Legacy.apply(point) + point.sum(-1, keepdim=True), point)
    torch.testing.assert_close(found, (matrix + 1).expand(3, -1, -1))
