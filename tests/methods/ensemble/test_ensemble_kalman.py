import numpy as np
import oracles
import pytest
import torch
from methods.ensemble.textbook import analyse, fixed_ensemble, taper, transform
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torchpf as pf
from torchpf.methods.ensemble import localization
from torchpf.statespace.observation.operators import Operator

SMALL = [
    pf.EnKF(8, 1.05),
    pf.EnKF(8, half_width=2.0),
    pf.ETKF(8, rotate=True),
    pf.LETKF(8, 2.0, 1.05, rotate=True),
    pf.EnKF(12, "adaptive", relaxation=0.3),
    pf.LETKF(8, 2.0, "adaptive", relaxation=0.3),
]


def ring(dim=10, dtype=torch.float64):
    model = pf.problems.lorenz96(dim)
    model.prior = pf.Gaussian(np.linspace(-2, 5, dim), 1.0)
    return model.to(dtype), pf.simulate(model, [0, 2, 3], batch=3, seed=0).observations


@pytest.mark.parametrize(
    "method",
    [
        pf.EnKF(500),
        pf.EnKF(500, half_width=1e3),
        pf.ETKF(500),
        pf.ETKF(500, "adaptive"),
        pf.ETKF(100, rotate=True),
        pf.LETKF(500, 1e3),
    ],
    ids=repr,
)
def test_a_linear_model_gives_the_kalman_answer(method):
    oracles.assert_matches(oracles.LinearCase(), method)


@pytest.mark.parametrize(
    ("members", "dim", "width"), [(6, 9, 14), (6, 3, 8), (12, 20, 3), (9, 4, 7)]
)
@pytest.mark.parametrize("kind", ["EnKF", "ETKF", "LETKF"])
def test_one_analysis_is_the_kalman_update_of_the_sample_moments(kind, members, dim, width):
    random = np.random.default_rng(0)
    ensemble, operator = random.normal(size=(members, dim)), random.normal(size=(width, dim))
    errors, values = random.uniform(0.5, 2, width), random.normal(size=width)
    observation = pf.GaussianObservation(errors, operator, locations=range(width))
    method = pf.LETKF(members, 1e8, rotate=True) if kind == "LETKF" else getattr(pf, kind)(members)
    result = analyse(fixed_ensemble(ensemble, observation, range(dim)), values, method)

    mean, cov = ensemble.mean(0), np.cov(ensemble.T)
    spread, miss = operator @ cov @ operator.T + np.diag(errors), values - operator @ mean
    gain = np.linalg.solve(spread, operator @ cov).T
    np.testing.assert_allclose(result.mean[0], mean + gain @ miss, atol=1e-9)
    np.testing.assert_allclose(
        result.log_likelihood, stats.multivariate_normal(cov=spread).logpdf(miss)
    )
    np.testing.assert_allclose(
        result.diagnostics["innovation"], miss @ np.linalg.solve(spread, miss) / width
    )
    if kind != "EnKF":
        np.testing.assert_allclose(
            np.cov(result.particles.T), cov - gain @ operator @ cov, atol=1e-9
        )


@pytest.mark.parametrize(
    ("members", "dim", "width"), [(6, 9, 14), (6, 3, 8), (8, 12, 3), (9, 4, 7)]
)
def test_perturbed_observations_give_the_posterior_variance_on_average(members, dim, width):
    random = np.random.default_rng(0)
    ensemble, operator = random.normal(size=(members, dim)), random.normal(size=(width, dim))
    model = fixed_ensemble(ensemble, pf.GaussianObservation(2.0, operator))
    result = analyse(model, np.zeros((1000, width)), pf.EnKF(members))
    cov = np.cov(ensemble.T)
    gain = np.linalg.solve(operator @ cov @ operator.T + 2 * np.eye(width), operator @ cov).T
    exact = np.diag(cov - gain @ operator @ cov)
    oracles.assert_within("variance", result.variance[:, 0], exact, exact, 0)


