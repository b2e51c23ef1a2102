import numpy as np
import pytest
import torch
from oracles import assert_within
from scipy import stats

import torchpf as pf


class Drifting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, state):
        return 0.8 * state + self.rate


def drifting():
    dynamics = pf.Stepper(Drifting(), 1, 0.2)
    return pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(0.5))


@pytest.mark.parametrize(
    "method",
    [
        pf.KalmanFilter(),
        pf.WeakVar4D(),
        pf.SIR(2000),
        pf.EnKF(500),
        pf.ImplicitSmoother(500),
        pf.OptimalProposal(2000, adapted=True),
        pf.NudgingFilter(2000),
    ],
    ids=repr,
)
def test_a_parameter_has_the_posterior_of_the_model_written_out(method):
    by_hand = pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.5], [1.0, 0.3]),
        pf.Stepper(lambda x: x @ x.new_tensor([[0.8, 0.0], [1.0, 1.0]]), 2, [0.2, 0.0]),
        pf.GaussianObservation(0.5, indices=[0]),
    )
    observations = pf.Observations(np.tile([[1.0], [2.5], [2.0]], (24, 1, 1)), every=2)
    exact = pf.assimilate(by_hand, observations, pf.KalmanFilter())
    model = drifting()
    extended = pf.with_parameters(model, {"rate": pf.Gaussian(0.5, 0.3)})
    result = pf.assimilate(extended, observations, method, seed=0)
    mean, variance = exact.mean[0, -1].numpy(), exact.variance[0, -1].numpy()
    assert_within("mean", result.mean[:, -1], mean, variance**0.5, 0.01)
    assert_within("variance", result.variance[:, -1], variance, variance, 0.02)
    assert model.dynamics.fn.function.rate == 0


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'speed'.*function\.rate"):
        pf.with_parameters(drifting(), {"speed": pf.Gaussian(0.0, 1.0)})


def test_saved_names_stay():
    extended = pf.with_parameters(drifting(), {"rate": pf.Gaussian(0.5, 0.3)})
    assert [name for name in extended.state_dict() if not name.startswith("prior.parts.")] == [
        "dynamics.inner.noise_cov.variance",
        "dynamics.inner.fn.function.rate",
        "observation.cov.variance",
    ]


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.parametrize("switch", [torch.where, lambda late, a, b: a if late else b])
def test_additive_noise_stays_and_the_mean_takes_a_vector_of_steps(switch):
    class Switching(Drifting):
        def forward(self, state, time):
            return switch(time > 0.7, state + self.rate * time, state)

    model = drifting()
    model.dynamics = pf.Stepper(Switching(), 1, 0.25, dt=0.5, with_time=True)
    dynamics = pf.with_parameters(model, {"rate": pf.Gaussian(0.5, 0.3)}).dynamics
    states = torch.arange(12.0).double().view(2, 3, 2)
    expected = states.clone()
    expected[..., 0] += states[..., 1] * number([2.0, 0.0, 1.0])
    torch.testing.assert_close(dynamics.mean(states, torch.tensor([4, 1, 2])), expected)
    torch.testing.assert_close(dynamics.noise_cov.factor(states), number([[0.5], [0.0]]))
    torch.testing.assert_close(dynamics.increment(number([2.0])), number([1.0, 0.0]))


VALUES = np.array([[1.0, 0.2], [np.nan, -0.9], [0.4, np.nan], [np.nan, np.nan], [-0.8, 0.9]])


