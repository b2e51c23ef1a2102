import math

import numpy as np
import oracles
import pytest
import torch
from scipy import integrate, stats

import torchpf as pf

scores = pf.scores


def weighted(shape=(2, 3, 7, 4)):
    generator = np.random.default_rng(0)
    weights = generator.dirichlet(np.ones(shape[-2]), shape[:-2])
    return generator.normal(size=shape), weights, generator.normal(size=shape[:-2] + shape[-1:])


def gaussian(mean, variance):
    mean = torch.tensor(mean, dtype=torch.float64)
    variance = None if variance is None else torch.tensor(variance, dtype=torch.float64)
    return pf.Result(
        mean=mean, variance=variance, steps=torch.arange(1), failed=torch.tensor(False), seed=0
    )


@pytest.mark.parametrize("shape", [(2, 3, 7, 4), (3, 3, 3, 3)])
def test_weighted_scores_match_their_definitions(shape):
    values, weights, truth = weighted(shape)
    law = scores.Particles(values, np.log(weights) + 3)
    levels, edges = [0, 0.1, 0.5, 0.93, 1], [-1, 0, 0.2, 3]
    quantiles, histogram = scores.quantiles(law, levels), scores.histogram(law, edges)
    crps = scores.crps(law, truth)
    for i, t, j in np.ndindex(truth.shape):
        x, w = values[i, t, :, j], weights[i, t]
        expected = np.quantile(x, levels, weights=w, method="inverted_cdf")
        assert np.allclose(quantiles[:, i, t, j], expected)
        assert np.allclose(histogram[i, t, j], np.histogram(x, edges, weights=w)[0])
        pairs = w @ np.abs(x[:, None] - x) @ w
        assert crps[i, t, j] == pytest.approx(w @ np.abs(x - truth[i, t, j]) - pairs / 2)


def test_gaussian_formulas():
    result, law = gaussian([[1.0]], [[4.0]]), stats.norm(1, 2)
    assert scores.quantiles(result, 0.8).item() == pytest.approx(law.ppf(0.8))
    assert scores.histogram(result, [0, 2]).item() == pytest.approx(law.cdf(2) - law.cdf(0))
    assert scores.entropy(result).item() == pytest.approx(law.entropy())
    fine = np.linspace(-15, 15, 3001)
    assert scores.entropy(result, fine).item() == pytest.approx(law.entropy(), abs=1e-4)
    assert scores.entropy(result, [0, 1, 2]).isnan().all()
    left = integrate.quad(lambda x: law.cdf(x) ** 2, -30, 2.5)[0]
    right = integrate.quad(lambda x: law.sf(x) ** 2, 2.5, 30)[0]
    assert scores.crps(result, [[2.5]]).item() == pytest.approx(left + right)


def test_entropy_of_a_weighted_sample():
    # Importance weights turn an even grid into a gamma law.
    points, law = np.linspace(0.001, 25, 50_000), stats.gamma(3)
    sample = scores.Particles(points[:, None], law.logpdf(points))
    assert scores.entropy(sample).item() == pytest.approx(law.entropy(), abs=0.01)


def test_equal_weights_give_the_classical_ranks():
    values, _, truth = weighted((50, 3, 7, 4))
    ranks = (values < truth[..., None, :]).sum(-2)
    shares = scores.rank_histogram(scores.Particles(values), truth, bins=8)
    assert np.allclose(shares, np.bincount(ranks.ravel(), minlength=8) / ranks.size)
    tied = scores.rank_histogram(scores.Particles(np.zeros((5, 1))), [0.0], bins=3)
    assert np.allclose(tied, 1 / 3)


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.SIR(400)])
def test_an_exact_filter_is_calibrated_and_a_shifted_one_is_not(method):
    model, twins = oracles.LinearCase().model(), 500
    twin = pf.simulate(model, [2, 4], batch=twins, seed=0)
    result = pf.assimilate(model, twin.observations, method, seed=0, keep=("particles",))
    # Values within a twin are correlated, so only twins count as independent.
    error = 4 * math.sqrt(0.2 * 0.8 / twins)
    assert scores.coverage(result, twin.truth, 0.8).mean() == pytest.approx(0.8, abs=error)
    assert np.allclose(scores.rank_histogram(result, twin.truth, 5), 0.2, atol=error)
    spread, distance = scores.spread_and_error(result, twin.truth)
    ratio = spread.square().mean() / distance.square().mean()
    assert ratio == pytest.approx(1, abs=4 * math.sqrt(2 / twins))
    assert scores.rank_histogram(result, twin.truth + 1, 5)[-1] > 0.5


def test_a_weightless_particle_counts_for_nothing():
    law = scores.Particles([[math.inf], [1.0], [2.0]], [-math.inf, 0.0, 0.0])
    assert scores.quantiles(law, [0, 1]).flatten().tolist() == [1, 2]
    assert scores.crps(law, [1.0]).item() == pytest.approx(0.25)


def test_a_failed_experiment_and_an_unknown_truth_are_left_out():
    values, weights, truth = weighted()
    good = scores.Particles(values[1], np.log(weights[1]))
    values[0], weights[0] = math.nan, math.nan
    law = scores.Particles(values, np.log(weights))
    for score in scores.crps, scores.coverage:
        assert score(law, truth)[0].isnan().all()
        assert torch.allclose(score(law, truth)[1], score(good, truth[1]))
    assert scores.entropy(law)[0].isnan().all() and scores.histogram(law, [0, 1])[0].isnan().all()
    assert torch.allclose(scores.rank_histogram(law, truth), scores.rank_histogram(good, truth[1]))
    result, partial = gaussian([[0.0, 0.0]], [[4.0, 100.0]]), [[1.0, math.nan]]
    assert scores.coverage(result, partial).item() == 1
    assert [each.item() for each in scores.spread_and_error(result, partial)] == [2, 1]


def test_estimates_without_spread():
    certain, point = gaussian([[1.0]], [[0.0]]), gaussian([[1.0]], None)
    assert scores.crps(certain, [[3.0]]).item() == scores.crps(point, [[3.0]]).item() == 2
    assert scores.quantiles(certain, [0, 1]).flatten().tolist() == [1, 1]
    assert scores.rank_histogram(certain, [[3.0]], 2).tolist() == [0, 1]
    with pytest.raises(ValueError, match="no variance"):
        scores.quantiles(point, 0.5)


def test_float32_far_from_the_origin():
    values, weights, truth = weighted()
    values, truth = (torch.tensor(each + 1e6).float() for each in (values, truth))
    single = scores.crps(scores.Particles(values, np.log(weights)), truth)
    double = scores.crps(scores.Particles(values.double(), np.log(weights)), truth)
    assert single.dtype == torch.float32 and torch.allclose(single.double(), double, atol=1e-5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda result: scores.quantiles(result, 95), "levels"),
        (lambda result: scores.histogram(result, 10), "edges"),
        (lambda result: scores.histogram(result, [1, 0]), "edges"),
        (lambda result: scores.crps(result, [1.0]), r"truth.*\(1, 1\)"),
        (lambda result: scores.coverage(result, [[1.0]], 90), "level"),
        (lambda result: scores.rank_histogram(result, [[1.0]], 0), "bins"),
        (lambda result: scores.entropy(result.mean), "result"),
        (lambda result: scores.Particles([[1.0], [2.0]], [0.0]), "log_weights"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(gaussian([[0.0]], [[1.0]]))
