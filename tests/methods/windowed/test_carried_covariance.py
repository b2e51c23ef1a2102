"""`ImplicitFilter(carry_covariance=True)`. The catalog holds it to the small linear cases."""

import dataclasses
import warnings

import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import torchpf as pf
from torchpf.methods.windowed.gaussian_mixture import GaussianMixture, reduced
from torchpf.numerics.linalg.truncation import leading_rotation

ONE = pf.ImplicitFilter(1, 16, carry_covariance=True)
DIM, STEPS = 60, [0, 7, 14, 21]
PLACES = np.linspace(0, 1, DIM)
UNITS = 10.0 ** np.linspace(-4, 4, DIM)
WAVES = np.cos(np.pi * np.arange(12) * PLACES[:, None]) / (1 + np.arange(12))
SMOOTHING = np.exp(-((PLACES[:, None] - PLACES - 0.03) ** 2) / 0.001)
SMOOTHING /= SMOOTHING.sum(1, keepdims=True)
SENSORS = np.eye(DIM)[::9]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pf.AssimilationWarning):
        return pf.assimilate(*arguments, seed=0, **options)


def wide_model(change=lambda x: x, centre=0.0, error=1e-4, **options):
    """Advection and diffusion, with noise of low rank, in units that span eight decades."""
    units, smoothing = torch.tensor(UNITS), torch.tensor(SMOOTHING)
    noise = pf.Covariance.from_factor(0.3 * UNITS[:, None] * WAVES)
    prior = pf.Covariance.from_factor(UNITS[:, None] * WAVES)
    return pf.StateSpaceModel(
        pf.Gaussian(centre * UNITS, prior),
        pf.Stepper(lambda x: change(x / units @ smoothing.mT) * units, DIM, noise, **options),
        pf.GaussianObservation(error, SENSORS / UNITS),
    )


def wide_kalman(values, lengths):
    """Means and variances in units of one, and the log-likelihood, by the covariance form."""
    mean, cov, moments, total = np.zeros(DIM), WAVES @ WAVES.T, [], 0.0
    for row, length in zip(values, lengths, strict=True):
        for _ in range(length):
            mean, cov = SMOOTHING @ mean, SMOOTHING @ cov @ SMOOTHING.T + 0.09 * WAVES @ WAVES.T
        sensors, row = SENSORS[~np.isnan(row)], row[~np.isnan(row)]
        spread = sensors @ cov @ sensors.T + 1e-4 * np.eye(len(row))
        total += stats.multivariate_normal(sensors @ mean, spread).logpdf(row)
        gain = np.linalg.solve(spread, sensors @ cov).T
        mean, cov = mean + gain @ (row - sensors @ mean), cov - gain @ spread @ gain.T
        moments.append((mean, np.diag(cov)))
    return *np.array(moments).swapaxes(0, 1), total


@pytest.mark.parametrize("kind", ["plain", "float32", "bounds", "minimizer"])
def test_a_wide_linear_model_gets_the_kalman_answer(kind):
    values = pf.simulate(wide_model(), STEPS, seed=1).observations.values.numpy().copy()
    values[2, 1:4] = np.nan
    model = wide_model(bounds=(-1e9, 1e9)) if kind == "bounds" else wide_model()
    record = pf.Observations(values, steps=STEPS)
    method = dataclasses.replace(ONE, minimizer=pf.LBFGS()) if kind == "minimizer" else ONE
    result = pf.assimilate(model.float() if kind == "float32" else model, record, method, seed=0)
    mean, variance, total = wide_kalman(values, np.diff([0, *STEPS]))
    assert np.abs((result.mean.numpy() / UNITS - mean) / variance**0.5).max() < 0.02
    np.testing.assert_allclose(result.variance.numpy() / UNITS**2, variance, rtol=0.01)
    assert abs(result.log_likelihood - total) < 0.02


def test_a_wide_model_with_inputs_errors_and_times_of_its_own():
    change, random = torch.tensor(SMOOTHING - np.eye(DIM)), np.random.default_rng(0)
    cov = pf.Covariance.from_factor(WAVES)
    dynamics = pf.SDE(lambda x, u: x @ change.mT + u, DIM, 0.5, cov, with_inputs=1)
    observation = pf.GaussianObservation(0.01, SENSORS)
    model = pf.StateSpaceModel(pf.Gaussian(np.zeros(DIM), cov), dynamics, observation)
    record = pf.Observations(
        random.normal(size=(3, 2, 7)),
        at=[0.3, 2.9],
        inputs=random.normal(size=(3, 2, 1)),
        sd=random.uniform(0.1, 1, (3, 2, 7)),
    )
    result, exact = (quietly(model, record, method) for method in (ONE, pf.KalmanFilter()))
    assert ((result.mean - exact.mean) / exact.variance.sqrt()).abs().max() < 0.02
    torch.testing.assert_close(result.variance, exact.variance, rtol=0.01, atol=0)


