"""Inputs that break filtering libraries, in every method that they can reach."""

import dataclasses
import gc

import catalog
import numpy as np
import oracles
import pytest
import torch
from catalog import DERIVATIVE_FREE, EXACT, METHODS, WEIGHTED, each, scalar_model
from oracles import LinearCase, assert_matches
from torch import nn

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
NAN = np.nan
SERIES = pf.Observations([0.3, -0.2, 0.5], every=2)
PLAIN = [name for name in METHODS if name != "HHPF"]


def run(method, model=None, replicas=2, **settings):
    observations = oracles.replicated(LinearCase(), replicas)
    model = model or catalog.model_for(method)
    return pf.assimilate(model, observations, method, **{"seed": 0} | settings)


@each(EXACT)
@pytest.mark.parametrize(
    "values",
    [[[NAN, NAN], [NAN, NAN], [NAN, 0.6], [0.4, NAN]], [[NAN, NAN]] * 4],
    ids=["scattered", "all"],
)
def test_missing_values(method, values):
    assert_matches(LinearCase(values=np.array(values)), method, path=False)


@each(EXACT)
def test_step_zero_and_a_long_gap(method):
    assert_matches(LinearCase(steps=(0, 1, 60, 62)), method, path=False)


@each(EXACT)
@pytest.mark.parametrize("equal", [False, True])
def test_no_axis_is_guessed_from_its_size(method, equal):
    """With errors far below the prior's spread, a mixed-up axis shows in the mean."""
    batch, times, dim, width, size = ((8, 8), 8, 8, 8, 8) if equal else ((2, 3), 4, 5, 1, 7)
    centres = torch.arange(np.prod(batch) * dim).double().view(*batch, dim)
    model = pf.StateSpaceModel(
        pf.Gaussian(centres, 1e-6),
        pf.Stepper(lambda x: x + 1, dim, 1e-6, locations=range(dim)),
        pf.GaussianObservation(1e-4, indices=range(width)),
    )
    truth = centres[..., None, :] + torch.arange(1, times + 1)[:, None]
    method = dataclasses.replace(method, particles=size) if hasattr(method, "particles") else method
    result = pf.assimilate(model, pf.Observations(truth[..., :width]), method, seed=0)
    assert result.mean.shape == truth.shape and result.failed.shape == batch
    assert (result.mean - truth).abs().max() < 0.03  # ten deviations of the free run


@each(PLAIN)
@pytest.mark.parametrize("part", ["fn", "operator"])
@pytest.mark.parametrize("wrong", [lambda x: x[..., 0], lambda x: torch.cat([x, x], -1)])
def test_wrong_output_shape(method, part, wrong):
    model = scalar_model(wrong)
    if part == "operator":
        observation = pf.GaussianObservation(1.0, wrong, locations=[0.0])
        model = pf.StateSpaceModel(model.prior, scalar_model().dynamics, observation)
    cause = r"must return the shape .* but returned|2.*1|1.*2|needs a matrix or indices"
    with pytest.raises(ValueError, match=cause):
        pf.assimilate(model, SERIES, method)


@pytest.mark.parametrize("kind", [pf.SIR, pf.OptimalProposal, pf.GuidedSIR, pf.NudgingFilter])
@pytest.mark.parametrize("below", [0, 0.5, 1])
def test_any_resampling_threshold(kind, below):
    assert_matches(LinearCase(), kind(1500, resample_below=below), path=False)


@pytest.mark.parametrize("below", [0, 0.5, 1])
def test_any_resampling_threshold_in_the_implicit_filter(below):
    method = pf.ImplicitFilter(400, adapted=False, resample_below=below)
    assert_matches(LinearCase(), method, path=False)


@each(EXACT)
def test_a_small_spread_around_a_large_state_in_float32(method):
    values = np.array([0.5, -0.25, 1.0])
    filtered, smoothed, _ = catalog.random_walk(values, 1.0, 2.0, 0.0, 1.0)
    mean, variance = filtered if getattr(method, "window", 1) else smoothed
    model = scalar_model(noise=1.0, error=2.0, mean=1e6).float()
    observations = pf.Observations(np.tile(1e6 + values[:, None], (24, 1, 1)))
    result = pf.assimilate(model, observations, method, seed=0)
    # Float32 numbers near a million lie 1/16 apart.
    oracles.assert_within("mean", result.mean[..., 0] - 1e6, mean, variance**0.5, 0.1)
    oracles.assert_within("variance", result.variance[..., 0], variance, variance, 0.05)


def test_a_long_kalman_run_in_float32():
    model = scalar_model(noise=1e-4, error=1.0).float()
    steps = range(50, 10_001, 50)
    result = pf.assimilate(model, pf.Observations(np.zeros(200), steps=steps), pf.KalmanFilter())
    exact = catalog.random_walk(np.zeros(200), 50e-4, 1.0, 0.0, 1.0)[0][1]
    np.testing.assert_allclose(result.variance[:, 0], exact, rtol=1e-3)


