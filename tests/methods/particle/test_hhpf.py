"""The linear system is dx = (A x + B z) dt + noise, dz = (C x - z) dt / epsilon + noise.

Its fast variable has the mean C x, so the averaged equation is dx = (A + B C) x dt + noise.
"""

import dataclasses

import numpy as np
import oracles
import pytest
import torch
from scipy import linalg

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

A, B, C = np.array([[-1.0, 0.8], [-0.5, -0.4]]), np.array([[1.0], [-0.6]]), np.array([[0.6, -0.5]])
SLOW_NOISE, FAST_NOISE = np.array([[1.0, 0.3], [0.3, 0.8]]), 0.5
SLOW_SENSORS = np.array([[1.0, 0.0, 0.0], [0.4, 1.0, 0.0]])
FAST_SENSORS = np.array([[1.0, 0.0, 0.0], [0.0, 0.5, 1.0]])
PRIOR = np.array([1.0, -0.5, 0.85]), np.array([0.5, 0.4, 0.3])
CASE = oracles.LinearCase()


def system(dt, epsilon, sensors=SLOW_SENSORS, fast_noise=FAST_NOISE, **averaging):
    slow, fast = oracles.Linear(np.hstack([A, B])), oracles.Linear(np.hstack([C, [[-1.0]]]))
    dynamics = pf.SlowFast(
        lambda x, z: slow(torch.cat([x, z], -1)),
        lambda x, z: fast(torch.cat([x, z], -1)),
        *(2, 1, dt, epsilon, SLOW_NOISE, fast_noise),
        **averaging,
    )
    observation = pf.GaussianObservation(CASE.error_cov, sensors)
    return pf.StateSpaceModel(pf.Gaussian(*PRIOR), dynamics, observation)


def sampled(drift, noise, interval):
    """The exact transition and noise covariance of a linear SDE over an interval."""
    transition, stationary = (
        linalg.expm(drift * interval),
        linalg.solve_continuous_lyapunov(drift, -noise),
    )
    return transition, stationary - transition @ stationary @ transition.T


def slow_case(transition, noise_cov, sensors, steps):
    operator = sensors[:, :2] + sensors[:, 2:] @ C
    prior = {"prior_mean": PRIOR[0][:2], "prior_cov": np.diag(PRIOR[1][:2])}
    return oracles.LinearCase(transition, noise_cov, operator, steps=steps, **prior)


def run(model, method, steps, replicas=24, **settings):
    observations = oracles.replicated(dataclasses.replace(CASE, steps=steps), replicas)
    return pf.assimilate(model, observations, method, seed=0, **settings)


def assert_near(result, exact, bias):
    deviation = np.sqrt(exact.variance)
    oracles.assert_within("mean", result.mean[..., :2], exact.mean, deviation, bias)
    oracles.assert_within(
        "variance", result.variance[..., :2], exact.variance, exact.variance, 2 * bias
    )
    oracles.assert_within(
        "log-likelihood", result.log_likelihood, exact.log_likelihood, 1, 2 * bias
    )


def relaxing(sensors):
    """Without fast noise, one Euler micro step of length epsilon lands exactly on z = C x."""
    settings = {"macro_steps": 5, "skip": 1, "window": 2, "replicas": 2, "scheme": "euler"}
    case = slow_case(np.eye(2) + 0.25 * (A + B @ C), 0.25 * SLOW_NOISE, sensors, (0, 1, 4, 10))
    return system(0.05, 0.05, sensors, 0.0, **settings), case.exact(), np.array(case.steps)


@pytest.mark.parametrize("sensors", [SLOW_SENSORS, FAST_SENSORS], ids=["slow", "fast"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"proposal": "direct"}, {"proposal": "control"}, {"resample_below": 1.0}, {"kernel": 0.8}],
    ids=str,
)
def test_with_exact_averages_it_gives_the_kalman_answer(settings, sensors):
    model, exact, steps = relaxing(sensors)
    result = run(model, pf.HHPF(1000, **settings), 5 * steps, keep=("path",))
    assert_near(result, exact, 4 / 1000)
    assert result.path_mean.shape == (24, 51, 2)
    if "kernel" not in settings:  # it loosens a particle's tie to its earlier path
        oracles.assert_within("path", result.path_mean[:, ::5], exact.path_mean, 0.7, 4 / 1000)


@pytest.mark.parametrize("sensors", [SLOW_SENSORS, FAST_SENSORS], ids=["slow", "fast"])
@pytest.mark.parametrize(
    "method",
    [pf.SIR(1000), pf.ETKF(500), pf.KalmanFilter(), pf.ImplicitFilter(300)],
    ids=lambda each: type(each).__name__,
)
def test_other_filters_run_on_the_homogenized_model(method, sensors):
    model, exact, steps = relaxing(sensors)
    bias = 4 / getattr(method, "particles", 100)  # the Kalman filter samples this prior's moments
    assert_near(run(pf.homogenize(model), method, steps), exact, bias)


def test_a_closure_gives_an_sde_of_the_slow_variables():
    model, exact, steps = relaxing(SLOW_SENSORS)
    assert_near(
        run(pf.homogenize(model, oracles.Linear(B @ C)), pf.KalmanFilter(), steps, 2), exact, 1e-9
    )
    model.observation = pf.GaussianObservation(
        CASE.error_cov, lambda x: x[..., :2] @ torch.tensor(SLOW_SENSORS[:, :2].T)
    )
    assert_near(
        run(pf.homogenize(model, oracles.Linear(B @ C)), pf.KalmanFilter(), steps, 2), exact, 1e-9
    )
    with pytest.raises(ValueError, match="removes the fast variables"):
        pf.homogenize(relaxing(FAST_SENSORS)[0], oracles.Linear(B @ C))


