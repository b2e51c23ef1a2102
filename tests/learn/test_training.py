import math

import lightning
import numpy as np
import oracles
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchpf as pf

CASE = oracles.LinearCase()
TRANSITION = torch.tensor(CASE.transition)
QUICK = {"epochs": 10, "batch_size": 512, "learning_rate": 0.2}


def linear(dim=3):
    layer = nn.Linear(dim, dim, bias=False, dtype=torch.float64)
    nn.init.zeros_(layer.weight)
    return layer


def noise_of(dynamics):
    factor = dynamics.noise_cov.factor(TRANSITION) * dynamics.noise_scale
    return (factor @ factor.mT).numpy()


@pytest.fixture(scope="module")
def twin():
    return pf.simulate(CASE.model(), range(1, 41), batch=200, seed=0)


# 6400 transitions fix a weight to 0.01; 1500 held-out ones fix a variance of 0.3 to 0.011.
@pytest.mark.parametrize("rollout", [1, 3])
def test_a_linear_model_and_its_noise_are_recovered(twin, rollout):
    step = linear()
    surrogate = pf.learn.train(pf.Stepper(step, 3), twin, rollout=rollout, **QUICK)
    np.testing.assert_allclose(step.weight.detach(), CASE.transition, atol=0.05)
    np.testing.assert_allclose(noise_of(surrogate), CASE.noise_cov, atol=0.05)


def test_a_step_may_cover_several_steps_of_the_data(twin):
    drift = linear()
    dynamics = pf.SDE(drift, 3, dt=0.5, scheme="euler")
    surrogate = pf.learn.train(dynamics, twin, stride=2, rollout=1, **QUICK | {"epochs": 20})
    step = torch.eye(3) + 0.5 * drift.weight.detach()
    np.testing.assert_allclose(step, TRANSITION @ TRANSITION, atol=0.08)
    exact = CASE.noise_cov + CASE.transition @ CASE.noise_cov @ CASE.transition.T
    np.testing.assert_allclose(noise_of(surrogate), exact, atol=0.15)


def test_sparse_states_are_bridged_by_several_steps_at_their_own_times():
    class Forced(nn.Module):
        def __init__(self, strength):
            super().__init__()
            self.strength = nn.Parameter(torch.tensor(strength, dtype=torch.float64))

        def forward(self, x, t):
            return 0.9 * x + self.strength * t.sin()

    def build(step, noise):
        return pf.Stepper(step, 1, noise, dt=0.3, with_time=True)

    truth = build(Forced(0.7), 1e-4)
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), truth, pf.GaussianObservation(1.0))
    twin = pf.simulate(model, range(7, 3000, 3), seed=0)
    step = Forced(0.0)
    settings = {"epochs": 8, "learning_rate": 0.1, "validation": 0.5, "batch_size": 64}
    surrogate = pf.learn.train(build(step, 0.0), twin, rollout=1, **settings)
    assert step.strength.item() == pytest.approx(0.7, abs=0.005)
    assert noise_of(surrogate).item() == pytest.approx(1e-4, rel=0.45)


def test_a_persistent_error_gets_the_noise_that_covers_it_at_the_horizon():
    step = nn.Linear(1, 1, dtype=torch.float64)
    step.weight.data.fill_(1.0), step.bias.data.zero_()
    ramp = 0.1 * torch.arange(4000.0)[:, None]  # each step of the surrogate falls 0.1 short
    training = pf.learn.RolloutTraining(pf.Stepper(step, 1), ramp, horizon=9, validation=0.5)
    assert 9 * noise_of(training.surrogate()).item() == pytest.approx(0.9**2, rel=0.16)


def test_a_smoothers_output_is_training_data_and_its_failures_are_left_out(twin):
    observations = pf.Observations(twin.truth[:100] + 0.0)
    case = oracles.LinearCase(operator=np.eye(3), error_cov=1e-4 * np.eye(3))
    result = pf.assimilate(case.model(), observations, pf.KalmanSmoother())
    result.mean[3, 10:] = math.nan
    step = linear()
    pf.learn.train(pf.Stepper(step, 3), result, rollout=1, **QUICK | {"epochs": 15})
    np.testing.assert_allclose(step.weight.detach(), CASE.transition, atol=0.07)


