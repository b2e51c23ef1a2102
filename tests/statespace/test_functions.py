"""The ways in which users write their functions, right and wrong."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions, nn

import torchpf as pf

STEP = torch.tensor(0)


def model_with(fn=torch.sin, observation=None, dynamics=None):
    return pf.StateSpaceModel(
        pf.Gaussian([1.0, 2.0, 3.0], 0.0),
        dynamics or pf.Stepper(fn, 3),
        observation or pf.GaussianObservation(1.0),
    )


def for_one_state(x):
    rate = torch.zeros_like(x)
    rate[0], rate[1], rate[2] = 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - x[2]
    return rate


MIXING = {
    "indexed": for_one_state,
    "rolled": lambda x: np.roll(x.numpy(), 1),
    "summed": lambda x: x / x.norm(),
}


@pytest.mark.parametrize("function", MIXING.values(), ids=MIXING)
def test_a_function_that_mixes_particles_is_pointed_out(function):
    with pytest.warns(pf.AssimilationWarning, match="dynamics mixes particles") as caught:
        model_with(dynamics=pf.SDE(function, 3, 0.001))
    assert caught[0].filename == __file__
    with pytest.warns(pf.AssimilationWarning, match="operator mixes particles"):
        model_with(observation=pf.GaussianObservation(1.0, function))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.roll(1, -1),
        lambda x: x + torch.randn_like(x),
        lambda x: x + torch.as_tensor(np.random.normal(size=x.shape)),
        nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout()),
    ],
)
def test_other_functions_are_not_and_the_global_generator_is_left_alone(function):
    before = torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model_with(function)
    assert torch.get_rng_state().equal(before)


def test_a_list_of_components_is_refused():
    with pytest.raises(TypeError, match=r"got a tuple of them.*torch\.stack"):
        pf.simulate(model_with(lambda x: x.unbind(-1)), [1])


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))

    def spread(self, state):
        return self.layer(state).exp()

    def law(self, state):
        return distributions.Normal(self.layer(state), 1.0)


@pytest.mark.parametrize("role", ["law", "diffusion"])
def test_the_module_of_a_bound_method_belongs_to_the_model(role):
    network = Network()
    if role == "law":
        model = model_with(observation=pf.DistributionObservation(network.law))
    else:
        model = model_with(dynamics=pf.SDE(torch.sin, 3, 0.1, diffusion=network.spread))
    assert set(model.parameters()) == set(network.parameters())
    pf.assimilate(model, pf.Observations(np.zeros((2, 1, 3))), pf.SIR(200), seed=0)
    assert network.layer[1].num_batches_tracked == 0


class Decay(pf.SDE):
    def __init__(self):
        super().__init__(self.rates, 3, 0.1, scheme="euler")
        self.rate = nn.Parameter(torch.tensor(2.0))

    def rates(self, state):
        return -self.rate * state


class Doubled(pf.GaussianObservation):
    def __init__(self):
        super().__init__(1e-12, self.read)

    def read(self, state):
        return 2 * state


def test_a_subclass_may_hand_over_its_own_method():
    model = model_with(dynamics=Decay(), observation=Doubled()).double()
    assert "dynamics.rate" in model.state_dict()
    values = pf.simulate(model, [1], seed=0).observations.values
    assert values[0].tolist() == pytest.approx([1.6, 3.2, 4.8], abs=1e-4)


def test_a_diffusion_gets_the_time_of_each_row():
    dynamics = pf.SDE(lambda x, t: 0 * x, 2, 1.0, diffusion=lambda x, t: x * t, with_time=True)
    ones = torch.ones(2, 2, dtype=torch.float64)
    assert dynamics(ones, ones, torch.tensor([0, 10])).tolist() == [[1, 1], [11, 11]]


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (lambda x: distributions.Pareto(x, 2.0), stats.pareto(2, scale=0.5).logpdf),
        (distributions.Exponential, stats.expon(scale=2).logpdf),
        (distributions.Bernoulli, stats.bernoulli(0.5).logpmf),
    ],
)
def test_a_value_beyond_the_support_has_no_density(law, truth):
    values = np.array([-1.0, 0.25, 1.0, 2.0])
    rows = torch.tensor(np.stack([values, values * np.nan], -1))
    log_prob = pf.DistributionObservation(law).log_prob(torch.full_like(rows, 0.5), rows, STEP)
    np.testing.assert_allclose(log_prob, truth(values))


def test_one_name_and_a_tensor_of_times_label_a_series():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        observations = pf.Observations([1.0, 2.0], times=torch.tensor([5, 6]), names="depth")
    assert observations.names == ("depth",) and observations.times.tolist() == [5, 6]
