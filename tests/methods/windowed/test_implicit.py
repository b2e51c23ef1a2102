"""What implicit sampling and 4D-Var promise beyond the shared oracle tests."""

import numpy as np
import oracles
import pytest
import torch
from oracles import LinearCase, ScalarCase, assert_matches, assert_within
from scipy import stats
from torch import distributions

import torchpf as pf
from torchpf.implicit.cost import noise_cost

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
TWO_MODES = ScalarCase("square", prior_mean=0.25, steps=(2,), values=np.array([[4.0]]))


@pytest.mark.parametrize(
    "method",
    [
        pf.ImplicitFilter(100, 10),
        pf.ImplicitFilter(100, 10, variables="noise"),
        pf.ImplicitFilter(100, 10, pf.RandomMap()),
        pf.ImplicitSmoother(1000),
        pf.ImplicitSmoother(1000, variables="noise"),
    ],
    ids=["path", "noise", "random", "smoother", "smoother-noise"],
)
def test_two_unequal_modes_get_their_mass(method):
    grid, masses, _ = TWO_MODES.masses()
    positive = masses[0, grid > 0].sum()
    assert 0.55 < positive < 0.8 and masses[0, np.abs(grid) < 1].sum() < 1e-4
    result = assert_matches(TWO_MODES, method)
    found = (result.log_weights.exp() * (result.particles[..., 0] > 0)).sum(-1)
    assert_within("mass", found, positive, 0.3, 0.02)


def test_4dvar_finds_one_mode_and_misses_the_mean():
    exact, observations = TWO_MODES.exact(), pf.Observations(TWO_MODES.values, steps=[2])
    result = pf.assimilate(TWO_MODES.model(), observations, pf.WeakVar4D())
    assert abs(result.mean.item() - 2) < 0.1 and result.mean.item() - exact.mean.item() > 1


def test_observing_only_unforced_variables_gives_sir():
    """Each parent's samples then have the weight that SIR would give it."""
    case = LinearCase(
        transition=np.array([[0.9, 0.0, 0.0], [0.0, 0.8, 0.3], [0.0, -0.2, 0.9]]),
        noise_cov=np.diag([0.4, 0.0, 0.0]),
        operator=np.eye(3)[1:],
    )
    assert_matches(case, pf.ImplicitFilter(1000))
    observations = oracles.replicated(case, 3)
    implicit, sir = (
        pf.assimilate(case.model(), observations, method, seed=0)
        for method in (pf.ImplicitFilter(50, adapted=False, resample_below=0), pf.SIR(50, 0))
    )
    torch.testing.assert_close(implicit.log_weights, sir.log_weights)


def test_the_linear_heat_equation_matches_the_kalman_filter():
    model = pf.problems.heat(8, 3, reaction=lambda u: 2 * u)
    values = pf.simulate(model, [3, 6, 9], seed=0).observations.values
    observations = pf.Observations(values.expand(24, -1, -1), every=3)
    exact = pf.assimilate(model, observations, pf.KalmanFilter())
    result = pf.assimilate(model, observations, pf.ImplicitFilter(1000), seed=0)
    mean, variance = exact.mean[0, :, :3].numpy(), exact.variance[0, :, :3].numpy()
    assert_within("mean", result.mean[..., :3], mean, variance**0.5, 0.01)
    assert_within("log-likelihood", result.log_likelihood, float(exact.log_likelihood[0]), 1, 0.02)


@pytest.mark.parametrize("multigrid", [1, 10])
def test_a_long_chaotic_window_agrees_with_a_large_sir(multigrid):
    model = pf.problems.lorenz63_weak()
    values = pf.simulate(model, [200], seed=0).observations.values
    observations = pf.Observations(values.expand(12, -1, -1), every=200)
    method = pf.ImplicitFilter(40, 4, multigrid=multigrid)
    implicit = pf.assimilate(model, observations, method, seed=0)
    sir = pf.assimilate(model, observations, pf.SIR(1000), seed=0)
    deviation = sir.variance.mean(0).sqrt().numpy()
    assert_within("mean", implicit.mean - sir.mean, 0, deviation, 0.02)
    assert implicit.ess.mean() > 0.85 * 160 and implicit.diagnostics["converged"].min() == 1