@pytest.mark.parametrize("role", ["step", "drift"])
def test_ready_networks_find_their_own_units(role):
    units, centre = torch.tensor([1e3, 1e-2, 1.0]), torch.tensor([1e4, 0.0, -5.0])
    start = torch.tensor(np.random.default_rng(0).normal(size=(600, 1, 3)))
    states = torch.cat([start, start @ TRANSITION.mT], 1) * units + centre
    network = pf.learn.Dense(3, hidden=[16], residual=role == "step").double()
    dynamics = (
        pf.Stepper(network, 3) if role == "step" else pf.SDE(network, 3, 1e-3, scheme="euler")
    )
    surrogate = pf.learn.train(dynamics, states, rollout=1, learning_rate=0.05, epochs=25)
    change = (states[:, 1] - states[:, 0]).std(0).numpy()
    assert np.all(np.diag(noise_of(surrogate)) ** 0.5 < 0.1 * change)


def test_training_repeats_and_leaves_only_its_logs_behind(twin, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    weights = []
    for logger in (None, "logs"):
        network = nn.Sequential(pf.learn.Dense(3, hidden=[4]), nn.Dropout(0.2)).eval()
        before = torch.get_rng_state()
        pf.learn.train(pf.Stepper(network, 3), twin.truth[:5], epochs=2, logger=logger)
        assert before.equal(torch.get_rng_state()) and not network[1].training
        weights.append(network.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["logs"]
    assert capfd.readouterr() == ("", "")
    events = EventAccumulator("logs/version_0").Reload()
    assert len(events.Scalars("rollout/validation_loss")) == 2


@pytest.mark.filterwarnings("ignore")
def test_the_module_runs_under_a_users_trainer(twin):
    step = linear()
    module = pf.learn.RolloutTraining(
        pf.Stepper(step, 3),
        twin,
        rollout=1,
        batch_size=512,
        learning_rate=0.2,
        covariance="diagonal",
    )
    settings = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=130, accelerator="cpu", **settings).fit(module)
    diagonal = np.diag(np.diag(CASE.noise_cov))
    np.testing.assert_allclose(noise_of(module.surrogate()), diagonal, atol=0.05)


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((50, 4), {}, r"\(\*batch, T, 3\)"),
        ((10, 3), {}, "validation data"),
        ((50, 3), {"validation": 1.0}, "validation must be"),
        ((50, 3), {"stride": 60}, "stride=60"),
        ((50, 3), {"covariance": "dense"}, "covariance must be"),
    ],
)
def test_bad_input_is_named(shape, settings, message):
    with pytest.raises(ValueError, match=message):
        pf.learn.train(pf.Stepper(linear(), 3), torch.ones(shape), **settings)


def test_uneven_data_and_a_model_without_parameters_are_refused():
    uneven = pf.simulate(CASE.model(), CASE.steps, seed=0)
    with pytest.raises(ValueError, match="evenly spaced"):
        pf.learn.train(pf.Stepper(linear(), 3), uneven)
    with pytest.raises(ValueError, match="nothing to learn"):
        pf.learn.train(CASE.model().dynamics, uneven)


def test_the_periodic_network_is_a_circular_convolution():
    network = pf.learn.PeriodicConv(reach=2, hidden=[], fields=2)
    layer, generator = network.layers[0], torch.Generator().manual_seed(0)
    nn.init.normal_(layer.weight, generator=generator)
    state = torch.randn(3, 14, generator=generator)
    padded = nn.functional.pad(state.view(3, 2, 7), (2, 2), mode="circular")
    expected = nn.functional.conv1d(padded, layer.weight.view(2, 5, 2).mT)
    torch.testing.assert_close(network(state), expected.flatten(1))
