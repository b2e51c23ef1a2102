import numpy as np
import oracles
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def random_walk(dim, error=0.5):
    dynamics = pf.Stepper(lambda state: state, dim, 0.1)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 0.1), dynamics, pf.GaussianObservation(error))


@pytest.mark.parametrize("settings", [{}, {"onset": 0.0, "strength": 3.0}, {"onset": 1.0}], ids=str)
def test_a_linear_model_gives_the_kalman_answer(settings):
    oracles.assert_matches(oracles.LinearCase(), pf.NudgingFilter(1000, **settings))


def test_a_nonlinear_model_gives_the_quadrature_answer():
    oracles.assert_matches(oracles.ScalarCase("gaussian"), pf.NudgingFilter(2000, onset=0.0))


def test_the_pull_keeps_more_samples_under_sharp_observations():
    model = random_walk(2, error=1e-4)
    observations = pf.simulate(model, [12], batch=16, seed=0).observations
    free, pulled = (
        pf.assimilate(model, observations, pf.NudgingFilter(500, strength=each, onset=0.0), seed=0)
        for each in (0.0, 1.0)
    )
    assert pulled.ess.mean() > 2 * free.ess.mean()


def test_equal_weights_keep_their_share_where_the_optimal_step_collapses():
    model = random_walk(100)
    twin = pf.simulate(model, [0, 4, 8, 12], batch=4, seed=0)
    twin.observations.values[:, [0, 2]] = torch.nan
    plain = pf.assimilate(model, twin.observations, pf.NudgingFilter(50), seed=0)
    method = pf.NudgingFilter(50, equal_weights=True, retained=0.6)
    equal = pf.assimilate(model, twin.observations, method, seed=0, keep=("path",))
    assert plain.ess[:, 1].max() < 10
    np.testing.assert_allclose(equal.ess, [[50, 30, 50, 30]] * 4, rtol=1e-3)
    assert equal.log_likelihood is None
    assert (equal.mean - twin.truth)[:, -1].square().mean() < twin.truth[
        :, -1
    ].square().mean() * 0.8
    torch.testing.assert_close(equal.path_mean[:, [0, 4, 8, 12]], equal.mean)


@pytest.mark.parametrize("equal_weights", [False, True])
def test_float32_and_a_failed_experiment(equal_weights):
    model, method = random_walk(3).float(), pf.NudgingFilter(20, equal_weights=equal_weights)
    observations = pf.simulate(model, [6, 12], batch=3, seed=0).observations
    clean = pf.assimilate(model, observations, method, seed=0)
    observations.values[1, 0] = 1e30
    with torch.device("meta"):
        result = pf.assimilate(model, observations, method, seed=0, on_failure="mask")
    assert result.failed.tolist() == [False, True, False]
    torch.testing.assert_close(result.mean[::2], clean.mean[::2])


def test_it_needs_noise_to_pull_through():
    with pytest.raises(ValueError, match="additive noise"):
        pf.Assimilation(pf.problems.lorenz96(), pf.NudgingFilter(10))
    with pytest.raises(ValueError, match="no differentiable"):
        pf.Assimilation(
            random_walk(1), pf.NudgingFilter(10, equal_weights=True), differentiable=True
        )


@pytest.mark.parametrize(
    "method",
    [pf.NudgingFilter(2000, onset=0.0, strength=3.0), pf.OptimalProposal(2000)],
    ids=["nudged", "optimal"],
)
def test_free_particles_keep_the_second_mode_of_a_square(method):
    oracles.assert_matches(oracles.ScalarCase("square", steps=(4, 8, 12)), method, replicas=48)


def test_the_path_replays_the_free_particles_too():
    """The second component remembers the first, one step back."""
    dynamics = pf.Stepper(lambda x: x[..., [0, 0]], 2, [0.3, 0.0])
    square = pf.GaussianObservation(0.5, lambda x: x[..., :1] ** 2)
    model = pf.StateSpaceModel(pf.Gaussian([0.5, 0.0], 1.0), dynamics, square)
    observations, method = pf.Observations([2.0], steps=[5]), pf.NudgingFilter(200, onset=0.0)
    result = pf.assimilate(model, observations, method, seed=0, keep=("path",))
    assert result.path_mean[4, 0].item() == pytest.approx(result.mean[0, 1].item())