@each(PLAIN)
def test_an_observation_a_thousand_deviations_away(method):
    observations = pf.Observations([0.3, 1000.0, 0.5], every=2)
    with pytest.warns(pf.AssimilationWarning) as caught:
        result = pf.assimilate(scalar_model(), observations, method, seed=0)
    assert result.mean.isfinite().all() and not result.failed
    assert result.log_weights is None or result.log_weights.logsumexp(-1).abs() < 1e-9
    expected = "collapsed" if type(method) in (pf.SIR, pf.BootstrapSmoother) else "collapsed|far"
    assert any(word in str(each.message) for each in caught for word in expected.split("|"))


@each(WEIGHTED)
@pytest.mark.parametrize("broken", [NAN, np.inf, 1e200])
def test_particles_that_overflow(method, broken):
    model = scalar_model(lambda x: torch.where(x > 1.5, broken, x))
    with pytest.warns(pf.AssimilationWarning, match="overflowed"):
        result = pf.assimilate(model, SERIES, method, seed=0, keep=("path",))
    assert result.diagnostics["lost"].sum() > 0
    for values in result.mean, result.variance, result.log_likelihood, result.path_mean:
        assert values.isfinite().all()


@each(PLAIN)
def test_one_experiment_breaks_down(method):
    def model(second):
        prior = pf.Gaussian([[0.0], [second], [0.0]], 1.0)
        dynamics = pf.Stepper(lambda x: torch.where(x > 50, NAN, x), 1, 0.3, locations=[0.0])
        return pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(0.5))

    values = torch.tensor([[0.3, -0.2], [100.0, 100.0], [0.1, 0.4]])[..., None]
    observations = pf.Observations(values, every=2)
    with pytest.raises(pf.AssimilationError, match="experiment 1 broke down at observation 0"):
        pf.assimilate(model(100.0), observations, method, seed=0)
    result = pf.assimilate(model(100.0), observations, method, seed=0, on_failure="mask")
    assert result.failed.tolist() == [False, True, False] and result.mean[1].isnan().all()
    values[1] = 0
    healthy = pf.assimilate(model(0.0), pf.Observations(values, every=2), method, seed=0)
    torch.testing.assert_close(result.mean[::2], healthy.mean[::2], rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", [pf.GaussNewton, pf.LBFGS])
def test_minimisations_that_stop_early_leave_valid_weights(kind):
    method = pf.ImplicitFilter(100, 10, minimizer=kind(1e-9, max_iterations=1), restarts=0)
    result = assert_matches(oracles.ScalarCase("gaussian"), method)
    assert result.diagnostics["converged"].mean() < 0.5


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("cov", lambda: pf.Gaussian([0.0], -1.0)),
        ("cov", lambda: pf.Gaussian([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]])),
        ("noise_cov", lambda: pf.Stepper(abs, 2, [[1.0, 0.5], [0.0, 1.0]])),
        ("noise_cov", lambda: pf.SDE(abs, 1, 0.1, NAN)),
        ("cov", lambda: pf.GaussianObservation(0.0)),
        ("scale", lambda: pf.CauchyObservation(0.0)),
        ("background_cov", lambda: pf.Var3D(background_cov=-1.0)),
        ("values", lambda: pf.Observations([1.0, np.inf])),
        ("steps", lambda: pf.Observations([1.0, 2.0], steps=[3, 2])),
        ("steps", lambda: pf.simulate(scalar_model(), [1.5])),
    ],
)
def test_bad_arguments_are_named(name, make):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        make()


@each([name for name, method in METHODS.items() if hasattr(method, "particles")])
def test_zero_particles(method):
    with pytest.raises(ValueError, match="particles"):
        dataclasses.replace(method, particles=0)


@each(EXACT)
@pytest.mark.parametrize("floor", [0.0, 1e-13])
def test_singular_covariances(method, floor):
    columns = np.array([[0.5, 0.1], [0.3, -0.4], [-0.2, 0.3]])
    cov = columns @ columns.T + floor * np.eye(3)
    assert_matches(LinearCase(noise_cov=cov, prior_cov=2 * cov), method, path=False)


@each([name for name in PLAIN if getattr(METHODS[name], "half_width", None) is None])
def test_a_hundred_thousand_observed_components(method):
    """A k x k matrix would take 80 GB."""
    width = 100_000
    observation = pf.GaussianObservation(width * 0.5, np.ones((width, 1)))
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), scalar_model().dynamics, observation)
    method = dataclasses.replace(method, particles=20) if hasattr(method, "particles") else method
    result = pf.assimilate(model, pf.Observations(np.ones((1, width))), method, seed=0)
    variance = 1.0 if isinstance(method, pf.StrongVar4D) else 1.3
    assert abs(result.mean.item() - variance / (variance + 0.5)) < 5 * (0.4 / 10) ** 0.5


@each(PLAIN)
def test_trainable_parameters_leave_no_graph(method):
    layer = nn.Linear(1, 1).double()
    result = pf.assimilate(scalar_model(layer), SERIES, method, seed=0, keep=("path",))
    assert not any(each.requires_grad for each in vars(result).values() if torch.is_tensor(each))
    assert layer.weight.grad is None


