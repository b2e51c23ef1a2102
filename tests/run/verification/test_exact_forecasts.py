"""`verify` against predictive laws that are known in closed form."""

import math

import driven
import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import torchpf as pf
from torchpf.run import batches

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

REPLICAS = 24
METHODS = [pf.SIR(1000), pf.EnKF(300), pf.KalmanFilter()]


def name_of(method):
    return type(method).__name__


def predictive(case, experiment, row, given):
    """The mean and sd of the values of a row, by Gaussian conditioning on the `given` ones."""
    mean, cov = case.prior_mean, case.prior_cov
    offsets, sd = case.offsets(experiment), case.sd[experiment]
    own, step = np.sqrt(np.diag(case.error_cov)), 0
    for number in range(row + 1):
        for inputs in case.inputs[experiment, step : case.steps[number]]:
            mean = case.transition @ mean + case.control @ inputs
            cov = case.transition @ cov @ case.transition.T + case.noise_cov
        step = case.steps[number]
        if (seen := ~np.isnan(given[number])).any():
            errors = case.error_cov * np.outer(sd[number] / own, sd[number] / own)
            rows = case.operator[seen]
            gain = cov @ rows.T @ np.linalg.inv(rows @ cov @ rows.T + errors[np.ix_(seen, seen)])
            mean = mean + gain @ ((given[number] - offsets[number])[seen] - rows @ mean)
            cov = cov - gain @ rows @ cov
    variance = np.diag(case.operator @ cov @ case.operator.T) + sd[row] ** 2
    return case.operator @ mean + offsets[row], np.sqrt(variance)


def normal_crps(mean, sd, value):
    z = (value - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / math.sqrt(math.pi))


def assert_normal(verification, index, mean, sd, bias=0.02):
    """`index` is (lead's place, *batch, row, sensor), with one axis of replicas left whole."""
    value = float(verification.observed[index[1:]][0])
    half = stats.norm.ppf(0.5 + verification.level / 2) * sd
    exact = {"mean": mean, "low": mean - half, "high": mean + half}
    for name, expected in (exact | {"crps_terms": normal_crps(mean, sd, value)}).items():
        oracles.assert_within(name, getattr(verification, name)[index], expected, sd, bias)
    rank = stats.norm.cdf(value, mean, sd)
    oracles.assert_within("rank", verification.rank[index], rank, 1, bias / 2)


def assert_case(case, verification, withheld=False):
    for place, lead in enumerate(verification.leads):
        for experiment, row in np.ndindex(driven.EXPERIMENTS, len(case.steps)):
            values = case.all_values[experiment]
            given = np.where(withheld, np.nan, values)
            given[max(0, row - lead + 1) :] = np.nan
            mean, sd = predictive(case, experiment, row, given)
            scored = ~np.isnan(values[row]) & (withheld is False or withheld) & (row >= lead - 1)
            for sensor in range(2):
                index = place, slice(None), experiment, row, sensor
                if scored[sensor]:
                    assert_normal(verification, index, mean[sensor], sd[sensor])
                else:
                    assert verification.crps_terms[index].isnan().all()
                    assert verification.rank[index].isnan().all()


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_forecasts_with_inputs_errors_and_gaps(method):
    case = driven.DrivenCase()
    assert_case(case, pf.verify(case.model(), case.record(REPLICAS), method, leads=[1, 3], seed=0))


@pytest.mark.parametrize("method", METHODS, ids=name_of)
@pytest.mark.parametrize("withhold", [[1], True])
def test_withheld_sensors_and_the_open_loop(method, withhold):
    case = driven.DrivenCase()
    options = {"leads": [0, 2], "withhold": withhold, "level": 0.6, "seed": 0}
    verification = pf.verify(case.model(), case.record(REPLICAS), method, **options)
    assert_case(case, verification, np.array([withhold is True, True]))


def test_a_batch_in_chunks(monkeypatch):
    monkeypatch.setattr(batches, "chunk_size", lambda *arguments: 7)
    case = driven.DrivenCase()
    verification = pf.verify(case.model(), case.record(REPLICAS), pf.SIR(999), leads=[1, 2], seed=0)
    assert_case(case, verification)
    from_the_prior = verification.mean[0, :, :, 0, 0].flatten()
    assert len(from_the_prior.unique()) == len(from_the_prior)  # no two chunks share their noise


def replicated(values, **options):
    return pf.Observations(torch.tensor(values).double().expand(REPLICAS, -1)[..., None], **options)


def walk(noise=0.5, error=0.3, **options):
    dynamics = pf.SDE(torch.zeros_like, 1, 0.25, noise)
    return pf.StateSpaceModel(
        pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(error, **options)
    )


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_times_that_fit_no_grid(method):
    record = replicated([0.8, math.nan, -0.4], at=[0.3, 1.0, 2.9])
    verification = pf.verify(walk(), record, method, leads=[2, 3], seed=0)
    gain = 1.15 / 1.45
    spread = math.sqrt(0.3 * gain + 0.5 * 2.6 + 0.3)
    assert_normal(verification, (0, slice(None), 2, 0), 0.8 * gain, spread)
    assert_normal(verification, (1, slice(None), 2, 0), 0, math.sqrt(1 + 0.5 * 2.9 + 0.3))


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_counter_starts_again_after_each_row(method):
    dynamics = pf.Stepper(lambda count: count + 1, 1, 0.2, reset=[0])
    model = pf.StateSpaceModel(pf.Gaussian([9.0], 1.0), dynamics, pf.GaussianObservation(0.5))
    record = replicated([2.5, 4.0, 3.5], steps=[2, 6, 9])
    verification = pf.verify(model, record, method, leads=[1, 2, 3], seed=0)
    for place in range(3):
        assert_normal(verification, (place, slice(None), 2, 0), 3, math.sqrt(3 * 0.2 + 0.5))


