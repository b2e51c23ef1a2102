"""The local implicit filter against LETKF, the Kalman smoother and quadrature."""

import math

import numpy as np
import oracles
import pytest
import torch
from oracles import LinearCase
from scipy import stats
from torch import distributions

import torchpf as pf

RING = pf.Locations(range(12), period=12)
quiet = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def advect(state):
    return 0.6 * state + 0.38 * state.roll(1, -1)


def advect_with_draws(state):
    return advect(state) + 0.3 * torch.randn_like(state)


def pairs(state):
    return state[..., ::3] + 0.5 * state[..., 1::3]


def linear_model(observation, step=advect, noise=0.1):
    dynamics = pf.Stepper(step, 12, noise, locations=RING)
    return pf.StateSpaceModel(pf.Gaussian([0.0] * 12, 1.0), dynamics, observation)


def with_gaps(model, steps=(2, 3, 6, 8)):
    record = pf.simulate(model, steps, batch=2, seed=0).observations
    values = record.values.clone()
    values[0, 1], values[1, 2, 0] = math.nan, math.nan
    return record.replace(values=values)


MOVING = {2: [0.5, 7.2], 3: [3.0], 6: [11.5, 4.4, 4.5], 8: [9.9]}
LINEAR = {
    "indices": lambda: linear_model(pf.GaussianObservation(0.3, indices=[0, 1, 5])),
    "function": lambda: linear_model(pf.GaussianObservation(0.3, pairs, locations=[0.5, 3, 6, 9])),
    "moving": lambda: linear_model(pf.GaussianObservation(0.3, pf.MovingSensors(RING, MOVING))),
    "correlated": lambda: linear_model(pf.GaussianObservation(0.2 * np.eye(12) + 0.05)),
    "sharp": lambda: linear_model(pf.GaussianObservation([0.3, 1e-16, 0.3], indices=[0, 1, 2])),
    "own draws": lambda: linear_model(pf.GaussianObservation(0.3), advect_with_draws, 0.0),
}


@quiet
@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("name", LINEAR)
def test_it_is_letkf_on_a_linear_gaussian_model(name, lag):
    model = LINEAR[name]()
    record, settings = with_gaps(model), {"seed": 1, "keep": ("path",)}
    ours = pf.assimilate(model, record, pf.LocalImplicitFilter(6, 1.4, lag, 1.05), **settings)
    letkf = pf.assimilate(model, record, pf.LETKF(6, 1.4, 1.05), **settings)
    for field in "mean", "variance", "particles", "log_likelihood", "path_mean":
        torch.testing.assert_close(getattr(ours, field), getattr(letkf, field), rtol=0, atol=1e-6)
    assert (ours.diagnostics["iterations"] == 1).all()


