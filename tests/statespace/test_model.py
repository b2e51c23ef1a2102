import numpy as np
import pytest
import torch
from scipy import stats

import torchpf as pf
from torchpf.numerics.random import RandomStream

STEP = torch.tensor(0)


def model_with(dynamics, observation=None, prior=None):
    prior = pf.Gaussian(1.0, 0.0) if prior is None else prior
    return pf.StateSpaceModel(prior, dynamics, observation or pf.GaussianObservation(1.0))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 4)])
def test_the_order_of_a_scheme_with_time(scheme, order):
    def error(steps):
        dynamics = pf.SDE(lambda x, t: x * t.cos(), 1, 1 / steps, scheme=scheme, with_time=True)
        return abs(pf.simulate(model_with(dynamics), [steps]).truth.item() - np.exp(np.sin(1)))

    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("noise", [{"noise_cov": 0.36}, {"diffusion": lambda x: 0 * x + 0.6}])
def test_the_noise_of_an_sde_is_per_unit_time(noise):
    model = model_with(pf.SDE(torch.zeros_like, 1, 0.1, **noise))
    variance = pf.simulate(model, [20], batch=20_000, seed=0).truth.var().item()
    assert variance == pytest.approx(0.72, rel=5 * (2 / 20_000) ** 0.5)


def test_a_subclass_is_told_the_step():
    class Counting(pf.Dynamics):
        def forward(self, state, noise, step):
            return state + step[..., None]

    twin = pf.simulate(model_with(Counting(1, 0)), [0, 4], keep=("path",))
    assert twin.path[:, 0].tolist() == [1, 1, 2, 4, 7] and twin.truth[:, 0].tolist() == [1, 7]


@pytest.mark.parametrize("kind", ["path", "noise"])
def test_a_window_gives_each_step_its_own_time(kind):
    dynamics = pf.Stepper(lambda x, t: x * t.cos() + t, 1, 0.3, dt=0.5, with_time=True)
    observation = pf.GaussianObservation(0.5, lambda x, t: x * (1 + t), with_time=True)
    model = model_with(dynamics, observation, pf.Gaussian(1.0, 0.5))
    observations = pf.Observations([1.0, 4.0], steps=[3, 5])
    exact = pf.assimilate(model, observations, pf.KalmanSmoother())
    result = pf.assimilate(model, observations, pf.WeakVar4D(variables=kind))
    torch.testing.assert_close(result.mean, exact.mean)


def test_plain_numbers_follow_the_dtype_of_a_module():
    assert model_with(pf.Stepper(abs, 2, 0.1)).dtype == torch.float64
    assert model_with(pf.Stepper(torch.nn.Linear(2, 2), 2, 0.1)).dtype == torch.float32
    with pytest.raises(TypeError, match=r"mixes dtypes.*\.double\(\)"):
        prior = pf.Gaussian(torch.zeros(2).double(), 1.0)
        model_with(pf.Stepper(torch.nn.Linear(2, 2), 2, 0.1), prior=prior)


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (pf.GaussianObservation(0.25), stats.norm(1, 0.5)),
        (pf.StudentTObservation(3, 0.5), stats.t(3, 1, 0.5)),
        (pf.CauchyObservation(0.5), stats.cauchy(1, 0.5)),
        (
            pf.DistributionObservation(lambda x: torch.distributions.Laplace(x, 0.5)),
            stats.laplace(1, 0.5),
        ),
    ],
)
def test_observation_laws_against_scipy(observation, law):
    states, values = torch.ones(20_000, 2).double(), torch.tensor([0.25, np.nan]).double()
    assert observation.log_prob(states, values, STEP)[0].item() == pytest.approx(law.logpdf(0.25))
    draws = observation.sample(states, STEP, RandomStream(0, states.dtype, states.device), 0)
    assert stats.kstest(draws.flatten().numpy(), law.cdf).pvalue > 1e-4


def test_priors_from_samples_and_from_a_distribution():
    dynamics, samples = pf.Stepper(lambda x: x, 1), np.array([[1.0], [2.0], [6.0]])
    nothing = pf.Observations([np.nan])
    result = pf.assimilate(model_with(dynamics, prior=samples), nothing, pf.SIR(3))
    assert sorted(result.particles[:, 0].tolist()) == [1, 2, 6]
    uniform = model_with(dynamics, prior=torch.distributions.Uniform(0.0, 1.0))
    result = pf.assimilate(uniform, nothing, pf.SIR(10_000), seed=0)
    assert stats.kstest(result.particles[:, 0].numpy(), "uniform").pvalue > 1e-4
