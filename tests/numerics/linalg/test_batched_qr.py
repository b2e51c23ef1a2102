"""The QR factorisation that a GPU gets, against LAPACK's."""

import pytest
import torch

from torchpf.numerics.linalg.orthogonal import batched_qr


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (4, 4), (1, 1), (40, 25)])
def test_it_is_lapacks_also_in_rows_of_very_different_sizes(shape, mode):
    matrices = torch.randn(5, *shape, generator=torch.Generator().manual_seed(0)).double()
    sizes = torch.ones(5, shape[0], 1).double()
    sizes[1, :, 0] = torch.logspace(12, -12, shape[0])
    matrices = matrices * sizes
    matrices[2], matrices[3] = 0, matrices[3].triu()  # whose reflections are skipped
    matrices[4, :, -1] = torch.nan
    (q, r), (exact_q, exact_r) = batched_qr(matrices, mode), torch.linalg.qr(matrices, mode)
    assert torch.equal(r[:4], exact_r[:4])
    torch.testing.assert_close(q[:4], exact_q[:4], rtol=1e-9, atol=1e-13)
    assert ((q @ r - matrices).abs() / sizes)[:4].max() < 1e-13