def test_any_observation_law_works_with_the_direct_proposal():
    model, exact, steps = relaxing(FAST_SENSORS)
    operator, cov = torch.tensor(FAST_SENSORS), torch.tensor(CASE.error_cov)
    law = pf.DistributionObservation(
        lambda x: torch.distributions.MultivariateNormal(x @ operator.T, cov)
    )
    model = pf.StateSpaceModel(model.prior, model.dynamics, law)
    assert_near(run(model, pf.HHPF(1000, "direct"), 5 * steps), exact, 4 / 1000)
    assert_near(run(pf.homogenize(model), pf.SIR(1000), steps), exact, 4 / 1000)
    with pytest.raises(ValueError, match='proposal="direct"'):
        run(model, pf.HHPF(10), steps)


@pytest.mark.parametrize("sensors", [SLOW_SENSORS, FAST_SENSORS], ids=["slow", "fast"])
def test_with_noisy_averages_it_nears_the_filter_of_the_averaged_equation(sensors):
    """The gaps are no multiples of the macro step. The bias falls with that and with replicas."""
    model = system(1e-3, 1e-3, sensors, macro_steps=50, skip=3, window=6, replicas=12)
    case = slow_case(*sampled(A + B @ C, SLOW_NOISE, 0.07), sensors, (1, 2, 5, 9))
    assert_near(run(model, pf.HHPF(200), 70 * np.array(case.steps)), case.exact(), 0.03)


def test_its_distance_from_the_full_systems_filter_shrinks_with_epsilon():
    steps, distances = (2, 4, 7, 10), []
    for epsilon in (0.4, 0.1, 0.005):
        drift = np.block([[A, B], [C / epsilon, -np.ones((1, 1)) / epsilon]])
        transition, noise = sampled(drift, linalg.block_diag(SLOW_NOISE, 4 / epsilon), 0.2)
        prior = {"prior_mean": PRIOR[0], "prior_cov": np.diag(PRIOR[1])}
        full = oracles.LinearCase(transition, noise, SLOW_SENSORS, steps=steps, **prior).exact()
        # The same averaging for each: 16 fast time units, in steps of half of one.
        micro_steps = round(0.4 / epsilon)
        model = system(
            epsilon / 2, epsilon, fast_noise=4.0, macro_steps=micro_steps, skip=4, window=28
        )
        result = run(model, pf.HHPF(500), micro_steps * np.array(steps), replicas=16)
        distances.append(np.linalg.norm(result.mean.mean(0).numpy() - full.mean[:, :2]))
    assert distances[0] > 1.5 * distances[1] > 1.5**2 * distances[2]


def test_looking_ahead_keeps_more_samples_when_observations_are_far_apart():
    model = relaxing(SLOW_SENSORS)[0]
    model.observation = pf.GaussianObservation(0.01, SLOW_SENSORS)
    short, long = (run(model, pf.HHPF(200, lookahead=each), (20, 40, 60, 80)) for each in (1, 4))
    assert long.diagnostics["parent_ess"].mean() > 2 * short.diagnostics["parent_ess"].mean()


def test_the_score_is_that_of_the_kalman_filter():
    def score(method, seed):
        scale = torch.ones((), dtype=torch.float64, requires_grad=True)
        model, _, steps = relaxing(SLOW_SENSORS)
        model.dynamics.assumed_noise_cov = pf.Covariance.from_factor(scale * torch.eye(2).double())
        if isinstance(method, pf.HHPF):
            steps = 5 * steps
        else:
            model = pf.homogenize(model, oracles.Linear(B @ C))
        observations = pf.Observations(CASE.values, steps=steps)
        result = pf.assimilate(model, observations, method, seed=seed, differentiable=True)
        return torch.autograd.grad(result.log_likelihood, scale)[0]

    scores = torch.stack([score(pf.HHPF(3000, resample_below=1.0), seed) for seed in range(12)])
    oracles.assert_within("score", scores, float(score(pf.KalmanFilter(), 0)), 1, 0.01)


@pytest.mark.parametrize("settings", [{}, {"kernel": 0.7}, {"proposal": "direct"}], ids=str)
def test_float32_and_a_failed_experiment(settings):
    model = pf.problems.two_scale_lorenz96("odd", slow_dim=6, fast_per_slow=3, skip=1, window=2)
    model, method = model.float(), pf.HHPF(10, **settings)
    observations = pf.Observations(torch.ones(3, 3, 3), steps=[128, 300, 428])
    clean = pf.assimilate(model, observations, method, seed=0)
    observations.values[1, 0] = 1e30
    with torch.device("meta"):
        result = pf.assimilate(
            model, observations, method, seed=0, on_failure="mask", keep=("path",)
        )
    assert result.failed.tolist() == [False, True, False]
    assert result.mean.dtype == torch.float32
    torch.testing.assert_close(result.mean[::2], clean.mean[::2])


def test_particles_whose_fast_variables_overflow_are_counted():
    dynamics = pf.SlowFast(
        lambda x, z: z - x,
        lambda x, z: (1 - x).log() - z,
        1,
        1,
        0.01,
        0.02,
        0.1,
        macro_steps=9,
        window=2,
    )
    model = pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1.0, indices=0)
    )
    result = pf.assimilate(model, pf.Observations([0.0, 0.1], every=18), pf.HHPF(200), seed=0)
    assert result.mean.isfinite().all() and 10 < result.diagnostics["lost"][0] < 70


def test_it_needs_a_slow_fast_model():
    with pytest.raises(ValueError, match="needs SlowFast dynamics"):
        pf.Assimilation(CASE.model(), pf.HHPF(10))
    with pytest.raises(TypeError, match="must have SlowFast dynamics"):
        pf.homogenize(CASE.model())
