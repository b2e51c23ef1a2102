"""Seeded property tests of resampling, log-weights, covariances and the tridiagonal solver."""

import math
import shutil
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from torchpf.compilation.compiler import Compiler
from torchpf.numerics.linalg.covariance import as_covariance, weighted_factor
from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.numerics.linalg.tridiagonal import SLACK, NativeCurvature, tridiagonal_curvature
from torchpf.numerics.resampling import RESAMPLERS, draw_ancestors
from torchpf.numerics.weights import normalize, weigh

SEEDS, SIZES = st.integers(0, 2**31), st.integers(1, 6)
LOG_WEIGHTS = st.lists(st.floats(-1e4, 1e4) | st.just(-math.inf), min_size=1, max_size=30).filter(
    lambda values: max(values) > -math.inf
)
SCHEMES = pytest.mark.parametrize("resampler", RESAMPLERS)
NEEDS_COMPILER = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs g++"
)


def normals(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def uniforms(seed):
    generator = np.random.default_rng(seed)
    return lambda shape: torch.from_numpy(generator.random(tuple(shape)))


@SCHEMES
@given(LOG_WEIGHTS, st.integers(1, 50), st.sampled_from([0.0, 0.5, 1 - 2**-53]))
def test_ancestors_are_sorted_in_range_and_have_weight(resampler, values, count, number):
    log_weights = normalize(torch.tensor(values, dtype=torch.float32))[0]
    ancestors = draw_ancestors(
        log_weights, count, resampler, lambda shape: torch.full(shape, number, dtype=torch.float64)
    )
    assert len(ancestors) == count and (ancestors.diff() >= 0).all()
    assert (log_weights[ancestors].double().exp() > 0).all()
    if resampler == "systematic":
        copies = ancestors.bincount(minlength=len(values))
        assert ((copies - count * log_weights.exp()).abs() < 1.001).all()


@SCHEMES
@given(SEEDS, SIZES, st.integers(1, 12))
def test_copies_are_unbiased(resampler, seed, size, count):
    log_weights, replicas = normalize(normals(seed, size))[0], 4000
    ancestors = draw_ancestors(log_weights.expand(replicas, -1), count, resampler, uniforms(seed))
    copies, expected = ancestors.flatten().bincount(minlength=size), log_weights.exp() * count
    # No scheme scatters more than independent draws do.
    assert ((copies - replicas * expected).abs() <= 5 * (replicas * expected).sqrt() + 1).all()


def test_more_float32_weights_than_float32_can_count():
    size = 2**24 + 1000
    log_weights = torch.full((size,), -math.log(size - 1))
    log_weights[-1] = -math.inf
    ancestors = draw_ancestors(log_weights, 1000, "systematic", uniforms(0))
    assert ancestors.max() < size - 1 and ((ancestors.diff() - size / 1000).abs() < 2).all()


@given(LOG_WEIGHTS, SEEDS, st.floats(-1e6, 1e6))
def test_log_weights_against_scipy(values, seed, shift):
    particles = normals(seed, len(values), 2)
    weighted = weigh(particles, torch.tensor(values, dtype=torch.float64) + shift)
    weights = special.softmax(values)
    mean = weights @ particles.numpy()
    np.testing.assert_allclose(weighted.log_total, special.logsumexp(values) + shift, atol=1e-8)
    np.testing.assert_allclose(weighted.ess, 1 / np.square(weights).sum(), rtol=1e-7)
    np.testing.assert_allclose(weighted.mean, mean, atol=1e-7)
    variance = weights @ (particles.numpy() - mean) ** 2
    np.testing.assert_allclose(weighted.variance, variance, atol=1e-7)


@given(SEEDS, SIZES, SIZES, st.floats(0, 4))
def test_a_covariance_of_any_rank_and_units_is_reproduced(seed, dim, rank, decades):
    units = 10 ** torch.linspace(-decades, decades, dim, dtype=torch.float64)
    root = normals(seed, dim, rank) * units[:, None]
    matrix = root @ root.mT
    covariance = as_covariance("cov", matrix, dim)
    factor, scale = covariance.factor(matrix), units * units[:, None]
    assert covariance.rank == min(dim, rank)
    torch.testing.assert_close(factor @ factor.mT / scale, matrix / scale)
    if rank >= dim:
        whitened = covariance.whiten(factor.mT)
        torch.testing.assert_close(whitened.mT @ whitened, torch.eye(dim).double())
        torch.testing.assert_close(covariance.log_det(matrix), matrix.logdet())


@given(SEEDS, st.integers(2, 9), SIZES)
def test_the_factor_of_a_weighted_ensemble(seed, size, dim):
    particles, weights = normals(seed, size, dim), normals(seed + 1, size).softmax(0)
    factor = weighted_factor(particles, weights)[1]
    expected = np.cov(particles.numpy().T, aweights=weights.numpy())
    np.testing.assert_allclose(factor @ factor.mT, np.atleast_2d(expected), atol=1e-9)


def assert_acts_as(curvature, matrices, seed):
    count, size, _ = matrices.shape
    vectors, identity = normals(seed, count, 3, size), torch.eye(size).double().expand_as(matrices)
    solved = torch.linalg.solve(matrices, vectors, left=False)
    torch.testing.assert_close(curvature.solve(vectors), solved)
    torch.testing.assert_close(curvature.energy(vectors), (vectors @ matrices * vectors).sum(-1))
    torch.testing.assert_close(2 * curvature.half_log_det, matrices.logdet())
    colored = curvature.color(identity)
    torch.testing.assert_close(colored.mT @ colored, matrices.inverse())


def banded(seed, length, dim, count):
    steps = torch.arange(length * dim) // dim
    band = (steps[:, None] - steps >= 0) & (steps[:, None] - steps <= 1)
    lower = normals(seed, count, length * dim, length * dim) * band
    matrices = lower @ lower.mT + torch.eye(length * dim)
    blocks = matrices.view(count, length, dim, length, dim).permute(1, 3, 2, 4, 0)
    return matrices, [blocks.diagonal(shift).movedim(-1, 0).clone() for shift in (0, 1)]


@given(SEEDS, st.integers(1, 23), SIZES, st.integers(1, 3))
def test_cyclic_reduction_against_dense_algebra(seed, length, dim, count):
    matrices, blocks = banded(seed, length, dim, count)
    assert_acts_as(tridiagonal_curvature(*blocks, torch.float64, Compiler()), matrices, seed)


@NEEDS_COMPILER
@given(SEEDS, st.integers(1, 23), st.integers(1, 4), st.sampled_from([1, 2, 19]))
def test_cyclic_reduction_in_c_against_dense_algebra(seed, length, dim, count):
    matrices, blocks = banded(seed, length, dim, count)
    curvature = tridiagonal_curvature(*blocks, torch.float64, Compiler(True))
    assert isinstance(curvature, NativeCurvature)
    assert_acts_as(curvature, matrices, seed)
    chosen = torch.tensor([count - 1, 0, 0])
    assert_acts_as(curvature.joined([curvature]).select(chosen + count), matrices[chosen], seed)


@NEEDS_COMPILER
def test_overwriting_factors_in_c_spares_a_selection_and_frees_old_ones():
    def factored(seed):
        matrices, blocks = banded(seed, 5, 2, 3)
        return matrices, tridiagonal_curvature(*blocks, torch.float64, Compiler(True))

    original, curvature = factored(0)
    matrices, everyone = original.clone(), torch.arange(3)
    selection = curvature.select(everyone)
    for seed in range(1, 12):
        (new, other), problem = factored(seed), everyone[[seed % 3]]
        curvature.put(problem, other.select(problem))
        matrices[problem] = new[problem]
        assert_acts_as(curvature, matrices, seed)
        assert sum(map(len, curvature.stores)) <= SLACK * 3
    assert_acts_as(selection, original, 0)


@NEEDS_COMPILER
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_c_draws_the_same_samples_and_a_failure_stays_in_its_problem(dtype):
    diagonal, upper = banded(0, 13, 3, 19)[1]
    diagonal[6, ..., 4] *= -1
    noise, sound = normals(1, 19, 21, 39).to(dtype), torch.arange(19) != 4
    eager, native = (
        tridiagonal_curvature(diagonal, upper, dtype, Compiler(each)) for each in (False, True)
    )
    assert torch.equal(native.half_log_det.isfinite(), sound)
    for name in "color", "whiten_gradient":
        made, expected = (getattr(each, name)(noise)[sound] for each in (native, eager))
        torch.testing.assert_close(made, expected)


@given(SEEDS, SIZES, SIZES)
def test_gram_curvature_against_dense_algebra(seed, rows, columns):
    jacobian = 3 * normals(seed, 2, rows, columns)
    assert_acts_as(GramCurvature.of(jacobian), torch.eye(columns) + jacobian.mT @ jacobian, seed)
