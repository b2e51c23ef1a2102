import math

import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
GUIDES = ["forecast", "present"]


@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.parametrize("resample_below", [0, 0.5, 1])
def test_matches_kalman(guide, resample_below):
    method = pf.GuidedSIR(1500, guide=guide, resample_below=resample_below)
    oracles.assert_matches(oracles.LinearCase(), method)


@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.parametrize("free_share", [0, 0.05])
def test_a_strong_guide_is_divided_out(guide, free_share):
    settings = {"resample_below": 1, "free_share": free_share}
    method = pf.GuidedSIR(3000, [0.0, 0.4, 0.7], [4, 3, 2], guide, **settings)
    oracles.assert_matches(oracles.LinearCase(steps=(0, 1, 9, 30)), method)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_free_share_evens_out_the_guide(share):
    # The guide's scores g have mean 1 and mean square 2 / sqrt(3), for x ~ N(0, 1) and y = 0.
    still = pf.Stepper(lambda x: x, 1)
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), still, pf.GaussianObservation(1.0))
    method = pf.GuidedSIR(4000, [0.0], [1.0], free_share=share)
    result = pf.assimilate(model, pf.Observations(np.zeros((24, 1, 1))), method, seed=0)
    exact = 1 / (1 + (1 - share) ** 2 * (2 / 3**0.5 - 1))
    oracles.assert_within("ESS", result.diagnostics["guide_ess"] / 4000, exact, 0.1, 0.001)


@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.parametrize("errors", ["student", "cauchy", "gaussian", "square", "poisson"])
def test_matches_quadrature(guide, errors):
    case = oracles.ScalarCase(errors, state_dependent=errors == "student", steps=(3, 4, 10))
    oracles.assert_matches(case, pf.GuidedSIR(2000, guide=guide))


@pytest.mark.parametrize("guide", GUIDES)
def test_a_particle_that_looks_impossible_may_still_arrive(guide):
    # x_3 ~ N(0, 4) is seen within 1 of 2.5, which most particles are not at any earlier stage.
    errors = pf.DistributionObservation(
        lambda x: torch.distributions.Uniform(x - 1, x + 1, validate_args=False)
    )
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), pf.Stepper(lambda x: x, 1, 1.0), errors)
    observations = pf.Observations(np.full((24, 1, 1), 2.5), every=3)
    result = pf.assimilate(model, observations, pf.GuidedSIR(1000, guide=guide), seed=0)
    evidence = (stats.norm(0, 2).cdf(3.5) - stats.norm(0, 2).cdf(1.5)) / 2
    oracles.assert_within("evidence", result.log_likelihood, math.log(evidence), 1, 0.01)
    oracles.assert_within("mean", result.mean, stats.truncnorm(0.75, 1.75, 0, 2).mean(), 0.5, 0.01)


@pytest.mark.parametrize("resample_below", [0, 1])
def test_overflowing_particles_are_counted_once(resample_below):
    dynamics = pf.Stepper(lambda x: torch.where(x > 1, math.inf, x), 1)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(1.0))
    method = pf.GuidedSIR(2000, guide="present", resample_below=resample_below)
    result = pf.assimilate(model, pf.Observations([0.0], every=6), method, seed=0, keep=("path",))
    lost = stats.binom(2000, stats.norm.sf(1))
    assert abs(result.diagnostics["lost"] - lost.mean()) < oracles.SIGMAS * lost.std()
    assert result.path_mean.isfinite().all()


def test_a_collapse_at_a_stage_is_reported_though_the_final_weights_are_even():
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0], 1.0), pf.Stepper(lambda x: x, 1, 1e-9), pf.GaussianObservation(1e-3)
    )
    with pytest.warns(pf.AssimilationWarning, match="collapse"):
        result = pf.assimilate(model, pf.Observations([5.0], every=3), pf.GuidedSIR(200), seed=0)
    assert result.ess > 50 and result.diagnostics["guide_ess"] < 2


def test_the_gradient_of_the_likelihood_is_kalmans():
    observations, slopes = pf.Observations(np.tile([[1.5], [-1.0]], (24, 1, 1)), every=3), []
    for method in pf.KalmanFilter(), pf.GuidedSIR(2000, resample_below=1):
        centres = torch.nn.Parameter(torch.zeros(24, 1, dtype=torch.float64))
        dynamics = pf.Stepper(lambda x: 0.9 * x, 1, 0.1)
        model = pf.StateSpaceModel(pf.Gaussian(centres, 1.0), dynamics, pf.GaussianObservation(1.0))
        result = pf.assimilate(model, observations, method, seed=0, differentiable=True)
        slopes.append(torch.autograd.grad(result.log_likelihood.sum(), centres)[0])
    oracles.assert_within("gradient", slopes[1], slopes[0][0].item(), 0.3, 0.01)


def test_forecasting_beats_sir_on_lorenz63():
    model = pf.problems.lorenz63_weak()
    twin = pf.simulate(model, range(400, 1601, 400), batch=100, seed=0)
    plain, guided = (
        pf.assimilate(model, twin.observations, method, seed=0, truth=twin.truth).error.mean(-1)
        for method in (pf.SIR(32), pf.GuidedSIR(32))
    )
    assert stats.wilcoxon(plain, guided, alternative="greater").pvalue < 0.01


@pytest.mark.parametrize("method", [pf.SIR(2000), pf.GuidedSIR(2000)])
def test_one_outlier_ruins_a_gaussian_likelihood_but_not_a_cauchy_one(method):
    # Five sensors read one random walk, and one of them is once off by a thousand deviations.
    def model(errors):
        dynamics = pf.Stepper(lambda x: x, 1, 0.3)
        return pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, errors(0.25, indices=[0] * 5))

    gaussian = model(pf.GaussianObservation)
    cauchy = model(lambda variance, indices: pf.CauchyObservation(variance**0.5, indices=indices))
    twin = pf.simulate(gaussian, [3, 6], batch=40, seed=0)
    spoiled = twin.observations.values.clone()
    spoiled[:, -1, 2] += 500

    def error(model, values):
        result = pf.assimilate(model, pf.Observations(values, every=3), method, seed=0)
        return (result.mean - twin.truth)[:, -1].square().mean().sqrt()

    clean = error(gaussian, twin.observations.values)
    assert error(gaussian, spoiled) > 8 * clean
    assert error(cauchy, spoiled) < 1.6 * clean


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"guide": "past"}, "guide"),
        ({"fractions": [0.5]}, "equally long"),
        ({"fractions": 0.5, "inflations": [2]}, "fractions"),
        ({"fractions": [0.5, 0.2, 0.7]}, "increase"),
        ({"fractions": [0, 0.5, 1]}, "under 1"),
        ({"inflations": [3, 0, 1]}, "inflations"),
        ({"free_share": 2}, "free_share"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.GuidedSIR(10, **settings)