def test_memory_stays_flat_over_ten_thousand_observations():
    def held():
        gc.collect()
        tensors = [each for each in gc.get_objects() if type(each) is torch.Tensor]
        # Another test's vmap may have left tensors without a storage.
        tensors = filter(torch._C._has_storage, tensors)  # noqa: SLF001
        storages = {each.untyped_storage().data_ptr(): each.untyped_storage() for each in tensors}
        return sum(each.nbytes() for each in storages.values())

    online = pf.Assimilation(scalar_model(nn.Linear(1, 1).double()), pf.SIR(100), seed=0)
    sizes = []
    for step in range(1, 10_001):
        online.update([0.0], step)
        if step in (1000, 10_000):
            sizes.append(held())
    assert sizes[1] - sizes[0] < 9000 * 10 * 8  # ten numbers an observation; an ensemble has 100


@each(PLAIN)
def test_a_network_left_in_training_mode(method):
    network = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.5)).double()
    result = pf.assimilate(scalar_model(network), SERIES, method, seed=0)
    assert network.training and network[0].num_batches_tracked == 0
    expected = pf.assimilate(scalar_model(lambda x: x / (1 + 1e-5) ** 0.5), SERIES, method, seed=0)
    torch.testing.assert_close(result.mean, expected.mean, rtol=0, atol=1e-6)


@each(PLAIN)
def test_a_model_that_works_in_place(method):
    samples = torch.linspace(-2, 2, 50).double()[:, None]
    before, models = samples.clone(), []
    for fn in (lambda x: x.mul_(0.8)), (lambda x: x * 0.8):
        base = scalar_model(fn)
        models.append(pf.StateSpaceModel(samples, base.dynamics, base.observation))
    first, second = (pf.assimilate(model, SERIES, method, seed=0) for model in models)
    assert torch.equal(samples, before) and torch.equal(first.mean, second.mean)


@each(PLAIN)
def test_a_model_that_calls_numpy(method):
    model = scalar_model(lambda x: np.sin(x.numpy()))
    free = {type(METHODS[name]) for name in DERIVATIVE_FREE}
    try:
        result = pf.assimilate(model, SERIES, method, seed=0)
    except ValueError as error:
        assert type(method) not in free and "autograd cannot differentiate" in str(error)
    else:
        expected = pf.assimilate(scalar_model(torch.sin), SERIES, method, seed=0)
        torch.testing.assert_close(result.mean, expected.mean, rtol=0, atol=1e-3)


@each(METHODS)
def test_a_seed_repeats_and_leaves_the_global_generator_alone(method):
    state = torch.get_rng_state()
    first, second, other = run(method), run(method), run(method, seed=1)
    assert torch.equal(first.mean, second.mean) and torch.equal(state, torch.get_rng_state())
    # With a carried covariance, the mean of a linear model is exact whatever the seed.
    drawn = "particles" if getattr(method, "carry_covariance", False) else "mean"
    assert torch.equal(vars(first)[drawn], vars(other)[drawn]) != (method.ensemble_size() > 1)


@each([name for name in PLAIN if hasattr(METHODS[name], "particles")])
def test_no_particle_shares_the_noise_of_the_truth(method):
    model = scalar_model(error=1e12)
    twin = pf.simulate(model, [1, 2], seed=0)
    result = pf.assimilate(model, twin.observations, method, seed=0, keep=("particles",))
    assert (result.particle_history - twin.truth[:, None]).abs().min() > 1e-7


@each([name for name, method in METHODS.items() if hasattr(method, "particles")])
def test_stored_particles_and_weights_belong_together(method):
    result = run(method, keep=("particles",))
    weights = result.log_weight_history.exp()[..., None]
    torch.testing.assert_close((weights * result.particle_history).sum(-2), result.mean)
    torch.testing.assert_close(result.particle_history[:, -1], result.particles)
    torch.testing.assert_close(result.log_weight_history[:, -1], result.log_weights)


@pytest.mark.parametrize(
    ("method", "remedy"),
    [
        (pf.KalmanFilter(), "LETKF"),
        (pf.KalmanSmoother(), "LETKF"),
        (pf.Var3D(), "background_cov"),
        (pf.StrongVar4D(1), "background_cov"),
        (pf.ImplicitFilter(2), "RandomMap"),
        (pf.ImplicitSmoother(2), "RandomMap"),
        (pf.SIR(10**6), "particles"),
        (pf.EnKF(10**6), "particles"),
    ],
    ids=repr,
)
def test_a_request_beyond_memory_is_refused(method, remedy):
    dim = 10**6
    dynamics = pf.Stepper(torch.sin, dim, 0.1)
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1.0))
    with pytest.raises(ValueError, match=rf"(GB|numbers).*{remedy}"):
        pf.assimilate(model, pf.Observations(torch.zeros(1, dim)), method)