@quiet
def test_it_estimates_a_parameter_without_a_place_as_letkf_does():
    class Driven(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("rate", torch.tensor(0.0))

        def forward(self, state):
            return advect(state) + self.rate

    model = linear_model(pf.GaussianObservation(0.3), Driven())
    record, extended = (
        with_gaps(model),
        pf.with_parameters(model, {"rate": distributions.Normal(0.0, 1.0)}),
    )
    ours = pf.assimilate(extended, record, pf.LocalImplicitFilter(8, 2.0, inflation=1.0), seed=1)
    letkf = pf.assimilate(extended, record, pf.LETKF(8, 2.0), seed=1)
    torch.testing.assert_close(ours.particles, letkf.particles, rtol=0, atol=1e-4)


@pytest.mark.parametrize("lag", [1, 2, 9])
def test_the_smoothed_states_are_the_kalman_smoothers(lag):
    case, method = LinearCase(), pf.LocalImplicitFilter(200, lag=lag)
    result = pf.assimilate(case.model(), oracles.replicated(case, 16), method, seed=0)
    bias = oracles.allowed_bias(method, 0)
    for time in range(len(case.steps)):
        seen = time + lag + 1
        exact = LinearCase(steps=case.steps[:seen], values=case.values[:seen]).exact(None)
        mean, variance = exact.mean[time], exact.variance[time]
        oracles.assert_within("mean", result.smoothed_mean[:, time], mean, variance**0.5, bias)
        found = result.smoothed_variance[:, time]
        oracles.assert_within("variance", found, variance, variance, 2 * bias)


def moments_on_a_grid(mean, deviation, likelihood):
    x = np.linspace(mean - 9 * deviation, mean + 9 * deviation, 200_001)
    mass = stats.norm(mean, deviation).pdf(x) * likelihood(x) * (x[1] - x[0])
    total = mass.sum()
    centre = mass @ x / total
    return centre, mass @ (x - centre) ** 2 / total, np.log(total)


def counts(state):
    return distributions.Poisson(state.exp())


def box(state):
    return distributions.Uniform(state - 0.5, state + 0.5)


def returns(state):
    return distributions.Normal(0 * state, (state / 2).exp())


LIKELIHOODS = {
    "student": (pf.StudentTObservation(4, 0.5), 1.9, lambda x: stats.t(4, x, 0.5).pdf(1.9)),
    "widening": (pf.CauchyObservation(0.2), 3.4, lambda x: stats.cauchy(x, 0.2).pdf(3.4)),
    "sharp": (pf.StudentTObservation(30, 0.01), 0.4, lambda x: stats.t(30, x, 0.01).pdf(0.4)),
    "exp": (
        pf.GaussianObservation(0.2, torch.exp),
        4.0,
        lambda x: stats.norm(np.exp(x), 0.2**0.5).pdf(4.0),
    ),
    "threshold": (
        pf.GaussianObservation(0.1, lambda x: (x - 1.2).relu()),
        0.0,
        lambda x: stats.norm((x - 1.2).clip(0), 0.1**0.5).pdf(0.0),
    ),
    "uniform": (pf.DistributionObservation(box), 1.6, lambda x: abs(x - 1.6) < 0.5),
    "volatility": (
        pf.DistributionObservation(returns),
        4.0,
        lambda x: stats.norm(0, np.exp(x / 2)).pdf(4.0),
    ),
    "poisson": (pf.DistributionObservation(counts), 7.0, lambda x: stats.poisson(np.exp(x)).pmf(7)),
    "own variance": (
        pf.GaussianObservation(lambda y: 0.1 + 0.05 * y**2),
        1.5,
        lambda x: stats.norm(x, (0.1 + 0.05 * x**2) ** 0.5).pdf(1.5),
    ),
}


def exact_ensemble(members, dim):
    """Its sample mean is 0 and its sample covariance the identity."""
    normals = torch.randn(members, dim, generator=torch.Generator().manual_seed(0)).double()
    return torch.linalg.qr(normals - normals.mean(0)).Q * math.sqrt(members - 1)


@quiet
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_one_value_gives_the_moments_of_the_posterior(name):
    """Expectation propagation is exact for one factor, so only the quadrature errs."""
    observation, value, likelihood = LIKELIHOODS[name]
    members = 1.0 + 0.7 * exact_ensemble(30, 1)
    model = pf.StateSpaceModel(members, pf.Stepper(torch.nn.Identity(), 1), observation)
    method = pf.LocalImplicitFilter(30, inflation=1.0, iterations=8)
    result = pf.assimilate(model, pf.Observations([value]), method, seed=0)
    mean, variance, log_total = moments_on_a_grid(1.0, 0.7, likelihood)
    # The rule's error is about the square of the nodes' spacing, at most 0.2 near the peak.
    assert result.mean.item() == pytest.approx(mean, abs=0.04 * variance**0.5)
    assert result.variance.item() == pytest.approx(variance, rel=0.08)
    assert result.log_likelihood.item() == pytest.approx(log_total, abs=0.04)


@quiet
def test_distant_sites_of_any_law_are_analysed_each_alone():
    members, sites, values = (
        1.0 + 0.7 * exact_ensemble(30, 3),
        [0.0, 10.0, 20.0],
        [7.0, math.nan, 0.0],
    )
    dynamics = pf.Stepper(torch.nn.Identity(), 3, locations=sites)
    model = pf.StateSpaceModel(
        members, dynamics, pf.DistributionObservation(counts, locations=sites)
    )
    method = pf.LocalImplicitFilter(30, 2.0, inflation=1.0)
    result = pf.assimilate(model, pf.Observations([values]), method, seed=0)
    laws = [lambda x, y=y: 1 if math.isnan(y) else stats.poisson(np.exp(x)).pmf(y) for y in values]
    means, variances, log_totals = np.array([moments_on_a_grid(1.0, 0.7, law) for law in laws]).T
    np.testing.assert_allclose(result.mean[0], means, atol=0.03)
    np.testing.assert_allclose(result.variance[0], variances, rtol=0.08)
    assert result.log_likelihood.item() == pytest.approx(log_totals.sum(), abs=0.06)


@quiet
def test_a_value_widens_only_what_is_correlated_with_it():
    mixing = torch.tensor([[1, 0.6, 0], [0, 0.8, 0], [0, 0, 1]]).double()
    members = 0.7 * exact_ensemble(30, 3) @ mixing
    observation = pf.CauchyObservation(0.2, indices=[0])
    model = pf.StateSpaceModel(members, pf.Stepper(torch.nn.Identity(), 3), observation)
    method = pf.LocalImplicitFilter(30, inflation=1.0)
    result = pf.assimilate(model, pf.Observations([2.4]), method, seed=0)
    _, variance, _ = moments_on_a_grid(0.0, 0.7, lambda x: stats.cauchy(x, 0.2).pdf(2.4))
    expected = [variance, 0.36 * variance + 0.64 * 0.49, 0.49]
    assert variance > 1.3 * 0.49
    np.testing.assert_allclose(result.variance[0], expected, rtol=0.04)


@quiet
def test_the_taper_of_a_sharp_value_acts_on_its_gain():
    members = exact_ensemble(30, 1).expand(30, 2)
    observation = pf.DistributionObservation(
        lambda x: distributions.Normal(x[..., :1], 0.1), locations=[0.0]
    )
    dynamics = pf.Stepper(torch.nn.Identity(), 2, locations=[0.0, 1.0])
    model = pf.StateSpaceModel(members, dynamics, observation)
    method = pf.LocalImplicitFilter(30, 1.0, inflation=1.0)
    result = pf.assimilate(model, pf.Observations([1.0]), method, seed=0)
    # Gaspari and Cohn's function is 5/24 at its half-width.
    np.testing.assert_allclose(result.mean[0], np.array([1, 5 / 24]) / 1.01, atol=0.01)


@quiet
def test_an_outlier_hardly_moves_it():
    members = exact_ensemble(20, 1)
    model = pf.StateSpaceModel(
        members, pf.Stepper(torch.nn.Identity(), 1), pf.CauchyObservation(0.5)
    )
    result = pf.assimilate(model, pf.Observations([1000.0]), pf.LocalImplicitFilter(20), seed=0)
    assert result.mean.item() == pytest.approx(2 / 1000, abs=1e-3)  # the likelihood's log-slope


def unmoved(prior, observation, values, method, twins=1):
    dynamics = pf.Stepper(torch.nn.Identity(), len(prior.mean))
    model = pf.StateSpaceModel(prior, dynamics, observation)
    record = pf.Observations(torch.tensor([values]).expand(twins, 1, -1))
    return pf.assimilate(model, record, method, seed=0)


@quiet
@pytest.mark.parametrize("error, iterations", [(1e-3, 5), (1e-7, 5), (1e-13, 2)])
def test_a_sharp_value_is_found_or_else_reported(error, iterations):
    observation = pf.DistributionObservation(lambda x: distributions.Normal(x, error))
    method = pf.LocalImplicitFilter(20, inflation=1.0, iterations=iterations)
    result = unmoved(pf.Gaussian([0.0], 1.0), observation, [1.0], method, 64)
    settled = result.diagnostics["converged"][:, 0] == 1
    assert settled.float().mean() > 0.9 if iterations == 5 else not settled.any()
    assert ((result.mean[settled] - 1).abs() < 0.5 * error).all()
    assert ((result.variance[settled].sqrt() / error - 1).abs() < 0.3).all()


@quiet
def test_float32_far_from_zero():
    prior = pf.Gaussian(torch.tensor([1e5]), 1.0)
    observation = pf.StudentTObservation(1000, 0.1)
    result = unmoved(prior, observation, [1e5 + 0.5], pf.LocalImplicitFilter(20, inflation=1.0), 8)
    assert result.variance.sqrt().median().item() == pytest.approx(0.1, rel=0.15)


def test_a_ring_of_solutions_gets_a_warning():
    speed = pf.GaussianObservation(0.01, lambda x: x.norm(dim=-1, keepdim=True))
    with pytest.warns(pf.AssimilationWarning) as said:
        unmoved(pf.Gaussian([0.0, 0.0], 4.0), speed, [5.0], pf.LocalImplicitFilter(20))
    assert any("far from the Gaussian" in str(each.message) for each in said)


def test_a_constant_keeps_no_spread():
    dynamics = pf.Stepper(lambda x: torch.stack([x[..., 0].sin(), x[..., 1]], -1), 2, [0.1, 0.0])
    observation = pf.GaussianObservation(1.0, indices=[0])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 9.81], [0.1, 0.0]), dynamics, observation)
    result = pf.assimilate(model, pf.Observations([0.1, 0.2]), pf.LocalImplicitFilter(20), seed=0)
    assert (result.variance[:, 1] == 0).all()


