"""Training surrogates that have inputs, counters or bounds."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn

import torchpf as pf
from torchpf.learn.rollouts.censoring import Errors

QUICK = {"epochs": 12, "batch_size": 256, "learning_rate": 0.1}


class Store(nn.Module):
    def __init__(self, rate=0.0, gain=0.0, shift=0.0):
        super().__init__()
        self.numbers = nn.Parameter(torch.tensor([rate, gain, shift], dtype=torch.float64))

    def forward(self, x, u):
        assert u.shape == x.shape
        return self.numbers[0] * x + self.numbers[1] * u + self.numbers[2]


class Seasonal(Store):
    def forward(self, x, t, u):
        return super().forward(x, u * t.cos())


def draws(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def stepper(step, noise=0.0, dim=1, **options):
    return pf.Stepper(step, dim, noise, **{"with_inputs": True} | options)


def model_of(dynamics):
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1e-6))


def deviation_left(dynamics, data, **settings):
    """The size of the errors that calibration finds, without any training."""
    surrogate = pf.learn.RolloutTraining(dynamics, data, **settings).surrogate()
    return float(surrogate.noise_cov.factor(draws(1)).square().sum().sqrt())


@pytest.mark.parametrize("path", [(), ("path",)], ids=["sparse", "path"])
@pytest.mark.parametrize(
    ("batch", "shared"), [((), True), ((2,), False), ((2, 5), False), ((10,), True)], ids=str
)
def test_each_window_takes_the_inputs_of_its_own_trajectory_and_steps(batch, shared, path):
    exact = stepper(Seasonal(0.8, 1.5), with_time=True, dt=0.3)
    inputs = draws(*(() if shared else batch), 125, 1)
    twin = pf.simulate(model_of(exact), range(5, 123, 3), batch, 0, path, inputs=inputs)
    training = pf.learn.RolloutTraining(exact, twin, rollout=2)
    for windows in training.seen, training.held_out:
        assert windows.errors(exact, slice(None)).raw.abs().max() < 1e-12
    assert deviation_left(exact, twin) < 1e-12
    assert deviation_left(exact, twin, inputs=inputs.roll(1, -2)) > 0.3


@pytest.mark.parametrize("kind", ["twin", "result", "array"])
def test_a_gain_and_the_noise_are_recovered(kind):
    truth, inputs = model_of(stepper(Store(0.8, 1.5), 0.09)), draws(50, 40, 1)
    twin = pf.simulate(truth, range(41), 50, seed=0, inputs=inputs)
    data = {
        "twin": lambda: twin,
        "result": lambda: pf.assimilate(truth, twin.observations, pf.KalmanSmoother()),
        "array": lambda: twin.truth.numpy(),
    }[kind]()
    step, given = Store(), None if kind == "twin" else inputs.numpy()
    surrogate = pf.learn.train(stepper(step), data, inputs=given, rollout=2, **QUICK)
    # 1600 transitions fix the gain to 0.008, and 400 held-out ones the variance to a tenth.
    np.testing.assert_allclose(step.numbers.detach(), [0.8, 1.5, 0], atol=0.04)
    assert surrogate.noise_cov.factor(inputs).square().item() == pytest.approx(0.09, rel=0.35)


def test_a_longer_step_takes_the_mean_of_its_inputs():
    inputs = draws(5, 62, 1)
    twin = pf.simulate(model_of(stepper(Store(1, 1))), range(2, 63), 5, seed=0, inputs=inputs)
    assert deviation_left(stepper(Store(1, 3)), twin, stride=3) < 1e-12


@pytest.mark.parametrize("corrected", [False, True])
def test_a_dense_network_finds_the_units_of_its_inputs(corrected):
    inputs = 1e5 + 1e3 * draws(600, 1, 1)
    truth = model_of(stepper(Store(0.5, 1e-3, -100)))
    twin = pf.simulate(truth, [0, 1], 600, seed=0, inputs=inputs)
    network = pf.learn.Dense(1, hidden=[8], inputs=1).double()
    step = pf.learn.Corrected(lambda x, u: 0.4 * x, network) if corrected else network
    surrogate = pf.learn.train(model_of(stepper(step)), twin, rollout=1, learning_rate=0.05)
    assert surrogate.dynamics.noise_cov.factor(inputs).abs().item() < 0.1  # of a spread of 1.1


def test_a_correction_hands_on_the_time_and_the_inputs():
    x, t, u = draws(4, 1), torch.tensor(2.0), draws(4, 1).cos()
    both = pf.learn.Corrected(lambda x, t, u: t * u, Store(1, 3), with_inputs=True)
    torch.testing.assert_close(both(x, t, u), 5 * u + x)
    torch.testing.assert_close(pf.learn.Corrected(lambda x, u: u, nn.Identity())(x, u), u + x)
    with pytest.raises(ValueError, match="with_inputs=True"):
        both(x, t)
    with pytest.raises(ValueError, match="built with inputs=0"):
        pf.learn.Dense(1).double()(x, u)
    with pytest.raises(ValueError, match="built with inputs=2, but got none"):
        pf.learn.Dense(1, inputs=2).double()(x)


def test_a_driven_step_that_draws_is_found():
    class Noisy(Store):
        def forward(self, x, u):
            return super().forward(x, u) + torch.randn_like(x)

    with pytest.raises(ValueError, match="draws its own"):
        pf.learn.train(stepper(Noisy()), draws(50, 1), inputs=draws(50, 1))


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({}, None, "holds no inputs: pass inputs="),
        ({}, draws(48, 1), "48 rows, but 49 are needed"),
        ({}, draws(2, 49, 1), r"shape \(3, N, u\)"),
        ({}, draws(49, 1).log(), "missing or infinite in row"),
        ({"with_inputs": 2}, draws(49, 1), "takes 2 inputs"),
        ({"with_inputs": False}, draws(49, 1), "takes none"),
        ({"reset": [0]}, draws(49, 1), "Pass a Twin or a Result"),
    ],
)
def test_data_that_do_not_suit_the_surrogate_are_refused(options, inputs, message):
    with pytest.raises(ValueError, match=message):
        pf.learn.train(stepper(Store(), **options), draws(3, 50, 1), inputs=inputs)


@pytest.mark.parametrize("keep", [(), ("path",)])
def test_data_on_uneven_times_are_refused(keep):
    model = model_of(pf.SDE(nn.Linear(1, 1).double(), 1, dt=1.0, noise_cov=0.1))
    twin = pf.simulate(model, at=draws(30).cos().square().cumsum(0), seed=0, keep=keep)
    for data in twin, pf.assimilate(model, twin.observations, pf.KalmanSmoother(), keep=keep):
        with pytest.raises(ValueError, match="times of at="):
            pf.learn.train(model, data)


def test_values_by_experiment_are_refused():
    model = pf.by_experiment(model_of(stepper(Store())), {"numbers": draws(2, 3)})
    with pytest.raises(ValueError, match="by_experiment"):
        pf.learn.train(model, draws(2, 50, 1), inputs=draws(50, 1))


def test_a_state_with_parameters_gets_noise_in_its_own_components_alone():
    def extended(noise):
        network = pf.learn.Dense(1, hidden=[2]).double()
        model = model_of(stepper(pf.learn.Corrected(Store(), network), noise))
        return pf.with_parameters(model, {"numbers": pf.Gaussian([0.5, 1.0, 0.0], 0.01)})

    twin = pf.simulate(extended(0.09), range(41), 200, seed=0, inputs=draws(40, 1))
    wandering = twin.truth + draws(200, 41, 1) * torch.tensor([0, 0, 0, 0.01])  # as if estimated
    training = pf.learn.RolloutTraining(extended(0.0), wandering, inputs=draws(40, 1))
    dynamics = training.surrogate().dynamics
    variances = dynamics.increment(torch.eye(dynamics.noise_dim).double()).square().sum(0)
    np.testing.assert_allclose(variances, [0.09, 0, 0, 0], rtol=0.25)


@pytest.mark.parametrize(
    ("steps", "keep", "stride"),
    [(range(3, 91, 3), (), 1), ([2, 3, 7, 20, 21, 26, 27, 30], ("path",), 1)]
    + [([2, 6, 20, 22, 52, 56, 60], ("path",), 2)],
)
def test_counters_restart_after_each_observation(steps, keep, stride):
    truth = model_of(stepper(Store(1, 1), reset=[0]))
    twin = pf.simulate(truth, steps, 5, 0, keep, inputs=draws(5, 90, 1))
    assert deviation_left(stepper(Store(1, stride), reset=[0]), twin, stride=stride) < 1e-12
    assert deviation_left(stepper(Store(1, stride)), twin, stride=stride) > 0.1


def test_a_step_must_not_cover_a_restart():
    model = model_of(stepper(Store(1, 1), reset=[0]))
    twin = pf.simulate(model, [2, 5, 40], keep=("path",), seed=0, inputs=draws(40, 1))
    with pytest.raises(ValueError, match="restart at step 5"):
        pf.learn.train(model, twin, stride=2)


def bounded_twin(bounds, every=1):
    """Noise of variance 1, which with the inputs puts about half of the states on a bound."""
    truth = model_of(stepper(Store(0.6, 1.0, -0.3), 1.0, bounds=bounds))
    inputs = draws(200, 40 * every, 1)
    return pf.simulate(truth, range(0, 40 * every, every), 200, seed=0, inputs=inputs)


@pytest.mark.parametrize("bounds", [(0, None), (-0.7, 0.9)], ids=str)
def test_training_starts_outside_the_bounds_and_ends_without_bias(bounds):
    twin, step = bounded_twin(bounds), Store(shift=-4.0)
    settings = QUICK | {"learning_rate": 0.2, "batch_size": 512}
    surrogate = pf.learn.train(stepper(step, bounds=bounds), twin, rollout=1, **settings)
    # Standard errors: 0.02 for each number, and 0.06 for the variance.
    np.testing.assert_allclose(step.numbers.detach(), [0.6, 1.0, -0.3], atol=0.08)
    assert surrogate.noise_cov.factor(twin.truth).square().item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("bounds", [(0, None), (-0.7, 0.9)], ids=str)
def test_the_noise_is_calibrated_through_the_bounds(bounds, every):
    exact = stepper(Store(0.6, 1.0, -0.3), bounds=bounds)
    found = deviation_left(exact, bounded_twin(bounds, every), validation=0.9)
    assert found == pytest.approx(1, abs=0.08)  # its standard error is about 0.02


def test_long_rollouts_through_a_bound_are_warned_of():
    with pytest.warns(pf.AssimilationWarning, match="use rollout=1"):
        pf.learn.RolloutTraining(stepper(Store(), bounds=(0, None)), bounded_twin((0, None)))


@pytest.mark.parametrize("bound", [-1.0, 0.0, 6.0])
def test_the_censored_deviation_is_the_most_likely_one(bound):
    forecasts, noise = draws(2, 2000, 1)
    data = (forecasts + 3 * noise).clamp_min(bound)
    raw, censored = (data - forecasts).numpy(), (data == bound).numpy()

    def cost(scale):
        law = stats.norm(0, scale)
        return -law.logpdf(raw[~censored]).sum() - law.logcdf(raw[censored]).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.1, 20), method="bounded").x
    bounds = stepper(Store(), bounds=(bound, None)).declared_bounds
    assert Errors.of(data, forecasts, bounds).deviations().item() == pytest.approx(best, rel=1e-4)


def test_a_component_that_never_leaves_its_bound_does_no_harm():
    network = pf.learn.Dense(2, hidden=[4])
    states = (draws(20, 12, 2) * torch.tensor([1, 0])).clamp_min(0).float()
    surrogate = pf.learn.train(pf.Stepper(network, 2, bounds=(0, None)), states, epochs=3)
    moved = surrogate.advance(states[:, 0], torch.ones(20, surrogate.noise_dim), torch.tensor(0))
    assert moved[:, 0].min() > 0.3 and moved[:, 1].max() < 0.05


def test_a_convolution_learns_from_inputs_that_all_its_points_see(tmp_path):
    def ring(step):
        dynamics = pf.Stepper(step, 6, with_inputs=True)
        return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1.0))

    def true(state, inputs):
        return 0.5 * state.roll(1, -1) + (inputs[..., 1:] - 100) / 50

    inputs = 100 + 50 * torch.randn(40, 10, 2, generator=torch.Generator().manual_seed(0)).double()
    runs = pf.simulate(ring(true), range(1, 11), batch=40, seed=0, inputs=inputs)
    network = pf.learn.PeriodicConv(1, [8], inputs=2).double()
    pf.learn.train(ring(network), runs, rollout=1, epochs=30, learning_rate=0.05)
    pf.learn.save(network, tmp_path / "network.pt")
    arguments = runs.truth[:, 3], inputs[:, 7]
    errors = pf.learn.load(tmp_path / "network.pt")(*arguments) - true(*arguments)
    assert errors.square().mean().sqrt() < 0.1  # the inputs alone are worth 1
    with pytest.raises(ValueError, match="PeriodicConv was built with inputs=2, but got none"):
        network(arguments[0])
