"""A half-width for each axis, and for each observed value."""

import numpy as np
import pytest
import torch
from methods.ensemble.textbook import analyse, fixed_ensemble, taper, transform
from scipy import stats

import torchpf as pf
from torchpf.statespace.space.neighbourhoods import NeighbourSearch

WIDTHS = np.random.default_rng(0).uniform(0.1, 1.2, (30, 2))


@pytest.mark.parametrize("period", [None, (6.0, None), 6.0])
@pytest.mark.parametrize(
    "half_width, table",
    [
        ([1.1, 0.2], np.tile([1.1, 0.2], (30, 1))),
        (WIDTHS[:, 0], WIDTHS[:, [0, 0]]),
        (WIDTHS[:, 1:], WIDTHS[:, [1, 1]]),
        (torch.tensor(WIDTHS), WIDTHS),
    ],
    ids=["axes", "values", "column", "both"],
)
@pytest.mark.filterwarnings("ignore:.*out of range of every point")
def test_the_analysis_equals_a_loop_over_variables(period, half_width, table):
    random = np.random.default_rng(1)
    grid = random.uniform(-1, 6, (40, 2))[random.integers(40, size=50)]
    sensors, operator = random.uniform(0, 6, (30, 2)), random.normal(size=(30, 50)) / 7
    ensemble, errors = random.normal(size=(6, 50)), random.uniform(0.5, 2, 30)
    values = np.where(np.arange(30) % 7, random.normal(size=30), np.nan)
    observation = pf.GaussianObservation(errors, operator, locations=sensors)
    model = fixed_ensemble(ensemble, observation, pf.Locations(grid, period))

    mean, anomalies = ensemble.mean(0), ensemble - ensemble.mean(0)
    sensed, miss = anomalies @ operator.T, np.nan_to_num(values - operator @ mean)
    lengths = np.array([each or 1e3 for each in np.broadcast_to(np.array(period, object), 2)])
    expected = np.empty_like(ensemble)
    for index, point in enumerate(grid):
        gaps = (sensors - point + lengths / 2) % lengths - lengths / 2
        tapers = np.array([taper(each) for each in np.linalg.norm(gaps / table, axis=1)])
        weights = transform(sensed, tapers / errors * ~np.isnan(values), miss)
        expected[:, index] = mean[index] + weights @ anomalies[:, index]
    result = analyse(model, values, pf.LETKF(6, half_width))
    np.testing.assert_allclose(np.sort(result.particles, 0), np.sort(expected, 0), atol=1e-9)
    stochastic = analyse(model, values, pf.EnKF(6, half_width=half_width))
    np.testing.assert_allclose(stochastic.mean[0], expected.mean(0), atol=1e-9)


def test_each_group_has_its_own_boxes_in_the_log_likelihood():
    random = np.random.default_rng(2)
    ensemble, values = random.normal(size=(5, 10)), random.normal(size=10)
    model = fixed_ensemble(ensemble, pf.GaussianObservation(0.5), range(10))
    spread, miss = np.cov(ensemble.T) + 0.5 * np.eye(10), values - ensemble.mean(0)
    exact = sum(
        stats.multivariate_normal(cov=spread[np.ix_(box, box)]).logpdf(miss[box])
        for box in ([0, 2], [4, 6], [8], [1, 3, 5], [7, 9])
    )
    np.testing.assert_allclose(
        analyse(model, values, pf.LETKF(5, [2, 3] * 5)).log_likelihood, exact
    )


def test_a_vector_as_long_as_the_axes_means_axes_and_a_column_means_values():
    gauges = pf.GaussianObservation(1.0, np.eye(2), locations=[[0.0, 0.0], [1.0, 3.0]])
    model = fixed_ensemble(np.eye(2), gauges, [[0.0, 0.0], [1.0, 0.0]])
    analyse(model, [0.0, 0.0], pf.LETKF(2, [[1], [4]]))
    analyse(model, [0.0, 0.0], pf.LETKF(2, [1, 4]))
    with pytest.warns(pf.AssimilationWarning, match=r"component 1, .* of 3 .* is \(1.5, 1.0\)"):
        analyse(model, [0.0, 0.0], pf.LETKF(2, [1.5, 1]))
    with pytest.warns(pf.AssimilationWarning, match=r"component 1, .* is \(4.0, 1.0\)"):
        analyse(model, [0.0, 0.0], pf.LETKF(2, [4, 1]))


def test_a_moving_sensor_keeps_its_half_width_while_another_is_missing():
    ensemble = np.random.default_rng(3).normal(size=(6, 12))
    sensors = pf.MovingSensors(range(12), {1: [1.0, 5.0, 10.0]})
    model = fixed_ensemble(ensemble, pf.GaussianObservation(1.0, sensors), range(12))
    result = analyse(model, [np.nan, 1.0, 1.0], pf.LETKF(6, [9.0, 0.9, 0.4]))
    moved = ~np.isclose(result.mean[0], ensemble.mean(0), rtol=0, atol=1e-12)
    assert np.flatnonzero(moved).tolist() == [4, 5, 6, 10]


def test_the_search_needs_few_trees_and_linear_tables_if_all_half_widths_differ(monkeypatch):
    cells = torch.cartesian_prod(torch.arange(100.0), torch.arange(100.0))
    widths = np.random.default_rng(4).uniform([0.5, 0.01], [4, 0.02], (10_000, 2))
    search, pairs = NeighbourSearch(pf.Locations(cells, 100), widths, 2**14), []
    monkeypatch.setattr(search, "_check_pairs_fit", lambda count, **_: pairs.append(count))
    search(cells)
    assert len(pairs) < 8 and pairs[-1] < 15 * 10_000


def test_arrays_become_tuples_and_a_number_stays_as_it_is():
    forms = [1, 2], (1.0, 2.0), np.array([1, 2]), torch.tensor([1.0, 2.0])
    assert {pf.LETKF(5, each) for each in forms} == {pf.LETKF(5, (1.0, 2.0))}
    assert repr(pf.EnKF(5, half_width=np.array([[1], [2]])).half_width) == "((1.0,), (2.0,))"
    assert repr(pf.LETKF(5, 3).half_width) == "3"
    assert pf.LETKF(5, torch.tensor(3.0)) == pf.LETKF(5, 3.0)


@pytest.mark.parametrize(
    "half_width",
    [[], [[]], [1, 0], [np.nan], [1, None], [True], "2", [[1], [1, 2]], [1, [2]], [[[1]]], [1, 2]],
    ids=str,
)
def test_a_wrong_half_width_is_named(half_width):
    model = fixed_ensemble(np.eye(3), pf.GaussianObservation(1.0), range(3))
    with pytest.raises((TypeError, ValueError), match="half_width (must|has the shape)"):
        analyse(model, [0.0] * 3, pf.LETKF(3, half_width))
