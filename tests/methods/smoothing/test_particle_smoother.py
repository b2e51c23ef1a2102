"""The particle smoother against the Kalman smoother and quadrature."""

import catalog
import numpy as np
import oracles
import pytest
import torch
from oracles import LinearCase, ScalarCase
from scipy import stats

import torchpf as pf

quiet = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
FILTERS = ["SIR", "GuidedSIR", "OptimalProposal-adapted", "NudgingFilter", "ImplicitFilter"]


@catalog.each(FILTERS)
@pytest.mark.parametrize("steps", [(0, 1, 2, 3), (3, 5, 9, 12)])
def test_it_smooths_with_any_particle_filter(method, steps):
    path = steps[0] == 0 or isinstance(method, pf.SIR)
    oracles.assert_matches(LinearCase(steps=steps), pf.ParticleSmoother(method), path=path)


@pytest.mark.parametrize("state_dependent", [False, True])
def test_it_matches_quadrature(state_dependent):
    case = ScalarCase("student", state_dependent, steps=(1, 2, 4))
    oracles.assert_matches(case, pf.ParticleSmoother(pf.SIR(1000)))


@pytest.mark.parametrize("lag", [0, 1, 2, 9])
def test_a_lag_conditions_on_so_many_later_observations(lag):
    case, method = LinearCase(), pf.ParticleSmoother(pf.SIR(1000), lag)
    result = pf.assimilate(case.model(), oracles.replicated(case, 24), method, seed=0)
    for time in range(len(case.steps)):
        seen = time + lag + 1
        exact = LinearCase(steps=case.steps[:seen], values=case.values[:seen]).exact(None)
        mean, variance = exact.mean[time], exact.variance[time]
        oracles.assert_within("mean", result.mean[:, time], mean, variance**0.5, 0.01)
        oracles.assert_within("variance", result.variance[:, time], variance, variance, 0.01)


def long_walk(model, method, every=1, replicas=24):
    values = np.sin(np.arange(150) / 5)
    record = pf.Observations(np.tile(values[:, None], (replicas, 1, 1)), every=every)
    _, smoothed, _ = catalog.random_walk(values, 0.3 * every, 0.5, 0.0, 1.0)
    return pf.assimilate(model, record, method, seed=0), smoothed


class Walk(pf.Dynamics):
    def __init__(self):
        super().__init__(1, 2)

    def forward(self, state, noise, step):
        return state + 0.15**0.5 * noise.sum(-1, keepdim=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind, every", [("additive", 1), ("additive", 2), ("affine", 1)])
def test_backward_sampling_keeps_the_start_of_a_long_record(kind, every):
    model = catalog.scalar_model()
    model.dynamics = Walk() if kind == "affine" else model.dynamics
    result, (mean, variance) = long_walk(model, pf.ParticleSmoother(pf.SIR(200)), every)
    assert result.diagnostics["smoothing_ess"][:, :10].mean() > 30
    oracles.assert_within("mean", result.mean[:, :10, 0], mean[:10], variance[:10] ** 0.5, 0.02)
    oracles.assert_within(
        "variance", result.variance[:, :10, 0], variance[:10], variance[:10], 0.05
    )


def test_ancestors_alone_dwindle_and_say_so():
    model = catalog.scalar_model(lambda x: x + 0.3**0.5 * torch.randn_like(x), noise=0.0)
    with pytest.warns(pf.AssimilationWarning, match="pass through a few particles.* or a lag"):
        long_walk(model, pf.ParticleSmoother(pf.SIR(200)), replicas=2)


def test_the_paths_have_the_joint_law():
    """Given y_2 alone, the increment x_2 - x_1 has a law that no marginal shows."""
    record = pf.Observations(torch.tensor([torch.nan, 2.0]).expand(32, 2)[..., None])
    result = pf.assimilate(catalog.scalar_model(), record, pf.ParticleSmoother(pf.SIR(500)), seed=0)
    assert result.paths.shape == (32, 100, 2, 1)
    increments, gain = result.paths.diff(dim=-2).flatten(1), 0.3 / 2.1
    oracles.assert_within("mean", increments.mean(1), 2 * gain, 0.5, 0.01)
    oracles.assert_within("variance", increments.var(1), 0.3 * (1 - gain), 0.3, 0.01)


class Skewed(pf.Dynamics):
    def __init__(self):
        super().__init__(1, 1)

    def forward(self, state, noise, step):
        return state + noise.exp()


@pytest.mark.parametrize("kind", ["bounded", "skewed"])
def test_a_step_without_a_gaussian_density_is_not_given_one(kind):
    dynamics = (
        Skewed() if kind == "skewed" else pf.Stepper(lambda x: x - 2, 1, 1.0, bounds=(0, None))
    )
    prior = torch.distributions.Uniform(0.0, 4.0)
    model = pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(0.04))
    value = 3.0 if kind == "skewed" else 0.0
    record = pf.Observations(
        torch.tensor([torch.nan, value]).expand(32, 2)[..., None], steps=[0, 1]
    )
    result = pf.assimilate(model, record, pf.ParticleSmoother(pf.SIR(4000)), seed=0)
    start, noise = np.meshgrid(np.linspace(0.005, 3.995, 400), np.linspace(-6, 6, 4001))
    end = start + np.exp(noise) if kind == "skewed" else (start - 2 + noise).clip(0)
    mass = stats.norm.pdf(noise) * stats.norm(end, 0.2).pdf(value)
    oracles.assert_within(
        "mean", result.mean[:, 0, 0], (mass * start).sum() / mass.sum(), 0.8, 0.01
    )


@quiet
def test_paths_are_saved_and_a_multiscale_filter_is_smoothed(tmp_path):
    method = pf.ParticleSmoother(pf.HHPF(30), paths=5)
    result = pf.assimilate(
        catalog.model_for(method.filter), oracles.replicated(LinearCase(), 2), method
    )
    assert result.paths.shape == (2, 5, 4, 2)
    for name in "result.pt", "result.nc":
        result.save(tmp_path / name)
        assert torch.equal(pf.load(tmp_path / name).paths, result.paths)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(TypeError, match="filter must be a particle filter"):
        pf.ParticleSmoother(pf.EnKF(10))
    with pytest.raises(ValueError, match="carry_covariance"):
        pf.ParticleSmoother(pf.ImplicitFilter(2, 8, carry_covariance=True))
    case, method = LinearCase(), pf.ParticleSmoother(pf.OptimalProposal(9))
    with pytest.raises(ValueError, match="rows of missing values"):
        pf.assimilate(case.model(), oracles.replicated(case, 1), method, keep=["path"])