@pytest.mark.parametrize("method", [pf.SIR(1000), pf.KalmanFilter()], ids=name_of)
def test_a_bearing_across_the_cut(method):
    def bearing(state):
        return torch.atan2(state.sin(), state.cos())

    model = walk(0.04, 0.01, operator=bearing, period=2 * math.pi)
    model.prior = pf.Gaussian([math.pi - 0.02], 0.03)
    verification = pf.verify(model, replicated([0.1 - math.pi, math.pi - 0.2]), method, seed=0)
    assert_normal(verification, (0, slice(None), 0, 0), -math.pi - 0.02, math.sqrt(0.05))
    mean = math.pi - 0.02 + 0.8 * 0.12
    assert_normal(verification, (0, slice(None), 1, 0), mean, math.sqrt(0.028))
    np.testing.assert_allclose(verification.persistence_rmse, 0.3, 1e-5)


def test_a_von_mises_law_is_scored_as_an_angle():
    model = walk(0.0, 1.0)
    model.prior = pf.Gaussian([math.pi - 0.02], 1e-10)
    model.observation = pf.DistributionObservation(lambda x: torch.distributions.VonMises(x, 400.0))
    verification = pf.verify(model, replicated([0.03 - math.pi]), pf.SIR(500), seed=0)
    # At this concentration the law is normal to within 1 / 400.
    exact = normal_crps(0, 0.05, 0.05)
    oracles.assert_within("CRPS", verification.crps[0, :, 0], exact, exact, 0.01)
    assert verification.result.period.tolist() == [2 * math.pi]


@pytest.mark.parametrize("method", [pf.KalmanSmoother(), pf.BootstrapSmoother(2000)], ids=name_of)
def test_a_smoother_fills_in_a_withheld_time(method):
    record = replicated([0.5, 0.9, 1.5], at=[1, 2, 3])
    verification = pf.verify(walk(), record, method, leads=0, withhold=[False, True, False], seed=0)
    cov = 1 + 0.5 * np.minimum.outer([1, 2, 3], [1, 2, 3]) + 0.3 * np.eye(3)
    gain = np.linalg.solve(cov[::2, ::2], cov[::2, 1])
    spread = math.sqrt(cov[1, 1] - gain @ cov[::2, 1])
    assert_normal(verification, (0, slice(None), 1, 0), gain @ [0.5, 1.5], spread)


def test_a_small_ensemble_is_not_charged_for_drawing_the_errors():
    model = walk(noise=0.0, error=1.0)
    model.prior = pf.Gaussian([0.0], 1e-10)
    verification = pf.verify(model, replicated([0.7]), pf.EnKF(5), seed=0)
    oracles.assert_within("CRPS", verification.crps[0, :, 0], normal_crps(0, 1, 0.7), 1, 0.005)
    oracles.assert_within("high", verification.high[0, :, 0, 0], 1.645, 1, 0.02)


def assert_flat(verification):
    """Experiments are independent, so their scatter gives the standard errors."""
    bins = torch.nn.functional.one_hot((5 * verification.rank[:, :, 3:]).long(), 5).double()
    oracles.assert_within("ranks", bins.mean((2, 3)).transpose(0, 1), 0.2, 0.2, 0.01)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_the_right_model_is_calibrated(method):
    model, rng = driven.DrivenCase().model(), np.random.default_rng(0)
    extras = {"inputs": rng.normal(size=(100, 20, 2)), "sd": rng.uniform(0.3, 2, (20, 2))}
    twin = pf.simulate(model, range(1, 21), 100, seed=0, **extras)
    verification = pf.verify(model, twin.observations, method, leads=[1, 4], seed=0)
    assert_flat(verification)
    oracles.assert_within("coverage", verification.coverage.transpose(0, 1), 0.9, 1, 0.005)


def test_ties_among_counts_are_broken_at_random():
    law = pf.DistributionObservation(lambda state: torch.distributions.Poisson(0.7 * state.exp()))
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 0.2), pf.Stepper(lambda x: x / 2, 1, 0.1), law)
    twin = pf.simulate(model, range(1, 31), 100, seed=0)
    assert_flat(pf.verify(model, twin.observations, pf.SIR(200), seed=0))


def test_a_model_with_too_little_noise_has_ranks_in_a_u():
    twin = pf.simulate(walk(), range(4, 201, 4), 20, seed=0)
    verification = pf.verify(walk(0.05, 0.03), twin.observations, pf.KalmanFilter(), seed=0)
    # The gain is right and the spread sqrt(10) times too small.
    outer = stats.norm.cdf(stats.norm.ppf(0.1) / math.sqrt(10))
    shares = verification.rank_histogram()[0]
    np.testing.assert_allclose(shares[[0, -1]], outer, atol=5 * math.sqrt(0.25 / 1000))
    assert shares[1:-1].max() < 0.1 and verification.coverage.mean() < 0.5