def on_a_grid(grid, prior, noise, error):
    """The posterior of a variance, from a scalar Kalman filter at each value of a fine grid."""
    mean, variance, density = 0.0, 1.0, prior.pdf(grid)
    for row in VALUES:
        mean, variance = 0.8 * mean, 0.64 * variance + noise
        for value in row[~np.isnan(row)]:
            density = density * stats.norm(mean, np.sqrt(variance + error)).pdf(value)
            gain = variance / (variance + error)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return np.average(grid, weights=density), np.log(density.sum() * (grid[1] - grid[0]))


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize(
    "case, method",
    [
        ("error", pf.SIR(2000)),
        ("noise", pf.SIR(2000)),
        ("shared", pf.SIR(2000)),
        ("log-normal", pf.ImplicitFilter(300)),
        ("log-normal", pf.ImplicitSmoother(4000)),
    ],
    ids=str,
)
def test_a_variance_has_the_posterior_of_the_kalman_likelihood(case, method):
    grid = np.arange(0.0005, 8, 0.001)
    prior, law = pf.Gaussian(0.4, 0.16), stats.norm(0.4, 0.4)  # a sixth of it is negative
    if case == "log-normal":
        prior = torch.distributions.LogNormal(number(-1.0), 0.5)
        law = stats.lognorm(0.5, scale=np.exp(-1))
    noise = number(0.3)
    error = noise if case == "shared" else number(0.5)
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0], 1.0),
        pf.Stepper(lambda x: 0.8 * x, 1, noise),
        pf.GaussianObservation(error, indices=[0, 0]),
    )
    extended = pf.with_parameters(model, {"variance" if case == "noise" else "cov.variance": prior})
    result = pf.assimilate(extended, pf.Observations(np.tile(VALUES, (12, 1, 1))), method, seed=0)
    mean, log_likelihood = on_a_grid(
        grid, law, grid if case in ("noise", "shared") else 0.3, 0.5 if case == "noise" else grid
    )
    assert_within("mean", result.mean[:, -1, 1], mean, 0.3, 0.01)
    assert_within("log-likelihood", result.log_likelihood, log_likelihood, 1.0, 0.02)


def test_methods_refuse_what_an_estimated_variance_takes_away():
    prior, record = pf.Gaussian(1.0, 0.01), pf.Observations([1.0])
    with pytest.raises(ValueError, match="needs a GaussianObservation"):
        pf.assimilate(pf.with_parameters(drifting(), {"cov.variance": prior}), record, pf.ETKF(9))
    noisy = pf.with_parameters(drifting(), {"variance": prior})
    with pytest.raises(ValueError, match="needs additive noise"):
        pf.assimilate(noisy, record, pf.OptimalProposal(9))
    with pytest.raises(ValueError, match="zero in some components"):
        pf.with_parameters(pf.problems.lorenz96(), {"variance": prior})


class Gauge(torch.nn.Module):
    def __init__(self, law):
        super().__init__()
        self.scale, self.law = torch.nn.Parameter(number(1.0)), law

    def forward(self, state):
        return self.law(state, self.scale)


def by_law(law):
    return pf.DistributionObservation(Gauge(law))


def isotropic(state, scale):
    root = scale.relu() * torch.eye(2).double()
    return torch.distributions.MultivariateNormal(state, scale_tril=root)


ERRORS = {
    "variance": (pf.GaussianObservation(1.0), "cov.variance", lambda s: stats.norm(0, s**0.5)),
    "numpy": (
        pf.GaussianObservation(1.0, lambda x: x.numpy()),
        "cov.variance",
        lambda s: stats.norm(0, s**0.5),
    ),
    "student": (pf.StudentTObservation(4, 1.0), "scale", lambda s: stats.t(4, 0, s)),
    "cauchy": (pf.CauchyObservation(1.0), "scale", lambda s: stats.cauchy(0, s)),
    "Laplace": (by_law(torch.distributions.Laplace), "scale", lambda s: stats.laplace(0, s)),
    "Cauchy": (by_law(torch.distributions.Cauchy), "scale", lambda s: stats.cauchy(0, s)),
    "Gumbel": (by_law(torch.distributions.Gumbel), "scale", lambda s: stats.gumbel_r(0, s)),
    "MultivariateNormal": (by_law(isotropic), "scale", lambda s: stats.norm(0, s)),
}


def still(observation):
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), pf.Stepper(lambda x: x, 2), observation)


