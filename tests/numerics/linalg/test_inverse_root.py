import numpy as np
import pytest
import torch
from scipy import linalg

from torchpf.numerics.linalg.ensemble_updates import mean_preserving_rotations
from torchpf.numerics.linalg.inverse_root import times_inverse_root


def normals(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("scale", [0, 1e-3, 0.15, 0.22, 0.3, 1, 1e3])  # powers, series, eigh
def test_the_product_is_that_with_the_symmetric_root(scale):
    factors, rows = normals(4, 12, 5) * scale, normals(4, 2, 12)
    grams = factors @ factors.mT
    roots = np.array([linalg.sqrtm(np.eye(12) + gram.numpy()) for gram in grams])
    expected = rows.numpy() @ np.linalg.inv(roots)
    np.testing.assert_allclose(times_inverse_root(rows, grams), expected, atol=1e-10 + scale / 1e11)


@pytest.mark.parametrize("scale", [0.1, 30])
def test_gradients_are_right_at_repeated_eigenvalues(scale):
    def product(rows, factor):
        return times_inverse_root(rows, factor @ factor.mT * scale**2)

    assert torch.autograd.gradcheck(
        product, (normals(1, 5).requires_grad_(), normals(5, 2).requires_grad_())
    )


@pytest.mark.parametrize("scale", [0.1, 30])
def test_a_matrix_of_nan_spoils_only_its_own_product(scale):
    factors, rows = normals(3, 5, 5) * scale, normals(3, 1, 5)
    grams = factors @ factors.mT
    clean = times_inverse_root(rows, grams)
    grams[1] = torch.nan
    product = times_inverse_root(rows, grams)
    assert product[1].isnan().all()
    torch.testing.assert_close(product[::2], clean[::2])


def test_rotations_are_orthogonal_keep_the_mean_and_favour_no_direction():
    rotations = mean_preserving_rotations(normals(4000, 4, 4)).numpy()
    np.testing.assert_allclose(rotations @ rotations.mT - np.eye(5), 0, atol=1e-12)
    np.testing.assert_allclose(rotations.sum(-1), 1)
    np.testing.assert_allclose(rotations.mean(0), 1 / 5, atol=5 * (0.2 / 4000) ** 0.5)