@pytest.mark.parametrize("period", [None, (6.0, None), 6.0])
@pytest.mark.parametrize("chunk", [200, 2**17])
@pytest.mark.filterwarnings("ignore:.*out of range of every point")
def test_letkf_equals_a_loop_over_variables(period, chunk, monkeypatch):
    monkeypatch.setitem(localization.CHUNK, "cpu", chunk)
    random, members, half_width = np.random.default_rng(1), 6, 0.7
    grid = random.uniform(-1, 6, (25, 2))[random.integers(25, size=50)]  # shared unevenly
    sensors, operator = random.uniform(0, 4, (30, 2)), random.normal(size=(30, 50)) / 7
    ensemble, errors = random.normal(size=(members, 50)), random.uniform(0.5, 2, 30)
    values = np.where(np.arange(30) % 7, random.normal(size=30), np.nan)
    observation = pf.GaussianObservation(errors, operator, locations=sensors)
    model = fixed_ensemble(ensemble, observation, pf.Locations(grid, period))
    result = analyse(model, values, pf.LETKF(members, half_width), keep=("path",))

    mean, anomalies = ensemble.mean(0), ensemble - ensemble.mean(0)
    sensed, miss = anomalies @ operator.T, np.nan_to_num(values - operator @ mean)
    lengths = np.array([each or 1e3 for each in np.broadcast_to(np.array(period, object), 2)])
    expected, reached = np.empty_like(ensemble), []
    for index, point in enumerate(grid):
        gaps = (sensors - point + lengths / 2) % lengths - lengths / 2
        tapers = np.array([taper(each / half_width) for each in np.linalg.norm(gaps, axis=1)])
        precision = tapers / errors * ~np.isnan(values)
        weights = transform(sensed, precision, miss)
        expected[:, index] = mean[index] + weights @ anomalies[:, index]
        reached.append(precision.any())
    assert 0 < sum(reached) < 50
    np.testing.assert_allclose(np.sort(result.particles, 0), np.sort(expected, 0), atol=1e-9)
    np.testing.assert_allclose(result.path_mean[0], expected.mean(0), atol=1e-9)
    stochastic = analyse(model, values, pf.EnKF(members, half_width=half_width))
    np.testing.assert_allclose(stochastic.mean[0], expected.mean(0), atol=1e-9)


def test_the_local_log_likelihood_treats_boxes_as_independent():
    random = np.random.default_rng(2)
    ensemble, values = random.normal(size=(5, 10)), random.normal(size=10)
    model = fixed_ensemble(ensemble, pf.GaussianObservation(0.5), range(10))
    spread, miss = np.cov(ensemble.T) + 0.5 * np.eye(10), values - ensemble.mean(0)
    boxes = slice(0, 4), slice(4, 8), slice(8, 10)
    exact = sum(stats.multivariate_normal(cov=spread[box, box]).logpdf(miss[box]) for box in boxes)
    np.testing.assert_allclose(analyse(model, values, pf.LETKF(5, 2.0)).log_likelihood, exact)


class Drifter(Operator):
    """Reads the component at `step`; a second sensor is nowhere."""

    def forward(self, state, step):
        return state[..., int(step), None].expand(*state.shape[:-1], 2)

    def points(self, grid, step):
        return torch.stack([grid.points[step], grid.points[0] * torch.nan])


def test_sensors_may_move_and_a_missing_value_needs_no_position():
    ensemble = np.random.default_rng(3).normal(size=(6, 8))
    model = fixed_ensemble(ensemble, pf.GaussianObservation(1.0, Drifter()), range(8))
    observations = pf.Observations(
        [[1.0, np.nan], [np.nan, np.nan], [2.0, np.nan]], steps=[2, 3, 6]
    )
    result = pf.assimilate(model, observations, pf.LETKF(6, 0.4), seed=0)
    mean, variance = ensemble.mean(0), ensemble.var(0, ddof=1)
    mean[[2, 6]] += (variance / (variance + 1))[[2, 6]] * ([1, 2] - mean[[2, 6]])
    np.testing.assert_allclose(result.mean[-1], mean)
    with pytest.raises(ValueError, match="component 1 has a value but no location"):
        analyse(model, [1.0, 1.0], pf.LETKF(6, 0.4))


def test_inflation_widens_an_analysis_but_not_a_pure_forecast():
    ensemble = np.random.default_rng(4).normal(size=(6, 2))
    model, values = fixed_ensemble(ensemble, pf.GaussianObservation(1.0)), [[0, 1], [np.nan] * 2]
    plain, inflated = (analyse(model, values, pf.ETKF(6, each)) for each in (1.0, 1.5))
    np.testing.assert_allclose(inflated.mean, plain.mean)
    np.testing.assert_allclose(inflated.variance[0], 2.25 * plain.variance[0])
    np.testing.assert_allclose(inflated.variance[1, 0], ensemble.var(0, ddof=1))
    assert inflated.log_likelihood[1] == 0