@pytest.mark.parametrize("name", ERRORS)
def test_a_scale_enters_the_density_and_the_draws(name):
    observation, key, law = ERRORS[name]
    extended = pf.with_parameters(still(observation), {key: np.array([[0.5], [3.0]])})
    states = number([[0.1, 0.2, 0.5], [0.3, -0.4, 3.0], [0.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
    window = states[:, None].expand(-1, len(VALUES), -1)
    found = extended.observation.log_prob(window, number(VALUES), torch.arange(len(VALUES)))
    for row in range(2):
        expected = np.nansum(law(states[row, 2].item()).logpdf(VALUES - states[row, :2].numpy()), 1)
        np.testing.assert_allclose(found[row], expected, atol=1e-12)
    assert not (found[2:, :3] > -np.inf).any()
    twin = pf.simulate(extended, [1], batch=(2000,), seed=0)
    truth = twin.truth[:, 0].numpy()
    levels = law(truth[:, 2:]).cdf(twin.observations.values[:, 0].numpy() - truth[:, :2])
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-5
    assert abs(np.corrcoef(levels.T)[0, 1]) < 5 / 2000**0.5


def test_a_law_whose_sampler_vmap_cannot_run_is_simulated():
    observation = by_law(lambda x, s: torch.distributions.Beta(s + 0 * x, 2.0))
    extended = pf.with_parameters(still(observation), {"scale": np.array([[0.5], [3.0]])})
    twin = pf.simulate(extended, [1], batch=(2000,), seed=0)
    levels = stats.beta(twin.truth[:, 0, 2:], 2).cdf(twin.observations.values[:, 0])
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-5


def test_a_covariance_matrix_must_be_positive_definite():
    matrix = torch.nn.Parameter(number([[1.0, 0.2], [0.2, 1.0]]))
    prior = {"matrix": pf.Gaussian([1.0, 0.0, 0.0, 1.0], 0.01)}
    states = number([[0, 0, 2.0, 0.5, 0.5, 1.0], [0, 0, 1.0, 2.0, 2.0, 1.0]])
    observation = pf.with_parameters(still(pf.GaussianObservation(matrix)), prior).observation
    found = observation.log_prob(states[:, None], number(VALUES[:2]), torch.tensor(1))
    whole = stats.multivariate_normal(cov=[[2.0, 0.5], [0.5, 1.0]]).logpdf(VALUES[0])
    np.testing.assert_allclose(found, [[whole, stats.norm.logpdf(-0.9)], [-np.inf, -np.inf]])
    model = still(pf.GaussianObservation(1.0))
    model.dynamics = pf.Stepper(lambda x: x, 2, matrix)
    moved = pf.with_parameters(model, prior).dynamics(states, states[:, 2:4], torch.tensor(1))
    assert moved.isnan().any(-1).tolist() == [False, True]


def test_the_operator_keeps_its_clock_and_its_checks():
    model = drifting()
    model.dynamics = pf.Stepper(Drifting(), 1, dt=0.25)
    model.observation = pf.GaussianObservation(1.0, lambda x, t: x * t, with_time=True)
    extended = pf.with_parameters(model, {"rate": pf.Gaussian(0.5, 0.3)})
    assert extended.observation.operator(number([[3.0, 1.0]]), torch.tensor(2)) == 1.5
    extended.dynamics.dt = 1.0
    with pytest.raises(ValueError, match="dt has been changed"):
        pf.assimilate(extended, pf.Observations([1.0]), pf.KalmanFilter())
    model.observation = pf.GaussianObservation(1.0, pf.MovingSensors([0.0], {1: [0.0]}))
    for key in "rate", "cov.variance":
        extended = pf.with_parameters(model, {key: pf.Gaussian(0.5, 0.001)})
        with pytest.raises(ValueError, match="has no sensor then"):
            pf.assimilate(extended, pf.Observations([1.0, 1.0]), pf.SIR(9))


def test_a_slow_fast_model_runs_as_an_sde_and_hhpf_refuses_it():
    class Slow(Drifting):
        def forward(self, slow, fast):
            return self.rate - slow + fast

    system = pf.SlowFast(
        Slow(), lambda x, z: -z, 1, 1, 0.01, 0.1, 0.1, 1.0, macro_steps=2, window=2, scheme="euler"
    )
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), system, pf.GaussianObservation(1.0))
    extended = pf.with_parameters(model, {"rate": pf.Gaussian(0.5, 0.3)})
    moved = extended.dynamics(number([[1.0, 2.0, 3.0]]), number([[0.0, 0.0]]), torch.tensor(0))
    torch.testing.assert_close(moved, number([[1.04, 1.8, 3.0]]))
    with pytest.raises(ValueError, match="HHPF needs SlowFast .*DynamicsWithParameters"):
        pf.assimilate(extended, pf.Observations([[1.0, 1.0]], every=2), pf.HHPF(9))