def test_the_rank_grows_as_far_as_the_model_needs():
    noise = pf.Covariance.from_factor(np.random.default_rng(0).normal(size=(DIM, 10)))
    dynamics = pf.Stepper(lambda x: x.roll(1, -1), DIM, noise)
    observation = pf.GaussianObservation(0.01, SENSORS)
    model = pf.StateSpaceModel(pf.Gaussian(np.zeros(DIM), noise), dynamics, observation)
    record = pf.simulate(model, [9, 18], seed=1).observations
    result, exact = (quietly(model, record, method) for method in (ONE, pf.KalmanFilter()))
    torch.testing.assert_close(result.variance, exact.variance, rtol=0.005, atol=0)


def test_a_checkpoint_changes_nothing_on_a_wide_model():
    model = wide_model(lambda x: x + 0.02 * x.sin())
    record = pf.simulate(model, STEPS, seed=1).observations
    online = pf.Assimilation(model, ONE, seed=0)
    for values, step in zip(record.values, STEPS, strict=True):
        saved, online = online.state_dict(), pf.Assimilation(model, ONE, seed=0)
        online.load_state_dict(saved)
        online.update(values, step)
    torch.testing.assert_close(online.result().mean, quietly(model, record, ONE).mean)


def test_a_wide_experiment_that_fails_leaves_the_others_alone():
    def change(x):
        return torch.where(x > 50, torch.nan, x + 0.02 * x.sin())

    record = pf.simulate(wide_model(change), STEPS[1:], seed=1, batch=3).observations
    healthy, result = (
        quietly(wide_model(change, np.array([[0], [x], [0]])), record, ONE, on_failure="mask")
        for x in (0.0, 100.0)
    )
    assert result.failed.tolist() == [False, True, False]
    shift = (result.mean - healthy.mean) / healthy.variance.sqrt()
    assert shift[::2].abs().max() < 1e-3


def test_where_the_chord_method_stalls_gauss_newton_takes_over():
    # The first experiment starts where the step is flat, far from its observations.
    truth = wide_model(lambda x: x + 0.5 * x.tanh(), 0.5)
    model = wide_model(lambda x: x + 0.5 * x.tanh(), np.array([[-1.0], [3.0]]))
    values = pf.simulate(truth, [3], seed=1).observations.values
    record = pf.Observations(torch.stack([values, values + 3]), steps=[3])
    method = dataclasses.replace(ONE, explore=False)
    result = quietly(model, record, method)
    assert result.diagnostics["converged"].all()
    fitted = result.mean[:, 0] @ torch.tensor(SENSORS / UNITS).mT
    assert (fitted - record.values[:, 0]).abs().max() < 0.05  # five deviations of an error


@pytest.mark.parametrize("dim", [2, 40], ids=["by weights", "by errors"])
def test_samples_find_the_mean_and_spread_that_the_mode_misses(dim):
    """The last component becomes x + x'^2 / 4 for standard normals, which nothing observes."""

    def step(x):
        return torch.cat([x[..., :-1], x[..., -1:] + x[..., :1] ** 2 / 4], -1)

    model = pf.StateSpaceModel(
        pf.Gaussian(np.zeros(dim), 1.0),
        pf.Stepper(step, dim, 0.0),
        pf.GaussianObservation(1e12, indices=[0]),
    )
    result = quietly(model, pf.Observations(np.zeros((100, 1, 1))), ONE)
    # The mode has the mean 0 and the variance 1. Eight pairs miss an eighth of the added variance.
    oracles.assert_within("mean", result.mean[:, 0, -1], np.array(0.25), 1, 0.001)
    oracles.assert_within("variance", result.variance[:, 0, -1], np.array(1.125), 1, 0.03)


def test_weights_correct_a_likelihood_that_is_not_gaussian():
    case = oracles.ScalarCase("poisson", steps=(1,), values=np.array([[0.0]]))
    method = pf.ImplicitFilter(1, 64, carry_covariance=True, starts=1)
    oracles.assert_matches(case, method, bias=0.01)