@pytest.mark.parametrize("method", SMALL, ids=repr)
def test_the_gradient_of_the_log_likelihood_matches_finite_differences(method):
    base, observations = ring()

    def log_likelihood(forcing, variance):
        def drift(state):
            return base.dynamics.drift(state) + forcing

        dynamics = pf.SDE(drift, 10, 0.05, 0.1, locations=base.dynamics.locations)
        model = pf.StateSpaceModel(base.prior, dynamics, pf.GaussianObservation(variance))
        return pf.assimilate(
            model, observations, method, seed=0, differentiable=True
        ).log_likelihood.sum()

    point = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (0.3, 0.8)]
    assert torch.autograd.gradcheck(log_likelihood, point, eps=1e-5)


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("method", [pf.EnKF(8), pf.ETKF(8), pf.LETKF(8, 1e8)], ids=repr)
def test_members_that_overflow_are_counted_and_left_out(method):
    ensemble = np.random.default_rng(5).normal(size=(8, 3))
    ensemble[:2, 0] = 50
    dynamics = pf.Stepper(lambda x: x.masked_fill(x > 40, torch.inf), 3, locations=range(3))
    model = pf.StateSpaceModel(ensemble, dynamics, pf.GaussianObservation(1.0, indices=[1]))
    result = analyse(model, [0.5], method, keep=("path",))
    rest = analyse(fixed_ensemble(ensemble[2:], model.observation), [0.5], pf.ETKF(6))
    assert result.diagnostics["lost"] == 2
    torch.testing.assert_close(result.path_mean, rest.mean.expand(2, -1))
    torch.testing.assert_close(result.log_likelihood, rest.log_likelihood)


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("method", SMALL, ids=repr)
def test_a_failed_experiment_leaves_the_others_unharmed(method):
    model, observations = ring()
    clean = pf.assimilate(model, observations, method, seed=0)
    observations.values[1, 0] = 1e200
    result = pf.assimilate(model, observations, method, seed=0, on_failure="mask")
    assert result.failed.tolist() == [False, True, False]
    torch.testing.assert_close(result.mean[::2], clean.mean[::2])


@pytest.mark.parametrize("method", SMALL, ids=repr)
def test_float32_on_the_models_device_follows_float64(method):
    exact = pf.assimilate(*ring(), method, seed=0, keep=("path",))
    model, observations = ring(dtype=torch.float32)
    with torch.device("meta"):
        result = pf.assimilate(model, observations, method, seed=0, keep=("path",))
    for name in ("path_mean", "variance", "log_likelihood"):
        torch.testing.assert_close(
            getattr(result, name), getattr(exact, name).float(), atol=1e-3, rtol=1e-3
        )


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        output = function(*arguments, **(options or {}))
        self.size = max(self.size, output.numel() if isinstance(output, torch.Tensor) else 0)
        return output


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("method", SMALL, ids=repr)
def test_no_tensor_is_quadratic_in_a_large_state_or_observation(method):
    model = pf.problems.lorenz96(20_000)
    with LargestTensor() as largest:
        analyse(model, np.zeros(20_000), method)
    assert 8 * 20_000 <= largest.size <= 50 * 20_000


def test_errors_say_what_is_missing():
    case = oracles.ScalarCase("gaussian")
    with pytest.raises(ValueError, match="dynamics locations=.*ETKF"):
        analyse(case.model(), [1.0], pf.LETKF(5, 1.0))
    model = fixed_ensemble(np.eye(2), pf.GaussianObservation(1.0, np.eye(2)), range(2))
    with pytest.raises(ValueError, match="observation model locations="):
        analyse(model, [1.0, 1.0], pf.EnKF(2, half_width=1.0))
    model = fixed_ensemble(np.eye(2), pf.GaussianObservation(1.0, locations=np.eye(2)), range(2))
    with pytest.raises(ValueError, match=r"locations must be \(k, 1\)"):
        analyse(model, [1.0, 1.0], pf.LETKF(2, 1.0))
    with pytest.raises(ValueError, match="needs a GaussianObservation"):
        analyse(oracles.ScalarCase().model(), [1.0], pf.ETKF(5))
    for name, build in {
        "particles": lambda: pf.EnKF(1),
        "inflation": lambda: pf.ETKF(5, 0.0),
        "half_width": lambda: pf.LETKF(5, None),
        "rotate": lambda: pf.ETKF(5, rotate=1.02),
    }.items():
        with pytest.raises((ValueError, TypeError), match=name):
            build()