def growth(state):
    return state.exp()


def growth_with_draws(state):
    return state.exp() + 0.1 * torch.randn_like(state)


@quiet
@pytest.mark.parametrize("noise", ["none", "declared", "own draws"])
def test_the_iterations_find_the_start_that_a_linear_update_misses(noise):
    step = growth_with_draws if noise == "own draws" else growth
    dynamics = pf.Stepper(step, 1, 0.1**2 if noise == "declared" else 0.0)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(0.03**2))
    record = pf.Observations(torch.tensor([math.nan, 6.0]).expand(64, 2)[..., None], steps=[0, 1])
    deviation = 0.03 if noise == "none" else math.hypot(0.03, 0.1)
    mean, variance, _ = moments_on_a_grid(
        0.0, 1.0, lambda x: stats.norm(np.exp(x), deviation).pdf(6)
    )

    def start(iterations):
        method = pf.LocalImplicitFilter(60, inflation=1.0, iterations=iterations)
        result = pf.assimilate(model, record, method, seed=0)
        converged = result.diagnostics["converged"][:, 1] == 1  # the others get a warning
        assert converged.float().mean() > 0.9
        return result.smoothed_mean[converged, 0], result.smoothed_variance[converged, 0]

    means, variances = start(12)
    oracles.assert_within("mean", means, mean, variance**0.5, 0.05)
    oracles.assert_within("variance", variances, variance, variance, 0.05)
    assert (start(1)[1] > 50 * variance).all()


def test_a_likelihood_that_does_not_factor_is_refused():
    def joint(state):
        return distributions.MultivariateNormal(state, torch.eye(2, dtype=state.dtype))

    dynamics = pf.Stepper(torch.nn.Identity(), 2, locations=[0, 1])
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.0], 1.0), dynamics, pf.DistributionObservation(joint)
    )
    record = pf.Observations([[0.0, 1.0]])
    with pytest.raises(ValueError, match="a joint MultivariateNormal"):
        pf.assimilate(model, record, pf.LocalImplicitFilter(5), seed=0)
    with pytest.raises(ValueError, match="give the observation model locations="):
        pf.assimilate(model, record, pf.LocalImplicitFilter(5, 1.0), seed=0)
    with pytest.raises(ValueError, match="locations has 3 points for 2"):
        observation = pf.DistributionObservation(counts, locations=[0, 1, 2])
        pf.assimilate(pf.StateSpaceModel(model.prior, dynamics, observation), record, pf.SIR(5))


@pytest.mark.parametrize(
    "setting", [{"lag": 0}, {"iterations": 0}, {"inflation": "auto"}, {"half_width": -1.0}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        pf.LocalImplicitFilter(10, **setting)