def test_a_bounded_prior():
    prior = torch.distributions.Gamma(torch.tensor([3.0]).double(), 1.0)
    model = pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, 1, 0.0), pf.GaussianObservation(4.0))
    result = quietly(
        model, pf.Observations(np.ones((24, 1, 1))), dataclasses.replace(ONE, boost=200)
    )
    x = np.linspace(0, 20, 4001)
    mass = stats.gamma(3).pdf(x) * stats.norm(x, 2).pdf(1)
    mean = mass @ x / mass.sum()
    oracles.assert_within("mean", result.mean[:, 0, 0], mean, 1, 0.03)


def two_modes():
    """A constant x with the prior N(0.3, 1), whose square is measured twice as 4."""
    observation = pf.GaussianObservation(0.05, torch.square)
    model = pf.StateSpaceModel(
        pf.Gaussian([0.3], 1.0), pf.Stepper(lambda x: x, 1, 0.0), observation
    )
    x = np.linspace(-4, 4, 8001)
    mass = stats.norm(0.3, 1).pdf(x) * stats.norm(x**2, 0.05**0.5).pdf(4) ** 2 * (x[1] - x[0])
    return model, pf.Observations([4.0, 4.0]), mass[x > 0].sum() / mass.sum(), np.log(mass.sum())


def test_each_mode_keeps_a_parent_and_its_mass():
    model, record, positive, total = two_modes()
    result = pf.assimilate(model, record, dataclasses.replace(ONE, particles=3), seed=0)
    assert result.diagnostics["modes"].tolist() == [2, 2]
    assert abs(result.log_likelihood - total) < 0.01
    ahead = pf.forecast(model, result, [3], seed=0)
    assert (ahead.particles.abs() - 2).abs().max() < 0.2
    assert abs(ahead.log_weights.exp() @ (ahead.particles[:, 0] > 0).double() - positive) < 0.01


def test_too_few_parents_keep_the_spread_and_warn():
    model, _, positive, _ = two_modes()
    with pytest.warns(pf.AssimilationWarning, match="more modes.*more particles"):
        result = pf.assimilate(model, pf.Observations([4.0]), ONE, seed=0)
    assert result.variance.item() == pytest.approx(16 * positive * (1 - positive), rel=0.03)


def test_a_posterior_far_from_gaussian_warns():
    model = wide_model(torch.square, error=1e6)
    with pytest.warns(pf.AssimilationWarning, match="far from the Gaussian"):
        pf.assimilate(model, pf.Observations(np.zeros((1, 7))), ONE, seed=0)


def test_merging_keeps_the_mean_and_the_covariance():
    random = np.random.default_rng(0)
    means, rows = 3 * random.normal(size=(4, 6, 3)), random.normal(size=(4, 6, 2, 3))
    weights = random.dirichlet(np.ones(6), 4)

    def moments(means, rows, weights):
        squares = np.einsum("epqi,epqj->epij", rows, rows) + means[..., None] * means[:, :, None]
        return np.einsum("ep,epi->ei", weights, means), np.einsum("ep,epij->eij", weights, squares)

    merged, _ = reduced(GaussianMixture(*map(torch.tensor, (means, rows, np.log(weights)))), 2)
    after = moments(merged.means.numpy(), merged.rows.numpy(), merged.log_weights.exp().numpy())
    for new, old in zip(after, moments(means, rows, weights), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-10)


@pytest.mark.parametrize("count", [55, 90])
def test_truncation_keeps_the_variance_of_every_component(count):
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, 50)) * 0.9 ** np.arange(50) @ random.normal(size=(50, DIM))
    rows = torch.tensor(np.stack([rows * UNITS, rows * np.nan]))
    kept = leading_rotation(rows, 1e-3) @ rows
    lost = 1 - kept[0].square().sum(0) / rows[0].square().sum(0)
    assert kept.shape[1] < 45 and 3e-4 < lost.max() <= 1e-3 and kept[1].isnan().all()


def test_the_geomagnetic_flow_is_covered():
    model = pf.problems.geomagnetic(sensors=20, order=100)
    twin = pf.simulate(model, range(10, 41, 10), seed=3, batch=12)
    result = quietly(model, twin.observations, ONE)
    squares = ((result.mean - twin.truth).square() / result.variance)[:, -1, :99].mean(-1)
    assert abs(squares.mean() - 1) < 4 * squares.std() / 12**0.5 < 0.8


@pytest.mark.parametrize(
    "settings",
    [{"boost": 1}, {"boost": 9}, {"kernel": 0.5}, {"simplified": True}, {"map": pf.RandomMap()}],
    ids=str,
)
def test_settings_that_do_not_apply_are_refused(settings):
    with pytest.raises(ValueError, match=f"carry_covariance.*{next(iter(settings))}"):
        dataclasses.replace(ONE, **settings)