def test_a_window_of_twenty_thousand_steps_needs_no_dense_matrix():
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0], 0.0), pf.Stepper(lambda x: x, 1, 1e-4), pf.GaussianObservation(2.0)
    )
    observations = pf.Observations([1.0], every=20_000)
    result = pf.assimilate(model, observations, pf.ImplicitFilter(2, 4), seed=0)
    assert float(result.log_likelihood) == pytest.approx(stats.norm(0, 2).logpdf(1.0))


def test_a_prior_that_is_not_gaussian():
    """With a gamma prior, a constant state and Poisson counts, the posterior is a gamma."""
    prior = distributions.Gamma(torch.tensor(3.0).double(), torch.tensor(2.0).double())
    observation = pf.DistributionObservation(distributions.Poisson)
    model = pf.StateSpaceModel(prior, pf.Stepper(lambda x: x, 1), observation)
    observations = pf.Observations(np.tile([[4.0], [2.0], [5.0]], (24, 1, 1)))
    result = pf.assimilate(model, observations, pf.ImplicitSmoother(500), seed=0)
    assert_within("mean", result.mean, 14 / 5, 14**0.5 / 5, 0.01)
    assert_within("variance", result.variance, 14 / 25, 14 / 25, 0.02)


def test_gradient_checkpointing_changes_no_result(monkeypatch):
    model = pf.problems.lorenz96(12)
    observations = pf.simulate(model, [4, 9], seed=0).observations
    plain = pf.assimilate(model, observations, pf.StrongVar4D())
    calls, checkpoint = [], noise_cost.checkpoint
    monkeypatch.setattr(noise_cost, "CHECKPOINT_ABOVE", 0)
    monkeypatch.setattr(
        noise_cost, "checkpoint", lambda *args, **more: calls.append(1) or checkpoint(*args, **more)
    )
    torch.testing.assert_close(
        pf.assimilate(model, observations, pf.StrongVar4D()).mean, plain.mean
    )
    assert calls


@pytest.mark.parametrize("kind", [pf.Var3D, lambda **given: pf.StrongVar4D(1, **given)])
def test_a_fixed_background_covariance_gives_a_fixed_gain(kind):
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0], 9.0), pf.Stepper(lambda x: x, 1), pf.GaussianObservation(3.0)
    )
    result = pf.assimilate(model, pf.Observations([4.0, 5.0]), kind(background_cov=1.0))
    np.testing.assert_allclose(result.mean[:, 0], [1.0, 2.0], rtol=1e-6)


@pytest.mark.parametrize("variables", ["path", "noise"])
def test_the_gradient_of_the_log_likelihood(variables):
    def slope(method, replicas):
        rate = torch.nn.Parameter(torch.tensor(0.8).double())
        dynamics = pf.Stepper(lambda x: rate * x, 1, 0.3)
        model = pf.StateSpaceModel(pf.Gaussian([1.0], 0.5), dynamics, pf.GaussianObservation(0.5))
        observations = pf.Observations([1.5, 1.0, 2.0], every=2)
        runs = (
            pf.assimilate(model, observations, method, seed=seed, differentiable=True)
            for seed in range(replicas)
        )
        return torch.stack([torch.autograd.grad(run.log_likelihood, rate)[0] for run in runs])

    exact = slope(pf.KalmanFilter(), 1).item()
    found = slope(pf.ImplicitFilter(500, variables=variables), 10)
    assert_within("gradient", found, exact, abs(exact), 0.01)


def test_path_variables_are_refused_without_invertible_noise():
    with pytest.raises(ValueError, match='variables="noise" works'):
        pf.Assimilation(pf.problems.heat(), pf.ImplicitFilter(5, variables="path"))
